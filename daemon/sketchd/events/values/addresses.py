"""Parses, masks and writes IP addresses.

An address may be written as text, also with a port or a zone; as a number; or as 4 or 16 bytes in base64, which is how
Avro and Protobuf are read. An IPv4 address is held in its IPv6 form, ::ffff:a.b.c.d, so that both are one address.
"""

import functools
import ipaddress
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask, Words
from sketchd.columnar.format_int import write_unsigned
from sketchd.columnar.intrinsics import high_product, i64, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import StringArray
from sketchd.events.json.tokens import byte_at
from sketchd.events.kinds import CLOSE_ARRAY, COLON, DOT, MINUS, NINE, OPEN_ARRAY, ZERO
from sketchd.events.values.canonicalize import HEX_DIGITS, HEX_VALUES
from sketchd.events.values.numbers import read_digits

_MAPPED = u64(0xFFFF << 32)
_LONGEST = 48  # 39 bytes, a slash, and the 8 bytes that `write_unsigned` takes for the length of a prefix
_EQUALS, _PERCENT, _SLASH = b"=%/"
_BASE64 = np.full(256, -1, np.int64)
_BASE64[list(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/")] = range(64)


class Addresses(NamedTuple):
    is_valid: Mask
    high: Words
    low: Words

    @classmethod
    def of(cls, texts: StringArray) -> "Addresses":
        found = cls(np.empty(len(texts), np.bool_), np.empty(len(texts), np.uint64), np.empty(len(texts), np.uint64))
        _parse_each(texts.data, texts.starts, texts.ends, *found)
        return found

    @property
    def is_v4(self) -> Mask:
        mask: Mask = (self.high == 0) & (self.low >> np.uint64(32) == 0xFFFF)
        return mask

    def within(self, network: str) -> Mask:
        """Mark the addresses that lie in a network. No IPv4 address lies in an IPv6 network such as ::/0."""
        (high, low), bits = _network(network)
        high_mask, low_mask = _halves(_prefix_mask(bits))
        is_inside = (self.high & high_mask == high) & (self.low & low_mask == low)
        mask: Mask = self.is_valid & is_inside & (~self.is_v4 | (bits >= 96))
        return mask

    def texts(self) -> StringArray:
        """Write the addresses, those of IPv6 as RFC 5952 says."""
        return self._written(self.high, self.low, np.full(len(self.high), -1))

    def networks(self, bits: int, bits6: int) -> StringArray:
        """Write the network of each address, with a prefix of `bits` for IPv4 and of `bits6` for IPv6."""
        is_v4, masks = self.is_v4, zip(_halves(_prefix_mask(96 + bits)), _halves(_prefix_mask(bits6)), strict=True)
        high_mask, low_mask = (np.where(is_v4, *pair) for pair in masks)
        return self._written(self.high & high_mask, self.low & low_mask, np.where(is_v4, bits, bits6))

    def _written(self, high: Words, low: Words, bits: Ints) -> StringArray:
        starts = _LONGEST * np.arange(len(high))
        texts = StringArray(np.empty(_LONGEST * len(high), np.uint8), starts, starts.copy())
        _write_each(self.is_v4, high, low, bits, texts.data, texts.ends)
        return texts


@functools.lru_cache(maxsize=4096)
def _network(text: str) -> tuple[tuple[np.uint64, np.uint64], int]:
    network = ipaddress.ip_network(text)
    if network.version == 4:
        return _halves(int(network.network_address) | int(_MAPPED)), network.prefixlen + 96
    return _halves(int(network.network_address)), network.prefixlen


def _prefix_mask(bits: int) -> int:
    return (1 << 128) - (1 << (128 - bits))


def _halves(number: int) -> tuple[np.uint64, np.uint64]:
    return np.uint64(number >> 64), np.uint64(number & (2**64 - 1))


@inline
def _shifted_in(high: int, low: int, bits: int, value: int) -> tuple[int, int]:
    return (high << u64(bits)) | (low >> u64(64 - bits)), (low << u64(bits)) | u64(value)


@kernel
def _dotted(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Read a.b.c.d, with no zeros in front. Returns where it ends or -1, and its value."""
    value = 0
    for part in range(4):
        after, octet = read_digits(data, at, end, 0)
        is_octet = after > at and octet < 256 and (after == at + 1 or data[at] != ZERO)
        if not is_octet or (part < 3 and byte_at(data, after, end) != DOT):
            return -1, 0
        at, value = after + (part < 3), 256 * value + octet
    return at, value


@kernel
def _from_groups(data: Bytes, at: int, end: int) -> tuple[bool, int, int]:
    """Read IPv6's groups of hex digits. Those before a :: move up to their place at the end."""
    high, low, head_high, head_low, groups, gap_at = u64(0), u64(0), u64(0), u64(0), 0, -1
    if end - at >= 2 and data[at] == COLON and data[at + 1] == COLON:
        at, gap_at = at + 2, 0
    while at < end and groups < 8:
        after, group = at, 0
        while after < min(at + 4, end) and HEX_VALUES[data[after]] >= 0:
            after, group = after + 1, 16 * group + HEX_VALUES[data[after]]
        bits = 16
        if byte_at(data, after, end) == DOT:
            (after, group), bits = _dotted(data, at, end), 32
        if after <= at or (after < end and (bits == 32 or data[after] != COLON or after + 1 == end)):
            return False, high, low
        high, low = _shifted_in(high, low, bits, group)
        at, groups = min(after + 1, end), groups + bits // 16
        if byte_at(data, at, end) == COLON and gap_at < 0:
            at, gap_at, head_high, head_low, high, low = at + 1, groups, high, low, u64(0), u64(0)
    for _ in range(8 - gap_at):
        head_high, head_low = _shifted_in(head_high, head_low, 16, 0)
    return at == end and (groups == 8 if gap_at < 0 else groups < 8), head_high | high, head_low | low


@kernel
def _from_base64(data: Bytes, at: int, end: int) -> tuple[bool, int, int]:
    high, low = u64(0), u64(0)
    for place in range(at, end - 2):
        value = _BASE64[data[place]]
        if value < 0:
            return False, high, low
        high, low = _shifted_in(high, low, 2, value >> 4) if place == end - 3 else _shifted_in(high, low, 6, value)
    return True, high, low | _MAPPED if end - at == 8 else low


@kernel
def _from_number(data: Bytes, at: int, end: int) -> tuple[bool, int, int]:
    """Read a whole number. One of 32 bits is IPv4, also if it is negative, as Java's int may be."""
    high, low, is_negative = u64(0), u64(0), data[at] == MINUS
    for place in range(at + is_negative, end):
        digit = u64(data[place]) - u64(ZERO)
        carry = high_product(low, u64(10)) + u64(low * u64(10) + digit < digit)
        if digit > u64(9) or high_product(high, u64(10)) or high * u64(10) + carry < carry:
            return False, high, low
        high, low = high * u64(10) + carry, low * u64(10) + digit
    if is_negative:
        return high == u64(0) and u64(0) < low <= u64(1 << 31), high, _MAPPED | (u64(1 << 32) - low)
    return True, high, low | _MAPPED if high == u64(0) and low < u64(1 << 32) else low


@inline
def _is_port(data: Bytes, at: int, end: int) -> bool:
    return at == end or (data[at] == COLON and at + 1 < end and read_digits(data, at + 1, end, 0)[0] == end)


@kernel
def _parse(data: Bytes, at: int, end: int) -> tuple[bool, int, int]:
    after, value = _dotted(data, at, end)
    if after >= 0 or at == end:
        return after >= 0 and _is_port(data, after, end), u64(0), _MAPPED | u64(value)
    if (end - at == 8 or end - at == 24) and data[end - 1] == _EQUALS and data[end - 2] == _EQUALS:
        return _from_base64(data, at, end)
    if ZERO <= data[end - 1] <= NINE and read_digits(data, at + (data[at] == MINUS), end, 0)[0] == end:
        return _from_number(data, at, end)
    stop = at
    if data[at] == OPEN_ARRAY:
        while stop < end and data[stop] != CLOSE_ARRAY:
            stop += 1
        if stop == end or not _is_port(data, stop + 1, end):
            return False, u64(0), u64(0)
        at, end, stop = at + 1, stop, at + 1
    while stop < end and data[stop] != _PERCENT:
        stop += 1
    return _from_groups(data, at, stop)


@kernel
def _parse_each(data: Bytes, starts: Ints, ends: Ints, is_valid: Mask, high: Words, low: Words) -> None:
    for i in range(len(starts)):
        is_valid[i], high[i], low[i] = _parse(data, starts[i], ends[i])


@inline
def _write_hex(group: int, out: Bytes, to: int) -> int:
    for shift in range(12, -1, -4):
        if group >> shift or shift == 0:
            out[to] = HEX_DIGITS[group >> shift & 15]
            to += 1
    return to


@inline
def _group(high: int, low: int, index: int) -> int:
    return i64(((high if index < 4 else low) >> u64(48 - 16 * (index & 3))) & u64(0xFFFF))


@kernel
def _write_groups(high: int, low: int, out: Bytes, to: int) -> int:
    """Write IPv6, with :: for the first of the longest runs of two or more zeros."""
    gap_at, gap, run = 8, 1, 0
    for index in range(8):
        run = 0 if _group(high, low, index) else run + 1
        if run > gap:
            gap_at, gap = index + 1 - run, run
    for index in range(8):
        if index == gap_at:
            out[to], out[to + 1] = COLON, COLON
            to += 2
        elif not gap_at < index < gap_at + gap:
            out[to] = COLON
            to = _write_hex(_group(high, low, index), out, to + (index > 0 and index != gap_at + gap))
    return to


@kernel
def _write_each(is_v4: Mask, high: Words, low: Words, bits: Ints, out: Bytes, ends: Ints) -> None:
    for i in range(len(ends)):
        to = ends[i]
        if is_v4[i]:
            for shift in range(24, -1, -8):
                to = write_unsigned(i64(low[i] >> u64(shift)) & 0xFF, out, to)
                out[to] = DOT
                to += shift > 0
        else:
            to = _write_groups(high[i], low[i], out, to)
        out[to] = _SLASH
        ends[i] = write_unsigned(bits[i], out, to + 1) if bits[i] >= 0 else to

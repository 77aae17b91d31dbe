"""Writes binary values as their canonical texts, inside a kernel.

Each function writes at `to` and returns where the text ends. It may overwrite up to OVERRUN_BYTES after that.
"""

import numpy as np

from sketchd.columnar.arrays import Bytes
from sketchd.columnar.format_int import ZERO_DIGITS, eight_digits, write_padded, write_signed, write_unsigned
from sketchd.columnar.intrinsics import i64, leading_zeros, load_word, store_word, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import copy_bytes
from sketchd.events.kinds import COLON, DOT, MINUS, ZERO

OVERRUN_BYTES = 24
DAY_US = 86_400_000_000
FIRST_DAY, LAST_DAY = -719_162, 2_932_896
"""These are the first day of the year 1 and the last of the year 9999, counted from the epoch."""

_BASE64 = np.frombuffer(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/", np.uint8)
_PADDING = ord("=")


@inline
def write_bytes(data: Bytes, at: int, end: int, out: Bytes, to: int) -> int:
    if end + 16 > len(data):
        return _write_each_byte(data, at, end, out, to)
    while True:
        store_word(out, to, load_word(data, at))
        store_word(out, to + 8, load_word(data, at + 8))
        at, to = at + 16, to + 16
        if at >= end:
            return to + end - at


@kernel
def _write_each_byte(data: Bytes, start: int, end: int, out: Bytes, to: int) -> int:
    return copy_bytes(data, start, end, out, to)


@inline
def write_millionths(number: int, out: Bytes, to: int) -> int:
    """Do as `write_scaled` does for the power -6, but faster."""
    out[u64(to)] = MINUS
    size = u64(abs(number))
    to = write_unsigned(i64(size // u64(10**6)), out, to + (number < 0))
    fraction = eight_digits(size % u64(10**6)) >> u64(8)  # with a zero in the place of the point
    store_word(out, to, (fraction | ZERO_DIGITS) - u64(ZERO - DOT))
    return to + 8 - (leading_zeros(fraction) >> 3)


@kernel
def write_scaled(digits: int, power: int, out: Bytes, to: int) -> int:
    """Write digits × 10^power without an exponent. That takes up to 22 bytes more than the size of `power`."""
    power = power if digits else 0
    while power <= -4 and digits % 10_000 == 0:
        digits, power = digits // 10_000, power + 4
    while power < 0 and digits % 10 == 0:
        digits, power = digits // 10, power + 1
    start, end = to + (digits < 0), write_signed(digits, out, to)
    if power >= 0:
        for at in range(end, end + power, 8):
            store_word(out, at, ZERO_DIGITS)
        return end + power
    moved = min(-power, end - start)  # the digits after the point
    gap = 1 if moved < end - start else 2 - power - moved
    at = end - moved
    first, second, third = load_word(out, at), load_word(out, at + 8), load_word(out, at + 16)
    for place in range(at, at + gap, 8):
        store_word(out, place, ZERO_DIGITS)
    out[u64(end + gap + power - 1)] = DOT
    to = at + gap
    store_word(out, to, first)
    store_word(out, to + 8, second)
    store_word(out, to + 16, third)
    return end + gap


@kernel
def write_date(days: int, out: Bytes, to: int) -> int:
    """Write a day from FIRST_DAY to LAST_DAY as YYYY-MM-DD. It counts in years that begin with March."""
    centuries, rest = divmod(4 * (days + 719_468) + 3, 146_097)
    years, rest = divmod(rest | 3, 1461)
    months, rest = divmod(5 * (rest >> 2) + 2, 153)
    write_padded(100 * centuries + years + (months >= 10), 4, out, to)
    write_padded(100_000 * ((months + 2) % 12 + 1) + 100 * (rest // 5 + 1), 8, out, to + 4)
    out[u64(to + 4)] = out[u64(to + 7)] = MINUS
    return to + 10


@kernel
def write_time(time_us: int, out: Bytes, to: int) -> int:
    """Write a time of day as hh:mm:ss, with six more digits unless they are all zero."""
    seconds, rest_us = divmod(time_us, 10**6)
    write_padded(seconds // 3600 * 10**6 + seconds // 60 % 60 * 1000 + seconds % 60, 8, out, to)
    out[u64(to + 2)] = out[u64(to + 5)] = COLON
    out[u64(to + 8)] = DOT
    return write_padded(rest_us, 6, out, to + 9) if rest_us else to + 8


@kernel
def write_base64(data: Bytes, start: int, end: int, out: Bytes, to: int) -> int:
    for at in range(start, end, 3):
        count, bits = min(end - at, 3), 0
        for i in range(count):
            bits |= i64(data[u64(at + i)]) << (16 - 8 * i)
        for i in range(4):
            out[u64(to + i)] = _BASE64[u64(bits >> (18 - 6 * i) & 63)] if i <= count else _PADDING
        to += 4
    return to

"""Takes URLs apart, and turns their paths into routes."""

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import StringArray, copy_bytes
from sketchd.events.json.tokens import byte_at
from sketchd.events.kinds import CLOSE_ARRAY, COLON, DOT, LOWER_CASE, MINUS, NINE, OPEN_ARRAY, PLUS, ZERO
from sketchd.events.values.canonicalize import HEX_VALUES

LONG_HEX = 12
"""A path segment of at least this many hex digits is taken for an id."""

_SLASH, _QUESTION, _HASH, _AT, _A, _Z = b"/?#@az"
_ID = np.frombuffer(b":id", np.uint8)


def paths_of(urls: StringArray) -> StringArray:
    """Return each URL without its scheme, host, query and fragment. A URL with a host and no path gives /."""
    paths = StringArray(urls.data, urls.starts.copy(), urls.ends.copy())
    _narrow(paths.data, paths.starts, paths.ends, False)
    return paths


def hosts_of(urls: StringArray) -> StringArray:
    """Return each URL's host without its user and port, or an empty text if it has none."""
    hosts = StringArray(urls.data, urls.starts.copy(), urls.ends.copy())
    _narrow(hosts.data, hosts.starts, hosts.ends, True)
    return hosts


def routes_of(paths: StringArray) -> StringArray:
    """Replace each segment that is a number, a UUID or long hex by :id."""
    data, lengths = np.empty(3 * paths.lengths.sum(), np.uint8), np.empty(len(paths), np.int64)
    _write_routes(paths.data, paths.starts, paths.ends, data, lengths)
    return StringArray.laid_out(data, lengths)


@inline
def _part_end(data: Bytes, at: int, end: int, stops_at_slash: bool) -> int:
    while at < end and data[at] != _QUESTION and data[at] != _HASH and not (stops_at_slash and data[at] == _SLASH):
        at += 1
    return at


@inline
def _after_scheme(data: Bytes, start: int, end: int) -> int:
    """Return where the host begins after `scheme://`, or -1. A request for //a/b has a path, and no host."""
    at = start
    while at < end and (
        _A <= data[at] | LOWER_CASE <= _Z or ZERO <= data[at] <= NINE or data[at] in (PLUS, MINUS, DOT)
    ):
        at += 1
    has_slashes = byte_at(data, at + 1, end) == _SLASH and byte_at(data, at + 2, end) == _SLASH
    return at + 3 if at > start and has_slashes and data[at] == COLON else -1


@kernel
def _host(data: Bytes, start: int, end: int) -> tuple[int, int]:
    for at in range(start, end):
        start = at + 1 if data[at] == _AT else start
    is_bracketed = byte_at(data, start, end) == OPEN_ARRAY
    at = start = start + is_bracketed
    while at < end and data[at] != (CLOSE_ARRAY if is_bracketed else COLON):
        at += 1
    return start, at


@kernel
def _narrow(data: Bytes, starts: Ints, ends: Ints, to_host: bool) -> None:
    for i in range(len(starts)):
        host_at = _after_scheme(data, starts[i], ends[i])
        path_at = starts[i] if host_at < 0 else _part_end(data, host_at, ends[i], True)
        path_end = _part_end(data, path_at, ends[i], False)
        if to_host:
            starts[i], ends[i] = (path_at, path_at) if host_at < 0 else _host(data, host_at, path_at)
        else:
            starts[i], ends[i] = (host_at - 1, host_at) if host_at > 0 and path_at == path_end else (path_at, path_end)


@inline
def _is_id(data: Bytes, start: int, end: int) -> bool:
    digits = hex_digits = dashes = 0
    for at in range(start, end):
        digits += ZERO <= data[at] <= NINE
        hex_digits += HEX_VALUES[data[at]] >= 0
        dashes += data[at] == MINUS and at - start in (8, 13, 18, 23)
    length = end - start
    return 0 < digits == length or LONG_HEX <= hex_digits == length or (length, hex_digits, dashes) == (36, 32, 4)


@kernel
def _write_routes(data: Bytes, starts: Ints, ends: Ints, out: Bytes, lengths: Ints) -> None:
    to = 0
    for i in range(len(starts)):
        first, at = to, starts[i]
        while at < ends[i]:
            stop = _part_end(data, at, ends[i], True)
            to = (
                copy_bytes(_ID, 0, len(_ID), out, to) if _is_id(data, at, stop) else copy_bytes(data, at, stop, out, to)
            )
            at = stop + 1 if byte_at(data, stop, ends[i]) == _SLASH else ends[i]
            to = copy_bytes(data, stop, at, out, to)
        lengths[i] = to - first

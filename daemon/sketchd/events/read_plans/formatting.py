"""Writes the text of one token, as the JSON reader would give it for the library's value."""

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.format_int import write_signed, write_unsigned
from sketchd.columnar.intrinsics import as_float, i64, store_word, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.events.kinds import DOT, OPEN_ARRAY
from sketchd.events.read_plans import nodes as n
from sketchd.events.read_plans.nodes import member_numbered
from sketchd.events.values.canonicalize import is_utf8
from sketchd.events.values.floats import NOT_FINITE, write_float
from sketchd.events.values.writing import (
    DAY_US,
    FIRST_DAY,
    LAST_DAY,
    write_base64,
    write_bytes,
    write_date,
    write_millionths,
    write_scaled,
    write_time,
)

NO_VALUE, NO_TEXT = -1, -2
"""These are returned in place of a text's end: for a null, and for a value that is left to the library."""
MOST_SCALE = 100
NUMBER_BYTES = 400
"""This is room enough for any text that is neither a symbol nor made from a span."""

_TRUE, _FALSE = (u64(int.from_bytes(word, "little")) for word in (b"true", b"false"))
_T, _Z = b"TZ"
_MOST_DECIMAL_BYTES = 64
_MOST_SECONDS = 9 * 10**9  # as nanoseconds, they fit 64 bits


@inline
def format_common(text_format: int, data: Bytes, value: int, end: int, out: Bytes, to: int, room: int) -> int:
    """Do as `format_scalar` does for the most common values. Gives NO_TEXT for others, and for a text beyond `room`."""
    if text_format == n.TEXT and end - value <= room and is_utf8(data, value, end):
        return write_bytes(data, value, end, out, to)
    if text_format == n.SIGNED:
        return write_signed(value, out, to)
    if text_format == n.FLOAT64:
        millionths = np.rint(as_float(u64(value)) * 1e6)
        if abs(millionths) < 1e15 and millionths / 1e6 == as_float(u64(value)):  # no other 15 digits give this float
            return write_millionths(i64(millionths), out, to)
    return NO_TEXT


@inline
def format_scalar(nodes: Ints, labels: Bytes, node: int, data: Bytes, value: int, end: int, out: Bytes, to: int) -> int:
    """Write a scalar at `to`. Returns where its text ends, NO_VALUE or NO_TEXT."""
    text_format = nodes[u64(node), n.TEXT_FORMAT]
    if text_format == n.TEXT:
        return write_bytes(data, value, end, out, to) if is_utf8(data, value, end) else NO_TEXT
    if text_format == n.SIGNED:
        return write_signed(value, out, to)
    if text_format == n.BOOLEAN:
        store_word(out, to, _TRUE if value else _FALSE)
        return to + (4 if value else 5)
    if text_format in (n.FLOAT32, n.FLOAT64):
        text_end = write_float(value, text_format == n.FLOAT64, out, to)
        return NO_VALUE if text_end == NOT_FINITE else text_end
    if text_format in (n.ENUM, n.OPEN_ENUM):
        symbol = member_numbered(nodes, node, value)
        if symbol != n.NONE:
            return write_bytes(labels, nodes[u64(symbol), n.LABEL_AT], nodes[u64(symbol), n.LABEL_END], out, to)
        return write_signed(value, out, to) if text_format == n.OPEN_ENUM else NO_TEXT
    if text_format == n.NULL:
        return NO_VALUE
    return _format_other(text_format, nodes[u64(node), n.SCALE], data, value, end, out, to)


@kernel
def _format_other(text_format: int, scale: int, data: Bytes, value: int, end: int, out: Bytes, to: int) -> int:
    if text_format == n.UNSIGNED:
        return write_unsigned(value, out, to)
    if text_format == n.BASE64:
        return write_base64(data, value, end, out, to)
    if text_format == n.DECIMAL:
        return _format_decimal(data, value, end, scale, out, to)
    if text_format == n.PLAIN_KEY:
        return write_bytes(data, value, end, out, to) if _is_plain_key(data, value, end) else NO_TEXT
    if text_format == n.SECONDS_DURATION:
        fits = -_MOST_SECONDS < value < _MOST_SECONDS
        return write_scaled(value * 10**9 + end, i64(-9), out, to) if fits else NO_TEXT
    return NO_TEXT if text_format == n.RARE else _format_time(text_format, 1000 if scale else 1, value, end, out, to)


@inline
def _format_decimal(data: Bytes, start: int, end: int, scale: int, out: Bytes, to: int) -> int:
    """Write a big-endian two's complement number, if it fits 64 bits."""
    if not 0 < end - start <= _MOST_DECIMAL_BYTES:
        return NO_TEXT
    digits = -1 if data[u64(start)] >= 0x80 else 0
    for at in range(start, end):
        if not -(1 << 55) <= digits < 1 << 55:
            return NO_TEXT
        digits = digits << 8 | i64(data[u64(at)])
    return write_scaled(digits, -scale, out, to)


@inline
def _is_plain_key(data: Bytes, start: int, end: int) -> bool:
    for at in range(start, end):
        if data[u64(at)] in (DOT, OPEN_ARRAY):
            return False
    return is_utf8(data, start, end)


@inline
def _format_time(text_format: int, unit_us: int, value: int, nanoseconds: int, out: Bytes, to: int) -> int:
    """Write a date, a time or both. Avro's dates and timestamps stay numbers beyond the years 1 to 9999."""
    if text_format == n.SECONDS_TIMESTAMP:
        days, time_us = value // 86_400, value % 86_400 * 10**6 + nanoseconds // 1000
    elif text_format == n.DATE:
        days, time_us = value, 0
    else:
        days, time_us = value // (DAY_US // unit_us), value % (DAY_US // unit_us) * unit_us
    if text_format == n.TIME:
        return NO_TEXT if days else write_time(time_us, out, to)
    if not (FIRST_DAY <= days <= LAST_DAY and 0 <= nanoseconds < 10**9):
        return NO_TEXT if text_format == n.SECONDS_TIMESTAMP else write_signed(value, out, to)
    to = write_date(days, out, to)
    if text_format == n.DATE:
        return to
    out[u64(to)] = _T
    to = write_time(time_us, out, to + 1)
    out[u64(to)] = _Z
    return to + (text_format != n.LOCAL_TIMESTAMP)

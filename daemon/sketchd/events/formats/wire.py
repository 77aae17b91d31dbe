"""Walks the wire format of Protocol Buffers, a field at a time, for readers that need no objects."""

from sketchd.columnar.arrays import Bytes
from sketchd.columnar.intrinsics import i64, load_bytes, u64
from sketchd.columnar.jit import inline

VARINT, FIXED64, BYTES, FIXED32 = 0, 1, 2, 5
MALFORMED = -1


@inline
def read_varint_at(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Return where a varint ends or MALFORMED, and its value."""
    if at < end and data[u64(at)] < 0x80:
        return at + 1, i64(data[u64(at)])
    value, shift = u64(0), 0
    while at < end and shift < 70:
        byte = data[u64(at)]
        at, value, shift = at + 1, value | (u64(byte & 0x7F) << u64(shift)), shift + 7
        if byte < 0x80:
            return at, i64(value)
    return MALFORMED, 0


@inline
def next_field(data: Bytes, at: int, end: int) -> tuple[int, int, int, int]:
    """Read one field. Returns where it ends or MALFORMED, its number, its wire type, and its value.

    The value of a field of the type BYTES is where those begin.
    """
    at, tag = read_varint_at(data, at, end)
    number, wire_type = tag >> 3, tag & 7
    if at == MALFORMED or not 0 < number < 1 << 29:
        return MALFORMED, 0, 0, 0
    if wire_type in (VARINT, BYTES):
        at, value = read_varint_at(data, at, end)
        if wire_type == VARINT or at == MALFORMED:
            return at, number, wire_type, value
        return (at + value if 0 <= value <= end - at else MALFORMED), number, wire_type, at
    size = 8 if wire_type == FIXED64 else 4
    if (wire_type != FIXED64 and wire_type != FIXED32) or at + size > end:
        return MALFORMED, 0, 0, 0
    return at + size, number, wire_type, i64(load_bytes(data, at, size))

"""Walks the wire format of Protocol Buffers, a field at a time, for readers that need no objects."""

from sketchd.columnar.arrays import Bytes
from sketchd.columnar.intrinsics import i64, load_bytes, load_word, trailing_zeros, u64
from sketchd.columnar.jit import inline, kernel

VARINT, FIXED64, BYTES, FIXED32 = 0, 1, 2, 5
MALFORMED, TOO_WIDE = -1, -2


@inline
def read_varint_at(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Return where a varint ends, and its value. Up to eight bytes are read without a loop.

    The end is MALFORMED if the varint is cut short, and TOO_WIDE if it has more than 64 bits.
    """
    if at < end and data[u64(at)] < 0x80:
        return at + 1, i64(data[u64(at)])
    word = load_word(data, at) if at + 8 <= len(data) else ~u64(0)
    last_bytes = ~word & u64(0x8080808080808080)
    after = at + 1 + (trailing_zeros(last_bytes) >> 3)
    if not last_bytes or after > end:
        return _read_long_varint(data, at, end)
    word &= last_bytes ^ (last_bytes - u64(1))
    word = (word & u64(0x007F007F007F007F)) | (word & u64(0x7F007F007F007F00)) >> u64(1)
    word = (word & u64(0x00003FFF00003FFF)) | (word & u64(0x3FFF00003FFF0000)) >> u64(2)
    return after, i64((word & u64(0x0FFFFFFF)) | (word >> u64(32)) << u64(28))


@kernel
def _read_long_varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    value, shift = u64(0), 0
    while at < end:
        byte = data[u64(at)]
        if shift == 63 and byte > 1:
            return TOO_WIDE, 0
        value |= u64(byte & 0x7F) << u64(shift)
        at, shift = at + 1, shift + 7
        if byte < 0x80:
            return at, i64(value)
    return MALFORMED, 0


@inline
def unzigzag(bits: int) -> int:
    """Return the signed number that a varint stands for, where 0, 1, 2, 3 are 0, -1, 1, -2."""
    return i64(u64(bits) >> u64(1)) ^ -(bits & 1)


@inline
def next_field(data: Bytes, at: int, end: int) -> tuple[int, int, int, int]:
    """Read one field. Returns where it ends or MALFORMED, its number, its wire type, and its value.

    The value of a field of the type BYTES is the position of its first byte.
    """
    at, tag = read_varint_at(data, at, end)
    number, wire_type = tag >> 3, tag & 7
    if at < 0 or not 0 < number < 1 << 29:
        return MALFORMED, 0, 0, 0
    if wire_type in (VARINT, BYTES):
        at, value = read_varint_at(data, at, end)
        if wire_type == VARINT or at < 0:
            return max(at, MALFORMED), number, wire_type, value
        return (at + value if 0 <= value <= end - at else MALFORMED), number, wire_type, at
    size = 8 if wire_type == FIXED64 else 4
    if (wire_type != FIXED64 and wire_type != FIXED32) or at + size > end:
        return MALFORMED, 0, 0, 0
    return at + size, number, wire_type, i64(load_bytes(data, at, size))

"""Gathers the values of many messages in one buffer.

They are appended as MessagePack, for its encoder's sake: one call copies them all, notes their lengths and takes a
tombstone's None, in a fifth of the time of a join and a `len` of each. A kernel then steps over the headers.
"""

import msgspec
import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.intrinsics import i64
from sketchd.columnar.jit import kernel
from sketchd.columnar.strings import StringArray

_BIN_8, _BIN_32, _ARRAY_16, _ARRAY_32, _NIL = 0xC4, 0xC6, 0xDC, 0xDD, 0xC0
_encode_into = msgspec.msgpack.Encoder().encode_into


class ValueBuffer:
    def __init__(self) -> None:
        self._buffer = bytearray()
        self._count = 0

    @property
    def size_bytes(self) -> int:
        return len(self._buffer)

    def extend(self, values: list[bytes | None]) -> None:
        _encode_into(values, self._buffer, -1)
        self._count += len(values)

    def texts(self) -> StringArray:
        """Return the values, with None as empty. They share the buffer, so nothing can be added afterwards."""
        texts = StringArray(np.frombuffer(self._buffer, np.uint8), *np.empty((2, self._count), np.int64))
        _find(texts.data, texts.starts, texts.ends)
        return texts


@kernel
def _find(data: Bytes, starts: Ints, ends: Ints) -> None:
    at = found = 0
    while found < len(starts):
        marker, length = i64(data[at]), 0
        at += 1
        if _BIN_8 <= marker <= _BIN_32:
            for _ in range(1 << (marker - _BIN_8)):
                length, at = length << 8 | i64(data[at]), at + 1
        elif marker != _NIL:  # a list begins
            at += 2 if marker == _ARRAY_16 else 4 if marker == _ARRAY_32 else 0
            continue
        starts[found], ends[found] = at, at + length
        at, found = at + length, found + 1

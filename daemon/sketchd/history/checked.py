"""Stores a value as MessagePack after its CRC-32, which is little-endian. SQLite has no checksums of its own."""

import zlib
from typing import TypeVar

import msgspec

from sketchd.columnar.arrays import StateError, require

T = TypeVar("T")

_CHECKSUM_BYTES = 4


def encode(value: object) -> bytes:
    content = msgspec.msgpack.encode(value)
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES, "little") + content


def decode(content: bytes, kind: type[T]) -> T:
    """Raises StateError."""
    require(isinstance(content, bytes), "it has no content")
    checksum, rest = int.from_bytes(content[:_CHECKSUM_BYTES], "little"), memoryview(content)[_CHECKSUM_BYTES:]
    require(zlib.crc32(rest) == checksum, "its checksum does not match")
    try:
        return msgspec.msgpack.decode(rest, type=kind)
    except msgspec.DecodeError as error:
        raise StateError(f"it is unreadable: {error}") from None

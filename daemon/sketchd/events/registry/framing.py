"""Where a record names its schema, as Confluent's serializers write it, and what a schema is to us."""

import io
import uuid
from collections.abc import Callable, Mapping
from typing import NamedTuple

SCHEMA_ID_HEADER = "__value_schema_id"

SchemaId = int | uuid.UUID
Decode = Callable[[bytes, tuple[int, ...]], bytes]
"""From a record's body, and in Protobuf the indexes of its message, to JSON. Raises ValueError."""


class SchemaError(Exception):
    """A schema cannot be used."""


class SchemaText(NamedTuple):
    text: str
    references: Mapping[str, str]
    """The texts that it imports, by name, each after those that it imports itself."""


class FramedRecord(NamedTuple):
    schema_id: SchemaId
    indexes: tuple[int, ...]
    body: bytes


def parse_frame(value: bytes, header: bytes | None, has_indexes: bool) -> FramedRecord | None:
    """The id is before the body, or else in the header."""
    prefix = header or value
    schema_id: SchemaId
    if len(prefix) >= 5 and prefix[0] == 0 and prefix[1] < 0x80:
        schema_id, at = int.from_bytes(prefix[1:5]), 5
    elif len(prefix) >= 17 and prefix[0] == 1:
        schema_id, at = uuid.UUID(bytes=prefix[1:17]), 17
    else:
        return None
    indexes: tuple[int, ...] = (0,)
    if has_indexes and prefix[at : at + 1] == b"\0":
        at += 1
    elif has_indexes:
        rest = io.BytesIO(prefix[at : at + 1024])
        try:  # they are zigzag-coded, and never negative
            indexes = tuple(read_varint(rest) >> 1 for _ in range(read_varint(rest) >> 1))
        except ValueError:
            return None
        at += rest.tell()
    return FramedRecord(schema_id, indexes, value if header else value[at:])


def read_varint(source: io.BufferedIOBase) -> int:
    value = 0
    for shift in range(0, 64, 7):
        if not (byte := source.read(1)):
            break
        value |= (byte[0] & 0x7F) << shift
        if byte[0] < 0x80:
            return value
    raise ValueError("a number is cut short")

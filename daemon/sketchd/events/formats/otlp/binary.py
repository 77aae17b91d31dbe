"""Reads OTLP's messages in their binary encoding, without creating a Python object for any of them."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
from google.protobuf import json_format
from google.protobuf.message import DecodeError
from opentelemetry.proto.common.v1.common_pb2 import AnyValue

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.columnar.format_int import integer_texts, truth_texts
from sketchd.columnar.intrinsics import prefetch, u64
from sketchd.columnar.jit import kernel
from sketchd.columnar.spans import cut, note_part
from sketchd.columnar.strings import StringArray
from sketchd.events.columns import Column
from sketchd.events.formats.otlp.composites import with_composites
from sketchd.events.formats.otlp.schema import Message
from sketchd.events.formats.wire import BYTES, FIXED64, MALFORMED, VARINT, next_field
from sketchd.events.kinds import RAW_BYTES, SCALAR
from sketchd.events.values.canonicalize import HEX_DIGITS
from sketchd.events.values.floats import float_texts
from sketchd.events.values.substrings import position_among

_STRING, _BOOL, _INT, _DOUBLE, _ARRAY, _MAP, _BYTES = range(1, 8)  # the fields of an AnyValue, of which one is set
_WIRE_TYPES = np.array([MALFORMED, BYTES, VARINT, VARINT, FIXED64, BYTES, BYTES, BYTES])
_MOST_NUMBER = 15
_AHEAD_BYTES = 2048  # each field's place depends on the one before, so the CPU does not load ahead by itself


class BinaryMessages:
    """Implements `Messages`. If a member that is not repeated comes twice, the last value counts."""

    def __init__(self, values: StringArray, members: Message, seed: int) -> None:
        self._values, self._members, self._seed = values, members, seed
        self._rows = {name: row for row, name in enumerate(members)}
        table = np.full((_MOST_NUMBER + 1, 3), -1)
        for row, member in enumerate(members.values()):
            table[member.number] = row, member.wire_type, member.id_bytes
        self._found = np.zeros((len(values), len(members), 2), np.int64)  # the value or its start, and its end
        self.faulty = np.zeros(len(values), np.bool_)
        _find_members(values.data, values.starts, values.ends, table, self._found, self.faulty)

    def text(self, member: str) -> Column:
        texts, size = self.message(member), self._members[member].id_bytes
        if not size:
            return Column.from_raw((texts.lengths > 0) * np.uint8(RAW_BYTES), texts, self._seed)
        raw = texts.compact().data
        digits = np.stack([HEX_DIGITS[raw >> 4], HEX_DIGITS[raw & 15]], axis=1).reshape(-1)
        return Column.where(texts.lengths > 0, StringArray.laid_out(digits, 2 * texts.lengths), self._seed)

    def number(self, member: str) -> Ints:
        return self._found[:, self._rows[member], 0].copy()

    def message(self, member: str) -> StringArray:
        return StringArray(self._values.data, self.number(member), self._found[:, self._rows[member], 1].copy())

    def repeated(self, member: str) -> tuple[Ints, StringArray]:
        return cut(self._values, _find_repeated, self._members[member].number)

    def any_value(self, member: str) -> Column:
        return self._any_values(self.message(member))

    def attributes(self, keys: Sequence[str]) -> list[Column]:
        values, names, spans = self._values, StringArray.of(keys), np.zeros((len(keys), 2, len(self.faulty)), np.int64)
        if keys:
            number, names_parts = self._members["attributes"].number, (names.data, names.starts, names.ends)
            _find_attributes(values.data, values.starts, values.ends, number, names_parts, spans, self.faulty)
        return [self._any_values(StringArray(values.data, starts, ends)) for starts, ends in spans]

    def _any_values(self, values: StringArray) -> Column:
        seed, count = self._seed, len(values)
        if not values.lengths.any():
            return Column.absent(count, seed)
        (fields, kinds), (numbers, ends) = np.zeros((2, count), np.uint8), np.zeros((2, count), np.int64)
        _read_any_values(values.data, values.starts, values.ends, fields, kinds, numbers, ends, self.faulty)
        spans = StringArray(values.data, numbers, ends)
        column = Column.from_raw(kinds, StringArray(values.data, numbers * (kinds > 0), ends * (kinds > 0)), seed)
        if kinds.all():
            return column
        for field, write in ((_INT, integer_texts), (_BOOL, lambda numbers: truth_texts(numbers != 0))):
            if (fields == field).any():
                column = column.or_else(Column.where(fields == field, write(numbers), seed))
        if len(at := np.flatnonzero(fields == _DOUBLE)):
            texts = float_texts(numbers[at].view(np.float64))
            column = column.replace(at, Column.where(texts.lengths > 0, texts, seed))
        if len(at := np.flatnonzero(fields == _BYTES)):
            column = column.replace(at, Column.of(list(map(base64.b64encode, spans.take(at).to_bytes())), seed))
        return with_composites(column, values, (fields == _ARRAY) | (fields == _MAP), _parse_any_value)


def _parse_any_value(value: bytes) -> Any:
    try:
        return json_format.MessageToDict(AnyValue.FromString(value))
    except (DecodeError, json_format.Error) as error:
        raise ValueError(str(error)) from None


@kernel
def _find_members(data: Bytes, starts: Ints, ends: Ints, table: Ints, found: Ints, faulty: Mask) -> None:
    for i in range(len(starts)):
        at, end = starts[i], ends[i]
        while MALFORMED < at < end:
            prefetch(data, at + _AHEAD_BYTES)
            at, number, wire_type, value = next_field(data, at, end)
            if 0 < number < len(table) and table[u64(number), 0] >= 0:
                row, id_bytes = table[u64(number), 0], table[u64(number), 2]
                if at == MALFORMED or wire_type != table[u64(number), 1] or (id_bytes and 0 < at - value != id_bytes):
                    at = MALFORMED
                else:
                    found[i, u64(row), 0], found[i, u64(row), 1] = value, at
        faulty[i] = at == MALFORMED


@kernel
def _read_any_values(
    data: Bytes, starts: Ints, ends: Ints, fields: Bytes, kinds: Bytes, values: Ints, value_ends: Ints, faulty: Mask
) -> None:
    """Note which field each AnyValue has, its value or its span, and the kind of a string."""
    for i in range(len(starts)):
        prefetch(data, starts[min(i + 16, len(starts) - 1)])
        at, end = starts[i], ends[i]
        while MALFORMED < at < end:
            at, number, wire_type, value = next_field(data, at, end)
            if at != MALFORMED and number < len(_WIRE_TYPES):
                fields[i], values[i], value_ends[i] = number, value, at
                at = at if wire_type == _WIRE_TYPES[number] else MALFORMED
        if at == MALFORMED:
            faulty[i], fields[i] = True, 0
        elif fields[i] == _STRING:
            bits = 0
            for place in range(values[i], value_ends[i]):
                bits |= data[u64(place)]
            kinds[i] = SCALAR if bits < 0x80 else RAW_BYTES


@kernel
def _find_repeated(data: Bytes, starts: Ints, ends: Ints, wanted: int, found: Ints) -> int:
    count = 0
    for i in range(len(starts)):
        at, end = starts[i], ends[i]
        while MALFORMED < at < end:
            prefetch(data, at + _AHEAD_BYTES)
            at, number, wire_type, start = next_field(data, at, end)
            if at != MALFORMED and number == wanted and wire_type == BYTES:
                count = note_part(found, count, i, start, at)
    return count


@kernel
def _find_attributes(
    data: Bytes, starts: Ints, ends: Ints, wanted: int, names: tuple[Bytes, Ints, Ints], spans: Ints, faulty: Mask
) -> None:
    for i in range(len(starts)):
        at, end = starts[i], ends[i]
        while MALFORMED < at < end:
            prefetch(data, at + _AHEAD_BYTES)
            at, number, wire_type, inner = next_field(data, at, end)
            if at == MALFORMED or number != wanted or wire_type != BYTES:
                continue
            key, value_start, value_end = -1, 0, 0
            while MALFORMED < inner < at:
                inner, number, wire_type, start = next_field(data, inner, at)
                if inner != MALFORMED and wire_type == BYTES and number == 1:
                    key = position_among(*names, data, start, inner)
                elif inner != MALFORMED and wire_type == BYTES and number == 2:
                    value_start, value_end = start, inner
            faulty[i] |= inner == MALFORMED
            if key >= 0:
                spans[key, 0, i], spans[key, 1, i] = value_start, value_end

"""Converts Kafka Connect's logical types: decimals that come as base64, and dates that come as days.

A wrapped record has its own schema. For a bare one, the config gives the scale of each decimal.
"""

import base64
import contextlib
import datetime
import functools
import json
import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import msgspec
import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.config.model.values import plain_decimal
from sketchd.events.columns import Column

DATES = ("org.apache.kafka.connect.data.Date", "io.debezium.time.Date")
VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_SCHEMAS_KEPT = 1024
_MAX_DECIMAL_BYTES = 512
_STRING = re.compile(r'"((?:[^"\\]|\\.)*)"', re.DOTALL)
_UNREADABLE = ValueError, ArithmeticError, RecursionError

_Conversion = tuple[tuple[str, ...], Callable[[Any], Any]]
"""Pairs the steps that lead to a field with the function that converts its value."""

encode_json = msgspec.json.Encoder(decimal_format="number").encode


class _Wrapper(msgspec.Struct):
    schema: msgspec.Raw
    payload: dict[str, Any]


_decode_wrapper = msgspec.json.Decoder(_Wrapper, float_hook=Decimal).decode


def scaled(unscaled: bytes, scale: int) -> Decimal:
    """Build an exact decimal from a big-endian two's complement integer and a scale."""
    if not 0 < len(unscaled) <= _MAX_DECIMAL_BYTES or abs(scale) > 100_000:
        raise ValueError("no decimal")
    return Decimal(f"{int.from_bytes(unscaled, signed=True)}E{-scale}")


def from_base64(text: str | bytes, scale: int) -> Decimal:
    return scaled(base64.b64decode(text, validate=True), scale)


def with_scale(column: Column, is_string: Mask, scale: int) -> Column:
    """Decode a column's strings, also those in arrays, from base64 into numbers. JSON numbers stay as they are."""
    column = column.rewritten(is_string, functools.partial(_decimal_text, scale=scale))
    if column.elements is None:
        return column
    at = column.elements.arrays

    def decoded(string: re.Match[str]) -> str:
        text = json.loads(string[0], strict=False) if "\\" in string[1] else string[1]
        number = _decimal_text(text, scale)
        return string[0] if number == text else f'"{number}"'

    arrays = StringArray.of(_STRING.sub(decoded, text) for text in column.take(at).composite_texts().to_strings())
    return column.replace(at, Column(column.kinds[at], StringArray.blank(len(at)), column.seed, arrays))


def _decimal_text(text: str, scale: int) -> str:
    try:
        return plain_decimal(from_base64(text, scale))
    except ValueError:
        return text


class LogicalTypes:
    """Rewrites wrapped records so that their logical types have plain values.

    Each schema is parsed once. Only records that have such a type in a field in use become Python objects.
    """

    def __init__(self, fields: Sequence[str]) -> None:
        self._fields = set(fields)
        self._by_schema: dict[int, list[_Conversion]] = {}

    def rewrite(self, records: StringArray, schemas: StringArray) -> tuple[Ints, StringArray]:
        """Return the positions of the wrapped records that need rewriting, and their payloads with plain values."""
        hashes, firsts, groups = np.unique(schemas.hashes(0), return_index=True, return_inverse=True)
        if len(self._by_schema) > _SCHEMAS_KEPT:
            self._by_schema.clear()
        for known, first in zip(hashes.tolist(), firsts[:, None], strict=True):
            if known not in self._by_schema:
                with contextlib.suppress(*_UNREADABLE):  # the next record with this schema may do
                    schema = msgspec.json.decode(_decode_wrapper(records.take(first).to_bytes()[0]).schema)
                    self._by_schema[known] = [c for c in _conversions(schema, ()) if ".".join(c[0]) in self._fields]
        plans = [self._by_schema.get(known, []) for known in hashes.tolist()]
        at = np.flatnonzero(np.array(list(map(bool, plans)), np.bool_)[groups])
        payloads = list(map(_payload, records.take(at).to_bytes(), [plans[group] for group in groups[at].tolist()]))
        return at[np.array(list(map(bool, payloads)), np.bool_)], StringArray.of_bytes(list(filter(None, payloads)))


def _conversions(schema: Any, steps: tuple[str, ...]) -> Iterator[_Conversion]:
    if not isinstance(schema, dict):
        return
    if schema.get("name") in DATES:
        yield steps, lambda days: datetime.date(1970, 1, 1) + datetime.timedelta(days)
    elif schema.get("name") == VARIABLE_DECIMAL:
        yield steps, lambda value: from_base64(value["value"], value["scale"])
    elif schema.get("name") == _DECIMAL:
        yield steps, lambda text: from_base64(text, int(schema["parameters"]["scale"]))
    elif schema.get("type") == "array":
        for inner_steps, convert in _conversions(schema.get("items"), steps):
            if inner_steps == steps:
                yield steps, functools.partial(_convert_each, convert)
    elif isinstance(schema.get("fields"), list):
        for field in schema["fields"]:
            if isinstance(field, dict):
                yield from _conversions(field, (*steps, str(field.get("field"))))


def _convert_each(convert: Callable[[Any], Any], values: Any) -> list[Any]:
    if not isinstance(values, list):
        raise TypeError("no array")
    return [None if value is None else convert(value) for value in values]


def _payload(record: bytes, conversions: list[_Conversion]) -> bytes | None:
    """Return a record's payload with its values converted, or None if it cannot be read.

    A value that is not as its type says, such as a decimal that is a number already, stays as it is.
    """
    try:
        payload = _decode_wrapper(record).payload
    except _UNREADABLE:
        return None
    for (*parents, name), convert in conversions:
        with contextlib.suppress(LookupError, TypeError, ValueError, ArithmeticError):
            owner = functools.reduce(dict.__getitem__, parents, payload)
            owner[name] = convert(owner[name])
    return encode_json(payload)

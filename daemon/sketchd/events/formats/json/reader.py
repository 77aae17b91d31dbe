"""Reads rows from JSON, be it bare, behind a Schema Registry prefix, or in Kafka Connect's wrapper."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.events.columns import Column, replaced
from sketchd.events.formats.json.connect import LogicalTypes
from sketchd.events.formats.json.scanner import JsonScanner, ScanResult
from sketchd.events.kinds import ABSENT, COMPOSITE, OPEN_OBJECT, QUOTE
from sketchd.events.reader import Rows
from sketchd.events.records import Records, Reject

_PREFIX_BYTES = np.zeros(256, np.int64)
_PREFIX_BYTES[:2] = 5, 17  # by magic byte: it and an id, or it and a GUID


class JsonReader:
    """Reads one row from each JSON record.

    Only records in which a first scan finds nothing are scanned again for a prefix or a wrapper, so bare JSON pays
    nothing for those.
    """

    def __init__(self, fields: Sequence[str], seed: int) -> None:
        self._fields = list(fields)
        self._bare = JsonScanner(fields, seed)
        self._wrapped = JsonScanner(["schema", "payload", *(f"payload.{field}" for field in fields)], seed)
        self._logical_types = LogicalTypes(fields)

    def read(self, records: Records) -> Rows:
        reject_codes, columns, _ = self.scan(records.values)
        return Rows(reject_codes, np.arange(len(records)), columns)

    def examples(self, records: Records, at: Ints) -> list[dict[str, Any]]:
        return list(map(parse_object, records.values.take(at).to_bytes()))

    def scan(self, values: StringArray, typed: Sequence[str] = ()) -> tuple[Bytes, dict[str, Column], dict[str, Mask]]:
        """Return the reject codes, the columns, and for each field of `typed` a mask of its non-empty strings.

        The masks are needed because a column does not tell a string from a number.
        """
        reject_codes, found = self._bare.find(values)
        if reject_codes.any():
            values = self._skip_prefixes(values, reject_codes, found)
        if len(found.kinds) and not found.kinds[0].all():
            fieldless = np.flatnonzero(~found.kinds.any(axis=0) & (reject_codes == 0))
            if len(fieldless):
                values = self._unwrap(values, fieldless, found)
        strings = {field: _is_string(values, found, self._fields.index(field)) for field in typed}
        return reject_codes, self._bare.columns(values, found), strings

    def _skip_prefixes(self, values: StringArray, reject_codes: Bytes, found: ScanResult) -> StringArray:
        at = np.flatnonzero(reject_codes == Reject.INVALID_JSON)
        starts = values.starts[at] + _PREFIX_BYTES[values.data[values.starts[at]]]
        prefixed = (starts > values.starts[at]) & (starts < values.ends[at])
        prefixed[prefixed] = values.data[starts[prefixed]] == OPEN_OBJECT
        if not prefixed.any():
            return values
        at, values = at[prefixed], StringArray(values.data, values.starts.copy(), values.ends)
        values.starts[at] = starts[prefixed]
        reject_codes[at], again = self._bare.find(values.take(at))
        _put(found, at, again)
        return values

    def _unwrap(self, values: StringArray, at: Ints, found: ScanResult) -> StringArray:
        """Find the fields inside Kafka Connect's wrapper, for the records at these positions.

        Returns the values, of which those with logical types are rewritten in a buffer that extends theirs.
        """
        inner = self._wrapped.find(values.take(at))[1]
        has_schema = (inner.kinds[0] == COMPOSITE) | ((inner.kinds[0] == ABSENT) & (inner.starts[0] > 0))
        wrapped = has_schema & (inner.kinds[1] == COMPOSITE)
        at, (schemas, payloads) = at[wrapped], inner.starts[:2, wrapped]
        _put(found, at, ScanResult(inner.kinds[2:, wrapped], inner.starts[2:, wrapped], inner.ends[2:, wrapped]))
        spans = StringArray(values.data, schemas, np.where(schemas < payloads, payloads, values.ends[at]))
        changed, rewritten = self._logical_types.rewrite(values.take(at), spans)
        if len(changed):
            values = replaced(values, at[changed], rewritten)
            _put(found, at[changed], self._bare.find(values.take(at[changed]))[1])
        return values


def _is_string(values: StringArray, found: ScanResult, row: int) -> Mask:
    """Mark the values that are non-empty strings. Only a string's span can start right behind a quote."""
    is_string: Mask = (found.kinds[row] != ABSENT) & (found.ends[row] > found.starts[row])
    is_string[is_string] = values.data[found.starts[row][is_string] - 1] == QUOTE
    return is_string


def _put(found: ScanResult, at: Ints, parts: ScanResult) -> None:
    found.kinds[:, at], found.starts[:, at], found.ends[:, at] = parts


def parse_object(record: bytes) -> dict[str, Any]:
    """Parse a record without its prefix and wrapper. The result is empty if the record is no object."""
    try:
        value = json.loads(record[_PREFIX_BYTES[record[0]] :].decode("utf-8-sig", "replace"), strict=False)
    except (IndexError, ValueError, RecursionError):
        return {}
    if isinstance(value, dict) and "schema" in value and isinstance(value["schema"], dict | None):
        value = value.get("payload", value)
    return value if isinstance(value, dict) else {}

"""Reads rows from Debezium's change events: `before` is retracted, and `after` is added."""

import base64
import functools
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.config.model import Stream, is_pattern
from sketchd.events.columns import Column
from sketchd.events.formats.json.connect import from_base64
from sketchd.events.formats.json.reader import JsonReader, parse_object
from sketchd.events.kinds import ABSENT, COMPOSITE
from sketchd.events.reader import Rows
from sketchd.events.records import Records, Reject

_PLACEHOLDER = "__debezium_unavailable_value"
_UNAVAILABLE = (_PLACEHOLDER, base64.b64encode(_PLACEHOLDER.encode()).decode())
# What a column that may not be null reads, where the database did not send it.
_BLANKS = ("", "0", "false", "AA==", "1970-01-01", "1970-01-01T00:00:00Z", "1970-01-01T00:00:00.000000Z")


class DebeziumReader:
    """Reads change events. A field is a column of the row, while `$op` and `$source.NAME` read the change itself."""

    def __init__(self, stream: Stream, seed: int) -> None:
        self._of_change = [field for field in stream.value_fields if field == "$op" or field.startswith("$source.")]
        self._of_row = [field for field in stream.value_fields if field not in self._of_change]
        paths = [f"{image}.{field}" for field in self._of_row for image in ("before", "after")]
        paths = ["op", "before", "after", *paths, *(field[1:] for field in self._of_change)]
        self._json = JsonReader(list(dict.fromkeys(paths)), seed)
        self._scales = {field: scale for field, scale in stream.scales.items() if field in self._of_row}
        self._scaled_paths = [f"{image}.{field}" for field in self._scales for image in ("before", "after")]
        self._has_one_table = len(stream.topics) <= 1 and not any(map(is_pattern, stream.topics))

    def read(self, records: Records) -> Rows:
        reject_codes, columns, strings = self._json.scan(records.values, self._scaled_paths)
        op = columns["op"]
        updates, truncates = op.among("u"), op.among("t")
        adds, retracts = updates | op.among("c", "r"), updates | op.among("d")
        is_change = adds | retracts | truncates | op.among("m")
        is_change &= ~adds | (columns["after"].kinds == COMPOSITE)
        reject_codes[(reject_codes == 0) & ~is_change] = Reject["NOT_A_CHANGE"]
        reject_codes[(reject_codes == 0) & retracts & self._lacks_old_row(records, columns, retracts)] = Reject[
            "CANNOT_RETRACT"
        ]
        if not self._has_one_table:
            reject_codes[truncates] = Reject["CANNOT_TRUNCATE"]
        readable = reject_codes == 0
        reject_codes[reject_codes == Reject.EMPTY] = 0  # the tombstone that follows a delete
        at, is_after = np.nonzero(np.stack([retracts & readable, adds & readable], axis=1))
        of_rows = {field: self._images(field, columns, strings, at, is_after == 1, updates) for field in self._of_row}
        of_rows |= {field: columns[field[1:]].take(at) for field in self._of_change}
        last = np.flatnonzero(truncates & readable)[-1:]
        return Rows(reject_codes, at, of_rows, is_after == 0, int(last[0]) if len(last) else None)

    def examples(self, records: Records, at: Ints) -> list[dict[str, Any]]:
        examples = []
        for change in self._json.examples(records, at):
            row = change.get("after") or change.get("before")
            if isinstance(row, dict):
                examples.append({**row, "$op": change.get("op"), "$source": change.get("source")})
        return examples

    def _images(
        self, field: str, columns: dict[str, Column], strings: dict[str, Mask], at: Ints, is_after: Mask, updates: Mask
    ) -> Column:
        """Build one field's column, taking each row's value from `before` or `after`.

        A large column that an update left alone may be missing from `after`. It then keeps its value from `before`.
        """
        before, after = columns[f"before.{field}"], columns[f"after.{field}"]
        fresh = np.flatnonzero(is_after & ~(updates & after.among(*_UNAVAILABLE))[at])
        column = before.take(at).replace(fresh, after.take(at[fresh]))
        if field in self._scales:
            is_string = strings[f"before.{field}"][at]  # the number 1234 would pass for base64
            is_string[fresh] = strings[f"after.{field}"][at[fresh]]
            column = column.respell(is_string, functools.partial(_decimal, scale=self._scales[field]))
        return column

    def _lacks_old_row(self, records: Records, columns: dict[str, Column], retracts: Mask) -> Mask:
        """Mark the changes whose `before` does not hold the old row.

        The whole of a `before` is parsed only if a field in use is blank in it.
        """
        lacks: Mask = columns["before"].kinds != COMPOSITE
        doubtful = np.zeros(len(records), np.bool_)
        for before in (columns[f"before.{field}"] for field in self._of_row):
            lacks |= before.among(*_UNAVAILABLE)
            doubtful |= (before.kinds == ABSENT) | before.among(*_BLANKS)
        at = np.flatnonzero(doubtful & retracts & ~lacks)
        if len(at):
            keys = records.envelope.keys()
            for index, change in zip(at.tolist(), self._json.examples(records, at), strict=True):
                lacks[index] = _holds_key_alone(change, keys[index])
        return lacks


def _decimal(text: str, scale: int) -> str:
    try:
        plain = format(from_base64(text, scale), "f")
    except ValueError:
        return text
    return plain.rstrip("0").rstrip(".") if "." in plain else plain


def _holds_key_alone(change: dict[str, Any], key: bytes | None) -> bool:
    """Return whether a change's `before` holds only the row's key.

    PostgreSQL fills the other columns with nulls or zeros, so a deleted row that really had only those is refused.
    Where the record's key cannot be read, the row's key is taken to be one column.
    """
    before, after, source = (change.get(part) for part in ("before", "after", "source"))
    if not isinstance(before, dict):
        return True
    if isinstance(after, dict):
        return bool(after.keys() - before.keys())
    filled = [name for name, value in before.items() if value not in (None, 0, *_BLANKS)]
    key_columns = list(parse_object(key or b"")) or filled[:1]
    others = [value for name, value in before.items() if name not in key_columns]
    if not others:
        return True
    is_postgres = not isinstance(source, dict) or source.get("connector", "postgresql") == "postgresql"
    return is_postgres and set(filled) <= set(key_columns) and (len(others) > 1 or others[0] is None)

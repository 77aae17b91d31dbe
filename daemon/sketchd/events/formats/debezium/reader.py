"""Reads rows from Debezium's change events: `before` is retracted, and `after` is added."""

import functools
import re
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.config.model import Stream, is_pattern
from sketchd.config.paths import EACH
from sketchd.config.values import plain_decimal
from sketchd.events.columns import Column
from sketchd.events.formats.debezium.old_rows import PATHS, OldRowChecker
from sketchd.events.formats.debezium.placeholders import is_unavailable
from sketchd.events.formats.json.connect import from_base64
from sketchd.events.formats.json.reader import JsonReader
from sketchd.events.kinds import COMPOSITE
from sketchd.events.reader import Rows
from sketchd.events.records import Records, Reject

_STRING = re.compile(r'"((?:[^"\\]|\\.)*)"', re.DOTALL)


class DebeziumReader:
    """Reads change events. A field is a column of the row, while `$op` and `$source.NAME` read the change itself."""

    def __init__(self, stream: Stream, seed: int) -> None:
        self._of_change = [field for field in stream.fields_to_read if field == "$op" or field.startswith("$source.")]
        self._of_row = [field for field in stream.fields_to_read if field not in self._of_change]
        paths = [f"{image}.{field}" for field in self._of_row for image in ("before", "after")]
        paths = ["op", "before", "after", *PATHS, *paths, *(field[1:] for field in self._of_change)]
        self._json = JsonReader(list(dict.fromkeys(paths)), seed)
        self._old_rows = OldRowChecker([field for field in self._of_row if not field.endswith(EACH)], seed)
        self._scales = {field: scale for field, scale in stream.scales.items() if field in self._of_row}
        self._scaled_paths = [f"{image}.{field}" for field in self._scales for image in ("before", "after")]
        self._has_one_table = len(stream.topics) <= 1 and not any(map(is_pattern, stream.topics))

    def read(self, records: Records) -> Rows:
        scan = self._json.scan(records)
        records, reject_codes, columns = scan.records, scan.reject_codes, scan.columns
        strings = {path: scan.is_string(path) for path in self._scaled_paths}
        op = columns["op"]
        updates, truncates = op.among("u"), op.among("t")
        adds, retracts = updates | op.among("c", "r"), updates | op.among("d")
        is_change = adds | retracts | truncates | op.among("m")
        is_change &= ~adds | (columns["after"].kinds == COMPOSITE)
        reject_codes[(reject_codes == 0) & ~is_change] = Reject["NOT_A_CHANGE"]
        lacking = self._old_rows.lacking(records, columns, adds & is_change, retracts & is_change)
        reject_codes[lacking] = Reject["CANNOT_RETRACT"]
        if not self._has_one_table:
            reject_codes[truncates] = Reject["CANNOT_TRUNCATE"]
        readable = reject_codes == 0
        reject_codes[reject_codes == Reject.EMPTY] = 0  # the tombstone that follows a delete
        at, is_after = np.nonzero(np.stack([retracts & readable, adds & readable], axis=1))
        of_rows = {field: self._images(field, columns, strings, at, is_after == 1, updates) for field in self._of_row}
        of_rows |= {field: columns[field[1:]].take(at) for field in self._of_change}
        last = np.flatnonzero(truncates & readable)[-1:]
        return Rows(reject_codes, at, of_rows, is_after == 0, int(last[0]) if len(last) else None, records)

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
        is_fresh = is_after & ~(updates & is_unavailable(after))[at]
        column = after.spread(at).choose(is_fresh, before.spread(at))
        if field in self._scales:
            # The number 1234 would pass for base64.
            is_string = np.where(is_fresh, strings[f"after.{field}"][at], strings[f"before.{field}"][at])
            column = column.respell(is_string, functools.partial(_decimal, scale=self._scales[field]))
            column = _with_decimal_elements(column, self._scales[field])
        return column


def _decimal(text: str, scale: int) -> str:
    try:
        return plain_decimal(from_base64(text, scale))
    except ValueError:
        return text


def _with_decimal_elements(column: Column, scale: int) -> Column:
    """Rewrite the arrays of a column of decimals, so that their elements are plain numbers."""
    if column.elements is None:
        return column
    at = column.elements.arrays

    def respell(string: re.Match[str]) -> str:
        return f'"{_decimal(string[1], scale)}"'

    arrays = StringArray.of(_STRING.sub(respell, text) for text in column.take(at).composite_texts().to_strings())
    return column.replace(at, Column(column.kinds[at], StringArray.blank(len(at)), column.seed, arrays))

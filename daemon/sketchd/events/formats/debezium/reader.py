"""Reads rows from Debezium's change events: `before` is retracted, and `after` is added."""

from typing import Any

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.config.model.paths import EACH
from sketchd.config.model.stream import Stream, is_pattern
from sketchd.events.columns import Column
from sketchd.events.formats.change_events import ChangeFields, row_positions, table_hashes
from sketchd.events.formats.debezium.documents import IMAGES, parse_document, with_documents
from sketchd.events.formats.debezium.old_rows import PATHS, OldRowChecker
from sketchd.events.formats.debezium.placeholders import is_unavailable
from sketchd.events.formats.json.reader import JsonReader
from sketchd.events.kinds import ABSENT, COMPOSITE
from sketchd.events.reader import ChangeDetails, Rows
from sketchd.events.records import NO_TIME, Records, Reject

_TABLE_NAME = ("source.db", "source.schema", "source.table", "source.collection")
_DETAILS = (*_TABLE_NAME, "source.snapshot", "ts_us", "ts_ms")


class DebeziumReader:
    """Reads change events. A field is a column of the row, while `$op` and `$source.NAME` read the change itself.

    On a stream with `table`, an old row needs only its key, and placeholders in the new row are left for the table to
    resolve.
    """

    def __init__(self, stream: Stream, seed: int) -> None:
        self._of_row, self._of_change = ChangeFields.of(stream)
        paths = [f"{image}.{field}" for field in self._of_row for image in IMAGES]
        of_event = _DETAILS if stream.table else ()
        paths = ["op", *IMAGES, *PATHS, *of_event, *paths, *(field[1:] for field in self._of_change)]
        scales = {f"{image}.{field}": scale for field, scale in stream.scales.items() for image in IMAGES}
        self._json = JsonReader(list(dict.fromkeys(paths)), seed, scales)
        checked = [field for field in self._of_row if not field.endswith(EACH)]
        self._old_rows = None if stream.table else OldRowChecker(checked, seed)
        self._has_one_table = len(stream.topics) <= 1 and not any(map(is_pattern, stream.topics))

    def read(self, records: Records) -> Rows:
        scan = self._json.scan(records)
        records, reject_codes = scan.records, scan.reject_codes
        documents = with_documents(scan.columns, self._of_row)
        columns = self._json.scaled_columns(scan) | documents
        op, has_row = columns["op"], columns["after"].kinds == COMPOSITE
        updates, truncates = op.among("u"), op.among("t")
        adds, retracts = updates | op.among("c", "r"), updates | op.among("d")
        is_blank = updates & (columns["after"].kinds == ABSENT) & columns["source.connector"].among("mongodb")
        is_change = (adds | retracts | truncates | op.among("m")) & (~adds | has_row | is_blank)
        reject_codes[(reject_codes == 0) & ~is_change] = Reject["NOT_A_CHANGE"]
        if self._old_rows is None:
            retracts &= ~updates | (columns["before"].kinds == COMPOSITE)
            keeps_old = np.zeros_like(updates)
        else:
            changes = records, scan.columns | documents, adds & is_change, retracts & is_change
            reject_codes[self._old_rows.lacking(*changes) | is_blank] = Reject["CANNOT_RETRACT"]
            reject_codes[truncates & (not self._has_one_table)] = Reject["CANNOT_TRUNCATE"]
            keeps_old = updates
        readable = reject_codes == 0
        reject_codes[reject_codes == Reject.EMPTY] = 0  # the tombstone that follows a delete
        at, is_after = row_positions(retracts & readable, adds & readable)
        of_rows = {field: _images(field, columns, at, is_after, keeps_old) for field in self._of_row}
        of_rows |= {field: columns[field[1:]].take(at) for field in self._of_change}
        if self._old_rows is not None:
            truncated = np.flatnonzero(truncates & readable)
            return Rows(reject_codes, at, of_rows, ~is_after, int(truncated[-1]) if len(truncated) else None, records)
        details = _details(records.topic, columns, readable, updates[at] & is_after, is_blank[at])
        return Rows(reject_codes, at, of_rows, ~is_after, elements=records, details=details)

    def examples(self, records: Records, at: Ints) -> list[dict[str, Any]]:
        examples = []
        for change in self._json.examples(records, at):
            if (row := parse_document(change.get("after") or change.get("before"))) is not None:
                examples.append({**row, "$op": change.get("op"), "$source": change.get("source")})
        return examples


def _details(topic: str, columns: dict[str, Column], readable: Mask, is_update: Mask, is_blank: Mask) -> ChangeDetails:
    stamps = columns["ts_us"].numbers
    if np.isnan(stamps).any():  # before Debezium 2.6
        stamps = np.where(np.isnan(stamps), 1000 * columns["ts_ms"].numbers, stamps)
    stamps_us = np.where(np.abs(stamps) < 2.0**61, stamps, NO_TIME).astype(np.int64)
    truncates = np.flatnonzero(columns["op"].among("t") & readable)
    owns_topic = all(not name or topic.endswith(f".{name}") for name in columns["source.table"].distinct(truncates)[0])
    reads = np.flatnonzero(columns["op"].among("r") & readable)
    stages = columns["source.snapshot"].take(reads)
    firsts, lasts = (reads[stages.among(edge, f"{edge}_in_data_collection")] for edge in ("first", "last"))
    tables = table_hashes(columns, _TABLE_NAME)
    return ChangeDetails(tables, stamps_us, is_update, is_blank, truncates, owns_topic, firsts, lasts)


def _images(field: str, columns: dict[str, Column], at: Ints, is_after: Mask, keeps_old: Mask) -> Column:
    """Build one field's column, taking each row's value from `before` or `after`.

    An update may have a placeholder in `after` for a large value that did not change. For the changes that `keeps_old`
    marks, the value in `before` is used instead.
    """
    before, after = columns[f"before.{field}"], columns[f"after.{field}"]
    is_fresh = is_after & ~(keeps_old & is_unavailable(after))[at] if keeps_old.any() else is_after
    return after.spread(at).choose(is_fresh, before.spread(at))

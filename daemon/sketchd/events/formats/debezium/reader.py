"""Reads rows from Debezium's change events: `before` is retracted, and `after` is added."""

from dataclasses import replace
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.config.model.paths import EACH
from sketchd.config.model.stream import Stream
from sketchd.events.changes.findings import Findings
from sketchd.events.changes.notices import are_json_tombstones, are_notices
from sketchd.events.columns import Column
from sketchd.events.formats.change_events import ChangeFields, commit_times_ms, row_positions, table_hashes
from sketchd.events.formats.debezium.documents import IMAGES, parse_document, with_documents
from sketchd.events.formats.debezium.old_rows import MONGO_ID, PATHS, OldRowChecker
from sketchd.events.formats.debezium.placeholders import is_unavailable
from sketchd.events.formats.debezium.sent_changes import (
    FIRST_ROWS,
    LAST_ROWS,
    SENT_PATHS,
    SERVER,
    STAGE,
    TABLE_NAME,
    row_hashes,
    sent_changes,
)
from sketchd.events.formats.json.reader import JsonReader, Scan, parse_object
from sketchd.events.kinds import ABSENT, COMPOSITE
from sketchd.events.reader import ChangeDetails, Rows
from sketchd.events.records import NO_TIME, Records, Reject

_DETAILS = (*TABLE_NAME, SERVER, STAGE, "ts_us", "ts_ms")
_COMMITTED = "source.ts_ms"


class DebeziumReader:
    """Reads change events. A field is a column of the row, while `$op` and `$source.NAME` read the change itself.

    On a stream with `table`, an old row needs only its key, and placeholders in the new row are left for the table to
    resolve.
    """

    def __init__(self, stream: Stream, seed: int) -> None:
        self._of_row, self._of_change = ChangeFields.of(stream)
        self._seed = seed
        self._has_table = stream.has_table
        self._in_images = self._of_row if stream.table else [*self._of_row, MONGO_ID]
        paths = [f"{image}.{field}" for field in self._in_images for image in IMAGES]
        self._is_dated_by_row = stream.time is not None and stream.needs_time
        of_event = list(_DETAILS if stream.table else SENT_PATHS)
        if self._is_dated_by_row:
            of_event.append(_COMMITTED)
        paths = ["op", *IMAGES, *PATHS, *of_event, *paths, *(field[1:] for field in self._of_change)]
        scales = {f"{image}.{field}": scale for field, scale in stream.scales.items() for image in IMAGES}
        self._json = JsonReader(list(dict.fromkeys(paths)), seed, scales)
        checked = [field for field in self._of_row if not field.endswith(EACH)]
        self._old_rows = OldRowChecker(checked, seed)
        self._has_one_table = stream.has_one_topic

    def read(self, records: Records) -> Rows:
        scan = self._json.scan(records)
        records, reject_codes = scan.records, scan.reject_codes
        documents = with_documents(scan.columns, self._in_images)
        columns = self._json.scaled_columns(scan) | documents
        op, has_row = columns["op"], columns["after"].kinds == COMPOSITE
        updates, truncates = op.among("u"), op.among("t")
        adds, retracts = updates | op.among("c", "r"), updates | op.among("d")
        is_blank = updates & (columns["after"].kinds == ABSENT) & columns["source.connector"].among("mongodb")
        is_change = (adds | retracts | truncates | op.among("m")) & (~adds | has_row | is_blank)
        _reject_all_but_notices(records, reject_codes, ~is_change)
        adds, retracts = adds & is_change, retracts & is_change
        truncated_at = None
        findings = Findings()
        if self._has_table:
            retracts &= ~updates | (columns["before"].kinds == COMPOSITE)
        else:
            reject_codes[is_blank] = Reject["CANNOT_RETRACT"]
            reject_codes[truncates & (not self._has_one_table)] = Reject["CANNOT_TRUNCATE"]
            truncated_at = max(np.flatnonzero(truncates & (reject_codes == 0)).tolist(), default=None)
            findings = self._check(scan, documents, adds=adds, retracts=retracts)
        readable = reject_codes == 0
        reject_codes[reject_codes == Reject.EMPTY] = 0  # the tombstone that follows a delete
        at, is_after = row_positions(retracts & readable, adds & readable)
        keeps_old = updates & (not self._has_table)
        of_rows = {field: _images(field, columns, at, is_after, keeps_old) for field in self._of_row}
        of_rows |= {field: columns[field[1:]].take(at) for field in self._of_change}
        rows = Rows(reject_codes, at, of_rows, ~is_after, truncated_at, records, findings=findings)
        if self._is_dated_by_row:
            rows = replace(rows, committed_ms=commit_times_ms(columns[_COMMITTED].numbers, op.among("r"))[at])
        if not self._has_table:
            return rows
        return replace(rows, details=_details(records.topic, columns, readable, updates[at] & is_after, is_blank[at]))

    def examples(self, records: Records, at: Ints) -> list[dict[str, Any]]:
        examples = []
        for change in self._json.examples(records, at):
            if (row := parse_document(change.get("after") or change.get("before"))) is not None:
                examples.append({**row, "$op": change.get("op"), "$source": change.get("source")})
        return examples

    def _check(self, scan: Scan, documents: dict[str, Column], *, adds: Mask, retracts: Mask) -> Findings:
        """Reject the changes that lack their old row, and find what else only a `table` could follow."""
        records, columns = scan.records, scan.columns | documents
        rows = row_hashes(columns, adds, retracts, self._seed)
        lacks, marked = self._old_rows.check(records, columns, rows, adds=adds, retracts=retracts)
        scan.reject_codes[lacks] = Reject["CANNOT_RETRACT"]
        keys = records.envelope.keys().texts
        is_counted = (adds | retracts) & (scan.reject_codes == 0)
        sent = sent_changes(columns, is_counted, keys=keys.hashes(self._seed) * (keys.lengths > 0), rows=rows)
        return Findings(marked, sent)


def _reject_all_but_notices(records: Records, reject_codes: Bytes, is_no_change: Mask) -> None:
    at = np.flatnonzero(is_no_change & (reject_codes == 0))
    if len(at):
        values = records.values.take(at)
        is_harmless = are_json_tombstones(values) | are_notices(map(parse_object, values.to_bytes()))
        reject_codes[at[~is_harmless]] = Reject["NOT_A_CHANGE"]


def _details(topic: str, columns: dict[str, Column], readable: Mask, is_update: Mask, is_blank: Mask) -> ChangeDetails:
    stamps = columns["ts_us"].numbers
    if np.isnan(stamps).any():  # before Debezium 2.6
        stamps = np.where(np.isnan(stamps), 1000 * columns["ts_ms"].numbers, stamps)
    stamps_us = np.where(np.abs(stamps) < 2.0**61, stamps, NO_TIME).astype(np.int64)
    truncates = np.flatnonzero(columns["op"].among("t") & readable)
    owns_topic = all(not name or topic.endswith(f".{name}") for name in columns["source.table"].distinct(truncates)[0])
    reads = np.flatnonzero(columns["op"].among("r") & readable)
    stages = columns[STAGE].take(reads)
    return ChangeDetails(
        tables=table_hashes(columns, TABLE_NAME),
        servers=columns[SERVER].hashes * (columns[SERVER].kinds != ABSENT),
        short_names=table_hashes(columns, ("source.table", "source.collection")),
        is_insert=columns["op"].among("c"),
        stamps_us=stamps_us,
        is_update=is_update,
        is_blank=is_blank,
        truncates=truncates,
        owns_topic=owns_topic,
        snapshot_firsts=reads[stages.among(*FIRST_ROWS)],
        snapshot_lasts=reads[stages.among(*LAST_ROWS)],
    )


def _images(field: str, columns: dict[str, Column], at: Ints, is_after: Mask, keeps_old: Mask) -> Column:
    """Build one field's column, taking each row's value from `before` or `after`.

    An update may have a placeholder in `after` for a large value that did not change. For the changes that `keeps_old`
    marks, the value in `before` is used instead.
    """
    before, after = columns[f"before.{field}"], columns[f"after.{field}"]
    is_fresh = is_after & ~(keeps_old & is_unavailable(after))[at] if keeps_old.any() else is_after
    return after.spread(at).choose(is_fresh, before.spread(at))

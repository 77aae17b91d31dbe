"""Reads rows from Maxwell's change events, whose `data` is the row, and whose `old` has the columns that changed."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.columnar.hashing import combine
from sketchd.config.model.paths import OP, SOURCE, holders
from sketchd.config.model.stream import Stream
from sketchd.events.changes.findings import Findings, SentChanges
from sketchd.events.changes.notices import are_json_tombstones
from sketchd.events.columns import Column
from sketchd.events.formats.change_events import ChangeFields, commit_times_ms, row_positions, table_hashes
from sketchd.events.formats.json.reader import JsonReader, Scan
from sketchd.events.kinds import ABSENT, COMPOSITE, SCALAR
from sketchd.events.reader import ChangeDetails, Rows
from sketchd.events.records import NO_TIME, Records, Reject

OPS = {"insert": "c", "bootstrap-insert": "r", "update": "u", "delete": "d"}
"""Maps the types of the events that have a row to the letters by which `$op` gives them, as Debezium does."""
_NOTICES = (
    *(f"bootstrap-{stage}" for stage in ("start", "complete")),
    *(f"{what}-{how}" for what in ("database", "table") for how in ("create", "alter", "drop")),
)
_TABLE_NAME = ("database", "table")
_POSITION = ("xid", "xoffset", "commit", "position", "ts")


class MaxwellReader:
    """Reads change events. A field is a column of the row, and `$source.NAME` is a member of the event itself."""

    def __init__(self, stream: Stream, seed: int) -> None:
        self._of_row, of_change = ChangeFields.of(stream)
        self._of_event = {field: field.removeprefix(SOURCE) for field in of_change if field != OP}
        self._reads_op = OP in of_change
        self._has_table = stream.table is not None
        paths = [f"{image}.{field}" for field in self._of_row for image in ("data", "old")]
        self._is_dated_by_row = stream.time is not None and stream.needs_time
        position = [] if stream.table else list(_POSITION)
        if self._is_dated_by_row:
            position.append("ts")
        paths = ["type", "data", *_TABLE_NAME, *position, *paths, *self._of_event.values()]
        scales = {f"{image}.{field}": scale for field, scale in stream.scales.items() for image in ("data", "old")}
        self._json = JsonReader(list(dict.fromkeys(paths)), seed, scales)

    def read(self, records: Records) -> Rows:
        scan = self._json.scan(records)
        reject_codes, columns = scan.reject_codes, self._json.scaled_columns(scan)
        kind, has_row = columns["type"], (columns["data"].kinds == COMPOSITE) & (reject_codes == 0)
        updates = kind.among("update") & has_row
        adds = updates | (kind.among("insert", "bootstrap-insert") & has_row)
        retracts = updates | (kind.among("delete") & has_row)
        is_known = adds | retracts | kind.among(*_NOTICES) | are_json_tombstones(scan.records.values)
        reject_codes[(reject_codes == 0) & ~is_known] = Reject["NOT_A_CHANGE"]
        reject_codes[reject_codes == Reject.EMPTY] = 0
        at, is_new = row_positions(retracts, adds)
        of_rows = {field: columns[path].take(at) for field, path in self._of_event.items()}
        for field in self._of_row:
            was_other = ~is_new & (updates & _has_changed(scan, field))[at]
            of_rows[field] = columns[f"old.{field}"].spread(at).choose(was_other, columns[f"data.{field}"].spread(at))
        if self._reads_op:
            of_rows[OP] = kind.rewritten(kind.kinds == SCALAR, OPS.get).take(at)
        rows = Rows(reject_codes, at, of_rows, ~is_new, elements=scan.records)
        if self._is_dated_by_row:
            committed_ms = commit_times_ms(1000 * columns["ts"].numbers, kind.among("bootstrap-insert"))
            rows = replace(rows, committed_ms=committed_ms[at])
        if not self._has_table:
            return replace(rows, findings=Findings(sent=_sent_changes(columns, adds | retracts)))
        details = ChangeDetails(
            tables=table_hashes(columns, _TABLE_NAME),
            servers=np.zeros(len(updates), np.uint64),
            short_names=columns["table"].hashes,
            is_insert=kind.among("insert"),
            stamps_us=np.full(len(updates), NO_TIME),
            is_update=updates[at] & is_new,
            is_blank=np.zeros_like(is_new),
        )
        return replace(rows, details=details)

    def examples(self, records: Records, at: Ints) -> list[dict[str, Any]]:
        changes = (change for change in self._json.examples(records, at) if isinstance(change.get("data"), dict))
        return [
            {**change.pop("data"), OP: OPS.get(str(change.get("type"))), SOURCE[:-1]: change | {"old": None}}
            for change in changes
        ]


def _sent_changes(columns: dict[str, Column], has_row: Mask) -> SentChanges:
    """Describe the events for the search for repeats. Within a transaction, each has an `xoffset` or is the last."""
    kind, row = columns["type"], columns["data"]
    is_bootstrapped = has_row & kind.among("bootstrap-insert")
    positions = functools.reduce(combine, (columns[name].hashes for name in _POSITION))
    has_position = (columns["xid"].kinds != ABSENT) | (columns["position"].kinds != ABSENT)
    is_numbered = (columns["xoffset"].kinds != ABSENT) | columns["commit"].among("true")
    return SentChanges(
        tables=table_hashes(columns, _TABLE_NAME),
        is_streamed=has_row & ~is_bootstrapped,
        is_snapshot_row=is_bootstrapped,
        is_incremental=np.zeros_like(has_row),
        begins_snapshot=kind.among("bootstrap-start"),
        ends_snapshot=kind.among("bootstrap-complete"),
        is_delete=kind.among("delete"),
        operations=kind.hashes,
        positions=positions * has_position,
        keys=positions * is_numbered,
        rows=row.composite_texts().hashes(row.seed),
    )


def _has_changed(scan: Scan, field: str) -> Mask:
    """Mark the events whose `old` lists the field's column, which means that it changed. A null there counts too."""
    paths = [path for place in (field, *holders(field)) if (path := f"old.{place}") in scan.columns]
    changed: Mask = np.any([(scan.columns[path].kinds != ABSENT) | scan.is_null(path) for path in paths], axis=0)
    return changed

"""Notices when a table's rows may no longer be the true ones, and marks them as incomplete."""

import logging

import numpy as np
from msgspec.structs import replace

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.config.compile.table_plan import TIME
from sketchd.config.model.stream import Stream
from sketchd.engine.gaps.entries import WHOLE_ROWS
from sketchd.engine.gaps.gaps import Cause, gap_until
from sketchd.engine.gaps.ledger import GapLedger
from sketchd.engine.table import upsert
from sketchd.engine.table.batch import TableBatch
from sketchd.engine.table.row_format import UNKNOWN, UNREADABLE_TIME
from sketchd.engine.table.row_store import ChangedRows, DeletedRowPolicy
from sketchd.engine.table.sources import Truncate
from sketchd.engine.table.table_names import NamedTable
from sketchd.engine.table.table_state import TableState
from sketchd.engine.time.present import Present
from sketchd.events.changes.changes import Action, Assumption
from sketchd.events.records import NO_TIME
from sketchd.log_limit import LogLimit

TOMBSTONES_LAST_MS = 24 * 3600 * 1000  # Kafka's default delete.retention.ms
_FAULTS = {
    Cause.TABLE_FULL: "its table has no room for more rows within limits.memory",
    Cause.UNKNOWN_ROW: 'a delete did not tell its row; make the key in "table" that of the records, as in key: $key',
    Cause.UNORDERED: "changes to one row are in several partitions, in no known order; key the records by the row",
    Cause.EXPIRED_DELETES: "it was over a day behind, and compaction may have removed deletes meanwhile",
    Cause.RENAMED_TABLE: "its ids are under two names of a database or server; after a rename, use key: $key",
    Cause.SHARED_KEY: 'different rows had one key; name all columns of the primary key in "table"',
    Cause.MISJUDGED_VERSIONS: "a backfill found higher versions than the live stream had gone by; rebuild a sketch",
}
_DOUBTFUL_VERSIONS = (
    'the bounds allow for changes that cannot be ordered. The field in "version" must hold a number or a time, '
    "and must not start anew when a deleted row is made again."
)

log = logging.getLogger(__name__)


class FaultWatch:
    """Checks each batch of a table for faults. It opens a gap for them, and logs each kind once."""

    def __init__(self, stream: Stream, state: TableState, gaps: GapLedger, present: Present) -> None:
        self._stream = stream
        self._state = state
        self._gaps = gaps
        self._evidence = state.evidence
        self._present = present
        self._log_limit = LogLimit()

    def note(self, batch: TableBatch, cause: Cause, is_met: bool | np.bool_, *, only_adds: bool = False) -> None:
        """Open a gap if `is_met` says that the fault has occurred.

        A backfill for some fields reads changes whose faults are known already, so only a full table counts there.
        """
        if not is_met or (batch.only_fills_fields and cause != Cause.TABLE_FULL):
            return
        self._open_gap(batch, cause, only_adds=only_adds)

    def note_reliance(self, batch: TableBatch, at: Ints) -> None:
        """Note that the changes at these positions were merged with their rows, or ignored for their versions."""
        if len(at) and batch.backfill is None:
            relied_us, topic = self._evidence.relied_us, batch.changes.records.topic
            relied_us[topic] = max(relied_us.get(topic, NO_TIME), int(batch.changes.stamps_us[at].max()))

    def check_truncate(self, batch: TableBatch, truncate: Truncate) -> None:
        """Look for changes that follow a truncate in other partitions, and may have relied on the rows before it."""
        table, (topic, _, partition) = self._stream.table, truncate.source
        if table is None or not (table.partial or table.version):
            return
        others = (one for one in self._state.sources.known if one.topic == topic and one.partition != partition)
        was_overtaken = batch.backfill is not None or self._evidence.relied_us.get(topic, NO_TIME) > truncate.stamp_us
        if was_overtaken and any(not one.is_retired for one in others):
            self._open_gap(batch, Cause.UNORDERED, only_adds=False)

    def _open_gap(self, batch: TableBatch, cause: Cause, *, only_adds: bool) -> None:
        records = batch.changes.records
        gap = replace(
            gap_until(cause, records.topic, self._newest_ms(batch)),
            noticed_ms=batch.wall_ms,
            partitions=np.unique(records.partitions).tolist(),
            only_adds=only_adds,
        )
        self._gaps.add(gap, WHOLE_ROWS)
        self._log_fault(cause)

    def _log_fault(self, cause: Cause) -> None:
        if self._log_limit.allows(cause):
            log.error("stream %s is incomplete: %s", self._stream.name, _FAULTS[cause])

    def check_offsets(self, batch: TableBatch) -> None:
        """Look for holes among the live offsets, if the stream has been behind for longer than tombstones last."""
        records, evidence = batch.changes.records, self._evidence
        evidence.caught_up_ms = batch.wall_ms if evidence.caught_up_ms == NO_TIME else evidence.caught_up_ms
        next_offsets, has_holes = evidence.next_offsets.setdefault(records.topic, {}), False
        for number in np.flatnonzero(np.bincount(records.partitions)).tolist():
            offsets = records.offsets[records.partitions == number]
            has_holes |= bool((np.diff(offsets, prepend=next_offsets.get(number, offsets[0]) - 1) > 1).any())
            next_offsets[number] = int(offsets[-1]) + 1
        self.note(
            batch, Cause.EXPIRED_DELETES, has_holes and batch.wall_ms - evidence.caught_up_ms > TOMBSTONES_LAST_MS
        )

    def check_values(self, batch: TableBatch, rows: ChangedRows) -> None:
        """Count the rows with an unreadable time. Note the latest time of those, and of rows with unknown values."""
        added, evidence = ~rows.retracted, self._evidence
        times = dict(zip(self._state.fields, rows.values, strict=True)).get(TIME)
        if times is not None and (is_undated := times.kinds == UNREADABLE_TIME).any():
            new = int(np.count_nonzero(is_undated & added))
            evidence.undated_rows += new - int(np.count_nonzero(is_undated & rows.retracted))
            if new:
                evidence.undated_until_ms = max(evidence.undated_until_ms, self._newest_ms(batch))
        if self._state.rows.unknown.any() and any(((kinds == UNKNOWN) & added).any() for kinds, _ in rows.values):
            self._evidence.unknown_until_ms = max(self._evidence.unknown_until_ms, self._newest_ms(batch))

    def check_outcomes(self, batch: TableBatch, at: Ints, outcomes: Bytes) -> None:
        """Look at what became of the changes at these positions."""
        evidence, actions = self._evidence, batch.changes.actions[at]
        counts = np.bincount(outcomes, minlength=upsert.TIED + 1)
        self.note(batch, Cause.TABLE_FULL, counts[upsert.REFUSED] > 0, only_adds=not self._gaps.backfills)
        evidence.mismatches |= batch.changes.mismatches
        # A change that finds a row has named the right one, unless it took the row's key from its record.
        assumptions = batch.changes.assumptions[at] & np.uint8(evidence.mismatches)
        may_have_missed = (assumptions & np.uint8(Assumption.RECORD_KEY) > 0) | (outcomes == upsert.NOT_FOUND)
        self.note(batch, Cause.UNKNOWN_ROW, assumptions[may_have_missed].any())
        # Once a deleted row is forgotten, an older change from another partition could bring it back.
        rows, is_outdated = self._state.rows, bool(counts[upsert.OUTDATED])
        keeps_none = rows.policy() == DeletedRowPolicy.FORGET
        forgets = rows.has_forgotten or (keeps_none and bool((actions != Action.UPSERT).any()))
        evidence.has_forgotten |= forgets
        evidence.is_disordered |= is_outdated and (evidence.has_forgotten or keeps_none)
        is_risky = (forgets or is_outdated) and evidence.has_forgotten and evidence.is_disordered
        self.note(batch, Cause.UNORDERED, is_risky or counts[upsert.TIED] > 0)

    def doubt_names(self, batch: TableBatch, renamed: list[NamedTable]) -> None:
        """Note that these tables may have rows under an earlier name too."""
        for one in renamed:
            self._state.names.doubt(one, self._newest_ms(batch))
            self._log_fault(Cause.RENAMED_TABLE)

    def log_doubtful_versions(self) -> None:
        if self._log_limit.allows("versions"):
            log.warning("stream %s: %s", self._stream.name, _DOUBTFUL_VERSIONS)

    def _newest_ms(self, batch: TableBatch) -> int:
        """Return the latest time by which windows may count a row that has been written by now."""
        return batch.wall_ms + (self._stream.max_ahead_ms if self._stream.dates_events else self._present.lead_ms)

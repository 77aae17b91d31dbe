"""Holds the rows of one stream with `table`, and says what each batch of changes does to its sketches."""

import functools
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sketchd.columnar.arrays import Bytes, Hashes, Ints, Mask
from sketchd.columnar.hashing import combine
from sketchd.columnar.strings import StringArray
from sketchd.config.format_catalog import FORMATS
from sketchd.config.paths import KEY
from sketchd.config.table_plan import TIME, TablePlan
from sketchd.engine.completeness.gaps import Cause, unknown_gap
from sketchd.engine.keyed import KeyedSketch, SketchChange
from sketchd.engine.skip_hints import SkipCause
from sketchd.engine.stream_clock import StreamClock, Timing
from sketchd.engine.table import upsert
from sketchd.engine.table.counting import RowCounter, stored_times
from sketchd.engine.table.row_format import UNCHANGED, UNKNOWN, Values, encode_rows
from sketchd.engine.table.row_store import KEY_SPACE, ChangedRows
from sketchd.engine.table.sources import NO_SOURCE, Source, Truncate
from sketchd.engine.table.table_gaps import TableGap
from sketchd.engine.table.table_state import TableState
from sketchd.engine.table.upsert import Mode, RowChanges
from sketchd.engine.view import TableView
from sketchd.events.changes.changes import Action, Changes

ROWS_PER_STEP = 50_000
_FAULTS = {
    Cause.TABLE_FULL: "its table has no room for more rows within limits.memory",
    Cause.UNKNOWN_ROW: 'a delete did not tell its row; make the key in "table" that of the records, as in key: $key',
    Cause.UNORDERED: "changes to one row are in several partitions, in no known order; key the records by the row",
}

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class TableBatch:
    """Holds a batch of changes, with all that applying it takes."""

    changes: Changes
    timing: Timing
    """This has the times of the changes' dated upserts."""
    wall_ms: int
    causes: list[SkipCause]
    """The reasons for which sketches skip rows are added to this."""
    history: TableGap | None = None
    """If the changes are a topic's history, this is the gap that they are read for."""


class Table:
    """The methods that change rows yield the changes to the sketches. Apply each before asking for the next."""

    def __init__(
        self, plan: TablePlan, state: TableState, clock: StreamClock, sketches: Mapping[str, KeyedSketch]
    ) -> None:
        """`sketches` has those of the plan by name, and may have others."""
        self.plan = plan
        self.state = state
        self.refused = 0
        self._clock = clock
        self.sketches = [sketches[one.name] for one in plan.plans]
        self._counter = RowCounter(plan, list(state.fields))
        self._said: set[Cause] = set()
        for name in plan.fields_by_sketch:
            sketches[name].completeness.table_gaps = functools.partial(state.gaps_of, name, plan.fields_by_sketch[name])

    def view(self) -> TableView:
        rows = self.state.rows
        return TableView(len(rows), rows.nbytes, self.refused, int(rows.unknown.max(initial=0)))

    def sketches_of(self, entry: TableGap | None) -> list[KeyedSketch]:
        """List the sketches that a gap matters to, or else all."""
        return [
            one for one in self.sketches if not entry or entry.matters_to(self.plan.fields_by_sketch[one.plan.name])
        ]

    def fill(self, causes: list[SkipCause]) -> list[SketchChange]:
        """Count the next rows in the new sketches that have the fewest."""
        filled = self.state.filled
        first = min(filled.values())
        end = min([self.state.rows.end_of_range(first, ROWS_PER_STEP), *(at for at in filled.values() if at > first)])
        sketches = [sketch for sketch in self.sketches if filled.get(sketch.plan.name) == first]
        for sketch in sketches:
            filled[sketch.plan.name] = end
            if end == KEY_SPACE:
                del filled[sketch.plan.name]
        return self._count(self.state.rows.rows_between(first, end), None, sketches, causes)

    def change(self, batch: TableBatch, spare_bytes: Callable[[], int]) -> Iterator[list[SketchChange]]:
        """Apply a batch. `spare_bytes` tells how much more memory the rows may take."""
        changes, first = batch.changes, 0
        self.state.marks.is_keyed_otherwise |= changes.is_keyed_otherwise
        self.state.rows.keeps_deleted = self.state.gaps.is_adding_rows()
        tables, is_usable = self._tables(changes)
        sources = self.state.sources.numbers(changes.records.topic, tables, changes.partitions)
        new_rows = self._encoded(batch).placed(changes.upserts, len(sources))
        keys, deletes = self._identities(changes, tables), changes.actions != Action.UPSERT
        whole = RowChanges(keys, deletes, changes.stamps_us, sources, new_rows.data, new_rows.starts, new_rows.ends)
        arrivals_ms = np.full(len(keys), self._clock.settled_ms)
        if batch.history is None:
            arrivals_ms[changes.upserts[changes.dated]] = batch.timing.arrivals_ms
        for end in [*np.flatnonzero(changes.actions == Action.TRUNCATE).tolist(), len(keys)]:
            at = self._still_due(batch, sources, first + np.flatnonzero(is_usable[first:end]))
            rows, outcomes = self._apply(batch, whole if len(at) == len(keys) else whole.take(at), spare_bytes())
            self._note_outcomes(batch, at, outcomes)
            yield self._count(rows, arrivals_ms[at], self.sketches_of(batch.history), batch.causes)
            if end < len(keys):
                yield from self._truncate(batch, end, int(tables[end]))
            first = end + 1

    def _tables(self, changes: Changes) -> tuple[Hashes, Mask]:
        """Return each change's table, and mark those that name a row. A tombstone is of its topic's only table."""
        tables, is_usable = changes.tables, changes.actions != Action.BLIND_DELETE
        if (is_tombstone := changes.actions == Action.TOMBSTONE).any():
            known = self.state.sources.tables_of(changes.records.topic).union(np.unique(tables[~is_tombstone]).tolist())
            tables = np.where(is_tombstone, np.uint64(min(known - {0}, default=0)), tables)
            is_usable &= ~is_tombstone | (len(known - {0}) <= 1 or self._is_keyed_by_record)
        return tables, is_usable

    @property
    def _is_keyed_by_record(self) -> bool:
        """A record's whole key names a row in its topic, while tables that share a topic may use the same ids."""
        return KEY in self.plan.stream.key_fields

    def _identities(self, changes: Changes, tables: Hashes) -> Hashes:
        topic = np.repeat(StringArray.of([changes.records.topic]).hashes(self.plan.seed), len(tables))
        return combine(changes.keys, topic if self._is_keyed_by_record else topic ^ tables)

    def _encoded(self, batch: TableBatch) -> StringArray:
        changes, count, fields = batch.changes, len(batch.changes.upserts), []
        for field in self.state.fields:
            if field == TIME:
                kinds, texts = stored_times(batch.timing, changes.dated, count)
            else:
                kinds, texts = changes.columns[field].kinds, changes.columns[field].whole_texts()
            if changes.is_blank.any():
                kinds = np.where(changes.is_blank, np.uint8(UNKNOWN), kinds)
            if field in changes.unchanged:
                kinds = np.where(changes.unchanged[field], np.uint8(UNCHANGED), kinds)
            if batch.history and batch.history.fields and field not in batch.history.fields:
                kinds = np.full(count, UNCHANGED, np.uint8)
            fields.append(Values(kinds, texts))
        return encode_rows(fields, count)

    def _still_due(self, batch: TableBatch, sources: Ints, at: Ints) -> Ints:
        """Leave out the changes that a truncate has cancelled, and those that cannot be stored for their source."""
        changes, records = batch.changes, batch.changes.records
        if self.state.sources.truncates:
            found = sources[at], changes.offsets[at], changes.stamps_us[at]
            precedes, is_tied = self.state.sources.cancelled(records.topic, records.epoch, *found)
            self._note_fault(batch, Cause.UNORDERED, is_tied.any())
            at = at[~precedes]
        is_unplaced = sources[at] == NO_SOURCE
        self._note_fault(batch, Cause.TABLE_FULL, is_unplaced.any())
        due: Ints = at[~is_unplaced]
        return due

    def _apply(self, batch: TableBatch, changes: RowChanges, spare_bytes: int) -> tuple[ChangedRows, Bytes]:
        state = self.state
        mode = Mode(batch.history is not None, state.gaps.is_adding_rows(batch.changes.records.topic))
        rows, outcomes = state.rows.apply(changes, mode, state.rows.nbytes + spare_bytes)
        if state.rows.unknown.any() and any(((kinds == UNKNOWN) & ~rows.retracted).any() for kinds, _ in rows.values):
            state.marks.unknown_until_ms = max(state.marks.unknown_until_ms, self._newest_ms(batch.wall_ms))
        return rows, outcomes

    def _note_outcomes(self, batch: TableBatch, at: Ints, outcomes: Bytes) -> None:
        marks, actions = self.state.marks, batch.changes.actions
        counts = np.bincount(outcomes, minlength=upsert.TIED + 1)
        self.refused += int(counts[upsert.REFUSED])
        self._note_fault(batch, Cause.TABLE_FULL, counts[upsert.REFUSED] > 0, only_adds=not self.state.gaps.running)
        # A change event that finds its row has named it rightly, but a tombstone may have found another.
        is_doubtful = actions[at] == Action.DOUBTFUL_DELETE
        is_doubtful &= (outcomes == upsert.NOT_FOUND) | (not FORMATS[self.plan.stream.format].is_envelope)
        is_blind = (marks.is_keyed_otherwise and is_doubtful.any()) or (actions == Action.BLIND_DELETE).any()
        self._note_fault(batch, Cause.UNKNOWN_ROW, is_blind)
        # A deleted row is soon forgotten, so an older change from another partition could bring it back.
        has_deletes, is_outdated = bool((actions != Action.UPSERT).any()), bool(counts[upsert.OUTDATED])
        marks.has_deletes |= has_deletes
        marks.is_disordered |= is_outdated
        is_risky = (has_deletes or is_outdated) and marks.has_deletes and marks.is_disordered
        self._note_fault(batch, Cause.UNORDERED, is_risky or counts[upsert.TIED] > 0)

    def _note_fault(self, batch: TableBatch, cause: Cause, is_met: bool | np.bool_, *, only_adds: bool = False) -> None:
        """Mark the rows as incomplete. A backfill for some fields only repeats what the live stream has shown."""
        if not is_met or (batch.history and batch.history.fields and cause != Cause.TABLE_FULL):
            return
        gap = unknown_gap(cause, batch.changes.records.topic, self._newest_ms(batch.wall_ms))
        gap.noticed_ms, gap.only_adds = batch.wall_ms, only_adds
        gap.partitions = np.unique(batch.changes.partitions).tolist()
        self.state.gaps.add(gap)
        if cause not in self._said:
            self._said.add(cause)
            log.error("stream %s is incomplete: %s", self.plan.stream.name, _FAULTS[cause])

    def _newest_ms(self, wall_ms: int) -> int:
        """Return the latest time by which windows may count a row that has been written by now."""
        stream = self.plan.stream
        return wall_ms + (stream.max_ahead_ms if stream.dates_events else self._clock.lead_ms)

    def _truncate(self, batch: TableBatch, at: int, table: int) -> Iterator[list[SketchChange]]:
        changes, state, first = batch.changes, self.state, 0
        source = Source(changes.records.topic, table, int(changes.partitions[at]))
        truncate = Truncate(source, changes.records.epoch, int(changes.offsets[at]), int(changes.stamps_us[at]))
        if batch.history is None:
            state.close_gaps_before(truncate)
        state.sources.note(truncate, is_history=batch.history is not None)
        while first < KEY_SPACE:
            end = state.rows.end_of_range(first, ROWS_PER_STEP)
            keys, stamps_us, sources = state.rows.headers_between(first, end)
            precedes, is_tied = state.sources.truncated(truncate, sources, stamps_us)
            self._note_fault(batch, Cause.UNORDERED, is_tied.any())
            nothing, is_delete = StringArray.blank(len(keys)), np.ones(len(keys), np.bool_)
            deletes = RowChanges(keys, is_delete, stamps_us, sources, nothing.data, nothing.starts, nothing.ends)
            rows, _ = self._apply(batch, deletes.take(np.flatnonzero(precedes)), 0)
            yield self._count(rows, None, self.sketches_of(batch.history), batch.causes)
            first = end
        if not len(state.rows):  # which also frees the keys, and forgets which of them have overflowed
            yield [SketchChange(sketch, True, []) for sketch in self.sketches]

    def _count(
        self, rows: ChangedRows, arrivals_ms: Ints | None, sketches: Sequence[KeyedSketch], causes: list[SkipCause]
    ) -> list[SketchChange]:
        """`arrivals_ms` has the clock at each change. A retraction goes by the settled one, as the panes held do."""
        of_rows_ms = np.full(len(rows.keys), self._clock.settled_ms)
        if arrivals_ms is not None:
            of_rows_ms = np.where(rows.retracted, of_rows_ms, arrivals_ms[rows.changes])
        return self._counter.changes(rows, of_rows_ms, sketches, self.state.filled, causes) if len(rows.keys) else []

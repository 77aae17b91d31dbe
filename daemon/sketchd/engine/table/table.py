"""Holds the rows of one stream with `table`, and says what each batch of changes does to its sketches."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from sketchd.columnar.arrays import Bytes, Hashes, Ints, Mask
from sketchd.columnar.hashing import combine
from sketchd.columnar.strings import StringArray
from sketchd.config.paths import KEY
from sketchd.config.table_plan import TIME, TablePlan
from sketchd.engine.completeness.gaps import Cause
from sketchd.engine.keyed import KeyedSketch, SketchChange
from sketchd.engine.skip_hints import SkipCause
from sketchd.engine.stream_clock import StreamClock
from sketchd.engine.table import upsert
from sketchd.engine.table.batch import TableBatch
from sketchd.engine.table.counting import Occasions, RowCounter, stored_times
from sketchd.engine.table.faults import FaultWatch
from sketchd.engine.table.row_format import UNCHANGED, UNKNOWN, Values, encode_rows
from sketchd.engine.table.row_store import KEY_SPACE, ChangedRows
from sketchd.engine.table.sources import NO_SOURCE, Source, Truncate
from sketchd.engine.table.table_gaps import TableGap
from sketchd.engine.table.table_state import TableState
from sketchd.engine.table.upsert import Mode, RowChanges
from sketchd.engine.view import TableView
from sketchd.events.changes.changes import Action, Changes

ROWS_PER_STEP = 50_000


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
        self._faults = FaultWatch(plan.stream, state, clock)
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
        rows = self.state.rows.rows_between(first, end)
        return self._count(rows, Occasions.at_once(self._clock.settled_ms, len(rows.keys), 0), sketches, causes)

    def change(self, batch: TableBatch, spare_bytes: Callable[[], int]) -> Iterator[list[SketchChange]]:
        """Apply a batch. `spare_bytes` tells how much more memory the rows may take."""
        changes, first = batch.changes, 0
        self.state.rows.keeps_deleted = self.state.gaps.is_adding_rows()
        tables, is_usable = self._tables(changes)
        sources = self.state.sources.numbers(changes.records.topic, tables, changes.partitions)
        new_rows = self._encoded(batch).placed(changes.upserts, len(sources))
        keys, deletes = self._identities(changes, tables), changes.actions != Action.UPSERT
        whole = RowChanges.of(keys, deletes, changes.stamps_us, sources, new_rows)
        arrivals_ms = np.full(len(keys), self._clock.settled_ms)
        if batch.history is None:
            self._faults.check_offsets(batch)
            arrivals_ms[changes.upserts[changes.dated]] = batch.timing.arrivals_ms
        occasions = Occasions(self._clock.settled_ms, arrivals_ms, batch.identities)
        for end in [*np.flatnonzero(changes.actions == Action.TRUNCATE).tolist(), len(keys)]:
            self._faults.note(batch, Cause.UNKNOWN_ROW, (changes.actions[first:end] == Action.BLIND_DELETE).any())
            at = self._still_due(batch, sources, first + np.flatnonzero(is_usable[first:end]))
            rows, outcomes = self._apply(batch, whole if len(at) == len(keys) else whole.take(at), spare_bytes())
            self.refused += int(np.count_nonzero(outcomes == upsert.REFUSED))
            self._faults.check_outcomes(batch, at, outcomes)
            yield self._count(rows, occasions.take(at), self.sketches_of(batch.history), batch.causes)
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
            self._faults.note(batch, Cause.UNORDERED, is_tied.any())
            at = at[~precedes]
        is_unplaced = sources[at] == NO_SOURCE
        self._faults.note(batch, Cause.TABLE_FULL, is_unplaced.any())
        due: Ints = at[~is_unplaced]
        return due

    def _apply(self, batch: TableBatch, changes: RowChanges, spare_bytes: int) -> tuple[ChangedRows, Bytes]:
        state = self.state
        lacks_rows = state.gaps.is_adding_rows(batch.changes.records.topic)
        mode = Mode(batch.history is not None, lacks_rows, bool(batch.changes.unchanged))
        rows, outcomes = state.rows.apply(changes, mode, state.rows.nbytes + spare_bytes)
        self._faults.check_values(batch, rows)
        return rows, outcomes

    def _truncate(self, batch: TableBatch, at: int, table: int) -> Iterator[list[SketchChange]]:
        changes, state, first = batch.changes, self.state, 0
        source = Source(changes.records.topic, table, int(changes.partitions[at]))
        truncate = Truncate(source, changes.records.epoch, int(changes.offsets[at]), int(changes.stamps_us[at]))
        identity = int(batch.identities()[at])
        if batch.history is None:
            state.close_gaps_before(truncate)
        state.sources.note(truncate, is_history=batch.history is not None)
        while first < KEY_SPACE:
            end = state.rows.end_of_range(first, ROWS_PER_STEP)
            keys, stamps_us, sources = state.rows.headers_between(first, end)
            precedes, is_tied = state.sources.truncated(truncate, sources, stamps_us)
            self._faults.note(batch, Cause.UNORDERED, is_tied.any())
            deletes = RowChanges.of(keys, np.ones_like(precedes), stamps_us, sources, StringArray.blank(len(keys)))
            rows, _ = self._apply(batch, deletes.take(np.flatnonzero(precedes)), 0)
            yield self._count(
                rows,
                Occasions.at_once(self._clock.settled_ms, len(keys), identity),
                self.sketches_of(batch.history),
                batch.causes,
            )
            first = end
        if not len(state.rows):  # which also frees the keys, and forgets which of them have overflowed
            yield [SketchChange(sketch, True, []) for sketch in self.sketches]

    def _count(
        self, rows: ChangedRows, occasions: Occasions, sketches: Sequence[KeyedSketch], causes: list[SkipCause]
    ) -> list[SketchChange]:
        return self._counter.changes(rows, occasions, sketches, self.state.filled, causes) if len(rows.keys) else []

"""Holds all that a shard keeps of one stream."""

import enum
import functools
import logging
from collections.abc import Callable, Collection, Iterator

from sketchd.columnar.arrays import State
from sketchd.config.compile.sketch_spec import SketchSpec, StreamSpec
from sketchd.config.compile.stored_options import Sizing
from sketchd.config.compile.table_plan import TablePlan
from sketchd.engine.counters.cumulative import CumulativeSketch
from sketchd.engine.counters.gauge_histogram import GaugeHistogram
from sketchd.engine.gaps.completeness import Completeness
from sketchd.engine.gaps.entries import GapEntry, Scope, SketchScope
from sketchd.engine.gaps.field_gaps import follow_backfill, follow_presence
from sketchd.engine.gaps.gaps import Cause, GapReport, gap_until
from sketchd.engine.gaps.ledger import GapLedger
from sketchd.engine.gaps.stored import RowGaps, SketchGaps, as_array
from sketchd.engine.ingest import StreamBatch
from sketchd.engine.keyed.differing import comparing_class
from sketchd.engine.keyed.sketch import KeyedSketch, SketchChange
from sketchd.engine.recording.recorder import Recorder
from sketchd.engine.saved_state import GAPS_ARRAY, Reading, SavedSketch, SavedTable
from sketchd.engine.table.batch import Rejected, TableBatch
from sketchd.engine.table.table import Table
from sketchd.engine.table.table_state import TableState
from sketchd.engine.time.stream_clock import StreamClock
from sketchd.engine.time.timing import Timing
from sketchd.engine.time.window import ClockedWindow
from sketchd.events.records import NO_TIME

_BELOW_ZERO_PATIENCE_MS = 10_000  # a retraction may be read before the event that it retracts, from another partition

log = logging.getLogger(__name__)


class RunMode(enum.Enum):
    """Says how a stream's events reach its state."""

    ONE_PROCESS = enum.auto()
    """They come in the order of their partitions, and a backfill can read earlier ones."""
    CLUSTER = enum.auto()
    """They come from several routers, in any order."""
    REPLAY = enum.auto()
    """All that there are have come by the time of an estimate."""


class StreamState:
    """Has a stream's clock, its ledger of gaps, its sketches, and its rows if it is a table.

    It leaves the limits to its shard. So its methods yield changes to the sketches, and the shard applies each list of
    those before it asks for the next.
    """

    def __init__(
        self, stream: StreamSpec, clock: StreamClock, mode: RunMode, rows: tuple[TablePlan, TableState] | None = None
    ) -> None:
        self.stream = stream
        self.clock = clock
        self.gaps = GapLedger(stream, clock, can_backfill=mode == RunMode.ONE_PROCESS)
        self.sketches: dict[str, KeyedSketch] = {}
        self.counters: dict[str, CumulativeSketch] = {}
        """These are the sketches that Prometheus gets as counters."""
        self.recorders: dict[str, Recorder] = {}
        """In one process, each sketch with `retain` has one."""
        self.table = Table(*rows, self.gaps, clock.present, self.sketches) if rows else None
        self.reading: Reading | None = None
        """Only one process keeps this, because only there can rejected records be read again."""
        self._mode = mode

    @property
    def unreadable_until_ms(self) -> int:
        """No unreadable event that a window has been charged with is dated later than this."""
        ends_ms = [
            sketch.window.shape.start_ms(pane + 1) - 1
            for sketch in self.sketches.values()
            if sketch.window.shape
            for pane in sketch.store.charged_panes()
        ]
        return max(ends_ms, default=NO_TIME)

    def add_sketch(self, name: str, spec: SketchSpec, since_ms: int) -> KeyedSketch:
        """Add an empty sketch that has no gaps of its own."""
        fields = self.table.plan.fields_by_sketch[name] if self.table else ()
        left_out_rows = functools.partial(self.table.state.left_out_of, name, fields) if self.table else None
        self.gaps.enlist(name, spec, fields)
        completeness = Completeness(name, spec, ClockedWindow(spec, self.clock), self.gaps, left_out_rows)
        if spec.sketch.against:
            kind = comparing_class(spec)
            self.sketches[name] = kind(spec, completeness, since_ms, is_replay=self._mode == RunMode.REPLAY)
        elif spec.is_cumulative:
            self.sketches[name] = self.counters[name] = CumulativeSketch(spec, completeness, since_ms)
        elif spec.has_readings:
            self.sketches[name] = GaugeHistogram(spec, completeness, since_ms)
        else:
            self.sketches[name] = KeyedSketch(spec, completeness, since_ms)
        if spec.sketch.retain_ms and self._mode == RunMode.ONE_PROCESS:
            self.recorders[name] = Recorder(self.sketches[name], self.gaps)
        return self.sketches[name]

    def remove_sketch(self, name: str) -> None:
        self.gaps.dismiss(name)
        self.counters.pop(name, None)
        del self.sketches[name]

    def changes_of(
        self, batch: StreamBatch, timing: Timing, spare_bytes: Callable[[], int], backfill: GapEntry | None
    ) -> Iterator[list[SketchChange]]:
        """Take in a batch that the clock has moved past. `spare_bytes` tells how much more memory the rows may take."""
        if self.reading and not batch.is_continued:
            self.reading = self.reading.after(batch.decoded.reject_codes)
        if self.table:
            assert batch.decoded.changes is not None
            wall_ms = batch.reader.clock.present.wall_ms
            rejected = Rejected(*batch.reader.accountant.sizes.rejected(batch.decoded))
            changes = TableBatch(batch.decoded.changes, rejected, timing, wall_ms, batch.skip_causes, backfill)
            yield from self.table.change(changes, spare_bytes)
            return
        if batch.truncates:
            self.truncate([extracted.plan.name for extracted in batch.updates], backfill)
        changes_to_sketches = []
        for extracted in batch.updates:
            name = extracted.plan.name
            self.sketches[name].counters.skipped.update(extracted.skipped)
            recorder = self.recorders.get(name)
            recording = recorder.record(batch, extracted, timing, is_backfill=bool(backfill)) if recorder else None
            updates, charges = [(extracted.keyed, timing)], batch.charges.get(name, ())
            changes_to_sketches.append(SketchChange(self.sketches[name], updates, charges, recording))
        counters = [(own, one.keyed) for one in batch.updates if (own := self.counters.get(one.plan.name))]
        for counter, _ in counters if backfill else ():
            counter.note_history()
        yield changes_to_sketches
        for counter, keyed in () if backfill else counters:
            counter.note_live(keyed)

    def learn(self, report: GapReport, *, within: GapEntry | None = None, scope: Scope | None = None) -> None:
        """Note what a reader has found, as `GapLedger.learn` does. That includes which fields the events have."""
        self.gaps.learn(report, within=within, scope=scope)
        if self.table:
            self.table.learn(report)
        specs = {name: sketch.spec for name, sketch in self.sketches.items()}
        if self._mode != RunMode.REPLAY and any(gap.cause == Cause.TRIMMED for gap in report.opened):
            for name in self.gaps.names_in(within.scope) if within else specs:
                if name in self.counters:
                    self.counters[name].note_trimmed()
        for id_, presence in report.fields:
            if within:
                follow_backfill(self.gaps, specs, id_, presence, within)
            else:
                follow_presence(self.gaps, specs, id_, presence, self.clock.present.now_ms + self.clock.present.lead_ms)
        for recorder in self.recorders.values():
            recorder.follow_gaps(report)

    def follow_clock(self) -> None:
        """Bring the gaps up to date with the clock."""
        until_ms, self.clock.skipped_until_ms = self.clock.skipped_until_ms, NO_TIME
        windowed = [name for name, sketch in self.sketches.items() if sketch.window.shape]
        if until_ms != NO_TIME:
            self.gaps.add(gap_until(Cause.DROPPED, "", until_ms), SketchScope.named(*windowed))
        self.gaps.follow_clock()

    def truncate(self, names: Collection[str], backfill: GapEntry | None = None) -> None:
        """Make sketches forget all events, and with them those that were missing. A backfill that does so goes on."""
        for name in names:
            self.sketches[name].store.clear()
        self.gaps.close_for(names, but=backfill)

    def move_to_now(self, wall_ms: int, *, caught_up: bool) -> Iterator[list[SketchChange]]:
        """Slide the windows to the present, drop the idle keys, and look for counts below zero."""
        self.clock.present.has_backlog = not caught_up
        self.clock.tick(wall_ms)
        is_replay = self._mode == RunMode.REPLAY
        if self.table:
            yield from self.table.move_to_now(wall_ms, caught_up=caught_up, is_last=is_replay)
        self.follow_clock()
        is_in_order = is_replay or (self._mode == RunMode.ONE_PROCESS and self.stream.follows_table)
        for sketch in self.sketches.values():
            sketch.slide()
            if caught_up:
                sketch.idle.drop()
            if not is_replay:
                sketch.shrink()
            for_ms = sketch.below_zero.check(sketch.store, wall_ms, is_timed=caught_up)
            if for_ms is not None and (is_in_order or for_ms >= _BELOW_ZERO_PATIENCE_MS):
                self.note_below_zero(sketch)

    def note_below_zero(self, sketch: KeyedSketch) -> None:
        """Mark a sketch as lacking what it has retracted. On a table, that holds for every sketch of the stream."""
        concerned = self.sketches.values() if sketch.spec.stream.follows_table else [sketch]
        unmarked = [
            one.completeness.name
            for one in concerned
            if all(entry.gap.cause != Cause.BELOW_ZERO for entry in one.completeness.open_entries())
        ]
        if unmarked:
            self.gaps.add(gap_until(Cause.BELOW_ZERO, "", self.clock.present.now_ms), SketchScope.named(*unmarked))
        if sketch.completeness.name in unmarked:
            log.error("sketch %s has retracted more than it had; its bounds are open", sketch.spec.name)

    def end_backfill(self, backfill: GapEntry, *, is_filled: bool) -> None:
        """Close a gap whose records have been read, or else leave it open without a backfill."""
        for name in self.gaps.names_in(backfill.scope):
            self.sketches[name].store.mark_changed()
        if is_filled:
            self.gaps.close(lambda entry: entry is backfill)
        else:
            self.gaps.stop_backfill(backfill)

    def gaps_of(self, name: str) -> SketchGaps:
        own = self.sketches[name].completeness
        return SketchGaps.of(
            self.gaps, name, has_negative_weights=own.has_negative_weights, lookup_digest=own.lookup_digest
        )

    def give_gaps(self, name: str, gaps: SketchGaps) -> None:
        """Give a sketch the gaps of the one that it goes on from."""
        self.sketches[name].completeness.has_negative_weights = gaps.has_negative_weights
        self.sketches[name].completeness.lookup_digest = gaps.lookup_digest
        gaps.enter_into(self.gaps, name)

    def save_sketch(self, name: str) -> SavedSketch:
        sketch = self.sketches[name]
        arrays = sketch.save() | {GAPS_ARRAY: as_array(self.gaps_of(name))}
        arrays |= self.save_history(name)
        return SavedSketch(sketch.spec.definition, sketch.since_ms, arrays, Sizing.of(sketch.spec))

    def save_history(self, name: str) -> State:
        return self.recorders[name].save() if name in self.recorders else {}

    def save_table(self, *, copies_rows: bool) -> SavedTable:
        assert self.table is not None
        return self.table.state.save(RowGaps.of(self.gaps), copies=copies_rows)

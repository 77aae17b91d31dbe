"""Joins an ingest directly to one shard. That is the pipeline of one process, without its I/O."""

from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace

from sketchd.config.compile.plan import Config
from sketchd.config.compile.stored_options import follow_stored
from sketchd.config.compile.table_plan import TablePlan, table_plans
from sketchd.config.model.lookups import NewVersions, use_versions
from sketchd.config.model.stream import Stream
from sketchd.engine.earlier_state import EarlierState, FromMemory, FromSnapshot
from sketchd.engine.gaps import config_edits
from sketchd.engine.gaps.entries import WHOLE_ROWS, RowScope, Scope, SketchScope
from sketchd.engine.gaps.gaps import NO_REASON, OffsetGap, Reason
from sketchd.engine.gaps.late_starts import lost_until_ms
from sketchd.engine.gaps.topics_read import Consumed
from sketchd.engine.ingest import Ingest, OnRejects, StreamBatch, parts_of
from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.engine.lookup_changes import follow_lookups
from sketchd.engine.reading_edits import ReadingEdits
from sketchd.engine.reconcile import Inventory, Reconciliation, reconcile
from sketchd.engine.returning import Returning
from sketchd.engine.saved_state import SavedState, TableLayout
from sketchd.engine.shard import Each, Shard
from sketchd.engine.stream_state import RunMode, StreamState
from sketchd.engine.table.table_state import TableState
from sketchd.engine.time.read_progress import ReadProgress
from sketchd.engine.view import View
from sketchd.events.records import Records
from sketchd.events.registry.requests import REAL_REGISTRY, RegistryFactory

_NOTHING = Returning()


class Engine:
    """Has the `input`, which decodes records, and the `shard`, which holds all state. One thread owns an engine.

    A start, a reload and a rebuild differ only in where the earlier state comes from, and in which of it is wanted.
    """

    def __init__(
        self,
        config: Config,
        wall_ms: int,
        on_rejects: OnRejects,
        *,
        replay: bool = False,
        helpers: Executor | None = None,
        registries: RegistryFactory = REAL_REGISTRY,
        shard: Shard | None = None,
    ) -> None:
        self.config = config
        """Its plans follow the options of the state that the engine goes on from."""
        self.shard = shard or Shard(config.settings, helpers)
        self.input = Ingest(config.settings, config.plans, self.shard, on_rejects, replay=replay, registries=registries)
        self._mode = RunMode.REPLAY if replay else RunMode.ONE_PROCESS
        self.started_ms = wall_ms
        self._is_second_pass = False
        self.restore(SavedState())

    @property
    def sketches(self) -> dict[str, KeyedSketch]:
        return self.shard.sketches

    def find(self, name: str, shard: int | None = None) -> KeyedSketch | None:
        """Return the sketch of this name. There is only one shard to look in."""
        return self.sketches.get(name)

    def ingest(self, records: Records, wall_ms: int, *, into: str | None = None) -> None:
        """Count records in every stream that reads their topic, or else in the stream named."""
        for batches in self.input.in_portions(records, self.input.portion_size, into):
            if self._is_second_pass:
                self._count_again(batches)
            else:
                self.input.apply(batches, wall_ms)

    def note_gaps(self, gaps: Sequence[OffsetGap], wall_ms: int) -> None:
        self.input.note_gaps(gaps, wall_ms)

    def note_progress(self, read: Mapping[str, ReadProgress]) -> None:
        self.shard.note_progress(read)

    def use_lookups(self, versions: NewVersions, wall_ms: int) -> None:
        """Go on with new versions of look-up files. No batch may be waiting to be applied."""
        use_versions(versions)
        follow_lookups(self.shard, wall_ms)

    def begin_second_pass(self) -> None:
        """From now on, count records only in the sketches that read them twice, and reject none again."""
        self._is_second_pass = True
        self.input.plans = [plan for plan in self.config.plans if plan.method.passes > 1]
        for plan in self.input.plans:
            self.sketches[plan.name].array.rewind()

    def refresh(self, wall_ms: int, *, caught_up: bool = True, each: Each = map, ignoring: Reason = NO_REASON) -> View:
        """Move the windows to now, and estimate. The bounds make no allowance for the reasons in `ignoring`."""
        self.input.report_fields()
        self.shard.move_to_now(wall_ms, caught_up=caught_up)
        tables = {stream: table.view() for stream, table in self.shard.tables.items()}
        streams = tuple(replace(view, table=tables.get(view.name)) for view in self.input.stream_views())
        return View(wall_ms, streams, tuple(each(lambda sketch: sketch.view(ignoring), self.sketches.values())))

    def save(self, names: Collection[str] | None = None, streams: Collection[str] = ()) -> SavedState:
        """Return a copy of everything, or of the sketches named and the tables of `streams`."""
        return self.shard.save(names, streams)

    def reconcile(
        self, earlier: EarlierState, rebuilt: str | None = None, returning: Returning = _NOTHING
    ) -> Reconciliation:
        """Say what would become of earlier state here, if the sketch `rebuilt` is to start empty.

        A table's sketch is filled from the rows. If those have lasting gaps, they are read anew for all its sketches.
        """
        config = self.following(earlier, rebuilt, returning)
        tables = _tables_of(config)
        wanted = Inventory(
            sketches={plan.name: plan.definition for plan in config.plans},
            tables={stream: TableLayout(plan.definition, plan.fields) for stream, plan in tables.items()},
            fields_read={stream: plan.fields_by_sketch for stream, plan in tables.items()},
        )
        if rebuilt is not None:
            stream = self.sketches[rebuilt].spec.stream.name
            rebuilt_tables = [stream] if self.shard.streams[stream].gaps.has_lasting_gap_in_rows else []
            return reconcile(earlier.inventory, wanted, rebuilt=[rebuilt], rebuilt_tables=rebuilt_tables)
        edits = ReadingEdits(config, earlier, self.started_ms)
        fitting = {name for one in returning.states for name in one.fitting(wanted.sketches)}
        misread = edits.misread(reconcile(earlier.inventory, wanted).sources, fitting)
        outcome = reconcile(earlier.inventory, wanted, rebuilt=misread, rebuilt_tables=edits.misread_tables)
        return replace(
            outcome,
            taken_back=fitting - outcome.sources.keys(),
            tables_taken_back=returning.tables.keys() - outcome.kept_tables,
            misread=misread,
            sketches_copied=edits.copied(outcome.sources),
        )

    def could_take_back(self, earlier: EarlierState) -> set[str]:
        """Name the sketches that would rather go on from state that was set aside, apart from those of tables."""
        config, sources = self.following(earlier), self.reconcile(earlier).sources
        edits = ReadingEdits(config, earlier, self.started_ms)
        plans = (plan for plan in config.plans if not plan.stream.has_table)
        return {plan.name for plan in plans if plan.name not in sources or edits.reads_again(plan)}

    def following(self, earlier: EarlierState, rebuilt: str | None = None, returning: Returning = _NOTHING) -> Config:
        """Return the config with the options that it takes from earlier state."""
        retired = [options for one in returning.states for options in one.options]
        return follow_stored(self.config, earlier.options, retired=retired, rebuilt=[rebuilt] if rebuilt else [])

    def restore(
        self, saved: SavedState, consumed: Consumed | None = None, returning: Returning = _NOTHING
    ) -> Reconciliation:
        """Go on from a snapshot. Raises StateError, after which the engine must not be used."""
        return self._resume(FromSnapshot(saved), consumed or {}, self.started_ms, returning=returning)

    def take_over(
        self, old: "Engine", consumed: Consumed | None = None, returning: Returning = _NOTHING
    ) -> Reconciliation:
        """Go on from a running engine, which must not be used afterwards."""
        for name in self.input.streams.keys() & old.input.streams.keys():
            self.input.streams[name].take_over(old.input.streams[name])
        outcome = self._resume(FromMemory(old.shard), consumed or {}, self.started_ms, returning=returning)
        for name in self.shard.streams.keys() & old.shard.streams.keys():
            state, before = self.shard.streams[name], old.shard.streams[name].stream
            if state.clock.read and not set(state.stream.topics) <= set(before.topics):
                state.clock.read = ReadProgress()  # the backlog of a gained topic is unread, and has not come late
        return outcome

    def rebuild(self, name: str, consumed: Consumed, wall_ms: int) -> Reconciliation:
        """Replace a sketch with an empty one, which has today's defaults and asks for a backfill if it may.

        No batch may be waiting to be applied, because the sketch may get another method.
        """
        return self._resume(FromMemory(self.shard), consumed, wall_ms, rebuilt=name)

    def _count_again(self, batches: list[StreamBatch]) -> None:
        for batch in batches:
            for extracted in (one for part in parts_of(batch) for one in part.updates):
                self.sketches[extracted.plan.name].count_again(extracted.keyed)

    def _resume(
        self,
        earlier: EarlierState,
        consumed: Consumed,
        wall_ms: int,
        rebuilt: str | None = None,
        returning: Returning = _NOTHING,
    ) -> Reconciliation:
        """Replace the state of every stream. Whatever starts empty lacks the records that have been consumed."""
        outcome = self.reconcile(earlier, rebuilt, returning)
        self.config = self.following(earlier, rebuilt, returning)
        self.input.plans = list(self.config.plans)
        readings = ReadingEdits(self.config, earlier, wall_ms).readings
        for stream in self.config.settings.streams:
            if stream.name in outcome.tables_taken_back:
                table = returning.tables[stream.name]
                sources = {name: source for name, source in table.sources.items() if name in outcome.taken_back}
                as_kept = replace(outcome, sources=sources, kept_tables={stream.name})
                state, new = self._filled_stream(stream, FromSnapshot(table.saved), as_kept, wall_ms)
                table.note_return(state, consumed, wall_ms)
            else:
                state, new = self._filled_stream(stream, earlier, outcome, wall_ms)
            state.reading = readings[stream.name]
            own = [one for name, one in returning.sketches.items() if name in outcome.taken_back & set(state.sketches)]
            if own and not earlier.has_clock(stream.name):
                max(own, key=lambda one: one.taken_ms).resume_stream(state, wall_ms)
            for one in own:
                one.fill_sketches(state, wall_ms)
                one.note_return(state, consumed, wall_ms)
            earlier.hand_over_series(state, outcome.sources)
            if new is not None:
                missed_until_ms = max(
                    lost_until_ms(earlier.gaps_of(stream.name)), min(state.unreadable_until_ms, wall_ms)
                )
                is_asked = rebuilt in state.gaps.names_in(new)
                config_edits.note_new(
                    state.gaps, new, consumed, wall_ms, is_asked=is_asked, missed_until_ms=missed_until_ms
                )
            config_edits.follow_topics(state.gaps, consumed, wall_ms)
            config_edits.schedule_backfills(state.gaps, consumed, rebuilt)
            self.input.streams[stream.name].resume(state.gaps)
            self.shard.streams[stream.name] = state
        follow_lookups(self.shard, wall_ms)
        return outcome

    def _filled_stream(
        self, stream: Stream, earlier: EarlierState, outcome: Reconciliation, wall_ms: int
    ) -> tuple[StreamState, Scope | None]:
        """Make a stream's state from what is kept of the earlier one. Also returns the scope of all that is new."""
        clock, table_plan = self.input.streams[stream.name].clock, _tables_of(self.config).get(stream.name)
        plans = self.config.plans_of(stream)
        new: Scope | None
        if table_plan is None:
            state = StreamState(stream, clock, self._mode)
            empty = {plan.name for plan in plans} - outcome.sources.keys() - outcome.taken_back
            new = SketchScope.named(*empty) if empty else None
        elif stream.name not in outcome.kept_tables:
            state = StreamState(stream, clock, self._mode, (table_plan, TableState.empty(table_plan)))
            new = WHOLE_ROWS
        else:
            rows, row_gaps = earlier.table_of(stream.name)
            new_fields = rows.follow_edit(table_plan, outcome.sources, wall_ms)
            state = StreamState(stream, clock, self._mode, (table_plan, rows))
            row_gaps.enter_into(state.gaps)
            config_edits.keep_fields(state.gaps, table_plan.fields.keys() - new_fields)
            new = RowScope(frozenset(new_fields)) if new_fields else None
        for plan in plans:
            state.add_sketch(plan.name, plan, wall_ms)
        earlier.fill(state, outcome.sources, wall_ms)
        return state, new


def _tables_of(config: Config) -> dict[str, TablePlan]:
    return {plan.stream.name: plan for plan in table_plans(config)}

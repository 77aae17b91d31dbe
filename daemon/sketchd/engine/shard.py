"""Holds sketches, and applies, estimates, saves and restores them. One process has one shard, and a cluster several."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from sketchd.config.compile.plan import Plan
from sketchd.config.model.settings import Settings
from sketchd.config.model.stream import Stream
from sketchd.engine.gaps.gaps import Cause, Gap, GapNews, unknown_gap
from sketchd.engine.keyed.distance import AgainstKey, AgainstPrevious
from sketchd.engine.keyed.limits import KeyLimiter
from sketchd.engine.keyed.sketch import KeyedSketch, SketchChange, Update
from sketchd.engine.saved_state import SavedSketch, SavedState
from sketchd.engine.table.batch import TableBatch
from sketchd.engine.table.table import Table
from sketchd.engine.time.stream_clock import StreamClock
from sketchd.engine.updates.skip_hints import SkipCause
from sketchd.events.records import NO_TIME
from sketchd.threads import share_out

Each = Callable[[Callable[[KeyedSketch], Any], Iterable[KeyedSketch]], Iterable[Any]]
"""This is `map`, or an executor's. Sketches share no state, so several may be estimated or copied at once."""

Missed = Callable[[Stream], list[Gap]]
"""This describes the records that have been read for a stream so far, which a sketch that starts now lacks."""

SHARED_FROM_UPDATES = 2000
_BELOW_ZERO_PATIENCE_MS = 10_000  # a retraction may be read before the event that it retracts, from another partition

log = logging.getLogger(__name__)


class Shard:
    """Holds sketches and tables with their clocks.

    One thread owns a shard. After an error it may hold half a change, and must not be used.
    """

    def __init__(self, settings: Settings, *, is_replay: bool = False) -> None:
        self.settings = settings
        self._is_replay = is_replay
        self.helpers: Executor | None = None
        """These threads may update several sketches at once."""
        self.clocks: dict[str, StreamClock] = {}
        self.sketches: dict[str, KeyedSketch] = {}
        self.tables: dict[str, Table] = {}
        """This has the rows of each stream with `table`."""
        self.read_topics: set[str] = set()
        """A shard of a cluster has had events from these topics. One process tells that by its offsets instead."""

    @property
    def cost_bytes(self) -> int:
        return self._table_bytes + sum(sketch.cost_bytes for sketch in self.sketches.values())

    def apply(self, changes: Iterable[SketchChange]) -> None:
        """Change the sketches within the limits. Their streams' clocks must have moved past the changes already."""
        limiter = KeyLimiter(self.settings.limits, list(self.sketches.values()), self._table_bytes)
        below_zero: list[KeyedSketch] = []
        deferred = [update for change in changes if (update := self._change(change, limiter, below_zero))]
        if self.helpers and deferred:
            share_out(self.helpers, deferred)
        for sketch in below_zero:  # only now, since a truncate in the same batch would have cleared the others' marks
            self._note_below_zero(sketch)
        limiter.enforce()

    def change_table(self, stream: str, batch: TableBatch) -> None:
        """Change a table's rows and its sketches. The stream's clock must have moved past the changes already."""
        for changes in self.tables[stream].change(batch, lambda: self.settings.limits.sketch_bytes - self.cost_bytes):
            self.apply(changes)

    def fill_from_rows(self, wall_ms: int, causes: list[SkipCause]) -> bool:
        """Count some more rows in the new sketches of each table. Returns whether that has completed a sketch."""
        is_done = False
        for stream, table in self.tables.items():
            if unfilled := len(table.state.filled):
                self.clocks[stream].tick(wall_ms)
                self.apply(table.fill(causes))
                is_done |= len(table.state.filled) < unfilled
        return is_done

    def learn(self, stream: str, news: GapNews) -> None:
        """Tell the sketches of a stream, or else its table, of events that they lack."""
        if table := self.tables.get(stream):
            table.state.gaps.learn(news, table.plan)
            return
        for sketch in self._sketches_of(stream):
            sketch.completeness.learn(news)

    def set_behind(self, is_behind: bool) -> None:
        """Say whether a backlog remains. While it does, no key is idle, because its events may be in the backlog."""
        for clock in self.clocks.values():
            clock.is_behind = is_behind

    def move_to_now(self, wall_ms: int, *, caught_up: bool) -> None:
        """Slide the windows to the present, and drop the idle keys."""
        self.set_behind(not caught_up)
        for clock in self.clocks.values():
            clock.tick(wall_ms)
        for table in self.tables.values():
            for changes in table.move_to_now(wall_ms, caught_up=caught_up, is_last=self._is_replay):
                self.apply(changes)
        for sketch in self.sketches.values():
            sketch.slide()
            if sketch.plan.stream.table:
                sketch.follow_gaps()
            if caught_up:
                sketch.drop_idle()
            # One process reads the changes to a table's row in their order, and a replay has all events there are.
            is_certain = self._is_replay or (sketch.plan.stream.follows_table and self.settings.cluster is None)
            for_ms = sketch.check_counts(wall_ms, is_timed=caught_up)
            if for_ms is not None and (is_certain or for_ms >= _BELOW_ZERO_PATIENCE_MS):
                self._note_below_zero(sketch)

    def save(
        self,
        names: Collection[str] | None = None,
        streams: Collection[str] = (),
        *,
        each: Each = map,
        copies_rows: bool = True,
    ) -> SavedState:
        """Return a copy of everything, or of the sketches named and the tables of `streams`.

        The copy shares no memory with the shard, except for the tables' rows if `copies_rows` is false.
        """
        chosen = {name: sketch for name, sketch in self.sketches.items() if names is None or name in names}
        return SavedState(
            event_clocks_ms={name: clock.settled_ms for name, clock in self.clocks.items() if clock.follows_events},
            sketches=dict(zip(chosen, each(self.save_sketch, chosen.values()), strict=True)),
            unsettled_ms={name: clock.unsettled_ms[:] for name, clock in self.clocks.items() if clock.unsettled_ms},
            read_topics=sorted(self.read_topics),
            tables={
                stream: table.state.save(copies=copies_rows)
                for stream, table in self.tables.items()
                if names is None or stream in streams
            },
        )

    @staticmethod
    def save_sketch(sketch: KeyedSketch) -> SavedSketch:
        return SavedSketch(sketch.plan.definition, sketch.since_ms, sketch.save())

    def restore(self, saved: SavedState, sources: Mapping[str, str], missed: Missed) -> None:
        """Load saved state into the empty sketches, each from the one that `sources` names. Raises StateError."""
        for name, source in sources.items():
            self.sketches[name].restore(saved.sketches[source])
        for stream in self.clocks:
            settled_ms, unsettled_ms = saved.event_clocks_ms.get(stream, NO_TIME), saved.unsettled_ms.get(stream, [])
            self._resume_clock(stream, settled_ms, unsettled_ms, by_events=True)
        self._mark_late(sources, missed)

    def take_over(self, old: "Shard", sources: Mapping[str, str], missed: Missed) -> None:
        """Do as `restore` does, but from a running shard, which must not be used afterwards. Counters go on."""
        for name in self.sketches.keys() & old.sketches.keys():
            self.sketches[name].keep_counters(old.sketches[name])
        for name, source in sources.items():
            self.sketches[name].take_over(old.sketches[source], share=name == source)
        for stream in self.clocks.keys() & old.clocks.keys():
            earlier = old.clocks[stream]
            self._resume_clock(stream, earlier.settled_ms, earlier.unsettled_ms, by_events=earlier.follows_events)
            self.clocks[stream].lead_ms = earlier.lead_ms
        self._mark_late(sources, missed, old.sketches.values())

    def join_late(
        self, sketch: KeyedSketch, gaps: list[Gap], earlier: Iterable[KeyedSketch] = (), *, backfill: bool | None = None
    ) -> None:
        """Note the records that a sketch has missed by starting late.

        The gaps of the shard's other sketches, and of the `earlier` ones, tell how new those records can be.
        """
        if gaps and not sketch.plan.stream.table:  # a table notes that for all its sketches
            sketch.join_late(gaps, backfill=backfill)
            others = (s for s in (*self.sketches.values(), *earlier) if s.plan.stream.name == sketch.plan.stream.name)
            sketch.completeness.share_gaps_of(other.completeness for other in others)

    @property
    def _table_bytes(self) -> int:
        return sum(table.state.rows.nbytes for table in self.tables.values())

    def _change(self, change: SketchChange, limiter: KeyLimiter, below_zero: list[KeyedSketch]) -> Update | None:
        """Change a sketch, and list it if a count went below zero. Returns its last update if a helper may do that.

        An update that brings or drops keys cannot wait, because the room for the next sketch's keys depends on it.
        """
        sketch, truncates, updates = change
        sketch.slide()
        if truncates:
            sketch.empty()
        update, may_wait = None, False
        for keyed, timing in updates:
            if update:
                update()
            keys_before = len(sketch.keys)
            update = sketch.place(keyed, timing, limiter.room(sketch))
            may_wait = len(keyed.rows) >= SHARED_FROM_UPDATES and len(sketch.keys) == keys_before
            if sketch.went_below_zero:
                below_zero.append(sketch)
        idles = bool(sketch.plan.sketch.idle_ms) and self.clocks[sketch.plan.stream.name].tells_idleness
        if self.helpers and may_wait and not idles:
            return update
        if update:
            update()
        if idles:
            sketch.drop_idle()
        return None

    def _mark_late(self, sources: Collection[str], missed: Missed, earlier: Collection[KeyedSketch] = ()) -> None:
        for name, sketch in self.sketches.items():
            if name not in sources:
                self.join_late(sketch, missed(sketch.plan.stream), earlier)

    def _resume_clock(self, stream: str, settled_ms: int, unsettled_ms: list[int], *, by_events: bool) -> None:
        """Go on from an earlier clock of the same kind. An event clock without one starts at the newest pane."""
        clock = self.clocks[stream]
        clock.resume(*((settled_ms, unsettled_ms) if by_events == clock.follows_events else (NO_TIME, [])))
        if clock.follows_events and clock.now_ms == NO_TIME:
            clock.resume(max((sketch.newest_pane_ms for sketch in self._sketches_of(stream)), default=NO_TIME))

    def _note_below_zero(self, sketch: KeyedSketch) -> None:
        """Mark a sketch as lacking what it has retracted. On a table, that holds for every sketch of the stream."""
        stream = sketch.plan.stream
        gap = unknown_gap(Cause.BELOW_ZERO, "", self.clocks[stream.name].now_ms)
        for lacking in self._sketches_of(stream.name) if stream.follows_table else [sketch]:
            if all(own.cause != Cause.BELOW_ZERO for own in lacking.completeness.open_gaps()):
                lacking.completeness.add(gap)
                if lacking is sketch:
                    log.error("sketch %s has retracted more than it had; its bounds are open", sketch.plan.name)

    def _sketches_of(self, stream: str) -> list[KeyedSketch]:
        return [sketch for sketch in self.sketches.values() if sketch.plan.stream.name == stream]


def keyed_sketch(
    plan: Plan, clock: StreamClock, since_ms: int, *, backfills: bool = False, replay: bool = False
) -> KeyedSketch:
    """Make an empty sketch of the class that its plan needs."""
    if plan.sketch.against == "previous":
        return AgainstPrevious(plan, clock, since_ms, backfills=backfills, replay=replay)
    return (AgainstKey if plan.sketch.against else KeyedSketch)(plan, clock, since_ms, backfills=backfills)


def find_sources(wanted: Mapping[str, object], earlier: Mapping[str, object]) -> dict[str, str]:
    """Name the earlier sketch that each wanted one goes on from, where there is one.

    Both map names to what identifies a sketch's state. Among equal sketches, the one of the same name is chosen.
    """
    equals = {name: [other for other in earlier if earlier[other] == identity] for name, identity in wanted.items()}
    return {name: name if name in others else others[0] for name, others in equals.items() if others}

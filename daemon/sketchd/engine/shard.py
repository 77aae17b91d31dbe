"""Holds the state of all streams within the limits. One process has one shard, and a cluster several."""

from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from sketchd.config.model.settings import Settings
from sketchd.engine.counters.new_keys import NewKeys
from sketchd.engine.gaps.entries import GapEntry
from sketchd.engine.gaps.gaps import GapReport
from sketchd.engine.ingest import StreamBatch
from sketchd.engine.keyed.limits import KeyLimiter, cap_exports
from sketchd.engine.keyed.sketch import KeyedSketch, SketchChange, Update
from sketchd.engine.saved_state import SavedSketch, SavedState
from sketchd.engine.stream_state import StreamState
from sketchd.engine.table.table import Table
from sketchd.engine.time.read_progress import ReadProgress
from sketchd.engine.time.timing import Timing
from sketchd.engine.updates.skip_hints import SkipCause
from sketchd.threads import share_out

Each = Callable[[Callable[[KeyedSketch], Any], Iterable[KeyedSketch]], Iterable[Any]]
"""This is `map`, or an executor's. Sketches share no state that they change, so several may be read at once."""

SHARED_FROM_UPDATES = 2000


class Shard:
    """Applies batches to its streams, and saves them. In one process, it is the transport of the ingest.

    One thread owns a shard. After an error it may hold half a change, and must not be used.
    """

    def __init__(self, settings: Settings, helpers: Executor | None = None) -> None:
        """The `helpers` may update several sketches at once."""
        self.settings = settings
        self.helpers = helpers
        self.streams: dict[str, StreamState] = {}

    @property
    def sketches(self) -> dict[str, KeyedSketch]:
        return {name: sketch for state in self.streams.values() for name, sketch in state.sketches.items()}

    @property
    def tables(self) -> dict[str, Table]:
        return {name: state.table for name, state in self.streams.items() if state.table}

    @property
    def cost_bytes(self) -> int:
        return self._held_bytes + sum(sketch.cost_bytes for sketch in self.sketches.values())

    @property
    def new_keys(self) -> list[NewKeys]:
        """These are of the counters, whose new keys wait for scrapes and for a snapshot."""
        return [counter.new_keys for state in self.streams.values() for counter in state.counters.values()]

    @property
    def awaits_snapshot(self) -> bool:
        return any(keys.awaits_snapshot for keys in self.new_keys)

    def note_scraped(self, scraped_ms: int) -> None:
        """Note that every scraper has had the view of a time. Call this before each refresh."""
        for keys in self.new_keys:
            keys.scraped_ms = scraped_ms

    def send(self, batch: StreamBatch, timing: Timing, backfill: GapEntry | None = None) -> None:
        """Apply a batch that its stream's clock has moved past. A backfill names the gap that it is closing."""
        state = self.streams[batch.reader.stream.name]
        for changes in state.changes_of(batch, timing, self._spare_bytes, backfill):
            self.apply(state, changes)

    def send_gaps(self, stream: str, report: GapReport) -> None:
        self.streams[stream].learn(report)

    def apply(self, state: StreamState, changes: Iterable[SketchChange]) -> None:
        """Change a stream's sketches within the limits. Its clock must have moved past the changes already."""
        state.follow_clock()
        cap_exports(self.settings.limits, self.sketches.values())
        limiter = KeyLimiter(self.settings.limits, list(self.sketches.values()), self._held_bytes)
        below_zero: list[KeyedSketch] = []
        deferred, recordings = list[Update](), list[Update]()
        for change in changes:
            if update := self._change(change, limiter, below_zero):
                deferred.append(update)
            if change.recording:
                recordings.append(change.recording)
        if self.helpers and deferred:
            share_out(self.helpers, deferred + recordings)
        else:
            for recording in recordings:
                recording()
        for sketch in below_zero:
            state.note_below_zero(sketch)
        limiter.enforce()

    def fill_from_rows(self, wall_ms: int, causes: list[SkipCause]) -> bool:
        """Count some more rows in the new sketches of each table. Returns whether that has completed a sketch."""
        is_done = False
        for state in self.streams.values():
            if state.table and state.table.state.filled:
                unfilled = len(state.table.state.filled)
                state.clock.tick(wall_ms)
                self.apply(state, state.table.fill(causes))
                is_done |= len(state.table.state.filled) < unfilled
        return is_done

    def note_progress(self, read: Mapping[str, ReadProgress]) -> None:
        """Note how far each stream's input has been applied. Nothing of a stream that is not named has been."""
        for name, state in self.streams.items():
            state.clock.note_read(read.get(name, ReadProgress()))

    def set_backlog(self, has_backlog: bool) -> None:
        """Say whether a backlog remains. While it does, no key is idle, because its events may be in the backlog."""
        for state in self.streams.values():
            state.clock.present.has_backlog = has_backlog

    def move_to_now(self, wall_ms: int, *, caught_up: bool) -> None:
        for state in self.streams.values():
            for changes in state.move_to_now(wall_ms, caught_up=caught_up):
                self.apply(state, changes)
        cap_exports(self.settings.limits, self.sketches.values())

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
        presents = {name: state.clock.present for name, state in self.streams.items()}
        return SavedState(
            event_clocks_ms={name: own.confirmed_ms for name, own in presents.items() if own.follows_events},
            sketches=dict(zip(chosen, each(self._save_sketch, chosen.values()), strict=True)),
            provisional_ms={name: own.provisional_ms[:] for name, own in presents.items() if own.provisional_ms},
            clocks={name: state.clock.save() for name, state in self.streams.items()},
            readings={name: state.reading for name, state in self.streams.items() if state.reading},
            tables={
                stream: self.streams[stream].save_table(copies_rows=copies_rows)
                for stream in self.tables
                if names is None or stream in streams
            },
        )

    def _save_sketch(self, sketch: KeyedSketch) -> SavedSketch:
        return self.streams[sketch.spec.stream.name].save_sketch(sketch.completeness.name)

    @property
    def _held_bytes(self) -> int:
        """Return the memory of the tables and the look-ups, which the sketches cannot have."""
        return self.settings.lookup_bytes + sum(table.state.nbytes for table in self.tables.values())

    def _spare_bytes(self) -> int:
        return self.settings.limits.sketch_bytes - self.cost_bytes

    def _change(self, change: SketchChange, limiter: KeyLimiter, below_zero: list[KeyedSketch]) -> Update | None:
        """Change a sketch, and list it if a count went below zero. Returns its last update if a helper may do that.

        An update that brings or drops keys cannot wait, because the room for the next sketch's keys depends on it.
        """
        sketch = change.sketch
        sketch.slide()
        update, may_wait = None, False
        for keyed, timing in change.updates:
            if update:
                update()
            room, keys_before = limiter.room(sketch), len(sketch.keys)
            sketch.make_room(keyed, timing, min(room.values()))
            update = sketch.place(keyed, timing, room if len(sketch.keys) == keys_before else limiter.room(sketch))
            may_wait = len(keyed.rows) >= SHARED_FROM_UPDATES and len(sketch.keys) == keys_before
            if sketch.below_zero.went_below_zero:
                below_zero.append(sketch)
        idles = bool(sketch.spec.sketch.idle_ms) and sketch.window.clock.present.tells_idleness
        if self.helpers and may_wait and not (idles or change.charges):
            return update
        if update:
            update()
        for charges in change.charges:
            sketch.charge(charges, limiter.room(sketch))
        if idles:
            sketch.idle.drop()
        return None

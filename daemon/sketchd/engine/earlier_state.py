"""Hands earlier state to a stream that goes on from it. A start takes it from a snapshot, and a reload from memory."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import cast

from sketchd.columnar.arrays import StateError
from sketchd.config.compile.stored_options import StoredOptions
from sketchd.engine.gaps.gaps import Gap
from sketchd.engine.gaps.stored import RowGaps, SketchGaps, from_array
from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.engine.old_snapshots import (
    is_of_first_release,
    load_first_release,
    load_joined_late,
    with_tallies,
    with_times,
)
from sketchd.engine.reconcile import Inventory
from sketchd.engine.saved_state import GAPS_ARRAY, Reading, SavedState
from sketchd.engine.shard import Shard
from sketchd.engine.stream_state import StreamState
from sketchd.engine.table.table_state import TableState
from sketchd.engine.time.stream_clock import StreamClock
from sketchd.events.records import NO_TIME


class EarlierState(ABC):
    inventory: Inventory
    options: list[StoredOptions]
    readings: Mapping[str, Reading]
    since_ms: Mapping[str, int]
    """This has the time at which each sketch began to count."""

    def began_ms(self, stream: str) -> int:
        """Return when the oldest sketch of a stream began, or NO_TIME if it has none."""
        definitions = cast(Mapping[str, Mapping[str, object]], self.inventory.sketches)
        own = (name for name, definition in definitions.items() if definition.get("stream") == stream)
        return min((self.since_ms[name] for name in own), default=NO_TIME)

    def fill(self, state: StreamState, sources: Mapping[str, str], wall_ms: int) -> None:
        """Fill a new stream's sketches from those that `sources` names, and set its clock. Raises StateError."""
        self.set_clock(state.stream.name, state.clock, wall_ms)
        for name in state.sketches:
            if name in sources:
                self.fill_sketch(state, name, sources[name], wall_ms)
        if state.clock.present.follows_events and state.clock.present.now_ms == NO_TIME:
            state.clock.present.resume(_newest_pane_ms(state))

    def hand_over_series(self, state: StreamState, sources: Mapping[str, str]) -> None:
        """Tell each counter whose name an earlier one had, and that has other state, that it replaces its series."""
        definitions = cast(Mapping[str, Mapping[str, object]], self.inventory.sketches)
        for name, counter in state.counters.items():
            if sources.get(name) != name and definitions.get(name, {}).get("type") == counter.spec.sketch.type:
                counter.replace_series(self.running(name))

    def running(self, name: str) -> KeyedSketch | None:
        """Return the earlier sketch of a name, if it has run in this process."""
        return None

    @abstractmethod
    def has_clock(self, stream: str) -> bool:
        """Return whether the stream has had a clock."""

    @abstractmethod
    def set_clock(self, stream: str, clock: StreamClock, wall_ms: int) -> None:
        """Let a clock go on from the stream's earlier one, if that was of the same kind."""

    @abstractmethod
    def table_of(self, stream: str) -> tuple[TableState, RowGaps]:
        """Return a stream's rows and their gaps. Raises StateError."""

    @abstractmethod
    def gaps_of(self, stream: str) -> list[Gap]:
        """List the gaps of all sketches of a stream, also of those that are set aside."""

    @abstractmethod
    def fill_sketch(self, state: StreamState, name: str, source: str, wall_ms: int) -> None:
        """Fill one sketch of a new stream from the earlier sketch `source`. Raises StateError."""


class FromSnapshot(EarlierState):
    def __init__(self, saved: SavedState) -> None:
        self.inventory = Inventory(saved.definitions, saved.layouts)
        self.options = saved.options
        self.readings = saved.readings
        self.since_ms = {name: sketch.since_ms for name, sketch in saved.sketches.items()}
        self._saved = saved

    def set_clock(self, stream: str, clock: StreamClock, wall_ms: int) -> None:
        if clock.present.follows_events:
            clock.present.resume(
                self._saved.event_clocks_ms.get(stream, NO_TIME), self._saved.provisional_ms.get(stream, [])
            )
        if stream in self._saved.clocks or self._saved.sketches:
            clock.load(self._saved.clocks.get(stream), wall_ms)

    def has_clock(self, stream: str) -> bool:
        return stream in self._saved.clocks or stream in self._saved.event_clocks_ms

    def table_of(self, stream: str) -> tuple[TableState, RowGaps]:
        return TableState.load(self._saved.tables[stream])

    def gaps_of(self, stream: str) -> list[Gap]:
        gaps: list[Gap] = []
        for saved in self._saved.sketches.values():
            if saved.definition.get("stream") == stream:
                with contextlib.suppress(StateError):  # state that is set aside need not be readable
                    gaps += from_array(saved.arrays, GAPS_ARRAY, SketchGaps).gaps
        return gaps

    def fill_sketch(self, state: StreamState, name: str, source: str, wall_ms: int) -> None:
        saved, sketch = self._saved.sketches[source], state.sketches[name]
        sketch.since_ms = saved.since_ms
        saved = with_times(saved, state, name, wall_ms)
        if is_of_first_release(saved):
            load_first_release(saved, sketch, state.gaps)
        else:
            sketch.load(with_tallies(saved.arrays))
            state.give_gaps(name, from_array(saved.arrays, GAPS_ARRAY, SketchGaps))
            load_joined_late(saved, sketch, state.gaps)
        if name in state.recorders:
            state.recorders[name].load(saved.arrays, wall_ms)


class FromMemory(EarlierState):
    """Takes the arrays of a running shard without copying them. Its streams must not be used afterwards."""

    def __init__(self, shard: Shard) -> None:
        definitions = {name: sketch.spec.definition for name, sketch in shard.sketches.items()}
        self.inventory = Inventory(definitions, {name: table.state.layout for name, table in shard.tables.items()})
        self.options = [StoredOptions.of(sketch.spec) for sketch in shard.sketches.values()]
        self.readings = {name: state.reading for name, state in shard.streams.items() if state.reading}
        self.since_ms = {name: sketch.since_ms for name, sketch in shard.sketches.items()}
        self._streams = dict(shard.streams)
        self._sketches = shard.sketches
        self._tables = shard.tables

    def fill(self, state: StreamState, sources: Mapping[str, str], wall_ms: int) -> None:
        """The counters go on too, also those of a sketch that starts empty."""
        super().fill(state, sources, wall_ms)
        for name in state.sketches.keys() & self._sketches.keys():
            state.sketches[name].counters = self._sketches[name].counters
        if state.table and state.stream.name in self._tables:
            state.table.refused = self._tables[state.stream.name].refused

    def set_clock(self, stream: str, clock: StreamClock, wall_ms: int) -> None:
        if stream in self._streams:
            clock.take_over(self._streams[stream].clock)

    def running(self, name: str) -> KeyedSketch | None:
        return self._sketches.get(name)

    def has_clock(self, stream: str) -> bool:
        return stream in self._streams

    def table_of(self, stream: str) -> tuple[TableState, RowGaps]:
        return self._tables[stream].state, RowGaps.of(self._streams[stream].gaps)

    def gaps_of(self, stream: str) -> list[Gap]:
        return [entry.gap for entry in self._streams[stream].gaps.entries] if stream in self._streams else []

    def fill_sketch(self, state: StreamState, name: str, source: str, wall_ms: int) -> None:
        old, sketch = self._sketches[source], state.sketches[name]
        sketch.since_ms = old.since_ms
        sketch.take_over(old, share=name == source)
        state.give_gaps(name, self._streams[old.spec.stream.name].gaps_of(source))
        if name in state.recorders:
            state.recorders[name].load(self._streams[old.spec.stream.name].save_history(source), wall_ms)


def _newest_pane_ms(state: StreamState) -> int:
    """Return the start of the newest pane that has events. An event clock that has no earlier one starts there."""
    starts_ms = [NO_TIME]
    for sketch in state.sketches.values():
        cells, ids = sketch.cells, sketch.cells.ids()
        panes = cells.pane[ids[(cells.newest_ms[ids] != NO_TIME) | cells.is_untallied[ids]]]
        if sketch.window.shape and len(panes):
            starts_ms.append(sketch.window.shape.start_ms(int(panes.max())))
    return max(starts_ms)

"""Holds sketches, and applies, estimates, saves and restores them. One process has one shard, and a cluster several."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

from sketchd.config.model import Settings, Stream
from sketchd.config.plan import Plan
from sketchd.engine.distance import AgainstKey, AgainstPrevious
from sketchd.engine.extract import KeyedUpdates
from sketchd.engine.keyed import KeyedSketch
from sketchd.engine.limits import KeyLimiter
from sketchd.engine.state import SavedSketch, SavedState
from sketchd.engine.stream_clock import StreamClock, Timing
from sketchd.events.records import NO_TIME

Each = Callable[[Callable[[KeyedSketch], Any], Iterable[KeyedSketch]], Iterable[Any]]
"""This is `map`, or an executor's. Sketches share no state, so several may be estimated or copied at once."""

HasBegun = Callable[[Stream], bool]
"""This tells whether a stream's topics have been read before."""


class SketchChange(NamedTuple):
    """Says what one step of the input does to one sketch."""

    sketch: KeyedSketch
    truncates: bool
    """If this is true, the sketch is emptied before the updates."""
    updates: Iterable[tuple[KeyedUpdates, Timing]]


class Shard:
    """One thread owns a shard. After an error it may hold half a change, and must not be used."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.clocks: dict[str, StreamClock] = {}
        self.sketches: dict[str, KeyedSketch] = {}

    @property
    def cost_bytes(self) -> int:
        return sum(sketch.cost_bytes for sketch in self.sketches.values())

    def apply(self, changes: Iterable[SketchChange]) -> None:
        """Change the sketches within the limits. Their streams' clocks must have moved past the changes already."""
        limiter = KeyLimiter(self.settings.limits, list(self.sketches.values()))
        for sketch, truncates, updates in changes:
            sketch.slide()
            if truncates:
                sketch.empty()
            for keyed, timing in updates:
                sketch.apply(keyed, timing, limiter.room(sketch))
            if self.clocks[sketch.plan.stream.name].tells_idleness:
                sketch.drop_idle()
        limiter.enforce()

    def set_behind(self, is_behind: bool) -> None:
        """Say whether a backlog remains. While it does, no key is idle, because its events may be in the backlog."""
        for clock in self.clocks.values():
            clock.is_behind = is_behind

    def move_to_now(self, wall_ms: int, *, caught_up: bool) -> None:
        """Slide the windows to the present, and drop the idle keys."""
        self.set_behind(not caught_up)
        for clock in self.clocks.values():
            clock.tick(wall_ms)
        for sketch in self.sketches.values():
            sketch.slide()
            if caught_up:
                sketch.drop_idle()

    def save(self, names: Collection[str] | None = None, *, each: Each = map) -> SavedState:
        """Return a copy of all sketches, or of those named, that shares no memory with the shard."""
        chosen = {name: sketch for name, sketch in self.sketches.items() if names is None or name in names}
        event_clocks_ms = {name: clock.now_ms for name, clock in self.clocks.items() if clock.follows_events}
        return SavedState(event_clocks_ms, dict(zip(chosen, each(self.save_sketch, chosen.values()), strict=True)))

    @staticmethod
    def save_sketch(sketch: KeyedSketch) -> SavedSketch:
        return SavedSketch(sketch.plan.definition, sketch.since_ms, sketch.save())

    def restore(self, saved: SavedState, sources: Mapping[str, str], has_begun: HasBegun) -> None:
        """Load saved state into the empty sketches, each from the one that `sources` names. Raises StateError."""
        for name, source in sources.items():
            self.sketches[name].load(saved.sketches[source].arrays)
            self.sketches[name].since_ms = saved.sketches[source].since_ms
        self._mark_late(sources, has_begun)
        for stream in self.clocks:
            self._resume_clock(stream, saved.event_clocks_ms.get(stream, NO_TIME), by_events=True)

    def take_over(self, old: "Shard", sources: Mapping[str, str], has_begun: HasBegun) -> None:
        """Do as `restore` does, but from a running shard, which must not be used afterwards. Counters go on."""
        for name in self.sketches.keys() & old.sketches.keys():
            self.sketches[name].keep_counters(old.sketches[name])
        for name, source in sources.items():
            self.sketches[name].take_over(old.sketches[source], share=name == source)
        self._mark_late(sources, has_begun)
        for stream in self.clocks.keys() & old.clocks.keys():
            self._resume_clock(stream, old.clocks[stream].now_ms, by_events=old.clocks[stream].follows_events)

    def _mark_late(self, sources: Collection[str], has_begun: HasBegun) -> None:
        for name, sketch in self.sketches.items():
            if name not in sources and has_begun(sketch.plan.stream):
                sketch.join_late()

    def _resume_clock(self, stream: str, earlier_ms: int, *, by_events: bool) -> None:
        """Go on from an earlier clock of the same kind. An event clock without one starts at the newest pane."""
        clock = self.clocks[stream]
        clock.now_ms = earlier_ms if by_events == clock.follows_events else NO_TIME
        if clock.follows_events and clock.now_ms == NO_TIME:
            own = (sketch for sketch in self.sketches.values() if sketch.plan.stream.name == stream)
            clock.now_ms = max((sketch.newest_pane_ms for sketch in own), default=NO_TIME)


def keyed_sketch(plan: Plan, clock: StreamClock, since_ms: int, *, replay: bool = False) -> KeyedSketch:
    """Make an empty sketch of the class that its plan needs."""
    if plan.sketch.against == "previous":
        return AgainstPrevious(plan, clock, since_ms, replay=replay)
    return (AgainstKey if plan.sketch.against else KeyedSketch)(plan, clock, since_ms)


def find_sources(wanted: Mapping[str, object], earlier: Mapping[str, object]) -> dict[str, str]:
    """Name the earlier sketch that each wanted one goes on from, where there is one.

    Both map names to what identifies a sketch's state. Among equal sketches, the one of the same name is chosen.
    """
    equals = {name: [other for other in earlier if earlier[other] == identity] for name, identity in wanted.items()}
    return {name: name if name in others else others[0] for name, others in equals.items() if others}

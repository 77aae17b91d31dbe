"""How sketches are made, restored and kept up to date: the same in a single process and in a shard."""

from collections.abc import Iterable, Mapping, Sequence

from sketchd.config.plan import Plan
from sketchd.engine.distance import AgainstKey, AgainstPrevious
from sketchd.engine.keyed import KeyedSketch
from sketchd.engine.state import SavedSketch
from sketchd.engine.stream_clock import StreamClock
from sketchd.events.records import NO_TIME


def keyed_sketch(plan: Plan, clock: StreamClock, since_ms: int, *, replay: bool = False) -> KeyedSketch:
    if plan.sketch.against == "previous":
        return AgainstPrevious(plan, clock, since_ms, replay=replay)
    return (AgainstKey if plan.sketch.against else KeyedSketch)(plan, clock, since_ms)


def source_among(equals: Sequence[str], name: str) -> str:
    """Of earlier sketches with its definition, the one that a sketch goes on from."""
    return name if name in equals else equals[0]


def fill(sketch: KeyedSketch, saved: SavedSketch) -> None:
    """A new sketch. Raises StateError."""
    sketch.load(saved.arrays)
    sketch.since_ms = saved.since_ms


def event_clocks_ms(clocks: Mapping[str, StreamClock]) -> dict[str, int]:
    """What is saved of the streams' clocks."""
    return {name: clock.now_ms for name, clock in clocks.items() if clock.follows_events}


def resume_clock(clock: StreamClock, sketches: Iterable[KeyedSketch], earlier_ms: int, *, by_events: bool) -> None:
    """Once its sketches have their state. An event clock that goes on from none starts at their newest pane."""
    clock.now_ms = earlier_ms if by_events == clock.follows_events else NO_TIME
    if clock.follows_events and clock.now_ms == NO_TIME:
        clock.now_ms = max((sketch.newest_pane_ms for sketch in sketches), default=NO_TIME)


def move_to_now(clock: StreamClock, sketches: Iterable[KeyedSketch], wall_ms: int, *, caught_up: bool) -> None:
    """While a backlog remains, no key is idle: its events may be in it."""
    clock.is_behind = not caught_up
    clock.tick(wall_ms)
    for sketch in sketches:
        sketch.slide()
        if caught_up:
            sketch.drop_idle()

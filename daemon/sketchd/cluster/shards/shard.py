"""The second half of the engine: one shard's sketches, fed by parcels. It does no I/O.

During a rolling restart, routers and owners have different configs. Two rules keep every number true:

- A shard keeps each sketch that it is sent or has stored, also one that its owner's config lacks: a guest. Guests are
  updated and stored, but not exported.
- A sketch that a router has not fed has missed events. Its state is set aside, and it counts anew from there.
"""

import logging
from dataclasses import dataclass

import numpy as np

from sketchd.cluster.shuffle.message import ShuffleMessage, StreamProgress
from sketchd.cluster.shuffle.sketch_spec import read_spec, spec_id_of, write_spec
from sketchd.cluster.shuffle.update_batch import UpdateBatch
from sketchd.columnar.arrays import require, stored
from sketchd.config.model import Stream
from sketchd.config.plan import Config, Plan
from sketchd.engine.keyed import KeyedSketch
from sketchd.engine.lifecycle import event_clocks_ms, fill, keyed_sketch, move_to_now, resume_clock, source_among
from sketchd.engine.limits import KeyLimiter
from sketchd.engine.partitioner import Partitioner, overflow_label
from sketchd.engine.state import SavedSketch, SavedState
from sketchd.engine.stream_clock import StreamClock, Timing
from sketchd.engine.view import SketchView
from sketchd.events.records import NO_TIME

UNCONFIGURED_STAY_MS = 3_600_000
"""A guest that no router has named for so long is set aside."""

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Kept:
    sketch: KeyedSketch
    spec_id: str
    is_unconfigured: bool
    named_ms: int
    """When a router last had it in its config."""


def stored_form(sketch: KeyedSketch) -> SavedSketch:
    """With its recipe, so that any instance can go on from it."""
    spec = np.frombuffer(write_spec(sketch.plan), np.uint8)
    return SavedSketch(sketch.plan.definition, sketch.since_ms, sketch.save() | {"recipe": spec})


class Shard:
    """After a StateError it may hold half a parcel, and must not be used."""

    def __init__(self, config: Config, number: int, saved: SavedState, wall_ms: int, settle_ms: int) -> None:
        """A sketch that has missed events is withheld until it has missed none for `settle_ms`."""
        assert config.settings.cluster is not None
        self.number = number
        self.clocks: dict[str, StreamClock] = {}
        self.set_aside: list[SavedState] = []
        """State that no sketch goes on from. The owner takes it from here, once it is stored."""
        self._config = config
        self._shards = config.settings.cluster.shards
        self._settle_ms = settle_ms
        self._saved_clocks_ms = saved.event_clocks_ms
        self._kept: dict[str, _Kept] = {}
        self._known: set[str] = set()  # the feeds that are kept, or that belong to another shard
        self._unsettled_until_ms: dict[str, int] = {}  # by feed
        self._stored_streams: list[Stream] = []
        self._read_topics: set[str] = set()
        self._restore(saved, wall_ms)

    def find(self, name: str) -> KeyedSketch | None:
        """One of the config's sketches, unless it is withheld or belongs to another shard."""
        kept = self._kept.get(name)
        return kept.sketch if kept and kept.spec_id not in self._unsettled_until_ms else None

    def apply(self, message: ShuffleMessage, wall_ms: int) -> None:
        self._follow_config(message, wall_ms)
        before_ms = {name: clock.now_ms for name, clock in self.clocks.items()}
        for name, clock in self.clocks.items():
            clock.tick(wall_ms)
            if (
                clock.follows_events
                and (newest_ms := message.streams.get(name, StreamProgress()).newest_ms) is not None
            ):
                clock.now_ms = max(clock.now_ms, newest_ms)
        budget = KeyLimiter(self._config.settings.limits, [kept.sketch for kept in self._kept.values()])
        for kept in self._kept.values():
            sketch, stream = kept.sketch, kept.sketch.plan.stream.name
            if kept.spec_id not in message.recipes:
                continue
            news, follows_events = message.streams[stream], self.clocks[stream].follows_events
            sketch.slide()
            if news.empties:
                sketch.empty()
            parts = [
                UpdateBatch.unpack(packed, sketch.plan) for spec_id, packed in message.parts if spec_id == kept.spec_id
            ]
            for part in parts or [UpdateBatch.none()] * bool(sketch.plan.sketch.panes_before):
                timing = _timing(part, news, follows_events, before_ms[stream], message.sent_ms)
                sketch.apply(part.keyed(sketch.plan), timing, budget.room(sketch))
            if self.clocks[stream].tells_idleness:
                sketch.drop_idle()
        budget.enforce()

    def refresh(self, wall_ms: int, *, caught_up: bool) -> dict[str, SketchView]:
        """As `Engine.refresh`, for the config's sketches. Ask `find` which of them may be shown."""
        self._unsettled_until_ms = {spec_id: ms for spec_id, ms in self._unsettled_until_ms.items() if ms > wall_ms}
        for stream, clock in self.clocks.items():
            move_to_now(clock, self._sketches_of(stream), wall_ms, caught_up=caught_up)
        for name, kept in list(self._kept.items()):
            if caught_up and kept.is_unconfigured and kept.named_ms < wall_ms - UNCONFIGURED_STAY_MS:
                self._put_aside(name, "no instance has fed it for an hour")
                self._dismiss(name)
        return {name: kept.sketch.view() for name, kept in self._kept.items() if not kept.is_unconfigured}

    def save(self) -> SavedState:
        return SavedState(event_clocks_ms(self.clocks), {name: stored_form(k.sketch) for name, k in self._kept.items()})

    def _sketches_of(self, stream: str) -> list[KeyedSketch]:
        return [kept.sketch for kept in self._kept.values() if kept.sketch.plan.stream.name == stream]

    def _restore(self, saved: SavedState, wall_ms: int) -> None:
        own = {spec_id_of(plan): plan for plan in self._config.plans}
        for plan in self._config.plans:
            self._admit(plan, wall_ms, wall_ms, is_unconfigured=False)
        sources: dict[str, list[str]] = {}
        for name, sketch in saved.sketches.items():
            plan = read_spec(stored(sketch.arrays, "recipe", np.uint8, None).tobytes())
            self._stored_streams.append(plan.stream)
            sources.setdefault(spec_id_of(plan), []).append(name)
            if spec_id_of(plan) not in own:
                self._admit(plan, wall_ms, wall_ms, is_unconfigured=True)
        for name, kept in self._kept.items():
            if names := sources.get(kept.spec_id):
                fill(kept.sketch, saved.sketches[source_among(names, name)])
            elif self._has_begun(kept.sketch.plan.stream):
                kept.sketch.join_late()
        for stream, clock in self.clocks.items():
            resume_clock(clock, self._sketches_of(stream), saved.event_clocks_ms.get(stream, NO_TIME), by_events=True)

    def _follow_config(self, message: ShuffleMessage, wall_ms: int) -> None:
        for spec_id in message.recipes.keys() - self._known:
            plan = read_spec(message.recipes[spec_id])
            require(spec_id_of(plan) == spec_id, f"this release identifies sketch {plan.name} otherwise")
            admitted = self._admit(plan, message.sent_ms, wall_ms, is_unconfigured=True)
            if admitted and self._has_begun(plan.stream):
                admitted.join_late()
        self._read_topics.update(message.topics)
        unfed = set()
        for name, kept in list(self._kept.items()):
            plan = kept.sketch.plan
            if kept.spec_id in message.recipes:
                kept.named_ms = wall_ms
            elif any(map(plan.stream.reads, message.topics)):
                unfed.add(kept.spec_id)
                if kept.spec_id not in self._unsettled_until_ms:
                    self._put_aside(name, "an instance whose config lacks it has read its topics")
                if kept.is_unconfigured:
                    self._dismiss(name)
                else:
                    missed, kept.sketch = kept.sketch, self._new_sketch(plan, message.sent_ms)
                    kept.sketch.keep_counters(missed)
                    kept.sketch.join_late()
        self._unsettled_until_ms |= dict.fromkeys(unfed, wall_ms + self._settle_ms)

    def _has_begun(self, stream: Stream) -> bool:
        """Whether its topics have been read before, even if no key of theirs came to this shard."""
        is_stored = any(_share_topics(stream, other) for other in self._stored_streams)
        return is_stored or any(map(stream.reads, self._read_topics))

    def _admit(self, plan: Plan, since_ms: int, wall_ms: int, *, is_unconfigured: bool) -> KeyedSketch | None:
        spec_id = spec_id_of(plan)
        self._known.add(spec_id)
        if Partitioner(plan, self._shards).uses(self.number):
            name = f"{plan.name}.{spec_id}" if is_unconfigured else plan.name
            self._kept[name] = _Kept(self._new_sketch(plan, since_ms), spec_id, is_unconfigured, wall_ms)
            return self._kept[name].sketch
        return None

    def _dismiss(self, name: str) -> None:
        self._known.discard(self._kept.pop(name).spec_id)

    def _put_aside(self, name: str, why: str) -> None:
        sketch = self._kept[name].sketch
        if len(sketch.cells.ids()):
            log.warning("shard %d: the state of sketch %s is set aside: %s", self.number, sketch.plan.name, why)
            self.set_aside.append(SavedState(event_clocks_ms(self.clocks), {sketch.plan.name: stored_form(sketch)}))

    def _new_sketch(self, plan: Plan, since_ms: int) -> KeyedSketch:
        sketch = keyed_sketch(plan, self._clock_of(plan.stream), since_ms)
        sketch.keys.name_overflow(overflow_label(self.number))
        return sketch

    def _clock_of(self, stream: Stream) -> StreamClock:
        if stream.name not in self.clocks:
            own = next((own for own in self._config.settings.streams if own.name == stream.name), stream)
            clock = self.clocks[own.name] = StreamClock(
                follows_events=own.clock == "event", max_ahead_ms=own.max_ahead_ms
            )
            clock.is_behind = True
            if clock.follows_events:
                clock.now_ms = self._saved_clocks_ms.get(own.name, NO_TIME)
        return self.clocks[stream.name]


def _share_topics(one: Stream, other: Stream) -> bool:
    """A stream from a recipe may name no topics; then its name must tell."""
    return one.name == other.name or any(map(one.reads, other.topics)) or any(map(other.reads, one.topics))


def _timing(part: UpdateBatch, news: StreamProgress, follows_events: bool, before_ms: int, sent_ms: int) -> Timing:
    """By group, and then for the stream's earliest event, which may have gone to another shard.

    When that one arrived is not told. It was no later than the parcel was sent, or than the newest event.
    """
    earliest_ms = NO_TIME if news.earliest_ms is None else news.earliest_ms
    times_ms = np.append(part.times_ms, earliest_ms)
    arrivals_ms = np.append(part.arrivals_ms, min(sent_ms, news.newest_ms or sent_ms) if follows_events else sent_ms)
    return Timing(
        times_ms, np.maximum(arrivals_ms, before_ms if follows_events else NO_TIME), np.zeros(len(times_ms), np.bool_)
    )

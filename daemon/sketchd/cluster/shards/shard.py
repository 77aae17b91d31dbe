"""Holds one shard of a cluster, which takes its updates from shuffle messages. It does no I/O.

During a rolling restart, routers and owners have different configs. Two rules keep every number true:

- A shard keeps each sketch that it is sent or has stored, also one that its owner's config lacks. Such an unconfigured
  sketch is updated and stored, but not exported.
- A sketch that a router's config lacks has missed events. Its state is set aside, and it counts anew from there.
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sketchd.cluster.shuffle.message import ShuffleMessage, StreamProgress
from sketchd.cluster.shuffle.sketch_spec import read_spec, spec_id_of, write_spec
from sketchd.cluster.shuffle.update_batch import UpdateBatch
from sketchd.columnar.archive import NewerFormatError
from sketchd.columnar.arrays import StateError, require, stored
from sketchd.config.compile.plan import Config, Plan
from sketchd.config.model.stream import Stream, is_pattern
from sketchd.engine.gaps.gaps import Cause, late_start, unknown_gap
from sketchd.engine.keyed.sketch import KeyedSketch, SketchChange
from sketchd.engine.partitioner import Partitioner, overflow_label
from sketchd.engine.saved_state import SavedSketch, SavedState
from sketchd.engine.shard import Shard, find_sources, keyed_sketch
from sketchd.engine.time.stream_clock import StreamClock, Timing
from sketchd.engine.view import SketchView
from sketchd.events.records import NO_TIME

SPEC_ARRAY = "recipe"
"""A stored sketch has its spec in the array of this name."""
UNCONFIGURED_STAY_MS = 3_600_000
"""An unconfigured sketch that no router has named for so long is set aside."""

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Origin:
    spec_id: str
    is_unconfigured: bool
    named_ms: int
    """A router last had the sketch in its config at this time."""


class ClusterShard(Shard):
    def __init__(self, config: Config, number: int, saved: SavedState, wall_ms: int, settle_ms: int) -> None:
        """Go on from saved state. Raises StateError.

        A sketch that has missed events is withheld until it has missed none for `settle_ms`.
        """
        assert config.settings.cluster is not None
        super().__init__(config.settings)
        self.number = number
        self.set_aside: list[SavedState] = []
        """No sketch goes on from this state. It is removed from here once it is stored."""
        self._shards = config.settings.cluster.shards
        self._settle_ms = settle_ms
        self._saved = replace(saved, sketches={})
        self._origins: dict[str, _Origin] = {}  # with the names of `sketches`
        self._known: set[str] = set()  # the ids of the specs that are kept, or that belong to another shard
        self._unsettled_until_ms: dict[str, int] = {}  # by spec id
        specs = {name: _stored_plan(sketch) for name, sketch in saved.sketches.items()}
        streams = [*config.settings.streams, *(plan.stream for plan in specs.values())]
        every_topic = [topic for stream in streams for topic in stream.topics]  # patterns included
        self.read_topics = set(every_topic if saved.read_topics is None else saved.read_topics)
        for plan in config.plans:
            self._admit(plan, wall_ms, wall_ms, is_unconfigured=False)
        configured = set(self._known)
        for plan in specs.values():
            if spec_id_of(plan) not in configured:
                self._admit(plan, wall_ms, wall_ms, is_unconfigured=True)
        wanted = {name: origin.spec_id for name, origin in self._origins.items()}
        sources = find_sources(wanted, {name: spec_id_of(plan) for name, plan in specs.items()})
        self.restore(saved, sources, lambda stream: [late_start("", None, wall_ms)] * self._has_begun(stream))
        for name, source in sources.items():
            if _reads_more(self.sketches[name], specs[source], self.read_topics):
                self.join_late(self.sketches[name], [late_start("", None, wall_ms, is_foreign=True)])

    def find(self, name: str) -> KeyedSketch | None:
        """Return one of the config's sketches, unless it is withheld or belongs to another shard."""
        origin = self._origins.get(name)
        return self.sketches[name] if origin and origin.spec_id not in self._unsettled_until_ms else None

    def apply_message(self, message: ShuffleMessage, wall_ms: int) -> None:
        """Follow the router's config and clocks, and apply its updates. Raises StateError."""
        new = self._follow_config(message, wall_ms)
        before_ms = {name: clock.settled_ms for name, clock in self.clocks.items()}
        for name, clock in self.clocks.items():
            clock.tick(wall_ms)
            if clock.follows_events and (progress := message.streams.get(name)):
                clock.follow_other(NO_TIME if progress.newest_ms is None else progress.newest_ms, progress.unsettled_ms)
        for sketch in new:  # by now the clock is past all that they have missed
            self.join_late(sketch, [late_start("", None, message.sent_ms)])
        self.apply(self._changes(message, before_ms))
        for name, origin in self._origins.items():
            if origin.spec_id in message.specs:
                sketch = self.sketches[name]
                sketch.completeness.learn(message.streams[sketch.plan.stream.name].gaps)

    def note_lost(self, topic: str, wall_ms: int) -> None:
        """Note that shuffle messages are missing, which may have had events for any sketch."""
        for sketch in self.sketches.values():
            sketch.completeness.add(unknown_gap(Cause.LOST, topic, wall_ms))

    def refresh(self, wall_ms: int, *, caught_up: bool) -> dict[str, SketchView]:
        """Move the windows to now, and estimate the config's sketches. Ask `find` which of them may be shown."""
        self._unsettled_until_ms = {spec_id: ms for spec_id, ms in self._unsettled_until_ms.items() if ms > wall_ms}
        self.move_to_now(wall_ms, caught_up=caught_up)
        for name, origin in list(self._origins.items()):
            if caught_up and origin.is_unconfigured and origin.named_ms < wall_ms - UNCONFIGURED_STAY_MS:
                self._put_aside(name, "no instance has fed it for an hour")
                self._dismiss(name)
        return {name: self.sketches[name].view() for name, o in self._origins.items() if not o.is_unconfigured}

    @staticmethod
    def save_sketch(sketch: KeyedSketch) -> SavedSketch:
        """Copy a sketch together with its spec, so that an instance with any config can go on from it."""
        saved, spec = Shard.save_sketch(sketch), np.frombuffer(write_spec(sketch.plan), np.uint8)
        return replace(saved, arrays=saved.arrays | {SPEC_ARRAY: spec})

    def _changes(self, message: ShuffleMessage, before_ms: dict[str, int]) -> Iterator[SketchChange]:
        for name, origin in self._origins.items():
            if origin.spec_id not in message.specs:
                continue
            plan = self.sketches[name].plan
            stream, follows_events = plan.stream.name, self.clocks[plan.stream.name].follows_events
            progress = message.streams[stream]
            batches = [UpdateBatch.unpack(packed, plan) for to, packed in message.batches if to == origin.spec_id]
            # A sketch that compares with the window before must learn of the stream's earliest event, even alone.
            updates = [
                (batch.keyed(plan), _timing(batch, progress, follows_events, before_ms[stream], message.sent_ms))
                for batch in batches or [UpdateBatch.none()] * bool(plan.sketch.panes_before)
            ]
            yield SketchChange(self.sketches[name], progress.truncates, updates)

    def _follow_config(self, message: ShuffleMessage, wall_ms: int) -> list[KeyedSketch]:
        """Take in the sketches that the router has and we lack, and restart those that it lacks.

        Returns the sketches that start now, and so have missed events.
        """
        late = []
        for spec_id in sorted(message.specs.keys() - self._known):
            plan = read_spec(message.specs[spec_id])
            require(spec_id_of(plan) == spec_id, f"this release identifies sketch {plan.name} otherwise")
            admitted = self._admit(plan, message.sent_ms, wall_ms, is_unconfigured=True)
            if admitted and self._has_begun(plan.stream):
                late.append(admitted)
        self.read_topics.update(message.topics)
        missed = set()
        for name, origin in list(self._origins.items()):
            if origin.spec_id in message.specs:
                origin.named_ms, sketch = wall_ms, self.sketches[name]
                if _reads_more(sketch, read_spec(message.specs[origin.spec_id]), message.topics):
                    self.join_late(sketch, [late_start("", None, message.sent_ms, is_foreign=True)])
            elif any(map(self.sketches[name].plan.stream.reads, message.topics)):
                missed.add(origin.spec_id)
                late += self._restart(name, message.sent_ms)
        self._unsettled_until_ms |= dict.fromkeys(missed, wall_ms + self._settle_ms)
        return late

    def _restart(self, name: str, since_ms: int) -> list[KeyedSketch]:
        """Replace a sketch that has missed events, or drop it if it is unconfigured. Returns what replaces it."""
        origin, old = self._origins[name], self.sketches[name]
        if origin.spec_id not in self._unsettled_until_ms:
            self._put_aside(name, "an instance whose config lacks it has read its topics")
        if origin.is_unconfigured:
            self._dismiss(name)
            return []
        new = self.sketches[name] = self._new_sketch(old.plan, since_ms)
        new.keep_counters(old)
        return [new]

    def _has_begun(self, stream: Stream) -> bool:
        """Return whether a stream's topics have been read before, even if no key of theirs came to this shard."""
        return any(_may_read(stream, topic) for topic in self.read_topics)

    def _admit(self, plan: Plan, since_ms: int, wall_ms: int, *, is_unconfigured: bool) -> KeyedSketch | None:
        """Add an empty sketch, unless all of its keys belong to another shard."""
        spec_id = spec_id_of(plan)
        self._known.add(spec_id)
        if not Partitioner(plan, self._shards).uses(self.number):
            return None
        name = f"{plan.name}.{spec_id}" if is_unconfigured else plan.name
        self._origins[name] = _Origin(spec_id, is_unconfigured, wall_ms)
        self.sketches[name] = self._new_sketch(plan, since_ms)
        return self.sketches[name]

    def _dismiss(self, name: str) -> None:
        del self.sketches[name]
        self._known.discard(self._origins.pop(name).spec_id)

    def _put_aside(self, name: str, why: str) -> None:
        sketch = self.sketches[name]
        if len(sketch.cells.ids()):
            log.warning("shard %d: the state of sketch %s is set aside: %s", self.number, sketch.plan.name, why)
            saved = self.save([name])
            self.set_aside.append(replace(saved, sketches={sketch.plan.name: saved.sketches[name]}))

    def _new_sketch(self, plan: Plan, since_ms: int) -> KeyedSketch:
        sketch = keyed_sketch(plan, self._clock_of(plan.stream), since_ms)
        sketch.keys.name_overflow(overflow_label(self.number))
        return sketch

    def _clock_of(self, stream: Stream) -> StreamClock:
        if stream.name not in self.clocks:
            own = next((own for own in self.settings.streams if own.name == stream.name), stream)
            clock = StreamClock(own)
            clock.is_behind = True
            if clock.follows_events:
                settled_ms = self._saved.event_clocks_ms.get(own.name, NO_TIME)
                clock.resume(settled_ms, self._saved.unsettled_ms.get(own.name, []))
            self.clocks[own.name] = clock
        return self.clocks[stream.name]


def _stored_plan(sketch: SavedSketch) -> Plan:
    spec = stored(sketch.arrays, SPEC_ARRAY, np.uint8, None).tobytes()
    try:
        return read_spec(spec)
    except StateError as error:  # its checksum has matched, so this is no damage
        raise NewerFormatError(str(error)) from None


def _reads_more(sketch: KeyedSketch, other: Plan, topics: Iterable[str]) -> bool:
    """Return whether a sketch reads one of these topics that its stream lacks in another config."""
    return any(_may_read(sketch.plan.stream, topic) and not _may_read(other.stream, topic) for topic in topics)


def _may_read(stream: Stream, topic: str) -> bool:
    """Return whether a stream reads a topic, or one that a pattern stands for."""
    if not is_pattern(topic):
        return stream.reads(topic)
    return topic in stream.topics or any(map(stream.model_copy(update={"topics": (topic,)}).reads, stream.topics))


def _timing(batch: UpdateBatch, progress: StreamProgress, follows_events: bool, before_ms: int, sent_ms: int) -> Timing:
    """Return the times of each group, and then those of the stream's earliest event, which may be on another shard.

    The message does not say when that event arrived. That was no later than its sending, or than the newest event.
    """
    earliest_ms = NO_TIME if progress.earliest_ms is None else progress.earliest_ms
    arrival_ms = min(sent_ms, progress.newest_ms or sent_ms) if follows_events else sent_ms
    times_ms, arrivals_ms = np.append(batch.times_ms, earliest_ms), np.append(batch.arrivals_ms, arrival_ms)
    return Timing(
        times_ms, np.maximum(arrivals_ms, before_ms if follows_events else NO_TIME), np.zeros(len(times_ms), np.bool_)
    )

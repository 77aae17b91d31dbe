"""Holds one shard of a cluster, which takes its updates from shuffle messages. It does no I/O.

During a rolling restart, routers and owners have different configs. Two rules keep every number true:

- A shard keeps each sketch that it is sent or has stored, also one that its owner's config lacks. Such an unconfigured
  sketch is updated and stored, but not exported.
- A sketch that a router's config lacks has missed events. Its state is set aside, and it counts anew from there.
"""

import logging
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from sketchd.cluster.partitioner import Partitioner, overflow_label
from sketchd.cluster.shuffle.message import ShuffleMessage, StreamProgress
from sketchd.cluster.shuffle.packed_charges import unpack
from sketchd.cluster.shuffle.spec_format import read_spec, spec_id_of, write_spec
from sketchd.cluster.shuffle.update_batch import UpdateBatch
from sketchd.columnar.archive import NewerFormatError
from sketchd.columnar.arrays import StateError, require, stored
from sketchd.config.compile.plan import Config
from sketchd.config.compile.sketch_spec import SketchSpec, StreamSpec
from sketchd.config.model.stream import is_pattern, reads_topic
from sketchd.engine.earlier_state import FromSnapshot
from sketchd.engine.gaps.charges import Charges
from sketchd.engine.gaps.entries import SketchScope
from sketchd.engine.gaps.gaps import Cause, Gap, gap_until, late_start
from sketchd.engine.keyed.sketch import KeyedSketch, SketchChange
from sketchd.engine.reconcile import Inventory, reconcile
from sketchd.engine.saved_state import SavedSketch, SavedState
from sketchd.engine.shard import Each, Shard
from sketchd.engine.stream_state import RunMode, StreamState
from sketchd.engine.time.arrivals import latecomers_among, note_disorder
from sketchd.engine.time.read_progress import ReadProgress
from sketchd.engine.time.stream_clock import StreamClock
from sketchd.engine.time.timing import Timing
from sketchd.engine.time.window import Window
from sketchd.engine.updates.extract import KeyedUpdates
from sketchd.engine.updates.latecomers import late_charges
from sketchd.engine.view import SketchView
from sketchd.events.records import NO_TIME

SPEC_ARRAY = "recipe"
"""A stored sketch has its spec in the array of this name."""
UNCONFIGURED_STAY_MS = 3_600_000
"""An unconfigured sketch that no router has named for so long is set aside."""

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Origin:
    spec: SketchSpec
    spec_id: str
    is_unconfigured: bool
    named_ms: int
    """A router last had the sketch in its config at this time."""


class ClusterShard(Shard):
    def __init__(self, config: Config, number: int, saved: SavedState, wall_ms: int, withhold_ms: int) -> None:
        """Go on from saved state. Raises StateError.

        A sketch that has missed events is withheld until it has missed none for `withhold_ms`.
        """
        assert config.settings.cluster is not None
        super().__init__(config.settings)
        self.number = number
        self.set_aside: list[SavedState] = []
        """No sketch goes on from this state. It is removed from here once it is stored."""
        self._shards = config.settings.cluster.shards
        self._withhold_ms = withhold_ms
        self._restored_ms = wall_ms
        self._saved_clocks = FromSnapshot(replace(saved, sketches={}))  # a stream may join later
        self._origins: dict[str, _Origin] = {}  # with the names of `sketches`
        self._known: set[str] = set()  # the ids of the specs that are kept, or that belong to another shard
        self._withheld_until_ms: dict[str, int] = {}  # by spec id
        specs = {name: stored_spec(sketch) for name, sketch in saved.sketches.items()}
        streams = [*config.settings.streams, *(spec.stream for spec in specs.values())]
        every_topic = [topic for stream in streams for topic in stream.topics]  # patterns included
        self.read_topics = set(every_topic if saved.read_topics is None else saved.read_topics)
        """The shard has had events from these topics."""
        for stream in config.settings.streams:  # the shard keeps the clock even of a stream of which it has no key
            self._state_of(stream)
        for plan in config.plans:
            self._admit(plan, wall_ms, wall_ms, is_unconfigured=False)
        configured = set(self._known)
        for spec in specs.values():
            if spec_id_of(spec) not in configured:
                self._admit(spec, wall_ms, wall_ms, is_unconfigured=True)
        self._resume(FromSnapshot(saved), specs, wall_ms)

    def find(self, name: str) -> KeyedSketch | None:
        """Return one of the config's sketches, unless it is withheld or belongs to another shard."""
        origin = self._origins.get(name)
        return self._sketch(name) if origin and origin.spec_id not in self._withheld_until_ms else None

    def apply_message(self, message: ShuffleMessage, wall_ms: int) -> None:
        """Follow the router's config and clocks, and apply its updates. Raises StateError."""
        new = self._follow_config(message, wall_ms)
        for stream, state in self.streams.items():
            progress = message.streams.get(stream)
            names = [name for name in state.sketches if self._origins[name].spec_id in message.specs]
            changes = []
            if progress:
                _measure(state.clock, progress, wall_ms)
                changes = [self._change_of(name, message, wall_ms) for name in names]
                _follow(state.clock, progress, wall_ms)
            state.clock.tick(wall_ms)
            for name in new.intersection(state.sketches):  # by now the clock is past all that they have missed
                self._add_gap(name, late_start("", message.sent_ms))
            if not names:
                continue
            if progress is None:
                raise StateError(f"it says nothing of stream {stream}")
            if progress.truncates:
                state.truncate(names)
            state.learn(progress.gaps, scope=SketchScope.named(*names))
            self.apply(state, changes)

    def note_lost(self, topic: str, wall_ms: int) -> None:
        """Note that shuffle messages are missing, which may have had events for any sketch."""
        for name in self._origins:
            self._add_gap(name, gap_until(Cause.LOST, topic, wall_ms))

    def refresh(self, wall_ms: int, *, caught_up: bool) -> dict[str, SketchView]:
        """Move the windows to now, and estimate the config's sketches. Ask `find` which of them may be shown."""
        self._withheld_until_ms = {spec_id: ms for spec_id, ms in self._withheld_until_ms.items() if ms > wall_ms}
        self.move_to_now(wall_ms, caught_up=caught_up)
        for name, origin in list(self._origins.items()):
            if caught_up and origin.is_unconfigured and origin.named_ms < wall_ms - UNCONFIGURED_STAY_MS:
                self._put_aside(name, "no instance has fed it for an hour")
                self._dismiss(name)
        return {name: self._sketch(name).view() for name, origin in self._origins.items() if not origin.is_unconfigured}

    def save(
        self,
        names: Collection[str] | None = None,
        streams: Collection[str] = (),
        *,
        each: Each = map,
        copies_rows: bool = True,
    ) -> SavedState:
        saved = super().save(names, streams, each=each, copies_rows=copies_rows)
        sketches = {name: with_spec(sketch, self._origins[name].spec) for name, sketch in saved.sketches.items()}
        return replace(saved, sketches=sketches, read_topics=sorted(self.read_topics))

    def _resume(self, earlier: FromSnapshot, specs: dict[str, SketchSpec], wall_ms: int) -> None:
        """Fill the sketches from the stored ones, which have these specs."""
        stored_ids = Inventory({name: spec_id_of(spec) for name, spec in specs.items()})
        wanted_ids = Inventory({name: origin.spec_id for name, origin in self._origins.items()})
        sources = reconcile(stored_ids, wanted_ids).sources
        for state in self.streams.values():
            earlier.fill(state, sources, wall_ms)
        for name, origin in self._origins.items():
            if name not in sources:
                if self._has_begun(origin.spec.stream):
                    self._add_gap(name, late_start("", wall_ms))
            elif _reads_more(origin.spec, specs[sources[name]], self.read_topics):
                self._add_gap(name, late_start("", wall_ms, was_read_elsewhere=True))

    def _batches_of(self, name: str, message: ShuffleMessage) -> list[UpdateBatch]:
        origin = self._origins[name]
        own = [packed for to, packed in message.batches if to == origin.spec_id]
        batches = [UpdateBatch.unpack(packed, origin.spec) for packed in own]
        window, progress = self._sketch(name).window.shape, message.streams.get(origin.spec.stream.name)
        if window and window.slides and progress and any(packed.spreads_ms is None for packed in own):
            return [_dated_by_panes(batch, window, progress) for batch in batches]
        return batches

    def _change_of(self, name: str, message: ShuffleMessage, wall_ms: int) -> SketchChange:
        """Key a sketch's updates. Its stream's present has yet to move past the message."""
        origin, sketch, batches = self._origins[name], self._sketch(name), self._batches_of(name, message)
        spec, progress = origin.spec, message.streams[origin.spec.stream.name]
        if not batches and spec.sketch.panes_before:  # it must learn of the stream's earliest event even so
            batches = [UpdateBatch.none()]
        present, charges = sketch.window.clock.present, list(unpack(spec, message.charges.get(origin.spec_id, ())))
        updates = []
        for batch in batches:
            keyed = replace(batch.keyed(spec), weight_range=message.weight_ranges.get(origin.spec_id))
            timing = _timing(batch, progress, present.follows_events, present.confirmed_ms, message.sent_ms)
            updates.append((keyed, timing))
            if present.follows_events:
                charges += _late_charges(sketch, keyed, timing, wall_ms)
        return SketchChange(sketch, updates, charges)

    def _follow_config(self, message: ShuffleMessage, wall_ms: int) -> set[str]:
        """Take in the sketches that the router has and we lack, and restart those that it lacks.

        Returns the names of the sketches that start now, and so have missed events.
        """
        late = set()
        for spec_id in sorted(message.specs.keys() - self._known):
            spec = read_spec(message.specs[spec_id])
            require(spec_id_of(spec) == spec_id, f"this release identifies sketch {spec.name} otherwise")
            admitted = self._admit(spec, message.sent_ms, wall_ms, is_unconfigured=True)
            if admitted and self._has_begun(spec.stream):
                late.add(admitted)
        self.read_topics.update(message.topics)
        missed = set()
        for name, origin in list(self._origins.items()):
            if origin.spec_id in message.specs:
                origin.named_ms = wall_ms
                if _reads_more(origin.spec, read_spec(message.specs[origin.spec_id]), message.topics):
                    self._add_gap(name, late_start("", message.sent_ms, was_read_elsewhere=True))
            elif any(map(origin.spec.stream.reads, message.topics)):
                missed.add(origin.spec_id)
                self._restart(name, message.sent_ms)
                late.add(name)
        self._withheld_until_ms |= dict.fromkeys(missed, wall_ms + self._withhold_ms)
        return late

    def _restart(self, name: str, since_ms: int) -> None:
        """Replace a sketch that has missed events, or drop it if it is unconfigured."""
        origin, old = self._origins[name], self._sketch(name)
        if origin.spec_id not in self._withheld_until_ms:
            self._put_aside(name, "an instance whose config lacks it has read its topics")
        if origin.is_unconfigured:
            self._dismiss(name)
        else:
            self._state_of(origin.spec.stream).remove_sketch(name)
            self._new_sketch(name, origin.spec, since_ms).counters = old.counters

    def _has_begun(self, stream: StreamSpec) -> bool:
        """Return whether a stream's topics have been read before, even if no key of theirs came to this shard."""
        return any(_may_read(stream, topic) for topic in self.read_topics)

    def _admit(self, spec: SketchSpec, since_ms: int, wall_ms: int, *, is_unconfigured: bool) -> str | None:
        """Add an empty sketch and return its name here, unless all of its keys belong to another shard."""
        spec_id = spec_id_of(spec)
        self._known.add(spec_id)
        if not Partitioner(spec, self._shards).uses(self.number):
            return None
        name = f"{spec.name}.{spec_id}" if is_unconfigured else spec.name
        self._origins[name] = _Origin(spec, spec_id, is_unconfigured, wall_ms)
        self._new_sketch(name, spec, since_ms)
        return name

    def _dismiss(self, name: str) -> None:
        origin = self._origins.pop(name)
        self._state_of(origin.spec.stream).remove_sketch(name)
        self._known.discard(origin.spec_id)

    def _put_aside(self, name: str, why: str) -> None:
        sketch = self._sketch(name)
        if len(sketch.cells.ids()):
            log.warning("shard %d: the state of sketch %s is set aside: %s", self.number, sketch.spec.name, why)
            saved = self.save([name])
            self.set_aside.append(replace(saved, sketches={sketch.spec.name: saved.sketches[name]}))

    def _new_sketch(self, name: str, spec: SketchSpec, since_ms: int) -> KeyedSketch:
        sketch = self._state_of(spec.stream).add_sketch(name, spec, since_ms)
        sketch.keys.name_overflow(overflow_label(self.number))
        return sketch

    def _sketch(self, name: str) -> KeyedSketch:
        return self._state_of(self._origins[name].spec.stream).sketches[name]

    def _add_gap(self, name: str, gap: Gap) -> None:
        self._state_of(self._origins[name].spec.stream).gaps.add(gap, SketchScope.named(name))

    def _state_of(self, stream: StreamSpec) -> StreamState:
        """Return the state of the stream of this name. Where our own config has that stream, its options hold."""
        if stream.name not in self.streams:
            own = next((own for own in self.settings.streams if own.name == stream.name), stream)
            clock = StreamClock(own)
            clock.present.has_backlog = True
            clock.read = ReadProgress()
            self._saved_clocks.set_clock(own.name, clock, self._restored_ms)
            self.streams[own.name] = StreamState(own, clock, RunMode.CLUSTER)
        return self.streams[stream.name]


def with_spec(saved: SavedSketch, spec: SketchSpec) -> SavedSketch:
    """Add its spec to a saved sketch, so that an instance with any config can go on from it."""
    return replace(saved, arrays=saved.arrays | {SPEC_ARRAY: np.frombuffer(write_spec(spec), np.uint8)})


def stored_spec(sketch: SavedSketch) -> SketchSpec:
    text = stored(sketch.arrays, SPEC_ARRAY, np.uint8, None).tobytes()
    try:
        return read_spec(text)
    except StateError as error:  # its checksum has matched, so this is no damage
        raise NewerFormatError(str(error)) from None


def _reads_more(spec: SketchSpec, other: SketchSpec, topics: Iterable[str]) -> bool:
    """Return whether a sketch reads one of these topics that its stream lacks in another config."""
    return any(_may_read(spec.stream, topic) and not _may_read(other.stream, topic) for topic in topics)


def _may_read(stream: StreamSpec, topic: str) -> bool:
    """Return whether a stream reads a topic, or one that a pattern stands for."""
    if not is_pattern(topic):
        return stream.reads(topic)
    return topic in stream.topics or any(reads_topic((topic,), own) for own in stream.topics)


def _timing(batch: UpdateBatch, progress: StreamProgress, follows_events: bool, before_ms: int, sent_ms: int) -> Timing:
    """Return the times of each group, and then those of the stream's earliest event, which may be on another shard.

    The message does not say when that event arrived. That was no later than its sending, or than the newest event.
    """
    earliest_ms = NO_TIME if progress.earliest_ms is None else progress.earliest_ms
    newest_ms = max([progress.newest_ms or sent_ms, *progress.provisional_ms])
    arrival_ms = min(sent_ms, newest_ms) if follows_events else sent_ms
    times_ms, arrivals_ms = np.append(batch.times_ms, earliest_ms), np.append(batch.arrivals_ms, arrival_ms)
    return Timing(
        times_ms=times_ms,
        arrivals_ms=np.maximum(arrivals_ms, before_ms if follows_events else NO_TIME),
        ahead=np.zeros(len(times_ms), np.bool_),
        latest_ms=np.append(batch.newest_ms, earliest_ms),
    )


def _measure(clock: StreamClock, progress: StreamProgress, wall_ms: int) -> None:
    """Measure the delay of what a router has seen. Only here can the events of one be compared with another's."""
    if clock.present.follows_events:
        times_ms, events = np.array(progress.times, np.int64).reshape(-1, 2).T
        note_disorder(clock, times_ms, events, wall_ms)
    elif clock.is_behind and progress.earliest_ms is not None and not progress.delays:
        clock.note_unmeasured(wall_ms)
    else:
        clock.note_delays(np.array(progress.delays, np.int64).reshape(-1, 3))


def _follow(clock: StreamClock, progress: StreamProgress, wall_ms: int) -> None:
    """Move the present of an event clock with that of a router."""
    if clock.present.follows_events:
        newest_ms = NO_TIME if progress.newest_ms is None else progress.newest_ms
        clock.present.tick(wall_ms)
        clock.present.follow_other(newest_ms, progress.provisional_ms)


def _late_charges(sketch: KeyedSketch, keyed: KeyedUpdates, timing: Timing, wall_ms: int) -> list[Charges]:
    """Charge the groups that an event clock has passed. On the wall clock, the routers do that."""
    window, stream = sketch.window, sketch.spec.stream
    if window.shape is None or stream.follows_table:
        return []
    late = latecomers_among(window.clock, timing.times_ms, wall_ms)
    if late and stream.retracts:  # a retraction may bear any date
        additions = np.bincount(keyed.rows[keyed.updates.weights > 0], minlength=len(late.marked))
        late = late._replace(marked=late.marked & (additions > 0))
    return late_charges(keyed, replace(timing, latecomers=late), window.shape)


def _dated_by_panes(batch: UpdateBatch, window: Window, progress: StreamProgress) -> UpdateBatch:
    """Date the groups of a release up to 0.2.0, which may be anywhere in their panes and in the message's range."""
    starts_ms = window.pane(batch.times_ms) * window.step_ms
    oldest_ms = np.clip(progress.earliest_ms or NO_TIME, starts_ms, batch.times_ms)
    newest_ms = max([progress.newest_ms or -NO_TIME, *progress.provisional_ms])
    return replace(
        batch, times_ms=oldest_ms, newest_ms=np.clip(newest_ms, batch.times_ms, starts_ms + window.step_ms - 1)
    )

"""Reads the history that new sketches lack, beside the live stream.

A sketch counts the live stream from its first moment, and notes at which offsets that began. The backfill adds the
records before those offsets, in any order with the live ones. How far it has come is part of the sketch's state, so a
snapshot may fall anywhere, and no record is missed or counted twice.
"""

import logging
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from sketchd.clock import Clock
from sketchd.config.model import Settings
from sketchd.engine.completeness.gap_dating import GapDating
from sketchd.engine.completeness.gaps import Gap, GapNews, Unread
from sketchd.engine.ingest import Ingest, StreamBatch
from sketchd.engine.keyed import KeyedSketch
from sketchd.engine.shard import Shard, SketchChange
from sketchd.engine.stream_clock import Timing
from sketchd.engine.stream_reader import StreamReader
from sketchd.engine.window import Window
from sketchd.events.records import NO_TIME
from sketchd.kafka.errors import SourceError, fault_log
from sketchd.kafka.offsets import OffsetTracker
from sketchd.kafka.timeouts import StallWatch
from sketchd.kafka.watermarks import Partition
from sketchd.pipeline.intake import Intake, Source
from sketchd.snapshots.snapshot import Positions, TopicPosition

OpenHistory = Callable[[Settings, OffsetTracker, Mapping[Partition, int], int | None], Source]
"""This opens a source that stops at the given offsets, and need not go further back than the given time."""

_RETRY_S = 10.0
_STALLED_AFTER_S = 15.0

log = logging.getLogger(__name__)


@dataclass
class _Job:
    """Fills the sketches of one stream that lack the same records. It is the transport of its own ingest."""

    shard: Shard
    gaps: dict[KeyedSketch, Gap]
    moves_clock: bool = False
    """This is true if the stream's event clock has not seen the history, and so must follow it."""
    was_truncated: bool = False

    @property
    def gap(self) -> Gap:
        return next(iter(self.gaps.values()))

    @property
    def history(self) -> Unread:
        assert self.gap.history is not None
        return self.gap.history

    @property
    def names(self) -> str:
        return ", ".join(sketch.plan.name for sketch in self.gaps)

    @property
    def is_wanted(self) -> bool:
        """This is false once a sketch has been replaced, or a truncate has made its history void."""
        held = self.shard.sketches
        return all(held.get(s.plan.name) is s and gap in s.completeness.gaps for s, gap in self.gaps.items())

    def send(self, batch: StreamBatch, timing: Timing) -> None:
        clock, own_clock = self.shard.clocks[batch.reader.stream.name], batch.reader.clock
        if self.moves_clock and own_clock.now_ms > clock.now_ms:
            clock.follow_other(own_clock.settled_ms, own_clock.unsettled_ms)
        # No event of the history was late when it was written.
        timing = Timing(timing.times_ms, np.minimum(timing.times_ms, clock.now_ms), timing.ahead)
        changes = []
        for plan, keyed, skipped in batch.updates:
            sketch = self.shard.sketches[plan.name]
            sketch.skipped.update(skipped)
            if batch.truncates:
                sketch.empty()
                sketch.completeness.gaps.append(self.gaps[sketch])
            changes.append(SketchChange(sketch, False, [(keyed, timing)]))
        self.was_truncated |= batch.truncates
        self.shard.apply(changes)

    def send_gaps(self, reader: StreamReader, news: GapNews) -> None:
        until_ms = max(gap.until_ms for gap in self.gaps.values())  # what the history lacks is a part of it
        for gap in news.opened:
            gap.until_ms = min(gap.until_ms, until_ms)
        for sketch in self.gaps:
            sketch.completeness.learn(news)

    def oldest_needed_ms(self) -> int | None:
        """Return the timestamp before which no record matters, if there is one."""
        stream = next(iter(self.gaps)).plan.stream
        now_ms, windows = self.shard.clocks[stream.name].settled_ms, [Window.of(sketch.plan) for sketch in self.gaps]
        # The first records after a seek could not show that it went back far enough, if they bear their rows' dates.
        if now_ms == NO_TIME or None in windows or (stream.retracts and stream.time):
            return None
        oldest_ms = min(window.start_ms(window.oldest_remembered(now_ms)) for window in windows if window)
        return oldest_ms - stream.max_ahead_ms if stream.dates_events else oldest_ms


class Backfill:
    """Does one job at a time, on the thread that owns the shard."""

    def __init__(self, open_history: OpenHistory, helpers: Executor, clock: Clock) -> None:
        self._open_history = open_history
        self._clock = clock
        self._intake = Intake(helpers, clock)
        self._running: tuple[_Job, Ingest, Source] | None = None
        self._retry_due_s = 0.0
        self._stalls = StallWatch(clock, _STALLED_AFTER_S)
        self._turn = 0

    @property
    def is_running(self) -> bool:
        return self._running is not None

    def step(self, shard: Shard, live: Callable[[], Positions], timeout_s: float) -> bool:
        """Read a batch of history, if any is lacking, and return whether that has ended a job.

        `live` gives the offsets up to which the live stream has been applied.
        """
        if self._running and not (self._running[0].shard is shard and self._running[0].is_wanted):
            self.close()
        try:
            if self._running is None and self._clock.monotonic_s() >= self._retry_due_s and (jobs := _jobs(shard)):
                self._open(jobs[self._turn % len(jobs)], live())
            return self._running is not None and self._advance(*self._running, live, timeout_s)
        except SourceError as error:
            fault_log.warning("cannot read the history that a sketch lacks: %s", error)
            self.close()
            self._retry_due_s, self._turn = self._clock.monotonic_s() + _RETRY_S, self._turn + 1
            return False

    def close(self) -> None:
        if self._running is not None:
            self._running[2].close()
        self._intake.discard()
        self._running = None

    def _open(self, job: _Job, live: Positions) -> None:
        plans, topic, history = [sketch.plan for sketch in job.gaps], job.gap.topic, job.history
        stream, clock = plans[0].stream, job.shard.clocks[plans[0].stream.name]
        job.moves_clock = clock.follows_events and (job.gap.is_foreign or job.gap.awaits_clock)
        settings = job.shard.settings.model_copy(update={"streams": (stream,)})
        topic_id = live[topic].id if topic in live else None
        tracker = OffsetTracker({topic: TopicPosition(dict(history.reached), topic_id, history.epoch)})
        ends = {Partition(topic, number): end for number, end in history.ends.items()}
        source = self._open_history(settings, tracker, ends, job.oldest_needed_ms())
        log.info("reading the history of topic %s for %s", topic, job.names)
        ingest = Ingest(settings, plans, job, lambda *rejects: None)
        dating = ingest.streams[stream.name].gaps = GapDating(stream, in_history=True)
        dating.resume(gap for sketch in job.gaps for gap in sketch.completeness.gaps)
        self._running = job, ingest, source

    def _advance(
        self, job: _Job, ingest: Ingest, source: Source, live: Callable[[], Positions], timeout_s: float
    ) -> bool:
        topic, history = job.gap.topic, job.history
        if live().get(topic, TopicPosition({})).epoch != history.epoch or source.tracker.epoch(topic) != history.epoch:
            log.warning("%s cannot be filled, because topic %s was cut back or made again", job.names, topic)
            return self._end(job, is_filled=False)
        self._intake.advance(ingest, source, timeout_s)
        applied = self._intake.applied(source)[topic]
        if applied.epoch != history.epoch:
            return False
        reached = {number: min(offset, history.ends[number]) for number, offset in applied.offsets.items()}
        ends = history.ends
        if job.was_truncated:  # that also emptied the sketches of their live events, which are now read again
            ends = {number: end for number, end in live()[topic].offsets.items() if end}
            reached = dict.fromkeys(ends.keys() - history.ends.keys(), 0) | reached
            self.close()
        for gap in job.gaps.values():
            gap.history = Unread(history.epoch, ends, reached)
        if reached != ends:
            if self._stalls.is_stalled({topic: sum(reached.values())}) and len(_jobs(job.shard)) > 1:
                self.close()  # a topic that cannot be read must not hold up the others
                self._turn += 1
            return False
        log.info("%s: the history of topic %s has been read", job.names, topic)
        return self._end(job, is_filled=True)

    def _end(self, job: _Job, *, is_filled: bool) -> bool:
        self.close()
        for sketch, gap in job.gaps.items():
            sketch.end_backfill(gap.id, is_filled=is_filled)
        return True


def _jobs(shard: Shard) -> list[_Job]:
    """Group the sketches by the records that they lack."""
    jobs: dict[Hashable, _Job] = {}
    for sketch in shard.sketches.values():
        for gap in sketch.completeness.gaps:
            if unread := gap.history:
                offsets = unread.epoch, frozenset(unread.ends.items()), frozenset(unread.reached.items())
                jobs.setdefault((sketch.plan.stream.name, gap.topic, offsets), _Job(shard, {})).gaps[sketch] = gap
    return list(jobs.values())

"""Reads the history that new sketches lack, beside the live stream.

A sketch counts the live stream from its first moment, and notes at which offsets that began. The backfill adds the
records before those offsets, in any order with the live ones. How far it has come is part of the sketch's state, so a
snapshot may fall anywhere, and no record is missed or counted twice. A table's history goes into its rows instead.
"""

import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Executor

from sketchd.clock import Clock
from sketchd.config.model.settings import Settings
from sketchd.engine.gaps.dating import GapDating
from sketchd.engine.gaps.gaps import Unread
from sketchd.engine.ingest import Ingest
from sketchd.engine.shard import Shard
from sketchd.engine.updates.skip_hints import SkipCause, SkipLog
from sketchd.kafka.client.errors import FaultLog, SourceError
from sketchd.kafka.client.timeouts import StallWatch
from sketchd.kafka.client.watermarks import Partition
from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.pipeline.backfill_jobs import Job, jobs_of
from sketchd.pipeline.intake import Intake, Source, Stages
from sketchd.snapshots.snapshot import Positions, TopicPosition

OpenHistory = Callable[[Settings, OffsetTracker, Mapping[Partition, int], int | None], Source]
"""This opens a source that stops at the given offsets, and need not go further back than the given time."""

_RETRY_S = 10.0
_STALLED_AFTER_S = 15.0

log = logging.getLogger(__name__)


class Backfill:
    """Runs one backfill job at a time, on the thread that owns the shard."""

    def __init__(self, open_history: OpenHistory, helpers: Executor, clock: Clock) -> None:
        self._open_history = open_history
        self._clock = clock
        self._intake = Intake(Stages(helpers, helpers), clock)
        self._running: tuple[Job, Ingest, Source] | None = None
        self._retry_due_s = 0.0
        self._stalls = StallWatch(clock, _STALLED_AFTER_S)
        self._turn = 0
        self._is_filling = False
        self._log_skips = SkipLog()
        self._faults = FaultLog(clock)

    @property
    def is_running(self) -> bool:
        return self._running is not None or self._is_filling

    def step(self, shard: Shard, live: Callable[[], Positions], timeout_s: float) -> bool:
        """Read a batch of history or of a table's rows, if any is lacking, and return whether that has ended a job.

        `live` gives the offsets up to which the live stream has been applied.
        """
        causes: list[SkipCause] = []
        is_filled = shard.fill_from_rows(self._clock.wall_ms(), causes)
        self._log_skips(causes)
        self._is_filling = any(table.state.filled for table in shard.tables.values())
        return self._read(shard, live, 0 if self._is_filling else timeout_s) or is_filled

    def close(self) -> None:
        if self._running is not None:
            self._running[2].close()
        self._intake.discard()
        self._running = None

    def _read(self, shard: Shard, live: Callable[[], Positions], timeout_s: float) -> bool:
        if self._running and not (self._running[0].shard is shard and self._running[0].is_wanted):
            self.close()
        try:
            if self._running is None and self._clock.monotonic_s() >= self._retry_due_s and (jobs := jobs_of(shard)):
                self._open(jobs[self._turn % len(jobs)], live())
            return self._running is not None and self._advance(*self._running, live, timeout_s)
        except SourceError as error:
            self._faults.warning("cannot read the history that a sketch lacks: %s", error)
            self.close()
            self._retry_due_s, self._turn = self._clock.monotonic_s() + _RETRY_S, self._turn + 1
            return False

    def _open(self, job: Job, live: Positions) -> None:
        stream, topic, history = job.stream, job.gap.topic, job.history
        settings = job.shard.settings.model_copy(update={"streams": (stream,)})
        topic_id = live[topic].id if topic in live else None
        tracker = OffsetTracker({topic: TopicPosition(dict(history.reached), topic_id, history.epoch)})
        ends = {Partition(topic, number): end for number, end in history.ends.items()}
        source = self._open_history(settings, tracker, ends, job.oldest_needed_ms())
        log.info("reading the history of topic %s for %s", topic, job.names)
        ingest = Ingest(settings, job.plans, job, lambda *rejects: None)
        dating = ingest.streams[stream.name].gaps = GapDating(stream, in_history=True)
        dating.resume(job.all_gaps())
        self._running = job, ingest, source

    def _advance(
        self, job: Job, ingest: Ingest, source: Source, live: Callable[[], Positions], timeout_s: float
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
        for gap in job.gaps:
            gap.history = Unread(history.epoch, ends, reached)
        if reached != ends:
            if self._stalls.is_stalled({topic: sum(reached.values())}) and len(jobs_of(job.shard)) > 1:
                self.close()  # a topic that cannot be read must not hold up the others
                self._turn += 1
            return False
        log.info("%s: the history of topic %s has been read", job.names, topic)
        return self._end(job, is_filled=True)

    def _end(self, job: Job, *, is_filled: bool) -> bool:
        self.close()
        job.end(is_filled=is_filled)
        return True

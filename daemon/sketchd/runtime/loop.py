"""The ingest loop: the one thread that changes the sketches. It waits while helpers estimate or copy them."""

import itertools
import logging
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Protocol

from sketchd.clock import Clock
from sketchd.columnar.arrays import Bytes
from sketchd.config.model import Settings, Stream
from sketchd.config.plan import Config
from sketchd.engine.engine import Engine
from sketchd.events.records import Records
from sketchd.kafka.dead_letters import OUTCOMES, DeadLetters
from sketchd.kafka.messages import Needs
from sketchd.kafka.offsets import OffsetTracker
from sketchd.kafka.source import SourceProgress
from sketchd.pipeline.intake import Intake
from sketchd.pipeline.reject_log import RejectLog
from sketchd.pipeline.snapshotter import Checkpoints
from sketchd.runtime.allocator import release_freed_memory
from sketchd.runtime.restore import note_empty, restore, set_aside
from sketchd.serve.status import Status, StatusHolder
from sketchd.snapshots.folder import SnapshotError, SnapshotFolder
from sketchd.snapshots.snapshot import Positions, Snapshot

HELPERS = 3  # threads: one fetches, one decodes, and one writes snapshots
_POLL_S = 0.1
_LETTERS_RETRY_S = 1.0
_LETTERS_WAIT_S = 0.25
_LAST_LETTERS_WAIT_S = 5.0
# Refreshes are spaced out to take no more than this share of the time. In a backlog, catching up matters more.
_REFRESH_SHARE, _REFRESH_SHARE_BEHIND = 0.2, 0.1

log = logging.getLogger(__name__)


class Source(Protocol):
    @property
    def tracker(self) -> OffsetTracker:
        """Just past all that `poll` has returned."""

    def poll(self, timeout_s: float) -> list[Records]: ...

    def progress(self) -> SourceProgress: ...

    def commit(self, positions: Positions) -> None: ...

    def close(self) -> None: ...


OpenSource = Callable[[Settings, OffsetTracker], Source]


class Loop:
    """If a step raises, the engine may hold half a batch. Take no snapshot then: the last one is right."""

    def __init__(
        self,
        config: Config,
        folder: SnapshotFolder,
        helpers: Executor,
        open_source: OpenSource,
        status_holder: StatusHolder,
        clock: Clock,
    ) -> None:
        self._open_source = open_source
        self._status_holder = status_holder
        self._clock = clock
        self._rejects = RejectLog(clock, status_holder.rejects.append)
        self._letters = DeadLetters()
        self._letters_due_s = clock.monotonic_s()
        self._helpers = helpers
        self._intake = Intake(helpers, clock)
        self.engine, positions, restored_ms = restore(folder, lambda: self._new_engine(config))
        self.source = open_source(config.settings, OffsetTracker(positions))
        self.reload_failed = False
        self._checkpoints = Checkpoints(folder, helpers, clock, restored_ms)
        self._refresh_due_s = self._snapshot_due_s = clock.monotonic_s()
        self._jumps_stored = 0

    def step(self) -> None:
        until_refresh_s = self._refresh_due_s - self._clock.monotonic_s()
        self._intake.advance(self.engine, self.source.poll, min(max(until_refresh_s, 0), _POLL_S))
        self._collect_snapshot(wait=False)
        # A place that was not reached by reading is stored at once: after a crash, "latest" would be a later one.
        due = self._clock.monotonic_s() >= self._snapshot_due_s or self.source.tracker.jumps > self._jumps_stored
        if due and not self._checkpoints.busy:
            self._intake.flush(self.engine)
            if self._letters_are_out():
                self._begin_snapshot()
        if self._clock.monotonic_s() >= self._refresh_due_s:
            self._refresh()
        self._status_holder.queries.answer(self.engine)

    def reload(self, config: Config) -> None:
        """Go on under another config. After a SnapshotError or a SourceError, nothing has changed."""
        if config.settings.cluster is not None:
            raise SnapshotError('"cluster" cannot be added by a reload. See "sketchd cluster import".')
        self._intake.flush(self.engine)
        self._collect_snapshot(wait=True)
        old, engine = self.engine, self._new_engine(config)
        definitions = {name: sketch.plan.definition for name, sketch in old.sketches.items()}
        sources = engine.sources(definitions)
        unused = old.save(set(old.sketches) - set(sources.values()))
        set_aside(self._checkpoints.folder, Snapshot(self._clock.wall_ms(), self._applied(), unused))
        if _what_is_read(config.settings) != _what_is_read(old.config.settings):
            outdated, self.source = self.source, self._open_source(config.settings, self.source.tracker)
            outdated.close()
        engine.take_over(old)
        note_empty(engine, sources, definitions, self._applied())
        self.engine = engine
        self._refresh_due_s = self._snapshot_due_s = self._clock.monotonic_s()

    def finish(self) -> bool:
        """Take a last snapshot. Returns whether it was written."""
        self._intake.flush(self.engine)
        self._collect_snapshot(wait=True)
        if not self._letters.settle(_LAST_LETTERS_WAIT_S):
            log.error("Kafka has not taken the last dead letters, so no snapshot may cover their records")
            return False
        self._begin_snapshot()
        return self._collect_snapshot(wait=True)

    def close(self) -> None:
        self.source.close()

    def _new_engine(self, config: Config) -> Engine:
        engine = Engine(config, self._clock.wall_ms(), self._on_rejects)
        engine.set_behind(True)
        return engine

    def _on_rejects(self, stream: Stream, records: Records, reject_codes: Bytes) -> None:
        self._rejects(stream, records, reject_codes)
        self._letters.send(self.engine.config.settings.kafka, stream, records, reject_codes)

    def _letters_are_out(self) -> bool:
        """No snapshot passes a record whose dead letter is under way. Reading goes on between the tries."""
        if self._clock.monotonic_s() < self._letters_due_s:
            return False
        if not (settled := self._letters.settle(_LETTERS_WAIT_S)):
            self._letters_due_s = self._clock.monotonic_s() + _LETTERS_RETRY_S
        return settled

    def _applied(self) -> Positions:
        return self._intake.applied(self.source.tracker.positions())

    def _begin_snapshot(self) -> None:
        self._checkpoints.begin(self.engine, self._applied())
        self._jumps_stored = self.source.tracker.jumps
        self._snapshot_due_s = self._clock.monotonic_s() + self.engine.config.settings.snapshots.every_ms / 1000

    def _collect_snapshot(self, *, wait: bool) -> bool:
        stored = self._checkpoints.collect(wait=wait)
        if stored is not None:
            self.source.commit(stored)
            if self._status_holder.status.caught_up:  # in a backlog, it would be needed again at once
                release_freed_memory()
        return stored is not None

    def _refresh(self) -> None:
        self._intake.flush(self.engine)
        started_s = self._clock.monotonic_s()
        progress = self._intake.with_waiting(self.source.progress())
        self._letters.collect()
        with_letters = [stream.name for stream in self.engine.config.settings.streams if stream.dead_letter]
        self._status_holder.status = Status(
            view=self.engine.refresh(self._clock.wall_ms(), caught_up=progress.caught_up, each=self._helpers.map),
            ready=True,
            caught_up=progress.caught_up,
            lag=progress.lag,
            lost=progress.lost,
            snapshots=self._checkpoints.status,
            reload_failed=self.reload_failed,
            dead_letters={key: self._letters.counts[key] for key in itertools.product(with_letters, OUTCOMES)},
        )
        self._status_holder.history.record(self._status_holder.status.view, caught_up=progress.caught_up)
        share = _REFRESH_SHARE if progress.caught_up else _REFRESH_SHARE_BEHIND
        affordable_s = (self._clock.monotonic_s() - started_s) / share
        self._refresh_due_s = started_s + max(self.engine.config.settings.server.refresh_ms / 1000, affordable_s)


def _what_is_read(settings: Settings) -> object:
    topics = {(topic, stream.start) for stream in settings.streams for topic in stream.topics}
    return settings.kafka, topics, Needs.of(settings.streams)

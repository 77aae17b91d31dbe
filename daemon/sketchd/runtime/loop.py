"""Runs the loop of one process. Only its thread changes the sketches, and it waits while helpers work on them."""

import logging
from collections.abc import Callable
from concurrent.futures import Executor

from sketchd.clock import Clock
from sketchd.config.compile.plan import Config
from sketchd.config.model.lookups import NewVersions
from sketchd.config.model.settings import Settings
from sketchd.engine.earlier_state import FromMemory
from sketchd.engine.engine import Engine
from sketchd.engine.shard import Shard
from sketchd.events.registry.requests import REAL_REGISTRY, RegistryFactory
from sketchd.history.keeper import Keeper
from sketchd.kafka.dead_letters import DeadLetters
from sketchd.kafka.fetch.messages import Needs
from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.pipeline.backfill import Backfill, OpenBackfill
from sketchd.pipeline.confirmation import Confirmation
from sketchd.pipeline.intake import Intake, Source, Stages
from sketchd.pipeline.publisher import Publisher
from sketchd.pipeline.rejects import RejectHandler
from sketchd.pipeline.snapshotter import LastSnapshot, Snapshotter
from sketchd.pipeline.trail import Trail
from sketchd.runtime.allocator import release_freed_memory
from sketchd.runtime.rebuild import RebuildRequests, rebuild
from sketchd.runtime.restore import consumed_at, log_state_changes, log_stored_options, restore, set_aside
from sketchd.runtime.state_changes import StateChange
from sketchd.runtime.take_back import find_returning
from sketchd.serve.status import StatusHolder
from sketchd.snapshots.folder import SnapshotError, SnapshotFolder
from sketchd.snapshots.snapshot import Positions, Snapshot

HELPERS = 3  # these threads update, estimate and copy sketches, and one of them writes snapshots
_LETTERS_RETRY_S = 1.0
_LAST_LETTERS_WAIT_S = 5.0

log = logging.getLogger(__name__)

OpenSource = Callable[[Settings, OffsetTracker], Source]


class Loop:
    """Reads, applies, snapshots and publishes, one step at a time.

    If a step raises, the engine may hold half a batch. Take no snapshot then: the last one is right.
    """

    def __init__(
        self,
        config: Config,
        folder: SnapshotFolder,
        helpers: Executor,
        open_source: OpenSource,
        status_holder: StatusHolder,
        clock: Clock,
        open_backfill: OpenBackfill,
        stages: Stages | None = None,
        registries: RegistryFactory = REAL_REGISTRY,
        open_trail: Callable[[str], Trail] = lambda name: Trail(),
    ) -> None:
        """Without `stages`, the helpers also fetch and decode."""
        self.publisher = Publisher(status_holder, clock)
        self._folder = folder
        self._open_source = open_source
        self._clock = clock
        self._rejects = RejectHandler(config.settings, status_holder, clock, DeadLetters())
        self._letters_due_s = clock.monotonic_s()
        self._helpers = helpers
        self._registries = registries
        self._intake = Intake(stages or Stages(helpers, helpers), clock, open_trail("reading"))
        self.engine, positions, restored_ms = restore(folder, lambda: self._new_engine(config))
        log_stored_options(self.engine.config)
        self._history = status_holder.history = Keeper(folder.path, helpers, clock, self._applied, self._topic_id)
        self._history.follow(self.engine.shard)
        self.source = open_source(config.settings, OffsetTracker(positions))
        self._snapshotter: Snapshotter[Shard] = Snapshotter(folder, helpers, clock)
        self._snapshotter.shards = {self.engine.shard: LastSnapshot(restored_ms)}
        self._jumps_stored = 0
        self._backfill = Backfill(open_backfill, helpers, clock, registries, open_trail("reading-history"))
        self._rebuilds = RebuildRequests(folder, clock)
        self._confirmation = self._new_confirmation()

    def step(self) -> None:
        timeout_s = max(self.publisher.poll_timeout_s, self._confirmation.poll_timeout_s)
        is_backfills_turn = self._backfill.is_running and self.source.fullness < 1
        self._intake.advance(self.engine.input, self.source, 0 if is_backfills_turn else timeout_s)
        self.engine.note_progress(self._intake.read(self.source))
        # The live stream comes first: a backfill reads only while that has no backlog.
        has_backlog = self.source.fullness >= 1
        if not has_backlog and self._backfill.step(self.engine.shard, self._applied, timeout_s):
            self._snapshotter.make_due(self.engine.shard)
            self.publisher.make_due()
        for name in self._rebuilds.take():
            self._rebuild(name)
        self._history.step()
        self._collect_snapshot(wait=False)
        # An offset that was not reached by reading is stored at once: after a crash, "latest" would be a later one.
        has_jumped = self.source.tracker.jumps > self._jumps_stored
        if self._snapshotter.due() or (has_jumped and not self._snapshotter.busy):
            self._intake.flush(self.engine.input)
            if self._flush_dead_letters() and not self._skip_snapshot():
                self._begin_snapshot()
        is_first = not self.publisher.holder.status.ready  # readiness must not wait for Kafka
        if self.publisher.is_due and (is_first or self._confirmation.lets_refresh(self.source)):
            self._refresh()
        self.publisher.holder.queries.answer(self.engine)

    def reload(self, config: Config) -> list[StateChange]:
        """Go on under another config, and return what that does to the sketches that do not simply go on.

        After a SnapshotError or a SourceError, nothing has changed.
        """
        if config.settings.cluster is not None:
            raise SnapshotError('"cluster" cannot be added by a reload. See "sketchd cluster import".')
        self._intake.drain(self.engine.input)  # what was fetched may lack parts that the new config reads
        self._collect_snapshot(wait=True)
        old, engine = self.engine, self._new_engine(config)
        self._intake.note_gaps(old.input, self.source)
        earlier = FromMemory(old.shard)
        returning = find_returning(self._folder, engine, earlier, self._applied())
        outcome = engine.reconcile(earlier, returning=returning)
        unused = old.save(outcome.sketches_set_aside | outcome.sketches_copied, outcome.tables_set_aside)
        set_aside(self._folder, Snapshot(self._clock.wall_ms(), self._applied(), unused), outcome)
        consumed = consumed_at(self._applied())
        if _what_is_read(config.settings) != _what_is_read(old.config.settings):
            outdated, self.source = self.source, self._open_source(config.settings, self.source.tracker)
            outdated.close()
        engine.take_over(old, consumed, returning)
        changes = log_state_changes(engine, outcome, {plan.name: plan.definition for plan in old.config.plans})
        log_stored_options(engine.config, before=old.config.plans)
        self.engine, self._rejects.settings = engine, config.settings
        self._history.follow(engine.shard)
        self._confirmation = self._new_confirmation()
        self._snapshotter.shards = {engine.shard: LastSnapshot(self._snapshotter.status.last_success_ms)}
        self.publisher.make_due()
        return changes

    def use_lookups(self, versions: NewVersions) -> None:
        self._intake.drain(self.engine.input)
        self.engine.use_lookups(versions, self._clock.wall_ms())
        self.publisher.make_due()

    def finish(self) -> bool:
        """Take a last snapshot. Returns whether it was written."""
        self._intake.flush(self.engine.input)
        self._intake.note_gaps(self.engine.input, self.source)
        self._collect_snapshot(wait=True)
        if not self._rejects.flush(_LAST_LETTERS_WAIT_S):
            log.error("Kafka has not taken the last dead letters, so no snapshot may cover their records")
            return False
        self._begin_snapshot()
        return self._collect_snapshot(wait=True)

    def close(self) -> None:
        self._history.close()
        self._backfill.close()
        self.source.close()

    def _applied(self) -> Positions:
        return self._intake.applied(self.source)

    def _topic_id(self, topic: str) -> str | None:
        return self.source.tracker.id(topic)

    def _rebuild(self, name: str) -> None:
        """Do what `sketchd rebuild` has asked for. The request stays until a snapshot has the outcome."""
        self._intake.flush(self.engine.input)
        self._collect_snapshot(wait=True)
        try:
            rebuild(self._folder, self.engine, name, self._applied(), self._clock.wall_ms())
        except SnapshotError as error:
            log.error("%s", error)
            self._rebuilds.refuse(name)
            return
        self._history.follow(self.engine.shard, rebuilt=name)
        self._rebuilds.note_done(name)
        self._snapshotter.make_due(self.engine.shard)
        self.publisher.make_due()

    def _new_engine(self, config: Config) -> Engine:
        engine = Engine(
            config, self._clock.wall_ms(), self._rejects, helpers=self._helpers, registries=self._registries
        )
        engine.shard.set_backlog(True)
        engine.note_progress({})
        return engine

    def _new_confirmation(self) -> Confirmation:
        windowed = {plan.stream.name for plan in self.engine.config.plans if plan.sketch.has_window}
        trifles_ms = {name: self.engine.shard.streams[name].clock.trifle_ms for name in windowed}
        return Confirmation(trifles_ms, self._intake, self._clock)

    def _flush_dead_letters(self) -> bool:
        """Return whether no dead letter holds a snapshot up. Reading goes on between the tries."""
        if self._clock.monotonic_s() < self._letters_due_s:
            return False
        if not (is_flushed := self._rejects.flush()):
            self._letters_due_s = self._clock.monotonic_s() + _LETTERS_RETRY_S
        return is_flushed

    def _skip_snapshot(self) -> bool:
        """Count the last snapshot as new if it has the state as it is. Returns whether it has."""
        shard, positions = self.engine.shard, self._applied()
        is_stored = self._snapshotter.is_unchanged(shard, positions) and self._folder.has_last_saved()
        if not is_stored or self._rebuilds.needs_snapshot:
            return False
        self._snapshotter.skip(shard)
        self._jumps_stored = self.source.tracker.jumps
        self.source.commit(positions)
        return True

    def _begin_snapshot(self) -> None:
        self._history.note_snapshot_begun()
        self._snapshotter.begin(self.engine.shard, self._applied())
        self._jumps_stored = self.source.tracker.jumps

    def _collect_snapshot(self, *, wait: bool) -> bool:
        stored = self._snapshotter.collect(wait=wait)
        if stored is not None:
            self.source.commit(stored)
            self._rebuilds.confirm()
            self._history.note_snapshot_stored()
            if self.publisher.holder.status.caught_up:  # in a backlog, the memory would be needed again at once
                release_freed_memory()
        return stored is not None

    def _refresh(self) -> None:
        self._intake.flush(self.engine.input)
        with self.publisher.refreshing(self.engine.config.settings.server.refresh_ms):
            progress = self._intake.progress(self.source)
            wall_ms = self._clock.wall_ms()
            self.engine.note_progress(self._confirmation.take(self.source, wall_ms))
            self.engine.shard.note_scraped(self.publisher.holder.scrapers.scraped_ms(wall_ms))
            view = self.engine.refresh(wall_ms, caught_up=progress.caught_up, each=self._helpers.map)
            self.publisher.publish(view, progress, self._snapshotter.status, self._rejects.letter_counts())


def _what_is_read(settings: Settings) -> object:
    topics = {(stream.name, topic, stream.start) for stream in settings.streams for topic in stream.topics}
    return settings.kafka, topics, Needs.of(settings.streams)

"""Reads this instance's share of the input, and writes it to the shuffle topic exactly once."""

import contextlib
import copy
import itertools
import logging
import threading
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from confluent_kafka import KafkaException

from sketchd.cluster.clients import ClusterClients
from sketchd.cluster.coordination.membership import Membership
from sketchd.cluster.coordination.offset_store import CommittedOffset, committed_offsets, offset_entry, start_entry
from sketchd.cluster.coordination.progress import ProgressMonitor
from sketchd.cluster.coordination.transactions import Entry, Transactions, is_rebalance
from sketchd.cluster.shuffle.outbox import IngestCounts, ShuffleIngest
from sketchd.cluster.shuffle.spool import Spool
from sketchd.config.compile.plan import Config
from sketchd.engine.gaps.gaps import Cause
from sketchd.engine.time.stream_clock import ClockFace
from sketchd.events.registry.requests import RegistryFactory
from sketchd.kafka.client.metadata import TopicMetadata
from sketchd.kafka.client.timeouts import StallWatch
from sketchd.kafka.client.watermarks import Partition
from sketchd.kafka.dead_letters import DeadLetters
from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.kafka.source.source import KafkaSource, SourceProgress
from sketchd.pipeline.intake import Intake, Stages
from sketchd.pipeline.rejects import RejectHandler
from sketchd.pipeline.trail import Trail
from sketchd.serve.status import StatusHolder
from sketchd.snapshots.snapshot import Positions, TopicPosition

_TRANSACTION_MS = 10_000
_POLL_S = 0.1
_STALL_S = 15.0
_BACKLOG_FULLNESS = 0.5  # a fetch that is this full shows that records are waiting
_BACKLOG_GRACE_S = 1.5  # while records are waiting, it gathers for longer: fewer and larger messages cost less
_REPORT_S = 0.1
_QUIET_CONNECTS = 10  # a coordinator may take some seconds to load

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class RouterReport:
    counts: IngestCounts
    has_begun: bool = False
    """This is true once the router has its share of the input, and `start: latest` is fixed."""
    progress: SourceProgress = field(default_factory=SourceProgress)
    dead_letters: Mapping[tuple[str, str], int] = field(default_factory=dict)
    shuffled_bytes: int = 0
    failed_transactions: int = 0


class Router:
    """Decodes input records, and commits their updates and offsets together.

    `run` is for a thread of its own. Any thread may read `report`.

    After a failure, and whenever its share changes, it drops what it has gathered and starts from the offset store.
    """

    def __init__(
        self, config: Config, clients: ClusterClients, monitor: ProgressMonitor, holder: StatusHolder, trail: Trail
    ) -> None:
        assert config.settings.cluster is not None
        self._clients = clients
        self._clock = clients.factory.clock
        self._every_s = config.settings.cluster.commit_every_ms / 1000
        self._monitor = monitor
        self._letters = DeadLetters(clients.factory)
        self._rejects = RejectHandler(config.settings, holder, self._clock, self._letters)
        self._helpers = contextlib.ExitStack()
        self._intake = Intake(Stages.start(clients.factory.threads, self._helpers), self._clock, trail)
        registries = RegistryFactory(self._clock, clients.factory.threads)
        self._ingest = ShuffleIngest(config, clients.shards, self._rejects, registries)
        self._ingest.set_backlog(True)
        self._ingest.note_progress({})
        self._outbox = self._ingest.outbox
        self._spool = Spool(config.settings.snapshots.path)
        self._outbox.make_room = lambda: self._spool.add(self._outbox.take(self._clock.wall_ms()))
        self._transactions = Transactions(clients, "router", _TRANSACTION_MS)
        self._membership = Membership(clients, clients.name, self._on_leaving)
        self._share: frozenset[Partition] = frozenset()
        self._source: KafkaSource | None = None
        self._read_after_s: float | None = None  # the offset store must be read later than this
        self._starts: list[Entry] = []
        self._committed: dict[Partition, CommittedOffset] = {}
        self._lost: Counter[str] = Counter()  # by the sources before this one
        self._stalls = StallWatch(self._clock, _STALL_S)
        self._shuffled_bytes = self._failures = self._failed_connects = 0
        self._commit_due_s = self._report_due_s = self._clock.monotonic_s()
        self.report = RouterReport(self._ingest.counts())
        self.shard_clocks: Mapping[str, ClockFace] = {}
        """Any thread may replace this with how far the instance's shards hold each stream's clock back."""

    def run(self, stopping: threading.Event) -> None:
        with contextlib.closing(self):
            while not stopping.is_set():
                self._step()
                if self._clock.monotonic_s() >= self._report_due_s:
                    self._report()
            self._commit()

    def close(self) -> None:
        """Leave the group, and drop what has not been committed. `run` does this when it ends."""
        self._helpers.close()
        self._rewind()
        self._membership.close()
        self._letters.close()

    @property
    def _is_full(self) -> bool:
        return self._outbox.is_full or bool(self._spool)

    def _step(self) -> None:
        if metadata := self._monitor.metadata:
            self._membership.want({partition.topic for partition in metadata.watermarks})
        self._membership.poll(0 if self._source else _POLL_S / 2)
        if self._membership.owned != self._share:
            self._commit()
            self._rewind()
            self._share = frozenset(self._membership.owned)
            log.info("this instance reads %d input partitions", len(self._share))
        if self._source is None:
            if self._share and metadata:
                self._open(metadata)
            return
        if not self._is_full:
            self._intake.advance(self._ingest, self._source, _POLL_S)
        self._ingest.note_progress(self._intake.read(self._source))
        grace_s = _BACKLOG_GRACE_S if self._source.fullness >= _BACKLOG_FULLNESS else 0
        if self._is_full or self._clock.monotonic_s() >= self._commit_due_s + grace_s:
            self._commit()
            self._check_progress()

    def _check_progress(self) -> None:
        """Start again if reading has stalled. A backlog may starve one partition, so only the sum must move."""
        metadata, offsets = self._monitor.metadata, {p: reached.offset for p, reached in self._reached().items()}
        is_held_up = self._intake.has_waiting or self._is_full
        watermarks = metadata.watermarks if metadata and not is_held_up else {}
        is_behind = any(offsets.get(p, -1) < watermarks[p].end for p in self._share if p in watermarks)
        if self._stalls.is_stalled({self._share: sum(offsets.values())} if is_behind else {}):
            self._rewind()

    def _open(self, metadata: TopicMetadata) -> None:
        """Open the source, once the offset store has the outcome of our last transaction, and of the last owner's."""
        try:
            self._transactions.connect(1.0)
        except KafkaException as error:
            self._failed_connects += 1
            if not error.args[0].retriable() or self._failed_connects >= _QUIET_CONNECTS:
                self._clients.faults.warning("cannot begin transactions: %s", self._explain(error))
            if not error.args[0].retriable():
                self._clock.sleep(1.0)
            return
        self._failed_connects = 0
        if self._read_after_s is None:
            self._read_after_s = self._clock.monotonic_s()
            self._monitor.wake()
        progress = self._monitor.progress
        if progress.started_s <= self._read_after_s:
            return
        clients, positions = self._clients, copy.deepcopy(progress.positions)
        if (latest := self._fix_starts(positions, metadata)) is not None:
            self._committed = self._of_share(positions)
            tracker, streams = OffsetTracker(positions), clients.settings.streams
            for partition in (p for p in metadata.watermarks if p.topic in latest and tracker.offset(p)):
                tracker.note_gap(Cause.LATE_START, partition, metadata.watermarks[partition].end)
            self._source = KafkaSource(
                clients.for_reading, streams, tracker, self._share, factory=clients.factory, faults=clients.faults
            )
            self._source.connect(1.0)

    def _fix_starts(self, positions: Positions, metadata: TopicMetadata) -> set[str] | None:
        """Give each new topic a position. Returns those that start at `latest`, or None until their ends are known."""
        self._starts, latest = [], set()
        for topic in {partition.topic for partition in self._share} - positions.keys():
            positions[topic] = TopicPosition({})
            if metadata.starts_at_end(topic, self._clients.settings.streams):
                if topic not in metadata.complete:
                    return None
                latest.add(topic)
                positions[topic].offsets = {p.number: w.end for p, w in metadata.watermarks.items() if p.topic == topic}
                self._starts.append(start_entry(self._clients, topic, positions[topic].offsets))
        return latest

    def _reached(self) -> dict[Partition, CommittedOffset]:
        """Return the offsets that the outbox reaches to."""
        return self._of_share(self._intake.applied(self._source)) if self._source else {}

    def _of_share(self, positions: Positions) -> dict[Partition, CommittedOffset]:
        return {partition: at for partition, at in committed_offsets(positions).items() if partition in self._share}

    def _commit(self) -> None:
        """Write the messages and the offsets that they reach to, or neither."""
        self._commit_due_s = self._clock.monotonic_s() + self._every_s
        if not self._is_full:
            self._intake.flush(self._ingest)
        if failure := self._spool.failure:
            self._clients.faults.warning("a large record's updates cannot be put aside in snapshots.path: %s", failure)
            self._rewind()
        if self._source:
            self._intake.note_gaps(self._ingest, self._source)
        reached = self._reached()
        moved = {partition: at for partition, at in reached.items() if at != self._committed.get(partition)}
        if not (moved or (self._starts and reached)):
            return
        self._letters.flush_briefly()
        clients, messages = self._clients, self._outbox.take(self._clock.wall_ms())
        entries = itertools.chain(
            (Entry(clients.shuffle, shard, None, message) for shard, message in itertools.chain(self._spool, messages)),
            self._starts,
            (offset_entry(clients, partition, at) for partition, at in moved.items()),
        )
        try:
            self._transactions.commit(entries, self._membership.fence({p: at.offset for p, at in reached.items()}))
        except KafkaException as error:
            self._failures += 1
            if not is_rebalance(error.args[0]):
                self._clients.faults.warning(
                    "a transaction failed, so its events are read again: %s", self._explain(error)
                )
            self._rewind()
            return
        self._shuffled_bytes += self._spool.size_bytes + sum(len(message) for _, message in messages)
        self._spool.clear()
        self._committed, self._starts = self._committed | moved, []

    def _explain(self, error: KafkaException) -> str:
        metadata = self._monitor.metadata
        return self._clients.explain_transaction(error.args[0], kafka_answers=bool(metadata and not metadata.problems))

    def _rewind(self) -> None:
        if self._source is not None:
            self._lost.update(self._source.tracker.lost)
            self._source.close()
        self._intake.discard()
        self._ingest.rewind()
        self._spool.clear()
        self._ingest.note_progress({})
        self._source, self._read_after_s, self._starts, self._committed = None, None, [], {}

    def _on_leaving(self, partitions: set[Partition], lost: bool) -> None:
        if not lost:
            self._commit()
        self._rewind()

    def _report(self) -> None:
        self._report_due_s = self._clock.monotonic_s() + _REPORT_S
        progress, lost = self._intake.progress(self._source) if self._source else SourceProgress(), self._lost.copy()
        lost.update(progress.lost)
        self._ingest.set_backlog(not progress.caught_up)
        self._ingest.follow_shards(self.shard_clocks)
        metadata = self._monitor.metadata
        has_no_input = metadata is not None and not metadata.watermarks
        has_offsets = self._membership.has_joined and not self._starts and (self._source is not None or not self._share)
        self.report = RouterReport(
            counts=self._ingest.counts(),
            has_begun=has_no_input or has_offsets,
            progress=replace(progress, lost=lost),
            dead_letters=self._rejects.letter_counts(),
            shuffled_bytes=self._shuffled_bytes,
            failed_transactions=self._failures,
        )

"""Reads this instance's share of the input, and writes it to the shuffle topic exactly once."""

import copy
import itertools
import logging
import threading
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from confluent_kafka import KafkaException

from sketchd.cluster.clients import ClusterClients
from sketchd.cluster.coordination.membership import Membership
from sketchd.cluster.coordination.offset_store import CommittedOffset, offset_entry, offsets_of_positions, start_entry
from sketchd.cluster.coordination.progress import ProgressMonitor
from sketchd.cluster.coordination.transactions import Entry, Transactions, is_rebalance
from sketchd.cluster.shuffle.outbox import IngestCounts, Outbox
from sketchd.columnar.arrays import Bytes
from sketchd.config.model import Stream
from sketchd.config.plan import Config
from sketchd.engine.stream_reader import OnRejects
from sketchd.events.records import Records
from sketchd.kafka.dead_letters import OUTCOMES, DeadLetters
from sketchd.kafka.errors import fault_log
from sketchd.kafka.metadata import Partition, TopicMetadata
from sketchd.kafka.offsets import OffsetTracker
from sketchd.kafka.source import BATCH_RECORDS, KafkaSource
from sketchd.kafka.timeouts import StallWatch
from sketchd.snapshots.snapshot import Positions, TopicPosition

_TRANSACTION_MS = 10_000
_POLL_S = 0.1
_STALL_S = 15.0
_BACKLOG_GRACE_S = 1.5  # while records are waiting, it gathers for longer: fewer and larger parcels cost less
_REPORT_S = 0.1
_LETTERS_WAIT_S = 0.25

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class RouterReport:
    tally: IngestCounts
    has_begun: bool = False
    """Whether it has its share of the input, and `start: latest` is fixed."""
    lag: Mapping[tuple[str, int], int] = field(default_factory=dict)
    lost: Mapping[str, int] = field(default_factory=dict)
    dead_letters: Mapping[tuple[str, str], int] = field(default_factory=dict)
    shuffled_bytes: int = 0
    failed_transactions: int = 0


class Router:
    """`run` is for a thread of its own. Any thread may read `report`.

    After a failure, and whenever its share changes, it drops what it has gathered and starts again from the ledger.
    """

    def __init__(self, config: Config, watch: ProgressMonitor, on_rejects: OnRejects) -> None:
        assert config.settings.cluster is not None
        self._clients = ClusterClients(config.settings)
        self._every_s = config.settings.cluster.commit_every_ms / 1000
        self._monitor = watch
        self._log_rejects = on_rejects
        self._letters = DeadLetters()
        self._outbox = Outbox(config, self._clients.shards, self._on_rejects)
        self._transactions = Transactions(self._clients, "router", _TRANSACTION_MS)
        self._membership = Membership(self._clients, self._clients.name, self._on_leaving)
        self._share: frozenset[Partition] = frozenset()
        self._source: KafkaSource | None = None
        self._read_after_s: float | None = None  # a reading of the ledger must be later than this
        self._waiting: list[Records] = []  # polled, and not added for want of a schema
        self._starts: list[Entry] = []
        self._reached: dict[Partition, CommittedOffset] = {}
        self._committed: dict[Partition, CommittedOffset] = {}
        self._lost: Counter[str] = Counter()
        self._stalls = StallWatch(_STALL_S)
        self._shuffled_bytes = self._failures = 0
        self._commit_due_s = self._report_due_s = time.monotonic()
        self.report = RouterReport(self._outbox.tally())

    def run(self, stopping: threading.Event) -> None:
        while not stopping.is_set():
            self._step()
            if time.monotonic() >= self._report_due_s:
                self._report()
        self._commit()
        self._rewind()
        self._membership.close()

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
        has_backlog = not self._outbox.is_full and self._read(self._source) >= BATCH_RECORDS // 2
        if self._outbox.is_full or time.monotonic() >= self._commit_due_s + has_backlog * _BACKLOG_GRACE_S:
            self._commit()
            self._check_progress()

    def _check_progress(self) -> None:
        """A backlog may starve one partition for long, so only the sum of the offsets must move."""
        metadata, offsets = (
            self._monitor.metadata,
            {partition: place.offset for partition, place in self._reached.items()},
        )
        watermarks = metadata.watermarks if metadata and not (self._waiting or self._outbox.is_full) else {}
        is_behind = any(offsets.get(p, -1) < watermarks[p].end for p in self._share if p in watermarks)
        if self._stalls.is_stalled({self._share: sum(offsets.values())} if is_behind else {}):
            self._rewind()

    def _open(self, metadata: TopicMetadata) -> None:
        """Does nothing until the ledger has the outcome of our last transaction, and of the last owner's."""
        try:
            self._transactions.connect(1.0)
        except KafkaException as error:
            if not error.args[0].retriable():
                fault_log.warning("cannot begin transactions: %s", self._clients.explain(error.args[0]))
                time.sleep(1.0)
            return
        if self._read_after_s is None:
            self._read_after_s = time.monotonic()
            self._monitor.wake()
        progress = self._monitor.progress
        if progress.started_s <= self._read_after_s:
            return
        positions = copy.deepcopy(progress.positions)
        if self._fix_starts(positions, metadata):
            self._committed = {p: place for p, place in offsets_of_positions(positions).items() if p in self._share}
            self._source = KafkaSource(
                self._clients.for_reading, self._clients.settings.streams, OffsetTracker(positions), self._share
            )
            self._source.connect(1.0)

    def _fix_starts(self, positions: Positions, metadata: TopicMetadata) -> bool:
        """Gives each new topic a position. Returns False while the ends of one that starts at `latest` are unknown."""
        self._starts = []
        for topic in {partition.topic for partition in self._share} - positions.keys():
            positions[topic] = TopicPosition({})
            starts = {stream.start for stream in self._clients.settings.streams if stream.reads(topic)}
            if starts == {"latest"} and topic not in metadata.newcomers:
                if topic not in metadata.whole:
                    return False
                positions[topic].offsets = {
                    p.number: end for p, (_, end) in metadata.watermarks.items() if p.topic == topic
                }
                self._starts.append(start_entry(self._clients, topic, positions[topic].offsets))
        return True

    def _read(self, source: KafkaSource) -> int:
        """Returns how many records it has added."""
        self._waiting = self._waiting or source.poll(_POLL_S)
        if not all(self._outbox.is_ready(records, _POLL_S) for records in self._waiting):
            return 0
        batches, self._waiting = self._waiting, []
        for records in batches:
            self._outbox.add(records, time.time_ns() // 1_000_000)
        self._reached = {p: place for p in self._share if (place := _place_of(source.tracker, p))}
        return sum(map(len, batches))

    def _commit(self) -> None:
        """The parcels and the places that they reach to, or neither. No place passes a dead letter under way."""
        moved = {
            partition: place for partition, place in self._reached.items() if place != self._committed.get(partition)
        }
        self._commit_due_s = time.monotonic() + self._every_s
        if not (moved or (self._starts and self._reached)) or not self._letters.settle(_LETTERS_WAIT_S):
            return
        clients, messages = self._clients, self._outbox.take(time.time_ns() // 1_000_000)
        entries = [Entry(clients.shuffle, shard, None, message) for shard, message in messages]
        entries += [*self._starts, *(offset_entry(clients, partition, place) for partition, place in moved.items())]
        try:
            fence = self._membership.fence({partition: place.offset for partition, place in self._reached.items()})
            self._transactions.commit(entries, fence)
        except KafkaException as error:
            self._failures += 1
            if not is_rebalance(error.args[0]):
                fault_log.warning(
                    "a transaction failed, so its events are read again: %s", clients.explain(error.args[0])
                )
            self._rewind()
            return
        self._shuffled_bytes += sum(len(message) for _, message in messages)
        self._committed, self._starts = self._committed | moved, []

    def _rewind(self) -> None:
        if self._source is not None:
            self._lost.update(self._source.tracker.lost)
            self._source.close()
        self._outbox.rewind()
        self._source, self._read_after_s = None, None
        self._waiting, self._starts, self._reached, self._committed = [], [], {}, {}

    def _on_leaving(self, partitions: set[Partition], lost: bool) -> None:
        if not lost:
            self._commit()
        self._rewind()

    def _on_rejects(self, stream: Stream, records: Records, reject_codes: Bytes) -> None:
        self._log_rejects(stream, records, reject_codes)
        self._letters.send(self._clients.settings.kafka, stream, records, reject_codes)

    def _report(self) -> None:
        self._report_due_s = time.monotonic() + _REPORT_S
        self._letters.collect()
        lag, lost = Counter[tuple[str, int]](), self._lost.copy()
        if self._source is not None:
            progress = self._source.progress()
            lag.update(progress.lag)
            lost.update(progress.lost)
        for records in self._waiting:
            lag.update((records.topic, number) for number in records.partitions.tolist())
        metadata = self._monitor.metadata
        has_no_input = metadata is not None and not metadata.watermarks
        has_places = self._membership.has_joined and not self._starts and (self._source is not None or not self._share)
        with_letters = [stream.name for stream in self._clients.settings.streams if stream.dead_letter]
        letters = {key: self._letters.counts[key] for key in itertools.product(with_letters, OUTCOMES)}
        tally = self._outbox.tally()
        self.report = RouterReport(
            tally, has_no_input or has_places, lag, lost, letters, self._shuffled_bytes, self._failures
        )


def _place_of(tracker: OffsetTracker, partition: Partition) -> CommittedOffset | None:
    offset = tracker.offset(partition)
    return (
        None if offset is None else CommittedOffset(offset, tracker.id(partition.topic), tracker.epoch(partition.topic))
    )

"""Reads every partition of the configured topics, from known offsets on."""

import contextlib
import logging
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from sketchd.config.model.stream import Stream, is_pattern
from sketchd.config.secrets import blanked, secrets_of
from sketchd.engine.time.read_progress import ReadProgress
from sketchd.events.records import Records
from sketchd.kafka.client.errors import FaultLog, SourceError, explain
from sketchd.kafka.client.factory import REAL_KAFKA, ClientFactory
from sketchd.kafka.client.metadata import MetadataPoller, TopicMetadata
from sketchd.kafka.client.properties import connection_properties, consumer_properties
from sketchd.kafka.client.timeouts import ReconnectingClient
from sketchd.kafka.client.topic_ids import TopicIds
from sketchd.kafka.client.watermarks import Partition, Watermarks
from sketchd.kafka.fetch.fetch_size import FetchSize
from sketchd.kafka.fetch.fetched import Fetched
from sketchd.kafka.fetch.fetchers import Fetcher, open_fetcher
from sketchd.kafka.fetch.messages import Needs
from sketchd.kafka.fetch.native.consumer import NativeConsumer
from sketchd.kafka.fetch.native.events import Hooks
from sketchd.kafka.source.commits import GroupCommits
from sketchd.kafka.source.cuts import Refusal, Start, assign_checked
from sketchd.kafka.source.deletions import DeletionWatch
from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.kafka.source.read_tracker import Reached, ReadTracker, are_all_caught_up, read_progress
from sketchd.snapshots.snapshot import Positions

_STALLED_AFTER_S = 30.0
_STALLED_AFTER_OUTAGE_S = 5.0  # the consumer may still be waiting on a connection from before
_POLLED_FAULTS = (  # the metadata poller reports these
    KafkaError._TRANSPORT, KafkaError._ALL_BROKERS_DOWN, KafkaError._RESOLVE, KafkaError._SSL,
    KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_PARTITION, KafkaError._UNKNOWN_TOPIC,
)  # fmt: skip

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class SourceProgress:
    """Says how far a source has come in its topics."""

    lag: Mapping[tuple[str, int], int] = field(default_factory=dict)
    caught_up: bool = False
    """This is true if all that was in the topics a few seconds ago has been read, but for habitual transactions."""
    lost: Mapping[str, int] = field(default_factory=dict)
    """This counts, by topic, the offsets that are known to have been deleted unread, or cut from the log."""
    read: Mapping[str, ReadProgress] = field(default_factory=dict)
    """This says how far each stream has been read, by its name."""
    problems: tuple[str, ...] = ()
    """These say why Kafka or a topic cannot be read just now. They have no secrets."""


class KafkaSource:
    """Assigns itself the partitions, and joins no group. Its tracker's offsets follow what `poll` has returned."""

    def __init__(
        self,
        properties: Mapping[str, str],
        streams: Sequence[Stream],
        tracker: OffsetTracker,
        only: Set[Partition] | None = None,
        *,
        needs: Needs | None = None,
        factory: ClientFactory = REAL_KAFKA,
        faults: FaultLog | None = None,
        commits: GroupCommits | None = None,
    ) -> None:
        """With `only`, it leaves the other partitions alone. Sources may share `faults`. Raises SourceError."""
        self.tracker = tracker
        self.metadata: TopicMetadata | None = None
        self.fullness = 0.0
        """This says how full the last fetch was. See `Fetched.fullness`."""
        self._factory = factory
        self._clock = factory.clock
        self._faults = faults or FaultLog(factory.clock)
        self._secrets = set(secrets_of(properties))
        self._commits = commits
        self._only = only
        self._streams = streams
        topics = {topic for stream in streams for topic in stream.topics}
        only_topic = min(topics) if len(topics) == 1 and not is_pattern(min(topics)) else None
        self._ends: dict[Partition, int] = {}  # the stable offsets of the assigned partitions
        self._paused: Set[str] = frozenset()  # the consumer lacks the partitions of these topics
        self._unassigned_s: dict[str, float] = {}  # topics that wait for metadata from after this time
        self._refusals: dict[Partition, Refusal] = {}  # they wait for that metadata: the topic may be a new one
        self._unchecked: set[Partition] = set()  # Kafka has yet to show that their logs were not cut
        self._deletions = DeletionWatch(tracker, self._clock)
        self._held = Fetched()
        self._read = ReadTracker(streams, only)
        self._fatal: KafkaError | None = None
        self._size = FetchSize(properties, factory.size_note)
        hooks = Hooks(logger=self._faults.for_client(), error_cb=self._on_error, stats_cb=self._size.note_statistics)
        for_consumers = consumer_properties(properties)

        def connect() -> Fetcher:
            sized = for_consumers | self._size.for_new_consumer()
            wanted = needs or Needs.of(streams)
            return open_fetcher(factory, sized, hooks, wanted, only_topic, may_give_up=self._size.can_shrink)

        try:
            with contextlib.ExitStack() as on_failure:
                self._connection = ReconnectingClient(connect, factory, self._faults, patience_s=_STALLED_AFTER_S)
                on_failure.callback(factory.close_soon, self._connection.close)
                self._ids = TopicIds(factory, connection_properties(properties))
                self._poller = MetadataPoller(factory, for_consumers, streams)
                on_failure.pop_all()
        except KafkaException as error:
            raise SourceError(f"cannot set up the Kafka client: {error.args[0].str()}") from None

    def connect(self, timeout_s: float) -> None:
        """Give the brokers this long to answer, so that `start: latest` is fixed before anyone is told we are ready."""
        self._poller.wait(timeout_s)
        self._refresh_metadata(timeout_s)

    def poll(self, timeout_s: float) -> list[Records]:
        """Fetch the next records, as one batch for each topic. Raises SourceError."""
        if self._commits is not None:
            self._commits.step()
        if not self._held.messages:
            self._held = self._connection.client.fetch(timeout_s)
            self.fullness = self._held.fullness
            if self._held.is_given_up:
                log.info("a fetch has outgrown the process's memory, so its records are fetched again in smaller ones")
                self._size.start_over()
                self._resize_fetches()
        if self._fatal is not None or not self._poller.alive:
            raise SourceError(f"the Kafka client has failed: {self._fatal.str() if self._fatal else 'see above'}")
        if not self._refresh_metadata(timeout_s):
            return []
        fetched, self._held = self._held, Fetched()
        if fetched.messages:
            self._connection.stalls.patience_s = _STALLED_AFTER_S
        found = []
        for records, last_records in fetched.batches.values():
            found.append(replace(records, epoch=self.tracker.epoch(records.topic)))
            self.tracker.pass_records(records, last_records)
            self._unchecked -= {Partition(records.topic, number) for number in last_records}
        for notice in fetched.notices:
            self._on_notice(notice)
        self._reconnect_if_stalled(is_waiting=not fetched.messages and self._is_owed_records())
        if fetched.messages and self._size.adapt(has_backlog=self._is_owed_records):
            self._resize_fetches()
        return found

    def pause(self, topics: Set[str]) -> None:
        """Fetch no more of these topics, and go on with any others that were paused."""
        if topics == self._paused:
            return
        if stopping := [TopicPartition(*partition) for partition in self._fetching if partition.topic in topics]:
            self._consumer.incremental_unassign(stopping)
        for topic in topics:
            self._held.drop(topic)
        resumed, self._paused = self._paused - topics, topics
        self._begin_again([partition for partition in self._ends if partition.topic in resumed])

    def reached(self) -> Mapping[str, Reached]:
        """Return, by stream, the newest polls up to whose ends `poll` has returned all records. This is cheap."""
        return self._read.advance(self.tracker, unchecked={partition.topic for partition in self._unchecked})

    def ask_for_ends(self) -> None:
        """Have the brokers asked at once where the topics end. A later `poll` takes in their answer."""
        self._poller.ask()

    def progress(self) -> SourceProgress:
        reached, overdue = self.reached(), self._read.overdue_ends()
        ends = {partition: max(end, overdue.get(partition, 0)) for partition, end in sorted(self._ends.items())}
        lag = {(p.topic, p.number): self.tracker.lag(p, end) for p, end in ends.items()}
        lost = dict.fromkeys((topic for topic, _ in lag), 0) | self.tracker.lost
        caught_up = are_all_caught_up(reached, self._clock) and not self._unchecked
        if caught_up:
            self._size.note_caught_up()
        polled = self._poller.latest
        return SourceProgress(
            lag=lag,
            caught_up=caught_up,
            lost=lost,
            read=read_progress(reached, self._clock),
            problems=tuple(blanked(problem, self._secrets) for problem in polled.problems) if polled else (),
        )

    def commit(self, positions: Positions) -> None:
        """Commit offsets for the tools that watch the group's lag. No start goes on from them."""
        if self._commits is not None:
            stored = OffsetTracker(positions)
            self._commits.commit({p: offset for p in self._ends if (offset := stored.offset(p)) is not None})

    def close(self) -> None:
        closers = [self._connection.close, self._poller.close, self._ids.close]
        if self._commits is not None:
            closers.append(self._commits.close)
        self._factory.close_soon(*closers)

    @property
    def _consumer(self) -> Consumer | NativeConsumer:
        return self._connection.client.consumer

    @property
    def _fetching(self) -> set[Partition]:
        return {partition for partition in self._ends if partition.topic not in self._paused}

    def _is_owed_records(self) -> bool:
        is_healthy = self.metadata is not None and not self.metadata.problems
        return is_healthy and any(self.tracker.lag(partition, self._ends[partition]) for partition in self._fetching)

    def _reconnect_if_stalled(self, *, is_waiting: bool) -> None:
        """Replace the consumer if no partition has moved for long. A backlog may starve some of them."""
        if self._connection.reconnect_if_stalled({"any partition": 0} if is_waiting else {}):
            patience_s = self._connection.stalls.patience_s
            self._faults.warning("Kafka has records, but has sent none for %.0f s; connecting anew", patience_s)
            self._connection.stalls.patience_s = _STALLED_AFTER_S
            self._begin_again(self._ends)

    def _resize_fetches(self) -> None:
        if self._connection.reconnect():
            log.debug("connecting anew, to fetch %d bytes at a time", self._size.size_bytes)
            self._begin_again(self._ends)

    def _begin_again(self, partitions: Iterable[Partition]) -> None:
        self._begin({p: Start(self.tracker.offset(p) or 0, self._ends[p]) for p in partitions})

    def _begin(self, starts: Mapping[Partition, Start]) -> None:
        """Assign partitions. Those that the client does not take yet are left to the next metadata."""
        starts = {
            partition: start._replace(last_record=self.tracker.last_record(partition))
            for partition, start in starts.items()
            if partition.topic not in self._paused
        }
        self._unchecked -= starts.keys()
        self._unchecked |= {partition for partition, start in starts.items() if start.last_record}
        for partition in assign_checked(self._consumer, starts):
            del self._ends[partition]

    def _refresh_metadata(self, wait_s: float) -> bool:
        """Check the topics' ids, and follow new metadata. Returns False while the ids are awaited."""
        metadata = self._poller.latest
        if metadata is None or (metadata is self.metadata and not self._held.messages):
            return True
        is_new = metadata is not self.metadata
        if is_new and self.metadata and metadata.watermarks.keys() - self.metadata.watermarks.keys():
            self._ids.ask_again()
        topics = {partition.topic for partition in (metadata.watermarks or self._ends) if metadata.tells_ids}
        ids = self._ids.fresh(topics, wait_s)
        if ids is None:
            return False
        self._check_ids(ids)
        if is_new:
            self._report(metadata)
            self._assign(metadata)
            self._check_ids(ids)  # of the topics that have only now got offsets
        return True

    def _check_ids(self, ids: Mapping[str, str]) -> None:
        for topic, id_ in ids.items():
            if self.tracker.is_replaced(topic, id_):
                self._unassign_topic(topic)
                self._deletions.start_over(topic)

    def _report(self, metadata: TopicMetadata) -> None:
        for problem in metadata.problems:
            self._faults.warning("%s", problem)
        if not metadata.problems and self.metadata and self.metadata.problems:
            log.info("all topics can be read again")
            self._faults.limit.reset()
            self._connection.stalls.patience_s = _STALLED_AFTER_OUTAGE_S

    def _assign(self, metadata: TopicMetadata) -> None:
        """Begin to read the partitions that have appeared, and stop reading the topics that have gone."""
        self.metadata = metadata
        for topic in metadata.absent & {partition.topic for partition in self._ends.keys() | self._unchecked}:
            self._unassign_topic(topic)
        self._unassigned_s = {topic: at_s for topic, at_s in self._unassigned_s.items() if at_s >= metadata.started_s}
        unknown = {partition.topic for partition in metadata.watermarks if not self.tracker.knows(partition.topic)}
        latest = {topic for topic in unknown if metadata.starts_at_end(topic, self._streams)}
        starts, ends = {}, {}
        for partition, watermarks in metadata.watermarks.items():
            if partition.topic in self._unassigned_s or partition.topic in latest - metadata.complete:
                continue
            if self._only is not None and partition not in self._only:
                continue
            if partition not in self._ends:
                if partition in self._refusals:
                    self.tracker.note_refusal(partition, self._refusals.pop(partition), watermarks)
                offset = self._start_offset(partition, watermarks, at_end=partition.topic in latest)
                starts[partition] = Start(offset, watermarks.end)
                log.debug("reading %s from offset %d", partition, offset)
            ends[partition] = watermarks.end
        self._ends |= ends
        self._begin(starts)
        self._deletions.note_ends(
            {p: end for p, end in ends.items() if p.topic in metadata.complete}, metadata.started_s
        )
        self._read.add(metadata, unassigned=self._unassigned_s)

    def _start_offset(self, partition: Partition, watermarks: Watermarks, *, at_end: bool) -> int:
        return self.tracker.resolve_start_offset(partition, watermarks, at_end=at_end)

    def _unassign_topic(self, topic: str) -> None:
        """Stop reading a topic that has gone, or was made again."""
        self._unassign(topic, [partition for partition in self._ends if partition.topic == topic])
        self._deletions.note_gone(topic, dropped_records=self._held.drop(topic))
        self._refusals = {p: refusal for p, refusal in self._refusals.items() if p.topic != topic}
        self._unchecked = {partition for partition in self._unchecked if partition.topic != topic}

    def _unassign(self, topic: str, partitions: list[Partition]) -> None:
        """Stop reading partitions of a topic until later metadata says where they are."""
        if topic not in self._paused:
            self._consumer.incremental_unassign([TopicPartition(*partition) for partition in partitions])
        for partition in partitions:
            del self._ends[partition]
        self._unassigned_s[topic] = self._clock.monotonic_s()
        self._read.forget_ends(topic)

    def _on_notice(self, notice: Message) -> None:
        error, partition = notice.error(), Partition(str(notice.topic()), notice.partition() or 0)
        assert error is not None
        if error.code() == KafkaError._PARTITION_EOF:  # it reaches past transaction markers and compacted records
            self.tracker.pass_to(partition, notice.offset() or 0)
            self._unchecked.discard(partition)
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            if partition in self._ends:
                self._unassign(partition.topic, [partition])
                self._refusals[partition] = Refusal.of(notice)
                self._unchecked.add(partition)
        else:
            self._on_error(error, notice.topic())

    def _on_error(self, error: KafkaError, topic: str | None = None) -> None:
        """Note or log an error. This runs inside a fetch, where an exception would lose the batch."""
        if error.fatal():
            self._fatal = error
        elif error.code() not in _POLLED_FAULTS:
            self._faults.warning("%s", explain(error, topic))

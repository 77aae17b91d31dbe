"""Asks the brokers which partitions exist, and where they begin and end."""

import contextlib
import logging
from collections.abc import Mapping, Sequence, Set
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from sketchd.config.model.stream import Stream, is_pattern
from sketchd.kafka.client.errors import SILENT, explain
from sketchd.kafka.client.factory import ClientFactory
from sketchd.kafka.client.watermarks import Partition, Watermarks, query_ends, query_watermarks

INTERVAL_S = 1.0
LONGEST_INTERVAL_S = 1.5
"""After a poll that was asked for, the next regular one waits this long. So asking once a second replaces those."""
_SHORTEST_INTERVAL_S = 0.05
TIMEOUT_S = 4.0
_LISTING_INTERVAL_S = 5.0  # listing all topics is costly on a large cluster

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Ends:
    """Says where the partitions of one stream ended at one poll."""

    seen_s: float
    seen_ms: int
    """The poll began at this time of the wall clock, and at `seen_s` on the monotonic clock."""
    stable: dict[Partition, int]
    """These stop before the first open transaction."""
    high: dict[Partition, int]
    """These are the high watermarks, which include open transactions."""
    lacks_topic: bool = False
    """This is true if one of the stream's topics does not exist, or none matches its patterns."""


@dataclass(slots=True)
class TopicMetadata:
    """Has what the brokers said of the streams' topics at one time. It does not change once it is published."""

    started_s: float
    """The brokers were asked after this time, on the monotonic clock."""
    started_ms: int
    """This is the same time on the wall clock."""
    topics: set[str] | None = None
    """These topics were asked about. It is None if the brokers did not answer."""
    watermarks: dict[Partition, Watermarks] = field(default_factory=dict)
    """Their ends stop before the first open transaction."""
    high_watermarks: dict[Partition, int] = field(default_factory=dict)
    """These ends include open transactions. They were asked for first, so only a transaction makes one the greater."""
    complete: set[str] = field(default_factory=set)
    """Every partition of these topics has answered."""
    absent: set[str] = field(default_factory=set)
    """The brokers say that they do not have these topics and patterns."""
    created: set[str] = field(default_factory=set)
    """These topics did not exist at an earlier poll."""
    tells_ids: bool = False
    """This says whether there is a controller to ask for topics' ids. The embedded broker has none."""
    problems: list[str] = field(default_factory=list)
    """These say why the metadata is incomplete, if it is."""

    def starts_at_end(self, topic: str, streams: Sequence[Stream]) -> bool:
        """Return whether `start: latest` holds for a topic that has no offsets yet. A new topic is read whole."""
        return {stream.start for stream in streams if stream.reads(topic)} == {"latest"} and topic not in self.created

    def ends_of(self, stream: Stream, only: Set[Partition] | None = None) -> Ends | None:
        """Return the ends of a stream's partitions, or of those among `only`. It is None if one has not answered."""
        if self.topics is None:
            return None
        topics = set(filter(stream.reads, self.topics - self.absent))
        if only is None and not topics <= self.complete:
            return None
        partitions = [p for p in (self.watermarks if only is None else only) if p.topic in topics]
        if not all(p in self.watermarks and p in self.high_watermarks for p in partitions):
            return None
        return Ends(
            seen_s=self.started_s,
            seen_ms=self.started_ms,
            stable={p: self.watermarks[p].end for p in partitions},
            high={p: self.high_watermarks[p] for p in partitions},
            lacks_topic=not self.absent.isdisjoint(stream.topics),
        )


class MetadataPoller:
    """Polls in a thread and on clients of its own, so that a broker that is down holds nothing up."""

    def __init__(self, factory: ClientFactory, properties: Mapping[str, str], streams: Sequence[Stream]) -> None:
        self.latest: TopicMetadata | None = None
        self._factory = factory
        self._streams = streams
        self._wanted = {topic for stream in streams for topic in stream.topics}
        self._matches: set[str] | None = None
        self._listed_s = -_LISTING_INTERVAL_S
        self._created: set[str] = set()
        self._last_error: KafkaError | None = None
        quiet = {**properties, "logger": SILENT, "error_cb": self._on_error}
        with contextlib.ExitStack() as on_failure:
            self._client = factory.consumer(quiet)
            on_failure.callback(factory.close_soon, self._client.close)
            # Only a client's isolation level chooses which end it is told.
            self._uncommitted = factory.consumer({**quiet, "isolation.level": "read_uncommitted"})
            on_failure.pop_all()
        self._known_leaders: dict[Partition, int] = {}  # as the second client was last told
        self._asked = factory.threads.event()
        self._stopping = factory.threads.event()
        self._has_result = factory.threads.event()
        self._thread = factory.threads.start("metadata", self._run)
        self._thread.add_done_callback(_log_failure)

    @property
    def alive(self) -> bool:
        return not self._thread.done()

    def wait(self, timeout_s: float) -> None:
        self._has_result.wait(timeout_s)

    def ask(self) -> None:
        """Have a poll begin as soon as it may, in place of the next regular one."""
        self._asked.set()

    def close(self) -> None:
        self._stopping.set()
        self._asked.set()
        self._factory.threads.wait([self._thread], 3 * TIMEOUT_S)

    def _run(self) -> None:
        was_asked = False
        while not self._stopping.is_set():
            self.latest = self._poll()
            self._has_result.set()
            was_asked = self._asked.wait(LONGEST_INTERVAL_S if was_asked else INTERVAL_S)
            self._stopping.wait(
                max(self.latest.started_s + _SHORTEST_INTERVAL_S - self._factory.clock.monotonic_s(), 0)
            )
            self._asked.clear()
        self._factory.close_soon(self._client.close, self._uncommitted.close)

    def _poll(self) -> TopicMetadata:
        clock = self._factory.clock
        metadata = TopicMetadata(started_s=clock.monotonic_s(), started_ms=clock.wall_ms())
        try:
            self._fill(metadata)
        except KafkaException as error:
            self._note_failure(error, metadata)
        self._serve_callbacks()
        if not metadata.problems:
            self._last_error = None
        return metadata

    def _note_failure(self, error: KafkaException, metadata: TopicMetadata) -> None:
        self._serve_callbacks()
        self._known_leaders = {}
        metadata.problems.append(explain(self._last_error or error.args[0]))

    def _serve_callbacks(self) -> None:
        self._uncommitted.poll(0)
        self._client.poll(0)

    def _on_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:  # which follows every other error, and says less
            self._last_error = error

    def _fill(self, metadata: TopicMetadata) -> None:
        described = {}
        for topic in self._topics(metadata):
            cluster = self._client.list_topics(topic, TIMEOUT_S)
            described[topic] = cluster.topics[topic]
            metadata.tells_ids = cluster.controller_id in cluster.brokers
        leaders = {
            Partition(topic, number): partition.leader
            for topic, about in described.items()
            for number, partition in about.partitions.items()
            if partition.leader >= 0
        }
        try:
            metadata.high_watermarks.update(self._high_watermarks(leaders))
        except KafkaException as error:  # reading can go on without them
            self._note_failure(error, metadata)
        metadata.watermarks.update(query_watermarks(self._client, list(leaders), TIMEOUT_S))
        metadata.topics = set(described)
        for topic, about in described.items():
            self._classify(topic, about, metadata)
        self._created |= metadata.absent
        self._created &= self._wanted | (self._matches or set())
        metadata.created.update(self._created)

    def _high_watermarks(self, leaders: dict[Partition, int]) -> dict[Partition, int]:
        """Ask the second client for the ends. It must first be told of new partitions and leaders."""
        for topic in sorted({p.topic for p, leader in leaders.items() if self._known_leaders.get(p) != leader}):
            self._uncommitted.list_topics(topic, TIMEOUT_S)
        ends = query_ends(self._uncommitted, list(leaders), TIMEOUT_S)
        self._known_leaders = {partition: leaders[partition] for partition in ends}
        return ends

    def _topics(self, metadata: TopicMetadata) -> list[str]:
        patterns = set(filter(is_pattern, self._wanted))
        if patterns and metadata.started_s >= self._listed_s + _LISTING_INTERVAL_S:
            listed = self._client.list_topics(timeout=TIMEOUT_S).topics
            matches = {topic for topic in listed if any(stream.reads(topic) for stream in self._streams)}
            if self._matches is not None:
                self._created |= matches - self._matches
            self._matches, self._listed_s = matches, metadata.started_s
        for stream in self._streams:
            if all(map(is_pattern, stream.topics)) and not any(map(stream.reads, self._matches or ())):
                metadata.absent.update(stream.topics)
                metadata.problems.append(f"no topic matches {', '.join(stream.topics)}")
        return sorted(self._wanted - patterns | (self._matches or set()))

    def _classify(self, topic: str, about: Any, metadata: TopicMetadata) -> None:
        if about.error is None and all(Partition(topic, number) in metadata.watermarks for number in about.partitions):
            metadata.complete.add(topic)
        elif about.error is None:
            metadata.problems.append(f"topic {topic} has a partition whose leader does not answer")
        elif about.error.code() in (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC):
            metadata.absent.add(topic)
            if topic in self._wanted:
                metadata.problems.append(f"topic {topic} does not exist")
        else:
            metadata.problems.append(explain(about.error, topic))


def _log_failure(thread: Future[None]) -> None:
    if error := thread.exception():
        log.error("cannot follow the topics any longer", exc_info=error)

"""Asks the brokers which partitions exist, and where they begin and end."""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from sketchd.config.model.stream import Stream, is_pattern
from sketchd.kafka.client.errors import SILENT, explain
from sketchd.kafka.client.factory import ClientFactory
from sketchd.kafka.client.watermarks import Partition, Watermarks, query_watermarks

INTERVAL_S = 1.0
TIMEOUT_S = 4.0
_LISTING_INTERVAL_S = 5.0  # listing all topics is costly on a large cluster

log = logging.getLogger(__name__)


@dataclass(slots=True)
class TopicMetadata:
    """Has what the brokers said of the streams' topics at one time. It does not change once it is published."""

    started_s: float
    """The brokers were asked after this time, on the monotonic clock."""
    watermarks: dict[Partition, Watermarks] = field(default_factory=dict)
    """Their ends stop before the first open transaction."""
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


class MetadataPoller:
    """Polls in a thread and on a client of its own, so that a broker that is down holds nothing up."""

    def __init__(self, factory: ClientFactory, properties: Mapping[str, str], streams: Sequence[Stream]) -> None:
        self.latest: TopicMetadata | None = None
        self._factory = factory
        self._streams = streams
        self._wanted = {topic for stream in streams for topic in stream.topics}
        self._matches: set[str] | None = None
        self._listed_s = -_LISTING_INTERVAL_S
        self._created: set[str] = set()
        self._last_error: KafkaError | None = None
        self._client = factory.consumer({**properties, "logger": SILENT, "error_cb": self._on_error})
        self._stopping = factory.threads.event()
        self._has_result = factory.threads.event()
        self._thread = factory.threads.start("metadata", self._run)
        self._thread.add_done_callback(_log_failure)

    @property
    def alive(self) -> bool:
        return not self._thread.done()

    def wait(self, timeout_s: float) -> None:
        self._has_result.wait(timeout_s)

    def close(self) -> None:
        self._stopping.set()
        self._factory.threads.wait([self._thread], 3 * TIMEOUT_S)

    def _run(self) -> None:
        while not self._stopping.is_set():
            metadata = TopicMetadata(self._factory.clock.monotonic_s())
            try:
                self._fill(metadata)
            except KafkaException as error:
                self._client.poll(0)
                metadata.problems.append(explain(self._last_error or error.args[0]))
            self._client.poll(0)
            if not metadata.problems:
                self._last_error = None
            self.latest = metadata
            self._has_result.set()
            self._stopping.wait(INTERVAL_S)
        self._client.close()

    def _on_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:  # which follows every other error, and says less
            self._last_error = error

    def _fill(self, metadata: TopicMetadata) -> None:
        described = {}
        for topic in self._topics(metadata):
            cluster = self._client.list_topics(topic, TIMEOUT_S)
            described[topic] = cluster.topics[topic]
            metadata.tells_ids = cluster.controller_id in cluster.brokers
        led = [Partition(t, n) for t, about in described.items() for n, p in about.partitions.items() if p.leader >= 0]
        metadata.watermarks.update(query_watermarks(self._client, led, TIMEOUT_S))
        for topic, about in described.items():
            self._classify(topic, about, metadata)
        self._created |= metadata.absent
        self._created &= self._wanted | (self._matches or set())
        metadata.created.update(self._created)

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

"""Asks the brokers which partitions exist, and where they begin and end."""

import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition

from sketchd.config.model import Stream, is_pattern
from sketchd.kafka.errors import SILENT, explain

INTERVAL_S = 1.0
TIMEOUT_S = 4.0
_LISTING_INTERVAL_S = 5.0  # listing all topics is costly on a large cluster


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"topic {self.topic} partition {self.number}"


class Watermarks(NamedTuple):
    start: int
    end: int
    """The offset after the last record that is in no open transaction."""


@dataclass(slots=True)
class TopicMetadata:
    """It does not change once it is published."""

    started_s: float
    """On the monotonic clock."""
    watermarks: dict[Partition, Watermarks] = field(default_factory=dict)
    whole: set[str] = field(default_factory=set)
    """The topics of which every partition has answered."""
    absent: set[str] = field(default_factory=set)
    """The topics and patterns that the brokers say they do not have."""
    newcomers: set[str] = field(default_factory=set)
    """The topics that did not exist at an earlier survey."""
    tells_ids: bool = False
    """Whether there is a controller to ask for topics' ids. The embedded broker has none."""
    troubles: list[str] = field(default_factory=list)
    """Why the survey is incomplete, if it is."""


class MetadataPoller:
    """Surveys in a thread and on a client of its own, so that a broker that is down holds nothing up."""

    def __init__(self, properties: Mapping[str, str], streams: Sequence[Stream]) -> None:
        self.latest: TopicMetadata | None = None
        self._streams = streams
        self._wanted = {topic for stream in streams for topic in stream.topics}
        self._matches: set[str] | None = None
        self._listed_s = -_LISTING_INTERVAL_S
        self._newcomers: set[str] = set()
        self._last_error: KafkaError | None = None
        self._client = Consumer({**properties, "logger": SILENT, "error_cb": self._on_error})
        self._stopping = threading.Event()
        self._has_result = threading.Event()
        self._thread = threading.Thread(target=self._run, name="survey", daemon=True)
        self._thread.start()

    @property
    def alive(self) -> bool:
        return self._thread.is_alive()

    def wait(self, timeout_s: float) -> None:
        self._has_result.wait(timeout_s)

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(3 * TIMEOUT_S)

    def _run(self) -> None:
        while not self._stopping.is_set():
            metadata = TopicMetadata(time.monotonic())
            try:
                self._fill(metadata)
            except KafkaException as error:
                self._client.poll(0)
                metadata.troubles.append(explain(self._last_error or error.args[0]))
            self._client.poll(0)
            self.latest, self._last_error = metadata, self._last_error if metadata.troubles else None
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
            described[topic], metadata.tells_ids = cluster.topics[topic], cluster.controller_id in cluster.brokers
        led = [Partition(t, n) for t, about in described.items() for n, p in about.partitions.items() if p.leader >= 0]
        starts, ends = self._offsets(led, OFFSET_BEGINNING), self._offsets(led, OFFSET_END)
        metadata.watermarks.update({p: Watermarks(starts[p], ends[p]) for p in led if p in starts and p in ends})
        for topic, about in described.items():
            self._judge(topic, about, metadata)
        self._newcomers |= metadata.absent
        self._newcomers &= self._wanted | (self._matches or set())
        metadata.newcomers.update(self._newcomers)

    def _topics(self, metadata: TopicMetadata) -> list[str]:
        patterns = set(filter(is_pattern, self._wanted))
        if patterns and metadata.started_s >= self._listed_s + _LISTING_INTERVAL_S:
            listed = self._client.list_topics(timeout=TIMEOUT_S).topics
            matches = {topic for topic in listed if any(stream.reads(topic) for stream in self._streams)}
            self._newcomers |= set() if self._matches is None else matches - self._matches
            self._matches, self._listed_s = matches, metadata.started_s
        for stream in self._streams:
            if all(map(is_pattern, stream.topics)) and not any(map(stream.reads, self._matches or ())):
                metadata.absent.update(stream.topics)
                metadata.troubles.append(f"no topic matches {', '.join(stream.topics)}")
        return sorted(self._wanted - patterns | (self._matches or set()))

    def _judge(self, topic: str, about: Any, metadata: TopicMetadata) -> None:
        if about.error is None and all(Partition(topic, number) in metadata.watermarks for number in about.partitions):
            metadata.whole.add(topic)
        elif about.error is None:
            metadata.troubles.append(f"topic {topic} has a partition whose leader does not answer")
        elif about.error.code() in (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC):
            metadata.absent.add(topic)
            if topic in self._wanted:
                metadata.troubles.append(f"topic {topic} does not exist")
        else:
            metadata.troubles.append(explain(about.error, topic))

    def _offsets(self, partitions: list[Partition], edge: int) -> dict[Partition, int]:
        """The protocol's timestamps for the two edges are the client's logical offsets."""
        if not partitions:
            return {}
        found = self._client.offsets_for_times([TopicPartition(*p, edge) for p in partitions], TIMEOUT_S)
        return {Partition(p.topic, p.partition): p.offset for p in found if p.error is None and p.offset >= 0}

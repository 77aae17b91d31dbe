"""Writes rejected records to their stream's dead-letter topic."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from confluent_kafka import KafkaError, KafkaException, Producer

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.config.model.stream import Stream
from sketchd.events.records import MAX_RECORD_BYTES, Records, Reject
from sketchd.kafka.client.errors import FaultLog
from sketchd.kafka.client.factory import REAL_KAFKA, ClientFactory
from sketchd.kafka.client.properties import connection_properties
from sketchd.kafka.fetch.fetched import KafkaEnvelope

OUTCOMES = ("delivered", "lost")
DELIVERY_TIMEOUT_S = 30.0
_ROOM_WAIT_S = 2.0
_BRIEF_WAIT_S = 2.0
_LISTED_RANGES = 1000
_PROPERTIES = {
    "message.timeout.ms": str(int(DELIVERY_TIMEOUT_S * 1000)),
    "message.max.bytes": str(2 * MAX_RECORD_BYTES),
    "queue.buffering.max.kbytes": str(64 << 10),
    "queue.buffering.max.messages": "100000",
    "acks": "all",
    "log_level": "3",  # it would warn of each property that is for consumers
}


class DeadLetters:
    """Writes each letter at least once. After a crash, those since the last snapshot are written again.

    A letter that Kafka refuses, or has not taken in time, is counted as lost. Its record is still in its own topic.
    """

    def __init__(self, factory: ClientFactory = REAL_KAFKA) -> None:
        self.counts: Counter[tuple[str, str]] = Counter()
        """This counts the letters by stream and outcome."""
        self._factory = factory
        self._faults = FaultLog(factory.clock)
        self._producer: Producer | None = None
        self._properties: Mapping[str, str] = {}
        self._awaited_since_s: float | None = None
        self._is_stuck = False
        self._under_way: Counter[str] = Counter()  # by dead-letter topic
        self._slow_topics: set[str] = set()

    def send(self, properties: Mapping[str, str], stream: Stream, records: Records, reject_codes: Bytes) -> None:
        if (topic := stream.dead_letter) is None:
            return
        whole, rejected = records.whole_envelope, list(_rejected(records, reject_codes))
        assert isinstance(whole, KafkaEnvelope)
        envelope = whole.take(np.array([index for index, _, _ in rejected], np.int64))
        producer = self._connected(properties)

        def on_delivery(error: KafkaError | None, message: object = None) -> None:
            self._under_way[topic] -= 1
            if error is None:
                self._slow_topics.discard(topic)
            self._count(stream, None if error is None else error.str())

        places = envelope.partitions.tolist(), envelope.offsets.tolist()
        letters = zip(rejected, *places, envelope.originals(), strict=True)
        for (_, reason, elements), partition, offset, (key, value, headers, timestamp_ms) in letters:
            notes = {
                "reason": reason.name.lower(),
                "error": reason.explanation,
                "stream": stream.name,
                "topic": records.topic,
                "partition": partition,
                "offset": offset,
                "timestamp": timestamp_ms,
            }
            if elements:
                notes["elements"] = elements
            added = [(f"sketchd.{name}", str(note)) for name, note in notes.items()]
            letter = {"key": key, "value": value, "headers": [*headers, *added], "on_delivery": on_delivery}
            try:
                self._produce(producer, topic, letter)
                self._under_way[topic] += 1
            except (BufferError, KafkaException) as error:
                self._count(stream, "too many are waiting" if isinstance(error, BufferError) else error.args[0].str())

    def flush(self, wait_s: float) -> bool:
        """Wait, and return whether every letter is delivered or lost. Those that take too long count as lost."""
        if self._producer is not None and self._producer.flush(wait_s):
            now_s = self._factory.clock.monotonic_s()
            self._awaited_since_s = self._awaited_since_s or now_s
            if now_s - self._awaited_since_s < DELIVERY_TIMEOUT_S:
                return False
            self._give_up(self._producer)
        self._awaited_since_s = None
        return True

    def flush_briefly(self) -> None:
        """Wait for the letters, but not for long, because a cluster's estimates wait too. Late ones stay under way.

        A topic that has been too slow is not waited for again until it has taken a letter.
        """
        clock = self._factory.clock
        deadline_s = clock.monotonic_s() + _BRIEF_WAIT_S
        self.collect()
        while self._producer is not None and (awaited := self._awaited_topics()):
            if clock.monotonic_s() > deadline_s:
                self._faults.warning(
                    "dead letters for %s are held up; going on without them", ", ".join(sorted(awaited))
                )
                self._slow_topics |= awaited
            self._producer.poll(0.01)

    def close(self) -> None:
        """Give the letters that are under way a last moment, and count the rest as lost."""
        if self._producer is not None and self._producer.flush(_ROOM_WAIT_S):
            self._give_up(self._producer)

    def collect(self) -> None:
        """Bring `counts` up to date."""
        if self._producer is not None:
            self._producer.poll(0)

    def _awaited_topics(self) -> set[str]:
        return {topic for topic, count in self._under_way.items() if count > 0} - self._slow_topics

    def _connected(self, properties: Mapping[str, str]) -> Producer:
        if self._producer is None or properties != self._properties:
            self.close()
            self._properties = properties
            ours = {**_PROPERTIES, "logger": self._faults.for_client()}
            self._producer = self._factory.producer({**connection_properties(properties), **ours})
        return self._producer

    def _produce(self, producer: Producer, topic: str, letter: dict[str, Any]) -> None:
        """Queue a letter. A full queue holds ingestion back, but only for as long as letters get through."""
        with contextlib.suppress(BufferError):
            return producer.produce(topic, **letter)
        if not self._is_stuck:
            self._is_stuck = True
            producer.flush(_ROOM_WAIT_S)
        return producer.produce(topic, **letter)

    def _give_up(self, producer: Producer) -> None:
        producer.purge()
        producer.flush(_ROOM_WAIT_S)

    def _count(self, stream: Stream, fault: str | None) -> None:
        self.counts[stream.name, "lost" if fault else "delivered"] += 1
        if fault:
            self._faults.warning("stream %s: dead letters did not reach %s: %s", stream.name, stream.dead_letter, fault)
        else:
            self._is_stuck = False


def _rejected(records: Records, reject_codes: Bytes) -> Iterator[tuple[int, Reject, str]]:
    """Yield each record that has something rejected, with the first reason.

    If other elements of it were counted, the places of the rejected ones follow, as in "0,4-7".
    """
    at, owners = np.flatnonzero(reject_codes), records.owners
    wholes, firsts, counts = np.unique(owners[at], return_index=True, return_counts=True)
    starts, ends = np.searchsorted(owners, wholes), np.searchsorted(owners, wholes, side="right")
    columns = (column.tolist() for column in (wholes, firsts, counts, starts, ends))
    for whole, first, count, start, end in zip(*columns, strict=True):
        elements = _ranges(at[first : first + count] - start) if count < end - start else ""
        yield whole, Reject(reject_codes[at[first]]), elements


def _ranges(places: Ints) -> str:
    runs = np.split(places, np.flatnonzero(np.diff(places) > 1)[:_LISTED_RANGES] + 1)
    texts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:_LISTED_RANGES]]
    if len(runs) > _LISTED_RANGES:
        texts.append("...")
    return ",".join(texts)

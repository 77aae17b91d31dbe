"""Defines what a fetch gives, on either path."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from confluent_kafka import Message

from sketchd.columnar.arrays import Ints
from sketchd.columnar.intrinsics import u64
from sketchd.columnar.jit import kernel
from sketchd.events.records import Envelope, Records
from sketchd.kafka.client.watermarks import Partition
from sketchd.snapshots.snapshot import LastRecord


class Original(NamedTuple):
    """Has a record as its producer wrote it."""

    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes | None]]
    timestamp_ms: int


@runtime_checkable
class KafkaEnvelope(Envelope, Protocol):
    """Has what Kafka tells of each record, as far as that is among the Needs."""

    @property
    def partitions(self) -> Ints: ...

    @property
    def offsets(self) -> Ints: ...

    def originals(self) -> list[Original]: ...

    def take(self, at: Ints) -> "KafkaEnvelope": ...


class Batch(NamedTuple):
    """Has one topic's records of a fetch."""

    records: Records
    last_records: dict[int, LastRecord]
    """This has the last record of each partition, where the broker has told its leader epoch."""


@dataclass(slots=True)
class Fetched:
    """Has all that one fetch took from the client."""

    messages: int = 0
    """This counts the records and the notices that the client handed over."""
    notices: list[Message] = field(default_factory=list)
    """These are errors and ends of partitions."""
    batches: dict[str, Batch] = field(default_factory=dict)
    fullness: float = 0.0
    """This is the share that the fetch took of its limit on messages or on bytes, whichever is larger.

    From 1 on, the fetch stopped at a limit, so more records are probably waiting.
    """
    is_given_up: bool = False
    """If this is true, the client has outgrown the process's memory and must be replaced. The fetch is empty."""

    def drop(self, topic: str) -> bool:
        """Forget a topic's messages, and return whether there were records among them."""
        self.notices = [notice for notice in self.notices if notice.topic() != topic]
        return self.batches.pop(topic, None) is not None


def origin_text(topic: str, partition: int, offset: int) -> str:
    return f"{Partition(topic, partition)} offset {offset}"


def spans_by_partition(partitions: Ints) -> dict[int, tuple[int, int]]:
    """Return the positions of each partition's first and last record."""
    firsts, lasts = np.full((2, partitions.max(initial=-1) + 1), -1)
    _find_spans(partitions, firsts, lasts)
    return {number: (firsts.item(number), lasts.item(number)) for number in (lasts >= 0).nonzero()[0].tolist()}


@kernel
def _find_spans(partitions: Ints, firsts: Ints, lasts: Ints) -> None:
    for i in range(len(partitions)):
        back = len(partitions) - 1 - i
        lasts[u64(partitions[u64(i)])], firsts[u64(partitions[u64(back)])] = i, back


def records_before(ends: Mapping[Partition, int], records: Records) -> Records:
    """Leave out the records at or past their partitions' ends. A partition without an end has none before it."""
    numbers, position = np.unique(records.partitions, return_inverse=True)
    own_ends = np.array([ends.get(Partition(records.topic, number), 0) for number in numbers.tolist()])
    at = np.flatnonzero(records.offsets < own_ends[position])
    if len(at) == len(records):
        return records
    assert isinstance(records.envelope, KafkaEnvelope)
    envelope = records.envelope.take(at)
    numbers, offsets = envelope.partitions, envelope.offsets
    return replace(records, values=records.values.take(at), partitions=numbers, offsets=offsets, envelope=envelope)

"""Turns confluent-kafka's messages into batches of records. The loops over messages are all in C.

Messages are taken a thousand at a time, and let go at once unless a stream needs more than their values. A thousand
stay in the CPU's cache from the client making them to Python freeing them, which saves a third of their cost.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from operator import itemgetter, methodcaller, not_
from typing import Any, NamedTuple

import numpy as np
from confluent_kafka import Message

from sketchd.columnar.arrays import Ints
from sketchd.columnar.nullable import NullableStrings
from sketchd.config.model.format_catalog import FORMATS
from sketchd.config.model.paths import HEADER
from sketchd.config.model.stream import Stream
from sketchd.events.records import NO_TIME, Records
from sketchd.kafka.fetch.fetched import Batch, Original, origin_text
from sketchd.kafka.fetch.value_buffer import ValueBuffer
from sketchd.snapshots.snapshot import LastRecord

CHUNK_MESSAGES = 1000

_topic_of: Any = Message.topic
_call_headers = methodcaller("headers")


class Needs(NamedTuple):
    """Says what the streams read of a record, beside its value, partition and offset."""

    messages: bool
    """This stands for keys and tombstones, and is set with `headers` and `originals` too."""
    timestamps: bool
    headers: bool
    originals: bool = False
    """Some records are passed on whole, as dead letters."""

    @classmethod
    def of(cls, streams: Sequence[Stream]) -> "Needs":
        messages = any(s.format_needs_messages or s.dead_letter or s.source_fields != s.value_fields for s in streams)
        return cls(
            messages=messages,
            timestamps=messages or any(stream.needs_time for stream in streams),
            headers=messages and any(map(_may_read_headers, streams)),
            originals=any(stream.dead_letter for stream in streams),
        )


def _may_read_headers(stream: Stream) -> bool:
    """Return whether a stream may need headers. One of them may name the schema of a value or a key."""
    formats = (FORMATS[name] for name in (stream.format, stream.codec, stream.key_format) if name in FORMATS)
    is_named = any(field.startswith(HEADER) for field in stream.source_fields)
    return is_named or any(format_.needs_messages for format_ in formats)


@dataclass(frozen=True, slots=True)
class MessageEnvelope:
    """Has what Kafka tells of each record. `stamps_ms` and `messages` are empty unless they are among the Needs."""

    topic: str
    partitions: Ints
    offsets: Ints
    stamps_ms: Ints
    messages: list[Message]

    def timestamps_ms(self) -> Ints:
        return np.where(self.stamps_ms < 0, NO_TIME, self.stamps_ms)

    def keys(self) -> NullableStrings:
        return NullableStrings.of(list(map(Message.key, self.messages)))

    def header(self, name: str) -> NullableStrings:
        return NullableStrings.of([dict(own).get(name) if own else None for own in map(_headers_of, self.messages)])

    def is_tombstone(self, index: int) -> bool:
        return self.messages[index].value() is None

    def origin(self, index: int) -> str:
        return origin_text(self.topic, self.partitions[index], self.offsets[index])

    def originals(self) -> list[Original]:
        return [Original(one.key(), one.value(), _headers_of(one) or [], one.timestamp()[1]) for one in self.messages]

    def take(self, at: Ints) -> "MessageEnvelope":
        stamps_ms = self.stamps_ms[at] if len(self.stamps_ms) else self.stamps_ms
        messages = [self.messages[index] for index in at] if self.messages else []
        return MessageEnvelope(self.topic, self.partitions[at], self.offsets[at], stamps_ms, messages)


@dataclass(slots=True)
class _TopicBuffer:
    """Holds one topic's records, chunk by chunk."""

    values: ValueBuffer = field(default_factory=ValueBuffer)
    numbers: list[tuple[Ints, Ints, Ints]] = field(default_factory=list)
    """These are each chunk's partitions, offsets and timestamps."""
    messages: list[Message] = field(default_factory=list)
    lasts: dict[int, Message] = field(default_factory=dict)
    """This has each partition's last message."""


class MessageBuffer:
    """Holds the messages that the client has handed over, until they are made into batches."""

    def __init__(self, needs: Needs, only_topic: str | None) -> None:
        """Pass `only_topic` if no other is read. That saves asking each message for its topic."""
        self.notices: list[Message] = []
        self.messages = 0
        self._needs = needs
        self._only_topic = only_topic
        self._topics: dict[str, _TopicBuffer] = {}

    @property
    def size_bytes(self) -> int:
        return sum(buffer.values.size_bytes for buffer in self._topics.values())

    def add(self, messages: list[Message]) -> None:
        self.messages += len(messages)
        if any(map(Message.error, messages)):
            errors = list(map(Message.error, messages))
            self.notices += itertools.compress(messages, errors)
            messages = list(itertools.compress(messages, map(not_, errors)))
        if self._only_topic is None:
            for topic, run in itertools.groupby(sorted(messages, key=_topic_of), _topic_of):
                self._append(topic, list(run))
        elif messages:
            self._append(self._only_topic, messages)

    def batches(self) -> dict[str, Batch]:
        return {topic: self._batch(topic) for topic in self._topics}

    def _batch(self, topic: str) -> Batch:
        buffer = self._topics[topic]
        partitions, offsets, stamps_ms = map(np.concatenate, zip(*buffer.numbers, strict=True))
        envelope = MessageEnvelope(topic, partitions, offsets, stamps_ms, buffer.messages)
        lasts = ((number, last.offset() or 0, last.leader_epoch()) for number, last in buffer.lasts.items())
        last_records = {n: LastRecord(offset, epoch) for n, offset, epoch in lasts if epoch is not None and epoch >= 0}
        return Batch(Records(topic, buffer.values.texts(), partitions, offsets, envelope), last_records)

    def _append(self, topic: str, messages: list[Message]) -> None:
        buffer, count = self._topics.setdefault(topic, _TopicBuffer()), len(messages)
        buffer.values.extend(list(map(Message.value, messages)))
        stamps = map(itemgetter(1), map(Message.timestamp, messages))
        stamps_ms = _integers(stamps, count if self._needs.timestamps else 0)
        buffer.numbers.append((*_partitions_and_offsets(messages, buffer.lasts), stamps_ms))
        if self._needs.messages:
            buffer.messages += messages


def _partitions_and_offsets(messages: list[Message], lasts: dict[int, Message]) -> tuple[Ints, Ints]:
    """Return the messages' partitions and offsets, and note each partition's last message in `lasts`.

    A partition's offsets ascend, so if they span no more than their number, the first and last tell them all.
    """
    partitions = list(map(Message.partition, messages))
    count, first = len(messages), messages[0].offset() or 0
    if partitions.count(partitions[0]) == count and messages[-1].offset() == first + count - 1:
        lasts[partitions[0] or 0] = messages[-1]
        return np.full(count, partitions[0]), np.arange(first, first + count)
    lasts.update(zip(partitions, messages, strict=True))  # type: ignore[arg-type]
    return np.array(partitions, np.int64), _integers(map(Message.offset, messages), count)


def _integers(values: Iterator[Any], count: int) -> Ints:
    return np.fromiter(values, np.int64, count)


def _headers_of(message: Message) -> Any:
    """Return a message's headers, or None if it has none, or one's name is not UTF-8.

    For such a name the client sets an exception, yet returns and keeps a list with a hole in it. `methodcaller` always
    notices that, which a direct call stops doing once the interpreter has specialised it.
    """
    try:
        return _call_headers(message)
    except (UnicodeDecodeError, SystemError):
        message.set_headers([])
        return None

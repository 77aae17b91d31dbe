"""Makes one batch for each topic of the messages in a consumer's queue."""

from collections.abc import Iterator

import numpy as np
from confluent_kafka import KafkaError, Message

from sketchd.clock import Clock
from sketchd.columnar.arrays import Bytes, Ints, offsets_of
from sketchd.events.records import Records
from sketchd.kafka.fetch.chunk_size import ChunkSize
from sketchd.kafka.fetch.fetched import Batch, Fetched, spans_by_partition
from sketchd.kafka.fetch.native import gather
from sketchd.kafka.fetch.native.brake import Brake
from sketchd.kafka.fetch.native.envelope import ColumnEnvelope
from sketchd.kafka.fetch.native.gather import CHUNK_MESSAGES, BatchSpec, Functions, Workspace
from sketchd.kafka.fetch.native.headers import HeldMessages, MessageHolder
from sketchd.kafka.fetch.native.library import CMessage, Library, text_of
from sketchd.snapshots.snapshot import LastRecord

_SPARE_BYTES = 64 << 10
HELD_FETCHES = 3  # so many are under way at once


class BatchReader:
    """Gives out every message that it takes, so a seek or an unassignment leaves nothing stale here.

    It must be closed, because the client cannot be destroyed while one of its messages lives.
    """

    def __init__(self, library: Library, queue: int, spec: BatchSpec, clock: Clock, brake: Brake | None) -> None:
        self._library = library
        self._functions = Functions(*map(library.address, Functions._fields))
        self._queue = queue
        self._spec = spec
        self._clock = clock
        self._brake = brake
        self._space = _workspace(spec)
        self._holder = MessageHolder(self._functions)
        self._chunk = ChunkSize(CHUNK_MESSAGES)
        self._last_bytes = 0

    def read(self, timeout_s: float) -> Fetched:
        """Take messages until the time is up or a limit is reached. One chunk may pass the limits."""
        spec = self._spec
        self._holder.release(keep=HELD_FETCHES)
        try:
            data = self._gather(self._clock.monotonic_s() + timeout_s)
            count = int(self._space.cursors[gather.MESSAGES])
            topics, kept = self._space.table[gather.TOPIC, :count], self._space.table[gather.KEPT, :count]
            notices = [self._notice(message) for message in kept[topics == 0].tolist()]
            held = self._holder.hold(self._space) if count and (spec.headers or spec.originals) else None
            batches = {batch.records.topic: batch for batch in self._batches(topics, data, held)}
        finally:
            gather.release(self._functions, self._space)
        if spec.headers:  # this copies them now, beside the decoding of the fetch before
            self._holder.release(keep=0)
        return Fetched(count, notices, batches, self._fullness(count, len(data)))

    def close(self) -> None:
        self._holder.release(keep=0)

    def _gather(self, deadline_s: float) -> Bytes:
        spec, cursors = self._spec, self._space.cursors
        data = np.empty(self._last_bytes * 9 // 8 + _SPARE_BYTES, np.uint8)
        while True:
            count, wait_s = self._chunk.next_chunk(deadline_s - self._clock.monotonic_s(), cursors[gather.MESSAGES])
            space, wait_ms = self._space._replace(chunk=self._space.chunk[:count]), int(1000 * wait_s)
            needed_bytes = gather.gather(self._functions, self._queue, wait_ms, spec, space, data)
            messages, used_bytes = int(cursors[gather.MESSAGES]), int(cursors[gather.USED_BYTES])
            if needed_bytes:
                size_bytes = max(needed_bytes, 2 * len(data))
                if self._brake and not self._brake.allows(size_bytes):
                    return data[:used_bytes]
                data = _enlarged(data[:used_bytes], size_bytes)
            elif not wait_ms or self._fullness(messages, used_bytes) >= 1:
                self._last_bytes = min(used_bytes, 2 * spec.most_bytes)
                self._chunk.learn(messages, used_bytes)
                return data[:used_bytes]

    def _fullness(self, messages: int, size_bytes: int) -> float:
        return max(messages / self._spec.most_messages, size_bytes / self._spec.most_bytes)

    def _batches(self, topics: Ints, data: Bytes, held: HeldMessages | None) -> Iterator[Batch]:
        """Yield each topic's batch. They all share `data`."""
        for topic, at in self._places_by_topic(topics).items():
            table = self._space.table[: self._spec.columns].take(at, axis=1)
            yield _batch(ColumnEnvelope(topic=topic, table=table, data=data, spec=self._spec, held=held, places=at))

    def _places_by_topic(self, topics: Ints) -> dict[str, Ints]:
        """Return the places of each topic's records, in the order in which they came."""
        firsts = np.flatnonzero(np.diff(topics, prepend=-1))
        addresses, which = np.unique(topics[firsts], return_inverse=True)
        names = [text_of(self._library.topic_name(address)) if address else "" for address in addresses.tolist()]
        if len(names) <= 1:
            return {name: np.arange(len(topics)) for name in names if name}
        distinct, numbers = np.unique(names, return_inverse=True)
        numbers = np.repeat(numbers[which], np.diff(firsts, append=len(topics)))
        groups = np.split(np.argsort(numbers, kind="stable"), offsets_of(np.bincount(numbers))[1:-1])
        return {name: at for name, at in zip(distinct.tolist(), groups, strict=True) if name}

    def _notice(self, address: int) -> Message:
        message = CMessage.from_address(address)
        topic = text_of(self._library.topic_name(message.rkt)) if message.rkt else None
        error = KafkaError(message.err, text_of(self._library.message_errstr(address)))
        return Message(topic=topic, partition=message.partition, offset=message.offset, error=error)


def warm_up_kernels() -> None:
    """Run each kernel once. With a limit of no messages, none of them calls the library."""
    functions = Functions(**dict.fromkeys(Functions._fields, 0))
    spec = BatchSpec(most_messages=0, most_bytes=0, timestamps=True, keys=True, headers=True, originals=True)
    space, data = _workspace(spec), np.empty(0, np.uint8)
    gather.gather(functions, 0, 0, spec, space, data)
    holder = MessageHolder(functions)
    held = holder.hold(space)
    envelope = ColumnEnvelope(topic="", table=space.table[:, :0], data=data, spec=spec, held=held, places=np.arange(0))
    gather.release(functions, space)
    holder.release(keep=0)
    envelope.header("name")


def _enlarged(data: Bytes, size_bytes: int) -> Bytes:
    """Return a larger copy. Its new part is left untouched, and so takes no memory yet."""
    larger = np.empty(size_bytes, np.uint8)
    larger[: len(data)] = data
    return larger


def _workspace(spec: BatchSpec) -> Workspace:
    return Workspace(
        table=np.zeros((gather.KEPT + 1, spec.most_messages + CHUNK_MESSAGES), np.int64),
        cursors=np.zeros(gather.USED_BYTES + 1, np.int64),
        chunk=np.zeros(CHUNK_MESSAGES, np.int64),
        result=np.zeros(1, np.int64),
    )


def _batch(envelope: ColumnEnvelope) -> Batch:
    cell, spans = envelope.table.item, spans_by_partition(envelope.partitions)
    lasts = [(n, cell(gather.OFFSET, last), cell(gather.LEADER_EPOCH, last)) for n, (_, last) in spans.items()]
    records = Records(envelope.topic, envelope.values.texts, envelope.partitions, envelope.offsets, envelope)
    return Batch(records, {number: LastRecord(offset, epoch) for number, offset, epoch in lasts if epoch >= 0})

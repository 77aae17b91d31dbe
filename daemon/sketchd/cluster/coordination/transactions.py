"""Writes records in transactions that fail if their writer has lost its partitions."""

import contextlib
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from sketchd.cluster.clients import ClusterClients, ClusterError
from sketchd.kafka.client.timeouts import REQUEST_S, answer_of, timed_out

_MOST_LEFT_BEHIND = 32
_CONNECTS_PER_PRODUCER = 10  # the brokers that it knows may all have moved


class Entry(NamedTuple):
    """Has a record that is to be written."""

    topic: str
    partition: int
    key: bytes | None
    value: bytes | None


class Fence(NamedTuple):
    """Fails the transaction of a former owner, because Kafka takes offsets only from a present member."""

    offsets: list[TopicPartition]
    membership: Any


def is_rebalance(error: KafkaError) -> bool:
    """Return whether a transaction failed at its fence."""
    return error.code() in (
        KafkaError.ILLEGAL_GENERATION,
        KafkaError.UNKNOWN_MEMBER_ID,
        KafkaError.REBALANCE_IN_PROGRESS,
    )


class Transactions:
    """Commits transactions under one transactional id.

    There is one way to recover from any failure: a new producer with the same id, which ends what the old one began.

    A failed transaction may thus turn out to be committed. Only reading the topics tells.
    """

    def __init__(self, clients: ClusterClients, role: str, timeout_ms: int) -> None:
        self.is_closing = False
        """Any thread may set this, to cut a wait short."""
        self._factory = clients.factory
        identity = f"{clients.name}.{role}.{uuid.uuid4().hex}"
        self._properties = {**clients.writer_properties(timeout_ms), "transactional.id": identity}
        self._timeout_s = int(self._properties["transaction.timeout.ms"]) / 1000
        self._producer: Producer | None = None
        self._is_connected = False
        self._failed_connects = 0
        self._calls: list[Future[object]] = []

    def connect(self, timeout_s: float = REQUEST_S) -> None:
        """Get a producer ready, which ends any earlier transaction. Raises KafkaException."""
        if self._is_connected:
            return
        if self._producer is None:
            self._producer = self._factory.producer(self._properties)
        try:
            self._call(self._producer.init_transactions, timeout_s=timeout_s)
        except KafkaException as error:
            self._failed_connects += 1
            if not error.args[0].retriable() or self._failed_connects % _CONNECTS_PER_PRODUCER == 0:
                self._producer = None
            raise
        self._is_connected = True

    def commit(self, entries: Iterable[Entry], fence: Fence | None) -> None:
        """Write all of the entries, or none. Raises KafkaException."""
        self.connect()
        producer, deadline_s = self._producer, self._factory.clock.monotonic_s() + self._timeout_s
        assert producer is not None
        try:
            producer.begin_transaction()
            for entry in entries:
                self._produce(producer, entry, deadline_s)
            # The records are in the log before the fence is passed. So whoever gets the partitions next finds them
            # below the log's end, and waits there for the outcome.
            while producer.flush(0.1):
                self._check_time(deadline_s)
            if fence is not None:
                self._call(producer.send_offsets_to_transaction, *fence, timeout_s=REQUEST_S)
            self._call(producer.commit_transaction, timeout_s=REQUEST_S)
        except KafkaException:
            producer.purge()
            self._producer, self._is_connected = None, False
            with contextlib.suppress(KafkaException):
                self.connect()  # readers wait for as long as the transaction is open
            raise

    def _call(self, method: Callable[..., object], *arguments: object, timeout_s: float) -> None:
        """Call the producer, and leave the call behind if it hangs, as it can after its coordinator has restarted."""
        self._calls = [call for call in self._calls if not call.done()]
        if len(self._calls) >= _MOST_LEFT_BEHIND:
            raise ClusterError("the Kafka client hangs in too many calls. A restart loses nothing.")
        self._calls.append(self._factory.threads.start("transaction", lambda: method(*arguments, timeout_s)))
        answer_of(self._calls[-1], timeout_s)

    def _produce(self, producer: Producer, entry: Entry, deadline_s: float) -> None:
        while True:
            try:
                return producer.produce(entry.topic, entry.value, entry.key, entry.partition)
            except BufferError:
                producer.flush(0.1)
                self._check_time(deadline_s)

    def _check_time(self, deadline_s: float) -> None:
        if self.is_closing or self._factory.clock.monotonic_s() > deadline_s:
            raise timed_out("the records were not taken within transaction.timeout.ms")

"""Makes all of the daemon's confluent-kafka clients."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from sketchd.clock import Clock
from sketchd.kafka.client.msk_iam import with_msk_login
from sketchd.kafka.fetch.chunk_size import LONGEST_WAIT_S
from sketchd.kafka.fetch.size_note import SizeNote
from sketchd.threads import Threads

_CLOSE_TIMEOUT_S = 2.0

Client = TypeVar("Client")


def new_client(make: Callable[[dict[str, Any]], Client], properties: Mapping[str, Any]) -> Client:
    """Make a client that can log in as the properties say. Raises KafkaException."""
    try:
        return make(with_msk_login(properties))
    except (ValueError, ImportError, RuntimeError) as error:  # setting up a login with AWS raises these
        raise KafkaException(KafkaError(KafkaError._INVALID_ARG, str(error))) from None


@dataclass(frozen=True)
class ClientFactory:
    """Makes Kafka clients, and has the clock and the threads that go with them. Making one raises KafkaException.

    Code that talks to Kafka is given a factory, so that a simulation can run it against a log in memory.
    """

    clock: Clock = field(default_factory=Clock)
    threads: Threads = field(default_factory=Threads)
    is_real: bool = field(default=False, kw_only=True)
    """Set this if the clients are librdkafka's. A source may then make its consumer through the C API instead."""
    chunk_wait_s: float = field(default=LONGEST_WAIT_S, kw_only=True)
    """A consumer of Python messages is asked to wait for at most this long at a time while records come."""
    size_note: SizeNote = field(default_factory=SizeNote, kw_only=True)
    limit_bytes: Callable[[], int] | None = field(default=None, kw_only=True)
    """This tells what `limits.memory` allows the process. A source then gives up a fetch that outgrows its cap."""

    def consumer(self, properties: Mapping[str, Any]) -> Consumer:
        return new_client(Consumer, properties)

    def producer(self, properties: Mapping[str, Any]) -> Producer:
        return new_client(Producer, properties)

    def admin(self, properties: Mapping[str, Any]) -> AdminClient:
        return new_client(AdminClient, properties)

    def close_soon(self, *closers: Callable[[], object]) -> None:
        """Close clients side by side, and wait only briefly. With a broker down, they would take long."""
        self.threads.wait([self.threads.start("close", close) for close in closers], _CLOSE_TIMEOUT_S)


REAL_KAFKA = ClientFactory(is_real=True)

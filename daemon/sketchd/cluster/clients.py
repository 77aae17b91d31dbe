"""Gives the names that a cluster uses in Kafka, and makes its clients."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from sketchd.config.model.settings import Settings
from sketchd.config.problems import Problems, quoted
from sketchd.kafka.client.errors import SILENT, FaultLog, SourceError, explain
from sketchd.kafka.client.factory import REAL_KAFKA, ClientFactory
from sketchd.kafka.client.partition_reader import PartitionReader
from sketchd.kafka.client.properties import connection_properties, consumer_properties
from sketchd.kafka.client.watermarks import Partition, WatermarkClient

MAX_RECORD_BYTES = 4 << 20
_SESSION_MS = 15_000
_FOR_PRODUCERS = ("transaction.timeout.ms", "compression.type", "compression.codec", "compression.level")
_SET_BY_CLUSTER = ("group.protocol", "partition.assignment.strategy", "group.instance.id", "transactional.id", "acks")
# A client that goes back to the bootstrap servers may hang. One that stalls or fails is replaced anyway.
_STAY_WITH_BROKERS = {"metadata.recovery.strategy": "none"}
_DENIALS = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED,
)  # fmt: skip
_UNSUPPORTED = (KafkaError._UNSUPPORTED_FEATURE, KafkaError.UNSUPPORTED_VERSION)
_ALTERNATIVE = 'A single process, without "cluster", needs no transactions'

QUIET: dict[str, Any] = {"logger": SILENT, "error_cb": lambda error: None}
"""The cluster's clients log nothing.

The metadata poller reports a broker that is down, and a call that fails is reported by its caller.
"""


class ClusterError(SourceError):
    """The cluster cannot go on from what Kafka holds. The text says why, and what to do."""


@contextlib.contextmanager
def making_clients() -> Iterator[None]:
    """Turn a failure to make a Kafka client into a ClusterError."""
    try:
        yield
    except KafkaException as error:
        raise ClusterError(f"cannot set up the Kafka client: {error.args[0].str()}") from None


@dataclass(frozen=True)
class ClusterClients:
    """Derives a cluster's names and its clients' properties from the settings."""

    settings: Settings
    factory: ClientFactory = REAL_KAFKA

    @cached_property
    def faults(self) -> FaultLog:
        """This logs the faults of all parts of an instance."""
        return FaultLog(self.factory.clock)

    @property
    def shards(self) -> int:
        assert self.settings.cluster is not None
        return self.settings.cluster.shards

    @property
    def name(self) -> str:
        """This names the group that shares the input. All other names start with it."""
        return consumer_properties(self.settings.kafka)["group.id"]

    @property
    def shard_group(self) -> str:
        return f"{self.name}.shards"

    @property
    def shuffle(self) -> str:
        return f"{self.name}.shuffle"

    @property
    def snapshots(self) -> str:
        return f"{self.name}.snapshots"

    @property
    def positions(self) -> str:
        return f"{self.name}.positions"

    @property
    def topics(self) -> tuple[str, str, str]:
        return self.shuffle, self.snapshots, self.positions

    @property
    def session_ms(self) -> int:
        return int(self.settings.kafka.get("session.timeout.ms", _SESSION_MS))

    @property
    def for_reading(self) -> dict[str, str]:
        """These are the configured properties, less those that a consumer would warn of."""
        return {name: value for name, value in self.settings.kafka.items() if name not in _FOR_PRODUCERS}

    def reader_properties(self) -> dict[str, Any]:
        """Return the properties of a consumer of the cluster's own topics."""
        defaults = {"fetch.wait.max.ms": "100", **_STAY_WITH_BROKERS}
        return {**defaults, **consumer_properties(self.for_reading), "check.crcs": "true", **QUIET}

    def member_properties(self, group: str) -> dict[str, Any]:
        defaults = {
            "session.timeout.ms": self.session_ms,
            "heartbeat.interval.ms": min(self.session_ms // 5, 1000),
            "topic.metadata.refresh.interval.ms": 5000,
        }
        ours = {"group.protocol": "classic", "partition.assignment.strategy": "cooperative-sticky", "group.id": group}
        return {**defaults, **consumer_properties(self.for_reading), **ours, **QUIET}

    def writer_properties(self, timeout_ms: int) -> dict[str, Any]:
        compression = {} if "compression.codec" in self.settings.kafka else {"compression.type": "lz4"}
        defaults = {
            "transaction.timeout.ms": timeout_ms,
            "queue.buffering.max.kbytes": 64 << 10,
            **_STAY_WITH_BROKERS,
            **compression,
        }
        return {
            **defaults,
            **connection_properties(self.settings.kafka),
            "message.max.bytes": MAX_RECORD_BYTES,
            **QUIET,
        }

    def reader(self) -> Consumer:
        """Make a consumer of the cluster's own topics. Raises KafkaException."""
        return self.factory.consumer(self.reader_properties())

    def partition_reader(self, topic: str, number: int) -> PartitionReader:
        return PartitionReader(self.factory, self.reader_properties(), Partition(topic, number), self.faults)

    def watermark_client(self) -> WatermarkClient:
        return WatermarkClient(self.factory, self.reader_properties())

    def admin(self) -> AdminClient:
        """Make an admin client. Raises ClusterError."""
        with making_clients():
            return self.factory.admin({**connection_properties(self.settings.kafka), **QUIET})

    def explain(self, error: KafkaError) -> str:
        if error.code() in _DENIALS:
            return f"Kafka denies it ({error.name()}); a cluster needs ACLs on the names {self.name}*"
        return explain(error)

    def explain_transaction(self, error: KafkaError, *, kafka_answers: bool) -> str:
        """Say why a transaction failed. Most brokers that have none just let it time out."""
        if error.code() in _UNSUPPORTED:
            return f"this Kafka has no transactions, which a cluster needs ({error.str()}). {_ALTERNATIVE}"
        if error.code() == KafkaError._TIMED_OUT and kafka_answers:
            return (
                "Kafka answers, but does not carry out transactions, which a cluster needs. If that lasts, the service "
                f"has none, or has fewer brokers than its transaction.state.log.replication.factor. {_ALTERNATIVE}"
            )
        return self.explain(error)


def check_cluster(settings: Settings, problems: Problems) -> None:
    if settings.cluster is None:
        return
    for name in _SET_BY_CLUSTER:
        if name in settings.kafka:
            problems.error(("kafka", name), f"a cluster sets {quoted(name)} itself, so leave it out.")
    clients = ClusterClients(settings)
    if len(clients.name) > 200 or not all(c.isascii() and (c.isalnum() or c in "._-") for c in clients.name):
        message = 'a cluster names its topics after "group.id", so use at most 200 letters, digits and . _ - in it.'
        problems.error(("kafka", "group.id"), message)
    for index, stream in enumerate(settings.streams):
        for topic in set(clients.topics).intersection([*stream.topics, stream.dead_letter]):
            problems.error(("streams", index), f'topic {quoted(topic)} is the cluster\'s own. Change "group.id".')

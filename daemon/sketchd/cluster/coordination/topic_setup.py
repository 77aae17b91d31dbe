"""Creates the cluster's topics, or checks those that exist."""

import contextlib
import logging
import math
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, ResourceType  # type: ignore[attr-defined]

from sketchd.cluster.clients import MAX_RECORD_BYTES, ClusterClients, ClusterError
from sketchd.cluster.coordination.offset_store import FORMAT_VERSION, ClusterMetadata, OffsetStore, metadata_entry
from sketchd.cluster.coordination.transactions import Transactions
from sketchd.kafka.errors import fault_log
from sketchd.kafka.timeouts import REQUEST_S, answer_of, timed_out

_SEGMENTS = {"segment.bytes": str(64 << 20), "segment.ms": "600000", "max.message.bytes": str(MAX_RECORD_BYTES)}
_LEAST_RECORD_BYTES = 1_000_000
_READ_S = 60.0
_RETRY_S = 0.5
_DENIALS = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED, KafkaError.POLICY_VIOLATION)
_REFUSALS = (*_DENIALS, KafkaError.INVALID_REPLICATION_FACTOR, KafkaError.INVALID_CONFIG)

log = logging.getLogger(__name__)


class _Topic(NamedTuple):
    name: str
    partitions: int
    needed: dict[str, str]
    """Without these settings, Kafka would delete data that is still in use."""
    advised: dict[str, str]

    def __str__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in (self.needed | self.advised).items())
        return f"{self.name} with {self.partitions} partition{'s' * (self.partitions > 1)} and {settings}"


def _topics(clients: ClusterClients) -> list[_Topic]:
    kept = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
    compacted, eagerly = {"cleanup.policy": "compact"}, _SEGMENTS | {"min.cleanable.dirty.ratio": "0.1"}
    return [
        _Topic(clients.shuffle, clients.shards, kept, _SEGMENTS),
        _Topic(clients.snapshots, clients.shards, compacted, eagerly),
        _Topic(clients.positions, 1, compacted, eagerly | {"segment.bytes": str(16 << 20)}),
    ]


def open_cluster(clients: ClusterClients, patience_s: float = math.inf) -> OffsetStore:
    """Make sure of the cluster's topics, and return the offset store, read to its end. Raises ClusterError."""
    clock, admin = clients.factory.clock, clients.admin()
    started_s = clock.monotonic_s()
    while True:
        try:
            return _open(clients, admin)
        except KafkaException as error:
            reason = f"cannot open the cluster's topics: {clients.explain(error.args[0])}"
            waited_s = clock.monotonic_s() - started_s
            if waited_s > patience_s or error.args[0].code() in _DENIALS or error.args[0].fatal():
                raise ClusterError(f"{reason}.") from None
            if waited_s > REQUEST_S:  # a new topic takes a moment
                fault_log.warning("%s", reason)
            clock.sleep(_RETRY_S)


def check_shards(clients: ClusterClients) -> None:
    """Check the number of shards against the config, and create nothing. Raises ClusterError and KafkaException."""
    if (found := len(_describe(clients.admin(), clients.snapshots).partitions)) != clients.shards:
        raise ClusterError(f"cluster {clients.name} has {found} shards, and the config says {clients.shards}.")


def _open(clients: ClusterClients, admin: AdminClient) -> OffsetStore:
    topics = _topics(clients)
    ids = {topic.name: _ensure(clients, admin, topic) for topic in topics}
    with contextlib.closing(clients.watermark_client()) as watermarks:
        # In this order: whoever has written to the other two has written the cluster's metadata before.
        is_used = any(any(watermarks.ends(name, range(clients.shards)).values()) for name in clients.topics[:2])
        end = watermarks.end(clients.positions, 0)
    offset_store = OffsetStore(clients)
    try:
        if not offset_store.read_to(end, _READ_S):
            raise timed_out(f"topic {clients.positions} was not read to its end")
        metadata = ClusterMetadata(FORMAT_VERSION, clients.shards, ids)
        _check_metadata(clients, offset_store.metadata, metadata, is_used)
        if offset_store.metadata is None:
            Transactions(clients, "founder", 10_000).commit([metadata_entry(clients, metadata)], None)
    except BaseException:
        offset_store.close()
        raise
    return offset_store


def _check_metadata(
    clients: ClusterClients, stored: ClusterMetadata | None, present: ClusterMetadata, is_used: bool
) -> None:
    anew = f'To start empty, stop all instances and delete {", ".join(clients.topics)}; or choose another "group.id".'
    if stored is None and is_used:
        raise ClusterError(f"topic {clients.positions} has lost the offsets that the shards have counted to. {anew}")
    if stored is None:
        return
    if stored.version > FORMAT_VERSION:
        raise ClusterError(f"topic {clients.positions} has format version {stored.version}. Run a later release.")
    if stored.shards != present.shards:
        raise ClusterError(_other_count(clients, stored.shards))
    for topic, id_ in present.topic_ids.items():
        if stored.topic_ids.get(topic) != id_:
            raise ClusterError(f"topic {topic} was deleted and made again, so the cluster's state is not whole. {anew}")


def _other_count(clients: ClusterClients, shards: int) -> str:
    return (
        f"cluster {clients.name} has {shards} shards, and the config says {clients.shards}. The number cannot change: "
        f'keys would go to shards that lack their history. Set it back, or start anew under another "group.id".'
    )


def _ensure(clients: ClusterClients, admin: AdminClient, topic: _Topic) -> str:
    """Create the topic if it is missing, check it, and return its id."""
    try:
        about = _describe(admin, topic.name)
    except KafkaException as error:
        if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
            raise
        _create(clients, admin, topic)
        about = _describe(admin, topic.name)
    if len(about.partitions) != topic.partitions:
        found = len(about.partitions)
        is_shuffle = topic.name == clients.shuffle
        raise ClusterError(
            _other_count(clients, found) if is_shuffle else f"there must be a topic {topic}; it has {found}."
        )
    _check_settings(admin, topic)
    return str(about.topic_id)


def _describe(admin: AdminClient, name: str) -> Any:
    admin.poll(0)
    return answer_of(admin.describe_topics(TopicCollection([name]), request_timeout=REQUEST_S)[name], REQUEST_S)


def _create(clients: ClusterClients, admin: AdminClient, topic: _Topic) -> None:
    assert clients.settings.cluster is not None
    replicas = clients.settings.cluster.replication_factor or -1
    new = NewTopic(topic.name, topic.partitions, replicas, config=topic.needed | topic.advised)
    try:
        asked = admin.create_topics([new], request_timeout=2 * REQUEST_S, operation_timeout=REQUEST_S)
        answer_of(asked[topic.name], 2 * REQUEST_S)
        log.info("created topic %s", topic.name)
    except KafkaException as error:
        if error.args[0].code() in _REFUSALS:
            wanted = "; ".join(map(str, _topics(clients)))
            refusal = f"Kafka refuses to create topic {topic.name} ({error.args[0].str()})"
            raise ClusterError(f"{refusal}. Allow it, or create these topics: {wanted}.") from None
        if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
            raise


def _check_settings(admin: AdminClient, topic: _Topic) -> None:
    resource = ConfigResource(ResourceType.TOPIC, topic.name)
    found = answer_of(admin.describe_configs([resource], request_timeout=REQUEST_S)[resource], REQUEST_S)
    for name, value in topic.needed.items():
        if name in found and found[name].value != value:
            reason = f"topic {topic.name} has {name}={found[name].value}, so Kafka could delete data that is in use"
            raise ClusterError(f"{reason}. Set it to {value}.")
    if "max.message.bytes" in found and int(found["max.message.bytes"].value) < _LEAST_RECORD_BYTES:
        raise ClusterError(f"topic {topic.name} must take records of 1 MB. Set max.message.bytes={MAX_RECORD_BYTES}.")

"""A cluster under the limits of hosted services, which a gateway puts before the shared broker."""

import contextlib
import math

import pytest
from confluent_kafka import KafkaError
from confluent_kafka.admin import ConfigResource, ConfigSource, ResourceType

from sketchd.cluster.clients import ClusterClients, ClusterError
from sketchd.cluster.coordination import transactions
from sketchd.cluster.coordination.topic_setup import open_cluster
from sketchd.kafka.client.topic_ids import is_real_id
from tests.support import gateway as api
from tests.support.cluster import cluster_config
from tests.support.engines import config_of


@pytest.fixture
def gateway(kafka):
    with api.Gateway(kafka) as started:
        yield started


@pytest.fixture
def clients(kafka, gateway):
    properties = cluster_config(kafka)["kafka"] | {"bootstrap.servers": gateway.bootstrap}
    return ClusterClients(config_of("{name: n, type: total}", kafka=properties, cluster={"shards": 1}).settings)


def like_confluent_cloud(settings):
    if int(settings.get("segment.bytes", 100 << 20)) < 50 << 20:
        return KafkaError.POLICY_VIOLATION, "Config property 'segment.bytes' must be at least 52428800"
    if "min.cleanable.dirty.ratio" in settings:
        return KafkaError.POLICY_VIOLATION, "Config property 'min.cleanable.dirty.ratio' cannot be altered"
    return None


def allowing_only(*names):
    """Its refusal does not say which setting is at fault."""
    allowed = {"cleanup.policy", "retention.ms", "retention.bytes", *names}
    return lambda settings: (KafkaError.INVALID_CONFIG, "not allowed") if settings.keys() - allowed else None


@pytest.mark.parametrize(
    ("policy", "kept"),
    [
        (like_confluent_cloud, {"cleanup.policy", "max.message.bytes", "segment.bytes", "segment.ms"}),
        (allowing_only("max.message.bytes"), {"cleanup.policy", "max.message.bytes"}),
        (allowing_only(), {"cleanup.policy"}),
    ],
    ids=["Confluent Cloud", "serverless", "only what is needed"],
)
def test_topics_are_created_with_the_settings_that_are_allowed(kafka, gateway, clients, policy, kept):
    gateway.topic_policy = policy
    open_cluster(clients, 60).close()
    admin, resource = kafka.admin(), ConfigResource(ResourceType.TOPIC, clients.positions)
    settings = admin.describe_configs([resource])[resource].result(60).values()
    assert {entry.name for entry in settings if entry.source == ConfigSource.DYNAMIC_TOPIC_CONFIG.value} == kept


def test_a_setting_that_is_needed_is_never_left_out(gateway, clients):
    gateway.topic_policy = lambda settings: "retention.ms" in settings and (KafkaError.POLICY_VIOLATION, "retention.ms")
    with pytest.raises(ClusterError, match=r"refuses to create topic .*shuffle \(retention\.ms\).* retention\.ms=-1"):
        open_cluster(clients, 60)


def test_topic_ids_that_appear_later_are_taken_up_and_then_guard_the_topics(kafka, gateway, clients):
    def stored_ids(*, offered):
        gateway.newest_versions = {} if offered else {api.METADATA: 9, api.FETCH: 12}
        with contextlib.closing(open_cluster(clients, 60)) as offset_store:
            return offset_store.metadata and [is_real_id(id_) for id_ in offset_store.metadata.topic_ids.values()]

    assert stored_ids(offered=False) is None
    assert stored_ids(offered=True) == [False] * 3
    assert stored_ids(offered=False) == [True] * 3  # a broker that is not yet upgraded
    admin = kafka.admin()
    admin.delete_topics([clients.snapshots])[clients.snapshots].result(60)
    kafka.wait_until(lambda: clients.snapshots not in admin.list_topics(timeout=60).topics)
    with pytest.raises(ClusterError, match="made again"):
        stored_ids(offered=True)


def test_a_broker_that_offers_no_transactions_stops_the_start_before_any_topic_is_made(kafka, gateway, clients):
    gateway.newest_versions = dict.fromkeys([api.INIT_PRODUCER_ID, api.ADD_PARTITIONS_TO_TXN, api.END_TXN])
    with pytest.raises(ClusterError, match=r"has no transactions, which a cluster needs .* A single process"):
        open_cluster(clients, math.inf)
    assert not kafka.admin().list_topics(timeout=60).topics.keys() & set(clients.topics)


def test_a_broker_that_lets_transactions_time_out_is_not_called_silent(gateway, clients, monkeypatch):
    monkeypatch.setattr(transactions.Transactions.connect, "__defaults__", (0.3,))
    gateway.coordinator_error = KafkaError.INVALID_REQUEST
    with pytest.raises(ClusterError, match="Kafka answers, but does not carry out transactions"):
        open_cluster(clients, 0)

"""The ACLs that docs/cluster.md lists are enough, and without Create the operator is told what to make."""

import os

import pytest
from confluent_kafka.admin import AclBinding, AclOperation, AclPermissionType, ResourcePatternType, ResourceType

from sketchd.cluster.clients import ClusterClients, ClusterError
from sketchd.cluster.coordination.topic_setup import open_cluster
from tests.support.cluster import cluster_config, start_of
from tests.support.daemon import counting
from tests.support.engines import config_of

pytestmark = pytest.mark.skipif(
    "SKETCHD_SOAK_FAULTS" not in os.environ, reason="it needs a broker of its own; make soak-cluster runs it"
)

BROKER = {
    "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    "super.users": "User:ANONYMOUS",
    "sasl.enabled.mechanisms": "PLAIN",
    "listener.name.users.plain.sasl.jaas.config": (
        'org.apache.kafka.common.security.plain.PlainLoginModule required user_sketchd="a-test-password";'
    ),
}
LOGIN = {
    "security.protocol": "sasl_plaintext",
    "sasl.mechanism": "PLAIN",
    "sasl.username": "sketchd",
    "sasl.password": "a-test-password",
}


def allow(kafka, resource, name, *operations):
    """A name that ends in * is a prefix."""
    pattern = ResourcePatternType.PREFIXED if name.endswith("*") else ResourcePatternType.LITERAL
    where, admin = (ResourceType[resource], name.rstrip("*"), pattern, "User:sketchd", "*"), kafka.admin()
    bindings = [AclBinding(*where, AclOperation[operation], AclPermissionType.ALLOW) for operation in operations]
    for created in admin.create_acls(bindings).values():
        created.result(60)


def test_a_cluster_runs_with_the_listed_acls(start_kafka, start_daemon):
    kafka = start_kafka(properties=BROKER, listeners={"USERS": "SASL_PLAINTEXT"})
    topic = kafka.create_topic()
    config = cluster_config(kafka, counting(topic), shards=1)
    config["kafka"] |= {"bootstrap.servers": kafka.addresses["USERS"], **LOGIN}
    clients = ClusterClients(
        config_of("{name: n, type: total}", kafka=config["kafka"], cluster=config["cluster"]).settings
    )
    with pytest.raises(ClusterError, match="needs ACLs"):
        open_cluster(clients, 60)
    allow(kafka, "TOPIC", f"{clients.name}.*", "READ", "WRITE", "DESCRIBE_CONFIGS")
    allow(kafka, "TOPIC", topic, "READ")
    allow(kafka, "TOPIC", clients.shuffle, "DELETE")
    allow(kafka, "GROUP", f"{clients.name}*", "READ")
    allow(kafka, "TRANSACTIONAL_ID", f"{clients.name}.*", "WRITE")
    with pytest.raises(
        ClusterError, match=r"create these topics: .*shuffle with 1 partition and cleanup\.policy=delete"
    ):
        open_cluster(clients, 60)

    kafka.create_topic(name=clients.shuffle, config={"retention.ms": "-1"})
    for name in clients.topics[1:]:
        kafka.create_topic(name=name, config={"cleanup.policy": "compact"})
    kafka.produce(topic, [{}] * 10)
    instance = start_daemon(config)
    instance.wait_for(lambda metrics: metrics.value("sketch_n") == 10)
    instance.wait_until(lambda: start_of(kafka, clients.shuffle, 0), "the shuffle topic's trimming", every_s=0.5)
    assert "denies" not in instance.log

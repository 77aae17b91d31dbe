"""A real Apache Kafka of three nodes on loopback, which goes on when any one of them is killed."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from confluent_kafka import KafkaException

from tests.support.broker import Broker, Kafka, new_cluster_id
from tests.support.process import LOOPBACK, free_port

_IDS = (1, 2, 3)
_JVM = ("-Xmx384m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")
_TIMEOUT_S = 120
_PROPERTIES = {
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "offsets.topic.replication.factor": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
    # With three partitions of each, every node coordinates some groups and transactions.
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.num.partitions": 3,
    # A node that is back soon leads its partitions again.
    "leader.imbalance.check.interval.seconds": 2,
}


class ThreeBrokers(Kafka):
    """Each of the `nodes`, by id, is a Broker and a controller. Every topic has three replicas and needs two.

    `properties` add to or replace those of each node. Use it as a context manager.
    """

    replicas = len(_IDS)

    def __init__(self, folder, *, properties=None):
        controller_ports, cluster_id = {id_: free_port() for id_ in _IDS}, new_cluster_id()
        voters = ",".join(f"{id_}@{LOOPBACK}:{port}" for id_, port in controller_ports.items())
        self.nodes = {
            id_: Broker(
                Path(folder, f"node-{id_}"),
                properties={**_PROPERTIES, "node.id": id_, "controller.quorum.voters": voters, **(properties or {})},
                jvm_options=_JVM,
                cluster_id=cluster_id,
                controller_port=controller_ports[id_],
            )
            for id_ in _IDS
        }
        self.bootstrap = ",".join(node.bootstrap for node in self.nodes.values())

    def __enter__(self):
        """No node is ready before a second one has started, so they start together."""
        with contextlib.ExitStack() as starting:
            starting.callback(self.kill)
            with ThreadPoolExecutor(len(self.nodes)) as pool:
                list(pool.map(Broker.start, self.nodes.values()))
            starting.pop_all()
        return self

    def __exit__(self, _kind, _error, _traceback):
        self.kill()

    def kill(self):
        for node in self.nodes.values():
            node.kill()

    def partitions(self):
        """Returns the metadata of every topic's partitions by topic and number, or none if Kafka does not answer."""
        with contextlib.suppress(KafkaException):
            topics = self.admin().list_topics(timeout=5).topics
            return {(name, number): p for name, topic in topics.items() for number, p in topic.partitions.items()}
        return {}

    def wait_until_whole(self):
        """Returns the partitions once every replica is in sync, and each has its preferred leader."""

        def whole_partitions():
            found = self.partitions()
            is_whole = all(len(p.isrs) == self.replicas and p.leader == p.replicas[0] for p in found.values())
            return found if is_whole else None

        return self.wait_until(whole_partitions, "three replicas in sync", _TIMEOUT_S, every_s=0.5)

    def wait_until(self, *arguments, **options):
        return self._running_node.wait_until(*arguments, **options)

    def failure(self, message):
        return self._running_node.failure(message)

    def log_tail(self):
        return "\n".join(node.log_tail() for node in self.nodes.values())

    @property
    def _running_node(self):
        return max(self.nodes.values(), key=lambda node: node.running)

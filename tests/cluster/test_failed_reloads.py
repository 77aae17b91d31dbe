"""Whatever fails in a cluster's reload, the instance goes on counting and loses nothing. Kafka is in memory."""

import itertools
import random

import pytest
from confluent_kafka import KafkaError, KafkaException

from sketchd.cluster.clients import ClusterError
from sketchd.cluster.shards.snapshot_store import FencedSnapshotStore
from sketchd.cluster.shuffle.router import Router
from sketchd.runtime.cluster_loop import ClusterLoop
from sketchd.serve.status import StatusHolder
from tests.simulation.cluster import estimates_of
from tests.simulation.memory_kafka import clients
from tests.simulation.memory_kafka.broker import MemoryKafka
from tests.simulation.memory_kafka.consumer import MemoryConsumer
from tests.simulation.scheduler import Process, Scheduler
from tests.support.engines import config_of

OLD, NEW = (config_of({"name": name, "type": "total"}, cluster={"shards": 2}) for name in ("old", "new"))
"""The sketch is only renamed, so it keeps its state, and its name tells which config is in use."""
REFUSAL = KafkaException(KafkaError(KafkaError._INVALID_ARG, "the certificate is gone", fatal=True))


class Running:
    """Runs a cluster's loop in the test's own thread, while events arrive."""

    def __init__(self):
        self.kafka = MemoryKafka(Scheduler(random.Random(0)))
        self.kafka.create_topic("events", 1)
        self.process = Process(self.kafka.scheduler)
        self.holder = StatusHolder(self.process.clock)
        self.loop = ClusterLoop(OLD, self.holder, clients.Connection(self.kafka, self.process).factory())

    def run_for(self, duration_s, *, sends=True):
        until_s = self.kafka.scheduler.now_s + duration_s
        while self.kafka.scheduler.now_s < until_s:
            if sends:
                self.kafka.log("events", 0).append(None, b"{}")
            self.loop.step()

    def assert_counts_all_as(self, name):
        self.run_for(3)
        self.run_for(10, sends=False)
        assert estimates_of(self.holder.status, name) == {(): self.kafka.log("events", 0).end()}
        assert [len(group._members) for group in self.kafka.groups.values()] == [1, 1]


@pytest.fixture
def running():
    running = Running()
    running.run_for(8)
    yield running
    running.process.reap()
    running.kafka.scheduler.driver.reap()


def test_the_old_config_goes_on_whichever_client_cannot_be_made(running, monkeypatch):
    """The first reload cannot make its first client, the next one its second, and so on until one has them all."""
    open_consumers, close = set(), MemoryConsumer.close

    def failing_at(number, patch):
        counter = itertools.count()

        def guard(make):
            def make_or_fail(factory, properties):
                if next(counter) == number:
                    raise REFUSAL
                client = make(factory, properties)
                if isinstance(client, MemoryConsumer):
                    open_consumers.add(client)
                return client

            return make_or_fail

        for kind in ("consumer", "admin"):
            patch.setattr(clients._Factory, kind, guard(getattr(clients._Factory, kind)))

    def note_closed(consumer):
        open_consumers.discard(consumer)
        close(consumer)

    monkeypatch.setattr(MemoryConsumer, "close", note_closed)
    errors = []
    for number in itertools.count():
        with monkeypatch.context() as patch:
            failing_at(number, patch)
            try:
                running.loop.reload(NEW)
                break
            except ClusterError as error:
                errors.append(str(error))
        running.assert_counts_all_as("old")
        assert not open_consumers
    assert len(errors) >= 8
    assert all("the certificate is gone" in error for error in errors)
    running.assert_counts_all_as("new")


@pytest.mark.parametrize(
    ("settings", "reason"), [({}, "cannot be taken out"), ({"cluster": {"shards": 3}}, "has 2 shards")]
)
def test_the_old_config_goes_on_if_the_new_one_does_not_fit_the_cluster(running, settings, reason):
    with pytest.raises(ClusterError, match=reason):
        running.loop.reload(config_of("{name: new, type: total}", **settings))
    running.assert_counts_all_as("old")


@pytest.mark.parametrize(
    ("owner", "method", "error"),
    [
        (Router, "_commit", ClusterError("the client hangs")),
        (FencedSnapshotStore, "_write", ClusterError("the client hangs")),
        (MemoryConsumer, "incremental_unassign", REFUSAL),
    ],
    ids=["the last transaction", "the last snapshot", "letting go of the shards"],
)
def test_the_new_config_takes_over_if_the_old_one_fails_to_stop(running, monkeypatch, owner, method, error):
    calls = []

    def fail(*arguments):
        calls.append(arguments)
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(owner, method, fail)
        running.loop.reload(NEW)
    assert calls
    running.assert_counts_all_as("new")

"""A cluster under faults that last, on the Kafka in memory, where half a minute takes no time."""

import random

import pytest
from confluent_kafka import KafkaError, KafkaException

from sketchd.cluster.shards.generations import SLOTS
from sketchd.kafka.dead_letters import DELIVERY_TIMEOUT_S
from tests.simulation.cluster import Instance, estimates_of
from tests.simulation.memory_kafka import clients
from tests.simulation.memory_kafka.broker import MemoryKafka
from tests.simulation.scheduler import Scheduler
from tests.support.engines import config_of

CONFIG = config_of("{name: n, type: total}", stream={"dead_letter": "dead"}, cluster={"shards": 1})


@pytest.fixture
def running():
    """A Kafka without the dead-letter topic, and an instance that is ready."""
    kafka = MemoryKafka(Scheduler(random.Random(0)))
    kafka.create_topic("events", 1)
    instance = Instance(kafka, CONFIG)
    kafka.scheduler.sleep(5)
    yield kafka, instance
    instance.process.reap()
    kafka.scheduler.driver.reap()


def send_for(kafka, seconds):
    """Send a good and a bad record twice a second, and yield how many of each there have been."""
    log = kafka.log("events", 0)
    for _ in range(int(2 * seconds)):
        log.append(None, b"{}")
        log.append(None, b"bad")
        kafka.scheduler.sleep(0.5)
        yield log.end() // 2


def test_estimates_go_on_while_the_dead_letter_topic_takes_nothing(running, caplog):
    kafka, instance = running
    for sent in send_for(kafka, DELIVERY_TIMEOUT_S + 5):
        assert estimates_of(instance.holder.status, "n").get((), 0) >= sent - 10  # five seconds' worth
    assert "dead letters for dead are held up" in caplog.text

    kafka.create_topic("dead", 1)
    kafka.scheduler.sleep(5)
    counts = instance.holder.status.dead_letters
    assert 0 < counts["events", "lost"] < counts["events", "delivered"] == kafka.log("dead", 0).end()
    assert sum(counts.values()) == sent


def test_a_topic_that_has_recovered_gets_each_letter_before_its_offset_is_committed(running):
    kafka, instance = running
    list(send_for(kafka, 4))
    kafka.create_topic("dead", 1)
    kafka.scheduler.sleep(3)
    seen = []

    def on_step(step, transactional_id):
        if step == "before commit" and ".router." in transactional_id:
            seen.append(kafka.log("dead", 0).end())

    instance.connection.on_step = on_step
    [sent] = send_for(kafka, 0.5)
    kafka.scheduler.sleep(3)
    assert seen[0] == sent


def test_transactions_that_stop_working_are_named_in_the_log(running, monkeypatch, caplog):
    kafka, instance = running

    def time_out(producer, timeout_s):
        kafka.scheduler.sleep(timeout_s)
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT, retriable=True))

    monkeypatch.setattr(clients._TransactionalProducer, "init_transactions", time_out)
    instance.new_config = CONFIG
    kafka.scheduler.sleep(20)
    assert "cannot begin transactions: Kafka answers, but does not carry out transactions" in caplog.text
    assert "does not answer" not in caplog.text


def test_a_shard_without_a_sound_snapshot_is_withheld_and_the_log_says_what_to_do(running, caplog):
    kafka, instance = running
    instance.process.kill()
    for slot in SLOTS:
        kafka.log("sketchd.snapshots", 0).append(slot.encode(), b"damage")
    successor = Instance(kafka, CONFIG)
    kafka.scheduler.sleep(25)
    exported = successor.holder.status.cluster.exported
    successor.process.reap()
    assert exported == {0: False}
    assert 'run "sketchd cluster reset CONFIG 0"' in caplog.text

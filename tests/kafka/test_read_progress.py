"""How far a stream counts as read, with the real loop on a real broker."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import NewPartitions

from sketchd.clock import Clock
from sketchd.kafka.source.source import KafkaSource
from sketchd.runtime.loop import Loop
from sketchd.serve.status import StatusHolder
from sketchd.snapshots.folder import SnapshotFolder
from tests.simulation.disk import SimulatedDisk
from tests.support.engines import config_of
from tests.support.gateway import Gateway

CLOCK = Clock()


class Running:
    """Steps a loop on one topic, through a gateway that can freeze."""

    def __init__(self, kafka, cleanup):
        self.topic = kafka.create_topic()
        self.gateway = cleanup.enter_context(Gateway(kafka))
        config = config_of(
            "{name: n, type: total, window: 1h}",
            stream={"topics": [self.topic]},
            kafka={"bootstrap.servers": self.gateway.bootstrap},
            server={"refresh": "100ms"},
        )
        self._holder = StatusHolder()
        folder = SnapshotFolder(SimulatedDisk(None), keep=2)
        helpers = cleanup.enter_context(ThreadPoolExecutor(2))
        self._loop = Loop(config, folder, helpers, self._open_source, self._holder, CLOCK, None)
        cleanup.callback(self._loop.close)
        cleanup.callback(self.gateway.thaw)

    def refresh_until(self, condition):
        """Return the first new status that meets a condition, with the progress that its refresh was given."""
        deadline_s, seen = time.monotonic() + 60, self._holder.status
        while time.monotonic() < deadline_s:
            self._loop.step()
            if self._holder.status.view is not seen.view:
                seen, read = self._holder.status, self._loop.engine.shard.streams["events"].clock.read
                if condition(seen, read):
                    return seen, read
        pytest.fail("waited in vain")

    @staticmethod
    def _open_source(settings, tracker):
        return KafkaSource(settings.kafka, settings.streams, tracker)


@pytest.fixture
def running(kafka):
    with contextlib.ExitStack() as cleanup:
        running = Running(kafka, cleanup)
        running.refresh_until(lambda status, read: status.caught_up)
        yield running


def events_of(status):
    return status.view.streams[0].events


def test_a_refresh_that_has_new_records_is_confirmed_up_to_its_own_time(kafka, running):
    def is_confirmed(status, read):
        kafka.produce(running.topic, [{}])
        return read.until_ms == status.view.taken_ms

    running.refresh_until(is_confirmed)


def test_an_open_transaction_holds_the_stream_back_also_in_a_new_partition(kafka, running):
    admin = kafka.admin()
    admin.create_partitions([NewPartitions(running.topic, 2)])[running.topic].result(60)
    running.refresh_until(lambda status, read: (running.topic, 1) in status.lag)
    producer = Producer(kafka.client_config({"transactional.id": running.topic, "log_level": 3}))
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(running.topic, b"{}", partition=1)
    assert producer.flush(60) == 0
    opened_ms = CLOCK.wall_ms()
    kafka.produce(running.topic, [{}] * 2, partition=1)
    status, read = running.refresh_until(lambda status, read: not read.is_caught_up and status.lag[running.topic, 1])
    assert (status.lag[running.topic, 1], status.caught_up, events_of(status)) == (3, False, 0)
    assert read.until_ms <= opened_ms + 500  # a confirmed refresh may follow its poll by this much
    producer.commit_transaction(60)
    status, read = running.refresh_until(lambda status, read: read.until_ms > opened_ms + 500)
    assert (events_of(status), read.transactions_ms) == (3, 0)


def test_a_frozen_broker_stops_the_stream_and_not_the_refreshes(kafka, running):
    running.gateway.freeze()
    frozen_ms = CLOCK.wall_ms()
    kafka.produce(running.topic, [{}] * 2)
    written_ms = CLOCK.wall_ms()
    status, read = running.refresh_until(lambda status, read: not read.is_caught_up)
    assert read.until_ms <= frozen_ms
    assert not status.caught_up
    running.gateway.thaw()
    status, _ = running.refresh_until(lambda status, read: read.until_ms > written_ms)
    assert events_of(status) == 2

"""Three instances export what one process does, whatever happens to them. SKETCHD_SOAK_FAULTS=50 makes it long."""

import contextlib
import os
import random
import socket
import time

from tests.support.cluster import (
    SESSION_S,
    all_series,
    cluster_config,
    differences,
    exported_shards,
    freeze,
    series_in,
    settled,
    thaw,
)
from tests.support.daemon import config_for
from tests.support.load import SKETCHES, Load

SHARDS = 6
OF_ALL_KEYS = {"name": "all_skew", "type": "moment", "p": 2, "item": "u", "weight": "w"}
BROKER = {"transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000}


def prepare(kafka):
    """Returns a stream on a new topic, the config of a cluster that reads it, and the load for it."""
    topic = kafka.create_topic(partitions=4)
    stream = {"name": "s", "topics": [topic], "time": "ts", "clock": "event", "sketches": [*SKETCHES, OF_ALL_KEYS]}
    return stream, cluster_config(kafka, stream, shards=SHARDS), Load(kafka, topic, pause_s=0.5)


@contextlib.contextmanager
def running(load):
    load.start()
    try:
        yield
        assert load.is_alive()
    finally:
        load.stopping.set()
        load.join()


def assert_as_one_process(kafka, stream, load, instances, start_daemon):
    single = start_daemon(config_for(kafka, stream))
    scrapes = settled(instances)
    expected = single.wait_for(
        lambda m: m.value("sketchd_caught_up") and m.sum("sketchd_consumer_lag") == 0, timeout_s=300
    )
    assert differences(all_series(scrapes), series_in(expected.text), exact=["sketch_bytes", "sketch_recent{"]) == []
    assert expected.by("sketch_bytes", "k") == {str(k): cents / 100 for k, cents in enumerate(load.cents)}
    assert expected.value("sketch_all_skew_variance") > 0
    assert sum(metrics.sum("sketchd_lost_events_total") for metrics in scrapes) == 0


def wait_for_handover(instances):
    def has_all():
        return len({shard for instance in instances for shard in exported_shards(instance.scrape())}) == SHARDS

    instances[0].wait_until(has_all, "an owner for every shard", 120, every_s=0.25)


def leave_and_join(kafka, victim, others):
    assert victim.stop() == 0
    wait_for_handover(others)
    victim.start()


def kill(kafka, victim, others):
    victim.kill()
    victim.start()


def freeze_past_the_session(kafka, victim, others):
    """A scrape that waits at the frozen instance's door must get none of the series that have moved."""
    victim.wait_for(exported_shards, "a shard of its own", 120)
    freeze(victim)
    time.sleep(SESSION_S)
    wait_for_handover(others)
    host, port = victim.address.split(":")
    with socket.create_connection((host, int(port)), timeout=60) as scrape:
        scrape.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
        thaw(victim)
        text = scrape.makefile().read()
    assert "sketchd_shards 6" in text
    assert series_in(text) == []


def restart_the_broker(kafka, victim, others):
    """No transaction may end while a partition has no leader, or Kafka 4.4 leaves it open for ever (KAFKA-20734).

    A lone broker has such a moment in a controlled shutdown, so the instances pause for that. After any other shutdown,
    it has one at its start, just when it aborts the transactions that have timed out.
    """
    for instance in (victim, *others):
        freeze(instance)
    time.sleep(0.5)  # for the commits that are under way
    kafka.stop()
    for instance in (victim, *others):
        thaw(instance)
    kafka.start()


def test_joins_leaves_kills_freezes_and_a_broker_restart_change_no_answer(start_kafka, start_daemon):
    kafka, draw = start_kafka(properties=BROKER), random.Random(1)
    stream, config, load = prepare(kafka)
    faults = [kill, freeze_past_the_session, leave_and_join, restart_the_broker]
    faults += draw.choices(faults, [4, 3, 2, 1], k=int(os.environ.get("SKETCHD_SOAK_FAULTS", 4)) - 4)
    with running(load):
        instances = [start_daemon(config) for _ in range(3)]
        for number, fault in enumerate(faults, 1):
            time.sleep(draw.uniform(0, 2))
            draw.shuffle(instances)
            print(f"fault {number} of {len(faults)}: {fault.__name__}", flush=True)
            fault(kafka, instances[0], instances[1:])
    assert_as_one_process(kafka, stream, load, instances, start_daemon)

"""A broker loses the end of its log, and producers refill it."""

import contextlib
import math
import os

from confluent_kafka import Producer, TopicPartition

from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.kafka.source.source import KafkaSource
from tests.kafka.test_faults import settled
from tests.kafka.test_source import read
from tests.support.cluster import cluster_config, freeze, thaw
from tests.support.daemon import config_for, counting
from tests.support.engines import config_of


def segment_of(kafka, topic, partition=0):
    return next((kafka.folder / "data").glob(f"{topic}-{partition}/*.log"))


def fill(kafka, topic):
    """Writes 100 records to partition 0. Returns its file, and that file's size after the first 50."""
    kafka.produce(topic, [{}] * 50, partition=0)
    size = segment_of(kafka, topic).stat().st_size
    kafka.produce(topic, [{}] * 50, partition=0)
    return segment_of(kafka, topic), size


def restart(kafka, *cuts):
    kafka.kill()
    for segment, size in cuts:
        os.truncate(segment, size)
    kafka.start()


def assert_marked(metrics, count):
    assert (metrics.value("sketch_n"), metrics.value("sketch_n_upper")) == (count, math.inf)
    assert metrics.value("sketchd_incomplete_keys", sketch="n", reason="lost") == 1


def source_of(kafka, topic, positions):
    streams = config_of("{name: n, type: total}", stream={"topics": [topic]}).settings.streams
    return contextlib.closing(KafkaSource(kafka.client_config(), streams, OffsetTracker(positions)))


def read_all(source):
    """The records that come until the source has caught up."""
    values = []
    for _ in range(300):
        values += (value for records in source.poll(0.1) for value in records.values.to_bytes())
        if source.progress().caught_up:
            return values
    raise AssertionError("the source has not caught up")


def test_one_process_goes_on_from_the_cut_whether_it_ran_or_was_killed(start_kafka, start_daemon):
    kafka = start_kafka()
    topic = kafka.create_topic(partitions=2)
    cut = fill(kafka, topic)
    kafka.produce(topic, [{}] * 7, partition=1)
    config = config_for(kafka, counting(topic), snapshots={"every": "1s"})
    running, killed = start_daemon(config), start_daemon(config)
    settled(killed, 107)
    killed.stop()
    settled(killed.start(), 107)
    killed.kill()
    settled(running, 107)
    freeze(running)  # so that the log is refilled before it looks
    restart(kafka, cut)
    kafka.produce(topic, [{}] * 100, partition=0)
    kafka.produce(topic, [{}] * 3, partition=1)
    thaw(running)
    for daemon in (running, killed.start()):
        metrics = settled(daemon, 210)
        assert_marked(metrics, 210)
        assert metrics.value("sketchd_lost_events_total", topic=topic) == 50
        assert_marked(settled(daemon.restart(), 210), 210)
        assert daemon.log.count("the log was cut back") == daemon.log.count("was cut back to offset 50") == 1


def test_a_cluster_goes_on_from_the_cut_whether_it_ran_or_was_stopped(start_kafka, start_daemon):
    kafka = start_kafka()
    topic = kafka.create_topic()
    cut = fill(kafka, topic)
    running, stopped = (start_daemon(cluster_config(kafka, counting(topic), shards=1)) for _ in range(2))
    for instance in (running, stopped):
        instance.wait_for(lambda metrics: metrics.sum("sketch_n") == 100)
    stopped.stop()
    restart(kafka, cut)
    kafka.produce(topic, [{}] * 100)
    for instance in (running, stopped.start()):
        metrics = instance.wait_for(lambda m: m.sum("sketch_n") >= 200 and m.value("sketchd_caught_up"))
        assert_marked(metrics, 200)
        assert metrics.value("sketchd_lost_events_total", topic=topic) >= 50


def test_a_source_tells_a_restart_from_a_cut(start_kafka):
    kafka = start_kafka()
    whole, short, stalled = (kafka.create_topic() for _ in range(3))
    cuts = fill(kafka, short), fill(kafka, stalled)
    producer = Producer(kafka.client_config({"transactional.id": whole, "log_level": 0}))
    kafka.produce(whole, [b"1"])
    with source_of(kafka, short, {}) as source:
        assert len(read_all(source)) == 100
        before_the_cut = source.tracker.positions()
    with source_of(kafka, whole, {}) as running, source_of(kafka, stalled, {}) as replaced:
        assert (read_all(running), len(read_all(replaced))) == ([b"1"], 100)
        replaced._consumer.incremental_unassign([TopicPartition(stalled, 0)])
        restart(kafka, *cuts)

        producer.init_transactions(60)  # the offset passes these records, which are of a later leader epoch
        producer.begin_transaction()
        producer.produce(whole, b"aborted")
        producer.flush(30)
        producer.abort_transaction(30)
        kafka.wait_until(lambda: running.poll(0.1) or running.tracker.positions()[whole].offsets == {0: 3})
        past_markers = running.tracker.positions()
        kafka.produce(whole, [b"2"])
        assert (read(running, 1), running.tracker.gaps) == ([b"2"], [])

        kafka.produce(stalled, [b"new"] * 100)
        replaced._connection.stalls.patience_s = 1
        assert read(replaced, 100) == [b"new"] * 100
        assert replaced.tracker.lost == {stalled: 50}
    with source_of(kafka, whole, past_markers) as source:
        assert (read_all(source), source.tracker.gaps) == ([b"2"], [])

    kafka.produce(short, [b"new"] * 30)  # which does not reach the old offset
    with source_of(kafka, short, before_the_cut) as source:
        assert read_all(source) == [b"new"] * 30
        assert [(gap.offset, gap.records) for gap in source.tracker.gaps] == [(50, None)]

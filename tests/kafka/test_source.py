"""The source by itself, on a real broker."""

import contextlib
import time

import pytest
from confluent_kafka import TopicPartition

from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.kafka.source.source import KafkaSource
from tests.support.engines import config_of


def read(source, count):
    values, deadline_s = [], time.monotonic() + 30
    while len(values) < count and time.monotonic() < deadline_s:
        values += (value for records in source.poll(0.1) for value in records.values.to_bytes())
    return values


def test_a_consumer_that_silently_fetches_nothing_is_replaced_and_nothing_is_read_twice(kafka, caplog, fetch_path):
    topic = kafka.create_topic()
    streams = config_of("{name: n, type: total}", stream={"topics": [topic]}).settings.streams
    with contextlib.closing(KafkaSource({"bootstrap.servers": kafka.bootstrap}, streams, OffsetTracker({}))) as source:
        kafka.produce(topic, [b"1", b"2"])
        assert read(source, 2) == [b"1", b"2"]
        source._connection.stalls.patience_s = 2
        source._consumer.pause([TopicPartition(topic, 0)])
        kafka.produce(topic, [b"3"])
        assert read(source, 1) == [b"3"]
    assert "connecting anew" in caplog.text


@pytest.mark.parametrize("properties", [{}, {"message.max.bytes": str(20 << 20)}], ids=["default", "larger messages"])
def test_a_record_larger_than_a_fetch_is_read(kafka, properties):
    large = {"message.max.bytes": 20 << 20}
    topic, values = kafka.create_topic(config={"max.message.bytes": str(20 << 20)}), [bytes(9 << 20), b"next"]
    kafka.produce(topic, values, client=large | {"compression.type": "none"})
    streams = config_of("{name: n, type: total}", stream={"topics": [topic]}).settings.streams
    properties = {"bootstrap.servers": kafka.bootstrap, **properties}
    with contextlib.closing(KafkaSource(properties, streams, OffsetTracker({}))) as source:
        assert [*map(len, read(source, 2))] == [*map(len, values)]


def test_its_progress_names_problems_without_any_secret(kafka):
    streams = config_of("{name: n, type: total}", stream={"topics": ["gone-hunter2000"]}).settings.streams
    properties = {"bootstrap.servers": kafka.bootstrap, "sasl.password": "hunter2000"}
    with contextlib.closing(KafkaSource(properties, streams, OffsetTracker({}))) as source:
        deadline_s = time.monotonic() + 60
        while not any("does not exist" in problem for problem in source.progress().problems):
            assert time.monotonic() < deadline_s
            source.poll(0.1)
        assert "hunter2000" not in str(source.progress().problems)

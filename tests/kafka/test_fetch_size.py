"""Fetches are sized by what they are decompressed to."""

import contextlib
import ctypes
import functools
import json
import logging
import time
from dataclasses import replace

import pytest
from confluent_kafka import Message, TopicPartition

from sketchd.kafka.client.factory import REAL_KAFKA
from sketchd.kafka.client.properties import FETCH_BYTES, consumer_properties
from sketchd.kafka.fetch.chunk_size import ChunkSize
from sketchd.kafka.fetch.fetch_size import LEAST_BYTES, FetchSize
from sketchd.kafka.fetch.fetchers import _fetch_messages, open_fetcher
from sketchd.kafka.fetch.messages import Needs
from sketchd.kafka.fetch.native import brake
from sketchd.kafka.fetch.native.events import Hooks
from sketchd.kafka.fetch.size_note import SAFE_BYTES, SizeNote
from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.kafka.source.source import KafkaSource
from tests.support.engines import config_of


def report(size, received_mib, records_mib, has_backlog=True):
    totals = {"rx_bytes": int(received_mib * 2**20), "txmsgs": 0, "rxmsgs": 0, "rxmsg_bytes": records_mib << 20}
    size.note_statistics(json.dumps(totals))
    return size.adapt(has_backlog=lambda: has_backlog)


def test_the_size_grows_for_a_backlog_and_shrinks_when_records_inflate():
    size = FetchSize({}, SizeNote())
    assert size.for_new_consumer()["fetch.max.bytes"] == str(LEAST_BYTES)
    assert not report(size, 1, 5, has_backlog=False)
    assert report(size, 2, 10)
    assert size.for_new_consumer()["fetch.max.bytes"] == str(FETCH_BYTES)
    assert not report(size, 10, 50)
    assert report(size, 11, 50 + 960, has_backlog=False)
    assert size.size_bytes == (1 << 20) // 10


def test_a_configured_size_stays():
    size = FetchSize({"max.partition.fetch.bytes": "2000000"}, SizeNote())
    assert size.for_new_consumer() == {}
    assert not report(size, 1, 5)


def test_each_death_lowers_the_size_until_the_backlog_is_read(tmp_path):
    def grown_bytes(size):
        size.for_new_consumer()
        assert report(size, 1, 5)
        return int(size.for_new_consumer()["fetch.max.bytes"])

    path = tmp_path / "fetching"
    sizes = [grown_bytes(size := FetchSize({}, SizeNote(path))) for _ in range(4)]
    assert sizes == [FETCH_BYTES, FETCH_BYTES // 32, SAFE_BYTES, SAFE_BYTES]
    size.note_caught_up()
    assert grown_bytes(size) == FETCH_BYTES
    SizeNote(path).remove()
    assert SizeNote(path).most_bytes == FETCH_BYTES


def read(kafka, topic, count, pause_s=0.0, **options):
    """Returns the source's last fetch size, and each batch's offsets."""
    streams = config_of("{name: n, type: total}", stream={"topics": [topic], "start": "earliest"}).settings.streams
    batches, deadline_s = [], time.monotonic() + 120
    with contextlib.closing(KafkaSource(kafka.client_config(), streams, OffsetTracker({}), **options)) as source:
        source.connect(30)
        while sum(map(len, batches)) < count and time.monotonic() < deadline_s:
            batches += [records.offsets.tolist() for records in source.poll(0.1)]
            time.sleep(pause_s)  # so that statistics arrive while a backlog is left
        return source._size.size_bytes, batches


@pytest.mark.usefixtures("fetch_path")
def test_large_records_under_zstd_are_fetched_a_few_at_a_time(kafka):
    kafka.produce(topic := kafka.create_topic(), [b"x" * 900_000] * 100, client={"compression.type": "zstd"})
    size_bytes, batches = read(kafka, topic, 100)
    assert [offset for batch in batches for offset in batch] == list(range(100))
    assert max(map(len, batches)) * 900_000 < 48 << 20
    assert size_bytes < 64 << 10


@pytest.mark.usefixtures("fetch_path")
def test_a_backlog_of_plain_records_gets_full_fetches_and_each_record_once(kafka):
    kafka.produce(topic := kafka.create_topic(), [b"x"] * 150_000)
    size_bytes, batches = read(kafka, topic, 150_000, pause_s=0.3)
    assert [offset for batch in batches for offset in batch] == list(range(150_000))
    assert size_bytes > FETCH_BYTES // 4


def test_a_fetch_that_outgrows_the_cap_is_given_up_and_each_record_still_comes_once(kafka, monkeypatch, caplog):
    def grown(self, *arguments):
        start(self, *arguments)
        self.size_bytes = FETCH_BYTES  # as after a backlog of ordinary records

    start = FetchSize.__init__
    monkeypatch.setattr(FetchSize, "__init__", grown)
    kafka.produce(topic := kafka.create_topic(), [b"x" * 900_000] * 300, client={"compression.type": "zstd"})
    factory = replace(REAL_KAFKA, limit_bytes=lambda: -brake._ABOVE_LIMIT_BYTES)
    with caplog.at_level(logging.INFO):
        _, batches = read(kafka, topic, 300, factory=factory)
    assert [offset for batch in batches for offset in batch] == list(range(300))
    assert "has outgrown the process's memory" in caplog.text
    assert not [record for record in caplog.records if record.levelno > logging.INFO and "Decompr" in record.message]


def test_the_brake_ends_the_decompression_of_an_answer(kafka):
    """This rests on librdkafka's looking at `receive.message.max.bytes` anew for each batch."""
    kafka.produce(topic := kafka.create_topic(), [b"x" * 900_000] * 800, client={"compression.type": "zstd"})
    factory = replace(REAL_KAFKA, limit_bytes=lambda: -brake._ABOVE_LIMIT_BYTES)
    hooks, properties = Hooks(logging.getLogger(__name__), print), consumer_properties(kafka.client_config())
    fetcher = open_fetcher(factory, properties, hooks, Needs(False, False, False), topic, may_give_up=True)
    with contextlib.closing(fetcher):
        consumer = fetcher.consumer
        consumer.incremental_assign([TopicPartition(topic, 0, 0)])
        first = (ctypes.c_void_p * 801)()
        assert consumer._library.consume_batch_queue(consumer._messages, 60_000, first, 1) == 1
        rest = consumer._library.consume_batch_queue(consumer._messages, 0, ctypes.byref(first, 8), 800)
        for message in first[: 1 + rest]:
            consumer._library.message_destroy(message)
        assert rest < 700
        assert fetcher.fetch(0).is_given_up


def test_the_python_path_takes_large_records_after_small_ones_in_short_waits():
    class Client:
        """Receives ten records of a megabyte in each 20 ms, after small ones."""

        now_s, value = 0.0, b"x"

        def monotonic_s(self):
            return self.now_s

        def consume(self, count, timeout_s):
            count = count if self.value == b"x" else min(count, round(500 * timeout_s))
            self.now_s += 0 if self.value == b"x" else timeout_s
            return [Message(topic="t", partition=0, offset=0, value=self.value)] * count

    client, chunk = Client(), ChunkSize(1000)
    fetch = functools.partial(_fetch_messages, client, Needs(False, False, False), "t", chunk, client, 0.2)
    assert fetch().fullness >= 1
    client.value = b"x" * 1_000_000
    assert fetch().messages == 20

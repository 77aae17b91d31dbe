"""Both paths give the same records, notices and errors from a real broker, and the right one is chosen."""

import contextlib
import ctypes
import logging
import os
import random
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict

import numpy as np
import pytest
from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition, cimpl

from sketchd.kafka.client.errors import SourceError
from sketchd.kafka.client.factory import REAL_KAFKA
from sketchd.kafka.client.properties import consumer_properties
from sketchd.kafka.client.watermarks import Partition
from sketchd.kafka.fetch import fetchers
from sketchd.kafka.fetch import fetchers as choice
from sketchd.kafka.fetch.fetched import Original, records_before, spans_by_partition
from sketchd.kafka.fetch.messages import CHUNK_MESSAGES, Needs
from sketchd.kafka.fetch.native import batches, library
from sketchd.kafka.fetch.native.consumer import NativeConsumer
from sketchd.kafka.fetch.native.events import Hooks
from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.kafka.source.source import KafkaSource
from sketchd.snapshots.snapshot import LastRecord
from tests.support.daemon import config_for, counting
from tests.support.engines import config_of
from tests.support.process import LOOPBACK, free_port

EVERYTHING = Needs(messages=True, timestamps=True, headers=True)
DEAD_LETTERS = Needs(messages=True, timestamps=True, headers=False, originals=True)
NAMES = ("a", "b", "ab", "zoë", "")
PARTITIONS, RECORDS = 2, 7000


def original(rng, number):
    def some_bytes():
        return rng.choice([None, b"", b"\0", rng.randbytes(rng.randrange(300))])

    value = rng.randbytes(300_000) if number % 1000 == 1 else some_bytes()
    headers = [(rng.choice(NAMES), some_bytes()) for _ in range(rng.choice([0, 0, 1, 4]))]
    return Original(some_bytes(), value, headers, 1_700_000_000_000 + number)


@pytest.fixture(scope="module")
def written(kafka):
    """The records of each partition of three topics."""
    rng, records = random.Random(1), defaultdict(list)
    topics = [kafka.create_topic(partitions=PARTITIONS) for _ in range(3)]
    producer = Producer(kafka.client_config({"enable.idempotence": True, "log_level": 0}))
    for number in range(RECORDS):
        partition, one = Partition(rng.choice(topics), rng.randrange(PARTITIONS)), original(rng, number)
        producer.produce(
            partition.topic, one.value, one.key, partition.number, timestamp=one.timestamp_ms, headers=one.headers
        )
        records[partition].append(one)
    assert producer.flush(60) == 0
    return dict(records)


class Client:
    """A fetcher that keeps what its hooks are told."""

    def __init__(self, properties, needs=EVERYTHING):
        self.errors = []
        hooks = Hooks(logging.getLogger("client"), self.errors.append)
        self.consumer, self.fetch = fetchers.open_fetcher(
            REAL_KAFKA, consumer_properties(properties), hooks, needs, None
        )

    def assign(self, partitions, offset=0):
        self.consumer.incremental_assign([TopicPartition(*partition, offset) for partition in partitions])

    def until(self, condition):
        """All fetches up to the first after which the condition holds of them."""
        fetches, deadline_s = [], time.monotonic() + 60
        while not condition(fetches):
            assert time.monotonic() < deadline_s
            fetches.append(self.fetch(0.05))
        return fetches

    def to_ends(self, partitions):
        return self.until(lambda fetches: len(notices_of(fetches)) >= len(partitions))


@pytest.fixture
def open_client(kafka, fetch_path):
    with contextlib.ExitStack() as clients:

        def start(properties=None, needs=EVERYTHING):
            client = Client(kafka.client_config(properties), needs)
            clients.callback(client.consumer.close)
            assert isinstance(client.consumer, NativeConsumer) == (fetch_path == "native")
            return client

        yield start


def notices_of(fetches):
    return [notice for fetched in fetches for notice in fetched.notices]


def batches_of(fetches):
    return [batch for fetched in fetches for batch in fetched.batches.values()]


def assert_as_written(records, written):
    places = zip(records.partitions.tolist(), records.offsets.tolist(), strict=True)
    wanted, envelope = [written[records.topic, number][offset] for number, offset in places], records.envelope
    assert envelope.originals() == wanted
    assert records.values.to_bytes() == [one.value or b"" for one in wanted]
    assert list(map(envelope.is_tombstone, range(len(records)))) == [one.value is None for one in wanted]
    assert envelope.timestamps_ms().tolist() == [one.timestamp_ms for one in wanted]
    assert envelope.keys().to_list() == [one.key for one in wanted]
    for name in (*NAMES, "none"):
        values = [dict(one.headers).get(name) for one in wanted]
        assert envelope.header(name).to_list() == values


@pytest.mark.parametrize("topics", [1, 3])
@pytest.mark.parametrize("needs", [EVERYTHING, DEAD_LETTERS], ids=["headers", "dead letters"])
def test_records_come_whole_once_and_in_order(open_client, written, topics, needs):
    client, partitions, offsets = open_client(needs=needs), sorted(written)[: topics * PARTITIONS], defaultdict(list)
    client.assign(partitions)
    fetches = client.to_ends(partitions)
    for records, last_records in batches_of(fetches):
        assert_as_written(records, written)
        for number, offset in zip(records.partitions.tolist(), records.offsets.tolist(), strict=True):
            offsets[records.topic, number].append(offset)
        assert last_records == {n: LastRecord(offsets[records.topic, n][-1], 0) for n in set(records.partitions)}
        assert_as_written(records_before({Partition(records.topic, 1): 700}, records), written)
    assert offsets == {partition: list(range(len(written[partition]))) for partition in partitions}
    ends = sorted((n.topic(), n.partition(), n.offset(), n.error().code()) for n in notices_of(fetches))
    assert ends == [(*partition, len(written[partition]), KafkaError._PARTITION_EOF) for partition in partitions]
    assert sum(fetched.messages for fetched in fetches) == sum(map(len, offsets.values())) + len(partitions)


@pytest.mark.parametrize("limit", ["BATCH_RECORDS", "BATCH_BYTES"])
def test_a_fetch_stops_within_a_chunk_of_its_limit(open_client, written, monkeypatch, limit):
    monkeypatch.setattr(fetchers, limit, 10)
    client = open_client(needs=Needs(messages=False, timestamps=False, headers=False))
    client.assign(written)
    fetches = client.to_ends(written)
    assert max(fetched.messages for fetched in fetches) <= 10 + CHUNK_MESSAGES
    values = [value for batch in batches_of(fetches) for value in batch.records.values.to_bytes()]
    assert sorted(values) == sorted(one.value or b"" for records in written.values() for one in records)


@pytest.mark.parametrize(("count", "size_bytes"), [(1000, 17_000), (fetchers.BATCH_RECORDS, 1)], ids=["large", "small"])
def test_a_fetch_says_whether_it_is_full(kafka, open_client, count, size_bytes):
    partition = Partition(kafka.create_topic(), 0)
    kafka.produce(partition.topic, [bytes(size_bytes)] * (count + 10))
    client = open_client()
    client.assign([partition])
    first = client.fetch(60)
    assert first.fullness >= 1
    assert 0 < max(fetched.fullness for fetched in client.to_ends([partition])) < 1


def test_headers_can_be_read_at_once_after_later_fetches_and_after_the_close(open_client, written, monkeypatch):
    monkeypatch.setattr(fetchers, "BATCH_RECORDS", 10)
    client, backwards = open_client(needs=DEAD_LETTERS), []
    client.assign(written)

    def read_last(fetches):
        for records, _ in batches_of(fetches[-1:]):
            at = np.arange(len(records))[::-3]
            places = zip(records.partitions[at].tolist(), records.offsets[at].tolist(), strict=True)
            backwards.append((records.envelope, at, [written[records.topic, n][offset] for n, offset in places]))
            assert records.envelope.take(at).originals() == backwards[-1][2]
        return len(notices_of(fetches)) == len(written)

    assert sum(bool(fetched.batches) for fetched in client.until(read_last)) > batches.HELD_FETCHES + 1
    REAL_KAFKA.threads.start("close", client.consumer.close).result(60)
    for envelope, at, wanted in backwards:
        assert envelope.take(at).originals() == wanted


@pytest.mark.parametrize("fetch_path", ["native"], indirect=True)
def test_messages_are_held_only_for_the_last_fetches_and_only_while_in_use(open_client, written, monkeypatch):
    monkeypatch.setattr(fetchers, "BATCH_RECORDS", 10)
    client = open_client(needs=DEAD_LETTERS)
    client.assign(written)
    fetches, holder = client.to_ends(written), client.consumer._reader._holder
    client.fetch(0)
    assert 0 < len(holder._fetches) <= batches.HELD_FETCHES < sum(bool(fetched.batches) for fetched in fetches)
    del fetches
    client.fetch(0)
    assert not holder._fetches


def produce_with_raw_header(kafka, topic, name):
    """Writes a record with the header "a" and one more, whose name confluent-kafka's producer would refuse."""
    ours, shared, one = library.load_library(), ctypes.CDLL(cimpl.__file__), ctypes.c_ssize_t(1)
    conf, producer_type, end_tag, topic_tag, header_tag = ours.conf_new(), 0, 0, 1, 9
    ours.conf_set(conf, b"bootstrap.servers", kafka.bootstrap.encode(), None, 0)
    producer = ctypes.c_void_p(ours.new(producer_type, conf, None, 0))
    headers = header_tag, b"a", b"2", one, header_tag, name, b"2", one
    assert shared.rd_kafka_producev(producer, topic_tag, topic.encode(), *headers, end_tag) == 0
    assert shared.rd_kafka_flush(producer, 60_000) == 0
    ours.destroy(producer)


def test_a_record_has_no_headers_if_a_name_is_not_utf8(kafka, open_client):
    topic, client = kafka.create_topic(), open_client()
    kafka.produce(topic, [b"1"], headers=[("a", b"1")])
    produce_with_raw_header(kafka, topic, b"\xff")
    client.assign([(topic, 0)])
    found = [batch.records for batch in batches_of(client.to_ends([topic]))]
    for _ in range(100):  # confluent-kafka keeps what it has parsed, and the interpreter specialises a frequent call
        assert [value for records in found for value in records.envelope.header("a").to_list()] == [b"1", None]
    assert found[-1].envelope.originals()[-1].headers == []


def test_seeking_pausing_and_unassigning_leave_nothing_stale(open_client, written):
    client, (sought, paused, dropped, *_) = open_client(), sorted(written)
    client.assign([sought, paused, dropped])
    client.until(batches_of)
    client.consumer.pause([TopicPartition(*paused)])
    client.consumer.seek(TopicPartition(*sought, 1000, leader_epoch=0))
    client.consumer.incremental_unassign([TopicPartition(*dropped)])
    found = [batch.records for batch in batches_of(client.to_ends([sought]))]
    assert {(records.topic, number) for records in found for number in records.partitions.tolist()} == {sought}
    assert np.concatenate([records.offsets for records in found]).tolist() == list(range(1000, len(written[sought])))


def test_refusals_are_told(open_client, written):
    client, partition = open_client(), min(written)
    with pytest.raises(KafkaException, match="_UNKNOWN_PARTITION"):
        client.consumer.seek(TopicPartition(*partition, 0))
    client.assign([partition], 10**6)
    with pytest.raises(KafkaException, match="_CONFLICT"):
        client.assign([partition])
    [notice] = notices_of(client.until(notices_of))
    assert (notice.topic(), notice.partition(), notice.offset()) == (*partition, 10**6)
    assert notice.error().code() == KafkaError._AUTO_OFFSET_RESET
    assert "Offset out of range" in notice.error().str()


def test_times_are_looked_up(open_client, written):
    client, (one, other, *_) = open_client(), sorted(written)
    asked = [TopicPartition(*one, written[one][5].timestamp_ms), TopicPartition(*other, 1 << 50)]
    found = client.consumer.offsets_for_times(asked, 30)
    assert {(p.topic, p.partition): p.offset for p in found if p.error is None} == {one: 5, other: -1}


def test_errors_and_log_lines_reach_python(open_client, caplog):
    client = open_client({"bootstrap.servers": f"{LOOPBACK}:{free_port()}", "client.id": "mine"})
    client.until(lambda fetches: KafkaError._ALL_BROKERS_DOWN in [error.code() for error in client.errors])
    assert (client.errors[0].code(), client.errors[0].fatal()) == (KafkaError._TRANSPORT, False)
    assert "Connection refused" in client.errors[0].str()
    line = next(record for record in caplog.records if record.name == "client")
    assert (line.levelno, line.getMessage().split("#")[0]) == (logging.ERROR, "FAIL [mine")


@pytest.mark.parametrize(
    ("properties", "reason"),
    [
        ({"fetch.min.bytes": "many"}, 'Invalid value for configuration property "fetch.min.bytes"'),
        (
            {"security.protocol": "ssl", "ssl.ca.location": "absent"},
            "Failed to create consumer: ssl.ca.location failed",
        ),
    ],
    ids=["property", "file"],
)
def test_a_client_that_cannot_be_made_says_why(fetch_path, properties, reason):
    streams = config_of("{name: n, type: total}").settings.streams
    with pytest.raises(SourceError, match=f"cannot set up the Kafka client: {reason}"):
        KafkaSource(properties, streams, OffsetTracker({}))


def test_a_closed_consumer_refuses_calls_even_from_a_thread_that_is_fetching(open_client, written):
    client, has_begun = open_client(), threading.Event()
    client.assign(written)

    def fetch_on():
        while True:
            client.fetch(0.01)
            has_begun.set()
            time.sleep(0.001)

    fetching = REAL_KAFKA.threads.start("fetch", fetch_on)
    assert has_begun.wait(60)
    client.consumer.close()
    assert isinstance(fetching.exception(60), RuntimeError)


@pytest.mark.parametrize("fetch_path", ["native"], indirect=True)
def test_an_interrupted_fetch_leaves_no_message_to_hold_up_the_close(open_client, written, monkeypatch):
    client = open_client()
    client.assign(written)
    monkeypatch.setattr(batches, "_SPARE_BYTES", 0)
    monkeypatch.setattr(batches, "_enlarged", lambda *arguments: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt):
        client.to_ends(written)
    REAL_KAFKA.threads.start("close", client.consumer.close).result(60)


def test_the_last_record_of_each_partition_is_found():
    assert spans_by_partition(np.array([2, 2, 0, 2, 1, 1, 0])) == {0: (2, 6), 1: (4, 5), 2: (0, 3)}


@pytest.mark.parametrize(
    ("item", "options", "needs"),
    [
        ("a", {}, (False, False, False)),
        ("$key", {}, (True, False, False)),
        ("$key", {"key_format": "avro"}, (True, True, False)),
        ("$header.a", {}, (True, True, False)),
        ("b", {"fields": {"b": "lower($header.a)"}}, (True, True, False)),
        ("a", {"format": "avro"}, (True, True, False)),
        ("a", {"dead_letter": "dead"}, (True, False, True)),
    ],
)
def test_keys_and_headers_are_fetched_only_for_streams_that_may_read_them(item, options, needs):
    sketch, registry = {"name": "n", "type": "distinct", "item": item}, {"url": f"http://{LOOPBACK}:1"}
    found = Needs.of(config_of(sketch, stream=options, schema_registry=registry).settings.streams)
    assert (found.messages, found.headers, found.originals) == needs


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sasl.oauthbearer.metadata.authentication.type", "aws_iam"),
        ("enable.sasl.oauthbearer.unsecure.jwt", "True"),
        ("plugin.library.paths", "monitoring-interceptor"),
        ("oauth_cb", print),
    ],
)
def test_a_setting_that_needs_confluent_kafka_is_named(monkeypatch, name, value):
    monkeypatch.delenv(choice.VARIABLE, raising=False)
    assert choice.choose_path({"enable.sasl.oauthbearer.unsecure.jwt": "false"}).name == "native"
    path = choice.choose_path({name: value})
    assert (path.name, name in str(path)) == ("python", True)


@pytest.mark.parametrize("file", ["absent.so", np._core._multiarray_umath.__file__], ids=["no file", "no functions"])
def test_without_the_library_the_fallback_runs(monkeypatch, file):
    monkeypatch.delenv(choice.VARIABLE, raising=False)
    monkeypatch.setattr(choice, "load_library", lambda: library.Library(file))
    assert "because librdkafka's functions cannot be found" in str(choice.choose_path({}))


def test_the_log_and_a_metric_follow_the_path_through_a_reload(kafka, start_daemon):
    topic = kafka.create_topic()
    kafka.produce(topic, [{}] * 2)
    config = config_for(kafka, counting(topic))
    daemon = start_daemon(config, env={choice.VARIABLE: ""})
    assert daemon.wait_for_events(2).by("sketchd_fetch_info", "path") == {"native": 1}
    assert "fetching through librdkafka's C API" in daemon.log
    config["kafka"]["enable.sasl.oauthbearer.unsecure.jwt"] = "true"
    daemon.configure(config)
    os.kill(daemon.pid, signal.SIGHUP)
    daemon.wait_for(lambda metrics: metrics.by("sketchd_fetch_info", "path") == {"python": 1})
    assert 'because "enable.sasl.oauthbearer.unsecure.jwt" has its tokens renewed by a callback' in daemon.log
    kafka.produce(topic, [{}])
    assert daemon.wait_for_events(3).value("sketch_n") == 3


LOADED_LATE = """
import sys
from sketchd.kafka.fetch.native import batches
from sketchd.kafka.fetch.native import gather
from sketchd.kafka.fetch.native import headers
from tests.kafka.test_fetch_paths import Client, batches_of

batches.warm_up_kernels()
client, partitions = Client({"bootstrap.servers": sys.argv[1]}), [(topic, 0) for topic in sys.argv[2:]]
client.assign(partitions)
for batch in batches_of(client.to_ends(partitions)):
    batch.records.envelope.header("a")
client.consumer.close()
of_headers = headers.parse_headers, headers.locate_parts, headers.copy_parts
for kernel in (gather.gather, gather.release, gather.hand_over, gather.destroy, *of_headers):
    print(len(kernel.signatures), len(kernel.stats.cache_misses))
"""


def test_the_kernels_come_from_the_cache_and_warming_up_loads_them_all(kafka, written, pytestconfig, monkeypatch):
    monkeypatch.delenv(choice.VARIABLE, raising=False)
    batches.warm_up_kernels()
    command = [sys.executable, "-c", LOADED_LATE, kafka.bootstrap, *{partition.topic for partition in written}]
    assert subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True, timeout=300) == "1 0\n" * 7

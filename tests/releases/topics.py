"""Copies topics out of one Kafka and into another, with every record at the offset that it had.

Kafka lets no client choose offsets, so the gaps between the records are made anew:

- The offsets before a partition's start are filled with padding, which is then deleted.
- A gap of one offset was a transaction's marker. The records before it are written in a transaction, which leaves one.
- A longer gap held several markers or aborted records. An aborted transaction of padding fills it.

So a reader of committed records never sees padding. Keys, values, headers and timestamps are as they were recorded.
"""

import contextlib
import json
import re
import time
import uuid

from confluent_kafka import OFFSET_END, Consumer, KafkaError, Producer, TopicCollection, TopicPartition
from confluent_kafka.admin import ConfigResource, ConfigSource, OffsetSpec, ResourceType

_TIMEOUT_S = 60
_PADDING = {"key": b"padding", "value": b"padding"}


def topic_id(kafka, name):
    admin = kafka.admin()
    return str(admin.describe_topics(TopicCollection([name]))[name].result(_TIMEOUT_S).topic_id)


def dump(kafka, name):
    """Returns the topic's id, its own settings, and the extent and the committed records of each partition."""
    admin, resource = kafka.admin(), ConfigResource(ResourceType.TOPIC, name)
    settings = admin.describe_configs([resource])[resource].result(_TIMEOUT_S).values()
    own = {entry.name: entry.value for entry in settings if entry.source == ConfigSource.DYNAMIC_TOPIC_CONFIG.value}
    count = len(admin.list_topics(name, _TIMEOUT_S).topics[name].partitions)
    partitions = [_dump_partition(kafka, name, number) for number in range(count)]
    return {"id": topic_id(kafka, name), "config": own, "partitions": partitions}


def _dump_partition(kafka, name, number):
    settings = {"group.id": "dump", "enable.auto.commit": False, "enable.partition.eof": True}
    with contextlib.closing(Consumer(kafka.client_config(settings))) as consumer:
        start, end = consumer.get_watermark_offsets(TopicPartition(name, number), _TIMEOUT_S)
        consumer.assign([TopicPartition(name, number, start)])
        records = []
        while not (message := consumer.poll(_TIMEOUT_S)).error():
            fields = {"key": message.key(), "value": message.value(), "headers": message.headers() or []}
            records.append(fields | {"offset": message.offset(), "timestamp": message.timestamp()[1]})
        assert (message.error().code(), message.offset()) == (KafkaError._PARTITION_EOF, end), message.error()
    return {"start": start, "end": end, "records": records}


def load(kafka, recorded):
    """Makes the recorded topics anew. Kafka chooses their ids, so those in a positions topic are rewritten."""
    ids, loader = {}, _Loader(kafka)
    for name, topic in recorded.items():
        kafka.create_topic(name=name, partitions=len(topic["partitions"]), config=topic["config"])
        ids[topic["id"].encode()] = topic_id(kafka, name).encode()
    old_id = re.compile(b"|".join(map(re.escape, ids)))
    for name, topic in recorded.items():
        for number, partition in enumerate(topic["partitions"]):
            records = partition["records"]
            if name.endswith(".positions"):
                records = [r | {"value": old_id.sub(lambda found: ids[found[0]], r["value"])} for r in records]
            loader.load(name, number, partition | {"records": records})


def send(kafka, events, client=None):
    """Writes events that are given as (topic, partition, values)."""
    for topic, partition, values in events:
        kafka.produce(topic, values, partition=partition, client=client)


def send_at_once(kafka, events):
    """Writes them through one producer. On an event clock, a partition that is written a moment later would be late."""
    producer = Producer(kafka.client_config({"linger.ms": 1000}))
    producer.list_topics(timeout=_TIMEOUT_S)
    for topic, partition, values in events:
        for value in values:
            producer.produce(topic, value if isinstance(value, bytes | str) else json.dumps(value), partition=partition)
    assert not producer.flush(_TIMEOUT_S)


def trim(kafka, name, number):
    """Deletes all records that a partition has now."""
    admin = kafka.admin()
    [deleted] = admin.delete_records([TopicPartition(name, number, OFFSET_END)]).values()
    deleted.result(_TIMEOUT_S)


class _Loader:
    """Writes recorded partitions into empty ones, and checks the offset that Kafka gives to each record."""

    def __init__(self, kafka):
        self._admin = kafka.admin()
        quick = {"log_level": 3, "linger.ms": 0, "retry.backoff.ms": 10}
        self._plain = Producer(kafka.client_config(quick | {"enable.idempotence": True}))
        self._transactional = Producer(kafka.client_config(quick | {"transactional.id": uuid.uuid4().hex}))
        self._transactional.init_transactions(_TIMEOUT_S)

    def load(self, name, number, partition):
        place, run = (name, number), _padding(0, partition["start"])
        for record in [*partition["records"], {"offset": partition["end"]}]:
            gap_start = run[-1]["offset"] + 1 if run else 0
            if record["offset"] > gap_start:
                self._write_with_gap(place, run, gap_start, record["offset"])
                run = []
            run.append(record)
        self._write(self._plain, place, run[:-1])
        self._wait_for_end(place, partition["end"])
        if partition["start"]:
            [deleted] = self._admin.delete_records([TopicPartition(*place, partition["start"])]).values()
            assert deleted.result(_TIMEOUT_S).low_watermark == partition["start"]

    def _write_with_gap(self, place, run, gap_start, gap_end):
        self._transactional.begin_transaction()
        if gap_end - gap_start == 1:
            self._write(self._transactional, place, run)
            self._transactional.commit_transaction(_TIMEOUT_S)
        else:
            self._write(self._plain, place, run)
            self._write(self._transactional, place, _padding(gap_start, gap_end - 1))
            self._transactional.abort_transaction(_TIMEOUT_S)
        self._wait_for_end(place, gap_end)  # the marker is written after the call has returned

    def _write(self, producer, place, records):
        offsets = []
        for record in records:
            fields = {name: value for name, value in record.items() if name != "offset"}
            producer.produce(
                place[0], partition=place[1], on_delivery=lambda error, m: offsets.append(error or m.offset()), **fields
            )
        producer.flush(_TIMEOUT_S)
        assert offsets == [record["offset"] for record in records], place

    def _wait_for_end(self, place, end):
        deadline_s = time.monotonic() + _TIMEOUT_S
        while True:
            [answer] = self._admin.list_offsets({TopicPartition(*place): OffsetSpec.latest()}).values()
            if (found := answer.result(_TIMEOUT_S).offset) == end:
                return
            assert found < end, f"{place} ends at {found}, past {end}"
            assert time.monotonic() < deadline_s, f"{place} ends at {found}, short of {end}"
            time.sleep(0.005)


def _padding(start, end):
    return [_PADDING | {"offset": offset} for offset in range(start, end)]

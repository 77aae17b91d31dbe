"""A poll's topics are decoded as one batch. All must come out as if each had been a batch of its own."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest
from confluent_kafka import Message

from sketchd.engine.engine import Engine
from sketchd.engine.gaps.gaps import Cause, OffsetGap
from sketchd.kafka.fetch.messages import MessageBuffer, Needs
from tests.support.engines import NOW_MS, config_of, records_of

TOPICS = ["a", "b", "c"]
SKETCHES = [
    "{name: by_topic, type: total, by: {topic: $topic, key: $key, zone: $header.zone}, window: 1m, step: 1s}",
    "{name: drawn, type: subset_sum, weight: n, size: 16, keep: [n]}",
    "{name: items, type: top, item: n}",
]


def polled(values):
    rng, buffer = random.Random(1), MessageBuffer(Needs(True, True, True), None)
    for number, topic in enumerate(TOPICS):
        for offset in range(100, 160):
            envelope = {"key": rng.choice([b"k", b"", None]), "headers": rng.choice([[("zone", b"eu")], None])}
            stamp_ms = NOW_MS - 50_000 + 10_000 * number + offset
            place = {"topic": topic, "partition": offset % 2, "offset": offset, "timestamp": (1, stamp_ms)}
            buffer.add([Message(value=values(rng), **envelope, **place)])
    return [replace(batch.records, epoch=epoch) for epoch, batch in enumerate(buffer.batches().values())]


def single(rng):
    return rng.choice([b"{", None, *[json.dumps({"n": rng.randrange(1, 50)}).encode()] * 8])


def several(rng):
    return rng.choice([b"{", json.dumps([{"n": rng.randrange(1, 50)}, *rng.choices([{"n": 1}, 7], k=2)]).encode()])


def outcome(batches):
    rejected = []

    def on_rejects(stream, records, codes):
        for at in np.flatnonzero(codes).tolist():
            rejected.append((records.topic, records.owners[at], records.envelope.origin(at), codes[at]))

    engine = Engine(config_of(*SKETCHES, stream={"topics": TOPICS}), NOW_MS, on_rejects)
    engine.note_gaps([OffsetGap(Cause.LOST, "b", 0, 100, 1)], NOW_MS)
    for batch in batches:
        [prepared] = engine.input.prepare(*batch)
        engine.input.apply([prepared], NOW_MS)
    [gap] = (entry.gap for entry in engine.sketches["by_topic"].completeness.open_entries())
    series = [sorted(map(repr, sketch.estimates.series())) for sketch in engine.refresh(NOW_MS).sketches]
    return series, rejected, gap.until_ms, gap.dating


@pytest.mark.parametrize("values", [single, several])
def test_answers_rejects_and_the_dates_of_gaps_stay_the_same(values):
    parts = polled(values)
    joined, apart = outcome([parts]), outcome([[part] for part in parts])
    assert joined == apart
    assert {topic for topic, *_ in joined[1]} == set(TOPICS)


def test_each_stream_gets_only_its_own_topics():
    engine = Engine(config_of("{name: n, type: total}", stream={"topics": ["a", "c"]}), NOW_MS, print)
    [batch] = engine.input.prepare(*(records_of([{}] * 2, topic=topic) for topic in TOPICS))
    assert [(records.topic, len(records)) for records, _ in batch.decoded.events.records.by_topic()] == [
        ("a", 2),
        ("c", 2),
    ]


def test_changes_to_tables_stay_apart():
    config = config_of("{name: n, type: total}", stream={"topics": TOPICS, "table": {"key": "n"}})
    batches = Engine(config, NOW_MS, print).input.prepare(*polled(single))
    assert [batch.decoded.events.records.topic for batch in batches] == TOPICS

"""However much records grow, they are decoded in bounded portions, and each counts once."""

import gzip
import json
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sketchd.clock import Clock
from sketchd.cluster.shuffle import outbox
from sketchd.cluster.shuffle.message import read_message
from sketchd.cluster.shuffle.spool import Spool
from sketchd.config.load.loader import parse_config
from sketchd.engine.engine import Engine
from sketchd.engine.portions import PortionSize
from sketchd.events import allowance
from sketchd.events.decoder import Decoder
from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.pipeline.intake import Intake, Stages
from sketchd.snapshots.snapshot import LastRecord, TopicPosition
from tests.support.cluster import Shards
from tests.support.engines import NOW_MS, Rig, config_of, figures, records_of

TOTAL = "{name: n, type: total}"
ARRAY = json.dumps([{"a": n, "inner": [{"a": 1}] * 5} for n in range(100)]).encode()
WORKING_BYTES, UPDATE_BYTES = 200_000, 64


@pytest.fixture(autouse=True)
def decoded(monkeypatch):
    """Lowers the limits, and lists the events and the bytes of each batch that is decoded."""
    monkeypatch.setattr(allowance, "WORKING_BYTES", WORKING_BYTES)
    monkeypatch.setattr(allowance, "UNPACKED_BYTES", 100_000)
    sizes, decode = [], Decoder.decode

    def noted(self, records, **options):
        batch = decode(self, records, **options)
        sizes.append((len(batch.events), int(batch.events.records.values.lengths.sum())))
        return batch

    monkeypatch.setattr(Decoder, "decode", noted)
    return sizes


@pytest.mark.parametrize(
    ("stream", "record", "events"),
    [
        ({}, ARRAY, 100),
        ({}, gzip.compress(ARRAY), 100),
        ({}, gzip.compress(json.dumps({"a": list(range(5000))}).encode()), 1),
        ({"split": "inner"}, ARRAY, 500),
        ({"format": "logfmt"}, gzip.compress(b"a=1\n" * 300), 300),
    ],
    ids=["arrays", "gzipped arrays", "gzipped", "split", "lines"],
)
def test_a_batch_is_bounded_after_gzip_and_splitting(decoded, stream, record, events):
    assert Rig(TOTAL, stream=stream).send(*[record] * 60).estimates("n") == {(): 60 * events}
    assert max(count for count, _ in decoded) * UPDATE_BYTES * 2 < WORKING_BYTES
    assert max(size_bytes for _, size_bytes in decoded) <= allowance.UNPACKED_BYTES


def test_the_bound_holds_for_all_sketches_together(decoded):
    Rig(*(f"{{name: t{n}, type: top, item: a}}" for n in range(16))).send(*[ARRAY] * 10)
    assert sum(count for count, _ in decoded) == 1000
    assert max(count for count, _ in decoded) * 16 * UPDATE_BYTES <= WORKING_BYTES


TAGS = list(range(100))


@pytest.mark.parametrize(
    ("stream", "item", "record", "updates"),
    [
        ({}, "tags[]", {"tags": TAGS}, 100),
        ({}, "tags[]", {"tags": json.dumps(TAGS)}, 100),
        ({}, "a[].tags[]", {"a": [{"tags": TAGS}] * 3}, 300),
        ({"fields": {"tags": "split(text, ' ')"}}, "tags[]", {"text": " ".join(map(str, TAGS))}, 100),
        ({"split": "inner"}, "$parent.tags[]", {"tags": TAGS[:20], "inner": [{}] * 20}, 400),
        ({"format": "debezium"}, "tags[]", {"op": "c", "after": {"tags": TAGS}, "source": {}}, 100),
    ],
    ids=["array", "array in a string", "nested", "split()", "shared", "changes"],
)
def test_the_elements_of_arrays_are_bounded_from_the_first_batch_on(decoded, stream, item, record, updates):
    rig = Rig({"name": "n", "type": "frequency", "item": item, "watch": [0]}, stream=stream).send(*[record] * 60)
    assert sum(rig.estimates("n").values()) == 60 * updates // (20 if "$parent" in item else 100)
    events = sum(count for count, _ in decoded) // 60
    assert max(count for count, _ in decoded) / events * updates * UPDATE_BYTES * 2 < WORKING_BYTES


@pytest.mark.parametrize(
    ("stream", "item", "record"),
    [
        ({}, "tags[]", {"tags": [0] * 500_001}),
        ({"fields": {"tags": "split(text, ';')"}}, "tags[]", {"text": "0;" * 500_001}),
        ({"split": "inner"}, "$parent.tags[]", {"tags": [0] * 1000, "inner": [{}] * 501}),
    ],
    ids=["array", "split()", "shared"],
)
def test_a_record_with_too_many_elements_is_rejected_and_the_bounds_allow_for_it(stream, item, record):
    sound = {"tags": [0], "text": "0", "inner": [{}]}
    rig = Rig({"name": "n", "type": "frequency", "item": item, "watch": [0]}, stream=stream).send(sound, record, sound)
    [series] = figures(rig.view(), "n").values()
    assert (series.estimate, series.incomplete) == (2, ("unreadable",))
    assert series.upper > 500_002


def test_a_batch_is_refused_before_its_parts_are_listed():
    decoder = Decoder(config_of(TOTAL).settings.streams[0], 1)
    records = records_of([b"[" + b"{}," * 50_000 + b"{}]"] * 8)
    with pytest.raises(allowance.BatchTooLargeError):  # this loads the kernels
        decoder.decode(records, may_refuse=True)
    tracemalloc.start()
    with pytest.raises(allowance.BatchTooLargeError):
        decoder.decode(records, may_refuse=True)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 2 * records.values.data.nbytes


def test_a_routers_portion_is_smaller_for_each_sketch_that_copies_its_texts():
    config = config_of(
        *(f"{{name: t{k}, type: top, item: a, weight: {k}}}" for k in range(1, 17)), cluster={"shards": 1}
    )
    router, sizes = Shards(config).router(), []
    records = records_of([{"a": str(n).ljust(2000)} for n in range(40)])
    for batches in router.in_portions(records, router.portion_size, None):
        router.apply(batches, NOW_MS)
        sizes.append(sum(len(message) for _, message in router.outbox.take(NOW_MS)))
    assert sum(sizes) > 16 * 40 * 2000
    assert max(sizes) < 2.5 * allowance.UNPACKED_BYTES


def peak_bytes_of(work):
    work()  # this loads the kernels
    tracemalloc.start()
    work()
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak_bytes


def totals(count, **options):
    return [{"name": f"n{n}", "type": "total", "weight": n + 1, **options} for n in range(count)]


def test_the_updates_of_one_record_do_not_grow_with_the_number_of_sketches():
    record = json.dumps([{}] * 20_000 + [7])
    few, many = Rig(*totals(3)), Rig(*totals(30))
    assert peak_bytes_of(lambda: many.send(record)) < 1.3 * peak_bytes_of(lambda: few.send(record))
    for n in range(30):
        [series] = figures(many.view(), f"n{n}").values()
        assert (series.estimate, series.upper) == (40_000 * (n + 1), 40_002 * (n + 1))
    assert many.engine.shard.streams["events"].reading.rejected == 2


def test_a_large_record_is_not_held_many_times_as_an_example_of_its_fields():
    """As an example, each element takes about 80 bytes. A dozen examples are looked at."""
    record = json.dumps({"a": list(range(1000, 51_000))})
    assert peak_bytes_of(lambda: Rig("{name: t, type: top, item: 'a[]'}").send(record)) < 50_000 * 500


def test_a_record_counts_as_misdated_once_for_all_sketches():
    rig = Rig(*totals(3, window="5m"), stream={"time": "t"}).send([{"t": NOW_MS + 10**9}] * 2000)
    assert rig.view().streams[0].misdated == 2000


def test_a_router_puts_a_large_records_messages_aside(monkeypatch, tmp_path):
    monkeypatch.setattr(outbox, "_FULL_BYTES", 100_000)
    config = config_of(*totals(12, by=["a"]), cluster={"shards": 1})
    router, spool, held = Shards(config).router(), Spool(tmp_path), []

    def make_room():
        held.append(sum(combiner.nbytes > 0 for combiner in router.outbox._combiners.values()))
        spool.add(router.outbox.take(NOW_MS))

    router.outbox.make_room = make_room
    for batches in router.in_portions(records_of([[{"a": 1}] * 2000]), router.portion_size, None):
        router.apply(batches, NOW_MS)
    messages = [read_message(message) for _, message in [*spool, *router.outbox.take(NOW_MS)]]
    sums = [packed.integer.read(1)[0] for message in messages for _, packed in message.batches]
    assert sorted(sums) == [2000 * (n + 1) for n in range(12)]
    assert held == [2] * 5


def test_a_spool_that_cannot_be_written_says_so(tmp_path):
    (tmp_path / "file").touch()
    spool = Spool(tmp_path / "file")
    spool.add([(0, b"message")])
    assert spool.failure
    spool.clear()
    assert not spool


SHARED = {"a": "x" * 60_000, "tags": [0] * 600, "inner": [{"b": 1}] * 600}


def test_a_router_copies_a_shared_text_once():
    config = config_of("{name: t, type: top, item: $parent.a}", stream={"split": "inner"}, cluster={"shards": 1})
    shards = Shards(config)
    router = shards.router()
    records = records_of([SHARED, SHARED | {"a": "y" * 60_000, "inner": [{}] * 500}])
    assert peak_bytes_of(lambda: router.apply(router.prepare(records), NOW_MS)) < 20 * 60_000
    [(_, message)] = router.outbox.take(NOW_MS)
    [(_, packed)] = read_message(message).batches
    assert [text[:1] for text in packed.texts.read(2).to_strings()] == ["x", "y"]
    assert packed.integer.read(2).tolist() == [1200, 1000]


@pytest.mark.parametrize(
    ("stream", "options"),
    [
        ({"split": "inner"}, {"item": ["$parent.a", "b"]}),
        ({"split": "inner"}, {"item": "$parent.a", "by": ["b"]}),
        ({"split": "inner", "fields": {"c": "lower($parent.a)"}}, {"item": "c"}),
        ({}, {"item": ["a", "tags[]"]}),
    ],
    ids=["tuple", "for each key", "derived", "beside an array"],
)
def test_a_record_whose_shared_text_would_be_copied_too_often_is_rejected(stream, options):
    rig = Rig({"name": "t", "type": "top", **options}, stream=stream)
    rig.send({"a": "x", "tags": [0], "inner": [{"b": 1}]}, SHARED)
    assert [(one.estimate, one.incomplete) for one in figures(rig.view(), "t").values()] == [(1, ("unreadable",))]


def test_a_poll_that_is_a_little_too_large_is_cut_in_the_middle():
    size, polled = PortionSize(), [records_of([ARRAY] * 100)]
    size.learn(polled, share=0.9)
    assert [len(records) for [records] in size.cut(polled)] == [50, 50]


def test_small_records_stay_one_batch(decoded):
    rig = Rig(TOTAL).send({"a": 1}).send(*[{"a": 1}] * 500)
    assert rig.estimates("n") == {(): 501}
    assert [count for count, _ in decoded] == [1, 500]


class Polls:
    """Gives each batch in a poll of its own."""

    def __init__(self, *batches):
        self.tracker = OffsetTracker({"events": TopicPosition({0: 0})})
        self._batches = list(batches)

    def reached(self):
        return {}

    def pause(self, topics):
        assert not topics

    def poll(self, timeout_s):
        if not self._batches:
            return []
        records = self._batches.pop(0)
        self.tracker.pass_records(records, {0: LastRecord(int(records.offsets[-1]), 1)})
        return [records]


@pytest.mark.parametrize("splits", [[None], [None, "inner"], ["inner", None]], ids=str)
def test_the_offsets_match_the_state_of_every_stream_at_each_step(splits):
    streams = [
        {"name": f"s{n}", "topics": ["events"], "sketches": [{"name": f"n{n}", "type": "total"}]}
        | ({"split": split} if split else {})
        for n, split in enumerate(splits)
    ]
    engine = Engine(parse_config(json.dumps({"streams": streams})), NOW_MS, print)
    source = Polls(*(records_of([ARRAY] * count, first) for first, count in [(0, 1), (1, 150), (151, 49)]))
    offsets = [0]
    with ThreadPoolExecutor(2) as helpers:
        intake = Intake(Stages(helpers, helpers), Clock())
        while offsets[-1] < 200:
            intake.advance(engine.input, source, 0)
            position, view = intake.applied(source)["events"], engine.refresh(NOW_MS)
            offsets.append(position.offsets[0])
            for n, split in enumerate(splits):
                assert figures(view, f"n{n}")[()].estimate == offsets[-1] * (500 if split else 100)
            assert position.last_records.get(0) in (None, LastRecord(offsets[-1] - 1, 1))
    assert np.median(np.diff(offsets)) < 50

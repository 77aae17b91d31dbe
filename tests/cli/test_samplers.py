"""The sampling methods through the config, the engine, snapshots and the commands."""

import io
import json

import pytest
import yaml

from sketchd.cli import inputs
from sketchd.config.load.loader import parse_config
from sketchd.config.model.stream import Stream
from sketchd.config.problems import ConfigError
from sketchd.engine.engine import Engine
from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.events.files.read import read_file
from sketchd.sketches import Sketch
from tests.support.metrics import Metrics
from tests.support.replays import EVENTS, by_name, command_runner, config_of, lines_of
from tests.support.shared import shared_data

TWO_PASS = {"name": "f3", "type": "moment", "p": 3, "item": "user", "method": "two_pass", "size": 64}


@pytest.fixture
def sketchd(tmp_path):
    return command_runner(tmp_path)


def test_a_stream_with_deletions_counts_and_draws_only_what_is_left(sketchd):
    opened = [{"shop": "a", "cart": f"cart {n}"} for n in range(14_000)] + [{"shop": "b", "cart": "x"}]
    events = opened + [event | {"paid": True} for event in opened[3:]]
    config = config_of(
        {"name": "open", "type": "distinct", "item": "cart", "by": "shop"},
        {"name": "any", "type": "sample", "item": "cart", "by": "shop"},
        {"name": "big", "type": "sample", "item": "cart", "by": "shop", "method": "l2", "size": 6},
        retract_when={"paid": True},
    )
    result = by_name(sketchd("replay", config, events, "--output", "json"))
    assert result["open"]["method"] == "l0"
    assert [series["estimate"] for series in result["open"]["series"]] == [3, 0]
    left = {"cart 0", "cart 1", "cart 2"}
    assert {series["labels"]["item"] for series in result["any"]["series"]} == left
    assert {series["labels"]["item"] for series in result["big"]["series"]} <= left
    assert "shop=a item=cart 1" in sketchd("replay", config, events)

    metrics = Metrics(sketchd("replay", config, events, "--output", "prometheus"))
    assert metrics.by("sketch_any", "shop") == {"a": 3, "b": 0}
    assert metrics.by("sketch_big", "shop") == {"a": 6, "b": 0}
    assert "cart 1" not in metrics.text
    assert "sketch_any_lower" not in metrics.text


def test_saved_state_continues_to_the_same_answers():
    window, subsets = {"window": "2h", "step": "1h"}, {"weight": "n", "size": 50, "subsets": {"a": {"shop": "a"}}}
    sketches = [
        {"type": "distinct", "item": "user", "method": "l0", "width": 32, **window},
        {"type": "sample", "item": "user", "size": 2, "text_bytes": 5, **window},
        {"type": "sample", "item": "ts", "method": "l2", "width": 256, "depth": 3, "text_bytes": 5},
        {"type": "moment", "item": "user", "p": 3, "method": "l2_sampling", "size": 8, "width": 256, **window},
        {
            "type": "moment",
            "item": "user",
            "p": 3,
            "method": "ams_sampling",
            "size": 64,
            "window": "1h",
            "closed": True,
        },
        {"type": "subset_sum", "method": "reservoir", **subsets, **window},
        {"type": "subset_sum", "method": "importance", **subsets, **window},
    ]
    named = [sketch | {"name": f"s{number}"} for number, sketch in enumerate(sketches)]
    config = parse_config(yaml.safe_dump(config_of(*named, time="ts", clock="event")))
    now_ms = 1_800_000_000_000

    def answers(restart):
        engine = Engine(config, now_ms, None)
        for partition, part in enumerate([EVENTS[:9_000], EVENTS[9_000:]]):
            if restart:
                saved, engine = engine.save(), Engine(config, now_ms, None)
                engine.restore(saved)
            for records in read_file(io.BytesIO(lines_of(part)), "events", Stream(name="t", sketches=()), partition):
                engine.ingest(records, now_ms)
        return [list(sketch.estimates.series()) for sketch in engine.refresh(now_ms).sketches]

    assert all(expected := answers(restart=False))
    assert answers(restart=True) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ams_sampling", "window": "5m"}, 'cannot add up panes.*Use .*"l2_sampling"'),
        ({"method": "ams_sampling", "deletions": True}, 'cannot follow deletions.*Use .*"l2_sampling"'),
        ({"window": "5m", "closed": True}, 'reads all events twice, so it has no "window".*"ams_sampling"'),
        ({"idle": "5m"}, 'reads all events twice, so it has no "idle".*"ams_sampling"'),
        ({"method": "l2_sampling", "p": 2}, 'only p above 2.*Use .*"ams_sampling"'),
    ],
)
def test_what_cannot_work_names_what_can(options, message):
    with pytest.raises(ConfigError, match=message):
        parse_config(yaml.safe_dump(config_of(TWO_PASS | options)))


def test_two_passes_agree_with_the_library_and_count_each_event_once(sketchd):
    config = config_of(TWO_PASS, TWO_PASS | {"name": "small", "item": "n"}, {"name": "n", "type": "total"})
    output = sketchd("replay", config, [*EVENTS, {}, 5], "--output", "json")
    sketch, users = Sketch(parse_config(yaml.safe_dump(config)).plans[0].method), [event["user"] for event in EVENTS]
    sketch.update(users)
    sketch.rewind()
    sketch.update(users)
    result = by_name(output)
    assert result["f3"]["series"][0]["estimate"] == sketch.estimate().value
    assert result["f3"]["skipped"] == {"missing_item": 1}
    assert result["small"]["series"][0]["estimate"] == 3 * 1_334**3 + 6 * 1_333**3
    assert result["n"]["series"][0]["estimate"] == 12_001
    assert json.loads(output)["streams"] == [{"name": "s", "events": 12_002, "rejected": {"not_an_object": 1}}]


def between_passes(monkeypatch, action):
    read, done = inputs._feed_once, []

    def read_then_act(*arguments):
        checksum = read(*arguments)
        if not done:
            done.append(action())
        return checksum

    monkeypatch.setattr(inputs, "_feed_once", read_then_act)


def test_two_passes_over_a_topic_end_where_it_first_ended(sketchd, kafka, monkeypatch):
    topic = kafka.create_topic()
    kafka.produce(topic, EVENTS)
    config = config_of(TWO_PASS, topics=[topic]) | {"kafka": kafka.client_config()}
    from_file = by_name(sketchd("replay", config, EVENTS, "--output", "json"))
    between_passes(monkeypatch, lambda: kafka.produce(topic, EVENTS[:100]))
    assert by_name(sketchd("replay", config, "--output", "json")) == from_file


def test_two_passes_are_refused_where_events_cannot_be_read_again(sketchd, monkeypatch, tmp_path):
    config = config_of(TWO_PASS)
    assert 'only "replay" and "audit" can. Use "ams_sampling"' in sketchd("run", config, status=2)
    assert "stdin can be read once" in sketchd("replay", config, "-", status=2, input=b"{}\n")
    between_passes(monkeypatch, lambda: (tmp_path / "events").write_bytes(lines_of(EVENTS[1:] + EVENTS[1:2])))
    assert "they changed in between" in sketchd("replay", config, EVENTS, status=1)


def test_wikipedia_edits_agree_with_their_exact_answers(sketchd):
    f3, robots = (
        {"type": "moment", "p": 3, "item": "user"},
        {"weight": "added", "subsets": {"robot": {"isRobot": True}}},
    )
    expected = [
        ({"type": "distinct", "item": "page", "weight": "delta", "deletions": True}, 33_102, 0.02),
        (f3 | {"method": "l2_sampling", "size": 16}, 55_504_792_906, 0.1),
        (f3 | {"method": "ams_sampling", "size": 4096}, 55_504_792_906, 0.1),
        (f3 | {"method": "two_pass", "size": 4096}, 55_504_792_906, 0.1),
        ({"type": "subset_sum", "method": "importance", **robots}, 1_756_126, 0.1),
        ({"type": "subset_sum", "method": "reservoir", **robots}, 1_756_126, 0.5),
    ]
    config = config_of(*(sketch | {"name": f"s{number}"} for number, (sketch, _, _) in enumerate(expected)))
    config["confidence"] = 0.999  # one of six 95% intervals would miss for one seed in four
    result = by_name(sketchd("audit", config, shared_data("wikipedia-edits.jsonl.gz"), "--output", "json"))
    for sketch, (_, truth, error) in zip(result.values(), expected, strict=True):
        series = sketch["series"][-1]
        assert series["exact"] == truth
        assert series["lower"] <= truth <= series["upper"] > series["lower"]
        assert series["estimate"] == pytest.approx(truth, rel=error)


def test_a_key_that_overflowed_in_the_first_pass_stays_there_when_room_comes_free(sketchd, monkeypatch):
    place, rooms = KeyedSketch.place, iter([1, 1_000])
    monkeypatch.setattr(KeyedSketch, "place", lambda self, *batch: place(self, *batch[:2], {"memory": next(rooms)}))
    output = sketchd("replay", config_of(TWO_PASS | {"by": "shop"}), EVENTS, EVENTS, "--output", "json")
    assert {series["labels"]["shop"] for series in by_name(output)["f3"]["series"]} == {"a", "__overflow__"}

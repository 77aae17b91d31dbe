"""Ranges of time in the API."""

import math
import random
from unittest import mock

import pytest

from sketchd.config.model.retention import DAY_MS, HOUR_MS, MINUTE_MS
from sketchd.config.problems import ConfigError
from sketchd.engine.gaps.gaps import Cause, OffsetGap
from sketchd.engine.time.read_progress import ReadProgress
from sketchd.events.field_presence import ABSENT_RUN
from sketchd.history.file import HistoryFile
from sketchd.serve.errors import HttpError
from tests.support.engines import NOW_MS, Rig, config_of
from tests.support.history import HistoryRig

SUM = "{name: n, type: total, weight: w, by: [k, zone], window: 5m, retain: 30d}"
KINDS = {
    "total": "weight: w",
    "counter": "weight: w",
    "distinct": "item: u",
    "top": "item: u, k: 3",
    "frequency": "item: u, watch: [1, 2]",
    "quantile": "value: w, percentiles: [50, 90]",
    "histogram": "value: w, percentiles: [50]",
    "mean": "value: w",
    "ratio": "of: {w: {gt: 50}}",
    "moment": "item: u, p: 2",
    "entropy": "item: u",
    "subset_sum": "weight: w, keep: [u]",
    "sample": "item: u, size: 3",
}
FIGURES = ("estimate", "lower", "upper")


def _event(age_ms, **fields):
    return {"ts": NOW_MS - age_ms, "k": "a", "zone": "eu", "w": 1, **fields}


def _figures(reply):
    return {tuple(sorted(one["labels"].items())): [one[name] for name in FIGURES] for one in reply["series"]}


@pytest.fixture
def rig(tmp_path):
    events = [_event(3 * HOUR_MS), _event(90 * MINUTE_MS, k="b", w=10), _event(1000, zone="us", w=100)]
    return HistoryRig(tmp_path, SUM, "{name: live, type: total}").send(*events).settle()


@pytest.mark.parametrize("kind", KINDS)
def test_a_range_over_all_tiers_answers_as_a_sketch_of_just_its_events(tmp_path, kind):
    draw, sketch = random.Random(1), f"name: s, type: {kind}, by: [k], {KINDS[kind]}"
    ages_ms = [int(20 * DAY_MS * draw.random() ** 5) for _ in range(80)]
    events = [_event(age, k=draw.choice("ab"), u=draw.randrange(9), w=draw.randrange(1, 99)) for age in ages_ms]
    rig = HistoryRig(tmp_path, f"{{{sketch}, retain: 30d}}").send(*events).settle()
    expected = _figures(rig.get("s/estimates", ""))
    for path, more in (("s/estimates", ""), ("s/merged", "&group_by=k")):
        found = _figures(rig.get(path, f"from=now-25d{more}"))
        assert found.keys() == expected.keys()
        assert all(found[labels] == pytest.approx(expected[labels]) for labels in expected)


@pytest.mark.parametrize("kind", ["distinct", "frequency", "moment", "quantile"])
def test_dense_panes_add_up_to_the_sketch_of_all_their_events(tmp_path, kind):
    draw, sketch = random.Random(1), f"{{name: s, type: {kind}, {KINDS[kind]}, error: 0.3, retain: 30d}}"
    ages_ms = [age_ms for age_ms in (20 * DAY_MS, 3 * DAY_MS, HOUR_MS, 61 * MINUTE_MS, 0) for _ in range(1500)]
    events = [_event(age_ms, u=draw.randrange(5000), w=draw.randrange(1, 9999)) for age_ms in ages_ms]
    rig = HistoryRig(tmp_path, sketch).send(*events).settle()
    found, expected = (_figures(rig.get("s/merged", query)) for query in ("from=now-25d", ""))
    assert all(found[labels] == pytest.approx(expected[labels]) for labels in expected)
    assert all(lower < upper for _, lower, upper in found.values())


def test_all_keys_are_read_from_one_merged_chunk_where_that_gives_the_same_answer(tmp_path):
    rig, day_ms = (
        HistoryRig(tmp_path, "{name: n, type: distinct, item: u, by: [k], error: 0.035, retain: 30d}"),
        20 * DAY_MS,
    )
    events = [_event(day_ms - k * MINUTE_MS, k=k, u=100 * k + u) for k in range(30) for u in range(150)]
    rig.send(*events, _event(day_ms, k="bad", u={}), _event(0, u=1)).settle()
    every_key = "&".join(f"key.k={k}" for k in [*range(30), "bad"])
    for to_ms, reads_keys in ((NOW_MS - DAY_MS, False), (NOW_MS - day_ms + 10 * MINUTE_MS, True)):
        with mock.patch.object(HistoryFile, "chunk", side_effect=HistoryFile.chunk, autospec=True) as chunk:
            found = rig.get("n/merged", f"from=now-25d&to={to_ms}")
        assert chunk.called == reads_keys
        assert found == rig.get("n/merged", f"from=now-25d&to={to_ms}&{every_key}")


def test_while_behind_only_the_time_before_the_clock_is_complete_and_none_if_a_topic_is_new(rig, tmp_path):
    rig.keeper.close()
    for topics, of_past in ((["events"], (11, 11)), (["events", "more"], (11, math.inf, "behind"))):
        again = HistoryRig(tmp_path, SUM, stream={"topics": topics}, saved=rig.engine.save())
        again.engine.note_progress({})
        again.now_ms += HOUR_MS
        assert again.settle().bounds("n", NOW_MS - DAY_MS, NOW_MS - HOUR_MS) == of_past
        assert again.bounds("n", NOW_MS - HOUR_MS, again.now_ms) == (100, math.inf, "behind")
        again.keeper.close()


@pytest.mark.parametrize("window", ["", "window: 5m,"])
def test_a_range_ends_before_the_events_that_are_still_on_their_way(tmp_path, window):
    rig = HistoryRig(tmp_path, f"{{name: n, type: total, {window} retain: 1d}}", stream={"delay": None})
    for second in range(0, 120, 5):
        rig.now_ms = NOW_MS + second * 1000
        rig.send(*[{"ts": rig.now_ms - 30_000}] * 5).view()
    reply = rig.settle().get("n/merged", f"from={NOW_MS}")
    [series], events = reply["series"], 5 * len(range(NOW_MS, reply["to_ms"], 5000))
    assert series["lower"] <= events <= series["upper"]


@pytest.mark.parametrize("window", ["", "window: 10s,", "calendar: day,"])
def test_the_time_that_a_written_delay_does_not_wait_for_is_marked(tmp_path, window):
    rig = HistoryRig(tmp_path, f"{{name: n, type: total, {window} retain: 1d}}", stream={"delay": "5s"})
    for second in range(0, 180, 5):
        rig.now_ms = NOW_MS + second * 1000
        rig.send(*[{"ts": rig.now_ms - MINUTE_MS}] * 5).view()
    assert rig.settle().bounds("n", NOW_MS, NOW_MS + MINUTE_MS) == (60, 60)
    assert rig.bounds("n", NOW_MS + 120_000, NOW_MS + 150_000) == (0, math.inf, "delayed")


def test_merged_divides_a_range_by_steps_and_labels(rig):
    reply = rig.get("n/merged", f"from={NOW_MS - 4 * HOUR_MS}&to={NOW_MS}&step=2h&group_by=zone")
    found = [(one["labels"], (NOW_MS - one["from_ms"]) // HOUR_MS, one["estimate"]) for one in reply["series"]]
    assert found == [({"zone": "eu"}, 4, 1), ({"zone": "eu"}, 2, 10), ({"zone": "us"}, 4, 0), ({"zone": "us"}, 2, 100)]
    assert (reply["from_ms"], reply["to_ms"], reply["keys"], reply["warnings"]) == (NOW_MS - 4 * HOUR_MS, NOW_MS, 3, [])


@pytest.mark.parametrize("path", ["n/merged", "n/estimates", "n/keys"])
@pytest.mark.parametrize(
    ("window", "from_ms", "to_ms"),
    [
        ("", None, NOW_MS + 30_001),
        ("window: 5m,", NOW_MS - 269_999, NOW_MS + 30_001),
        ("window: 5m, step: 1m, closed: true,", NOW_MS - 300_000, NOW_MS),
        ("calendar: day,", NOW_MS // DAY_MS * DAY_MS, NOW_MS + 30_001),
    ],
)
def test_a_live_answer_says_its_range_too(tmp_path, path, window, from_ms, to_ms):
    rig = HistoryRig(tmp_path, f"{{name: n, type: total, {window} retain: 1d}}").send(_event(0))
    rig.now_ms += 30_000
    reply = rig.settle().get(path, "")
    assert (reply["from_ms"], reply["to_ms"]) == (from_ms, to_ms)


def test_listings_sort_and_select_the_keys_of_a_range(rig):
    assert [one["estimate"] for one in rig.get("n/estimates", "from=now-2h&sort=-estimate")["series"]] == [100, 10]
    assert rig.get("n/keys", "from=now-1d&key.zone=eu")["keys"] == [{"k": "a", "zone": "eu"}, {"k": "b", "zone": "eu"}]
    assert rig.get("n/estimates", "from=now-9d&to=now-8d")["series"] == []
    assert rig.bounds("n", NOW_MS - DAY_MS, NOW_MS, "key.k=a&key.k=b&key.zone=eu") == (11, 11)
    assert "No key" in rig.get("n/merged", "from=now-1d&key.k=typo")["warnings"][0]


def test_the_other_endpoints_take_a_range(tmp_path):
    sketches = (
        "{name: top, type: top, item: u, k: 1, by: [k], retain: 1d}",
        "{name: users, type: distinct, method: kmv, item: u, by: [k], retain: 1d}",
        "{name: bytes, type: subset_sum, weight: w, keep: [u], retain: 1d}",
    )
    events = [_event(2 * HOUR_MS, k=k, u=u, w=5) for k, u in ("ax", "ay", "by", "bz", "bw")]
    rig, span = HistoryRig(tmp_path, *sketches).send(*events, _event(0, u="y")).settle(), "from=now-3h&to=now-1h"
    assert rig.get("top/frequency", f"{span}&item=y")["series"][0]["estimate"] == 2
    overlap = rig.get("users/overlap", f"{span}&key.k=a&other.k=b")
    assert [overlap[part]["estimate"] for part in ("both", "only_key", "only_other")] == [1, 1, 2]
    subsets = rig.get("bytes/subsets", f"{span}&where=u: y&group_by=u")
    assert (subsets["all"]["estimate"], subsets["matching"]["estimate"]) == (25, 10)


@pytest.mark.parametrize(
    "text", ["2027-01-15T06:00Z", "2027-01-15T08:00:00%2B02:00", "2027-01-15T08:00+02:00", NOW_MS - 2 * HOUR_MS]
)
def test_times_are_read_in_each_form_and_end_at_the_clock(rig, text):
    reply = rig.get("n/merged", f"from={text}&to=2100-01-01T00:00Z")
    assert (reply["from_ms"], reply["to_ms"]) == (NOW_MS - 2 * HOUR_MS, NOW_MS + 1)


@pytest.mark.parametrize(
    ("path", "query", "message"),
    [
        ("live/merged", "from=now-1h", 'Give it "retain"'),
        ("n/merged", "to=now", '"from" is missing'),
        ("n/merged", "step=1m", "divides a range"),
        ("n/merged", "from=2027-01-15T06:00", "with its zone"),
        ("n/merged", "from=1799990000", "milliseconds"),
        ("n/merged", "from=now-1h&to=now-2h", 'before "to"'),
        ("n/merged", "from=2100-01-01T00:00Z", "before the stream's clock"),
        ("n/merged", "from=now-9d&step=1m", "12,960 steps"),
        ("n/merged", "from=now-1h&step=0", '"step" cannot be'),
        ("n/merged", "from=now-1h&group_by=k');--", "has no key label"),
        ("n/estimates", "from=now-1h&step=1m", "unknown parameter"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(rig, path, query, message):
    with pytest.raises(HttpError, match=message):
        rig.get(path, query)


def test_a_range_that_takes_too_long_or_too_much_is_refused(rig, tmp_path_factory):
    with mock.patch.object(rig.clock, "monotonic_s", side_effect=[0, 6]), pytest.raises(HttpError, match="5 seconds"):
        rig.get("n/merged", "from=now-1d")
    small = HistoryRig(tmp_path_factory.mktemp("small"), SUM, limits={"memory": "1MiB"})
    for minute in range(40):
        small.send(*(_event(minute * MINUTE_MS, k=f"{minute} {k}") for k in range(20)))
    assert small.settle().bounds("n", NOW_MS - HOUR_MS, NOW_MS + 1) == (800, 800)
    with pytest.raises(HttpError, match="of memory"):
        small.get("n/estimates", "from=now-1h")


def test_a_range_is_refused_before_its_answers_take_too_much_memory(tmp_path):
    rig = HistoryRig(tmp_path, f"{{name: n, type: frequency, item: u, by: [k], watch: {list(range(100))}, retain: 2d}}")
    rig.send(*(_event(HOUR_MS, k=k, u=1) for k in range(10))).settle()
    with pytest.raises(HttpError, match="of memory"):
        rig.get("n/merged", "from=now-2000m&step=1m&group_by=k")


@pytest.mark.parametrize(("age_ms", "pane_ms"), [(HOUR_MS, MINUTE_MS), (3 * DAY_MS, HOUR_MS), (20 * DAY_MS, DAY_MS)])
def test_a_range_is_as_tight_as_the_finest_panes_that_are_kept(tmp_path, age_ms, pane_ms):
    start_ms = (NOW_MS - age_ms) // pane_ms * pane_ms
    rig = HistoryRig(tmp_path, SUM)
    rig.now_ms = start_ms + 2 * pane_ms
    rig.send(*({**_event(0), "ts": start_ms + n * pane_ms // 10} for n in range(20))).settle()
    rig.now_ms = NOW_MS
    rig.send(_event(0)).settle()
    assert rig.bounds("n", start_ms, start_ms + pane_ms) == (10, 10)
    assert rig.bounds("n", start_ms, start_ms + pane_ms * 3 // 2) == (10, 20)


def test_a_range_that_reaches_past_what_is_kept_has_an_open_bound(tmp_path):
    rig = HistoryRig(tmp_path, SUM.replace("30d", "2d")).send(_event(5 * DAY_MS), _event(DAY_MS), _event(0)).settle()
    assert rig.bounds("n", NOW_MS - 2 * DAY_MS, NOW_MS) == (1, 1)
    assert rig.bounds("n", NOW_MS - 6 * DAY_MS, NOW_MS) == (1, math.inf, "filling")
    assert rig.get("n/merged", "from=now-6d")["warnings"] == [
        "The history does not have the events up to 2027-01-13T08:00:00Z."
    ]


def test_a_history_that_is_added_later_lacks_what_came_before(tmp_path):
    saved = Rig(SUM.replace(", retain: 30d", ""), stream={"time": "ts", "delay": 0}).send(_event(0)).engine.save()
    rig = HistoryRig(tmp_path, SUM, saved=saved)
    rig.now_ms += HOUR_MS
    rig.send(_event(-MINUTE_MS, w=5)).settle()
    assert rig.bounds("n", NOW_MS, NOW_MS + HOUR_MS) == (5, math.inf, "filling")
    assert rig.bounds("n", NOW_MS + 1, NOW_MS + HOUR_MS) == (5, 5)


@pytest.mark.parametrize("window", ["", "window: 5m,"])
def test_unreadable_events_widen_only_the_ranges_of_their_time(tmp_path, window):
    rig = HistoryRig(tmp_path, f"{{name: n, type: total, by: [k], {window} retain: 30d}}")
    rig.send(_event(5 * DAY_MS), b"{broken", _event(5 * DAY_MS))
    rig.send(_event(3 * HOUR_MS), _event(0, ts="soon"), _event(-DAY_MS), _event(3 * HOUR_MS))
    rig.send(_event(HOUR_MS)).settle()
    assert rig.bounds("n", NOW_MS - 6 * DAY_MS, NOW_MS - DAY_MS) == (2, 3, "unreadable")
    assert rig.bounds("n", NOW_MS - DAY_MS, NOW_MS - 2 * HOUR_MS) == (2, 4, "unreadable")
    assert rig.bounds("n", NOW_MS - 2 * HOUR_MS, NOW_MS) == (1, 1)


def test_lost_records_open_only_the_time_between_the_clock_and_the_next_record(rig):
    rig.engine.note_progress({"events": ReadProgress(until_ms=NOW_MS)})
    rig.now_ms += 3 * HOUR_MS
    rig.engine.note_gaps([OffsetGap(Cause.LOST, "events", 0, offset=3, epoch=0)], rig.now_ms)
    rig.send(_event(-HOUR_MS), _event(-2 * HOUR_MS))
    rig.engine.note_progress({"events": ReadProgress(until_ms=rig.now_ms)})
    found = rig.settle().get("n/merged", f"from={NOW_MS - 2 * HOUR_MS}&to={rig.now_ms}&step=1h")["series"]
    assert [one["upper"] for one in found] == [10, 100, math.inf, math.inf, 1]


def test_a_field_that_vanishes_opens_the_time_from_its_last_event_to_its_return(tmp_path):
    rig = HistoryRig(tmp_path, "{name: n, type: distinct, item: u, retain: 1d}")
    for fields in ({"u": 1}, {"u": 1}, {"user": 1}, {"u": 1}, {"u": 1}):
        rig.send(*[_event(NOW_MS - rig.now_ms, **fields)] * 2 * ABSENT_RUN).settle()
        rig.now_ms += HOUR_MS
    found = rig.settle().get("n/merged", f"from={NOW_MS}&to={rig.now_ms}&step=1h")["series"]
    assert [one["upper"] for one in found] == [1, math.inf, math.inf, math.inf, 1]


def test_a_key_that_may_have_overflowed_is_marked_and_the_total_stays_whole(tmp_path):
    rig = HistoryRig(tmp_path, "{name: n, type: total, by: [k], max_keys: 2, retain: 30d}")
    rig.send(*(_event(3 * DAY_MS, k=k) for k in "abc")).settle()
    rig.send(*(_event(3 * DAY_MS - 1, k=k) for k in "ca"), _event(0, k="c")).settle()
    whole = NOW_MS - 9 * DAY_MS, NOW_MS + 1
    assert rig.bounds("n", *whole) == (6, 6)
    assert rig.bounds("n", *whole, "key.k=a") == (2, 2)
    assert rig.bounds("n", *whole, "key.k=c") == (2, math.inf, "overflowed")
    assert rig.bounds("n", *whole, "key.k=a&key.k=c") == (4, math.inf, "overflowed")
    assert rig.bounds("n", NOW_MS - DAY_MS, NOW_MS + 1, "key.k=c") == (1, 1)


def test_keys_that_the_sketch_sheds_or_drops_stay_in_its_history(tmp_path):
    rig = HistoryRig(tmp_path, "{name: n, type: total, by: [k], idle: 1m, retain: 1d}").send(
        _event(0), _event(0, k="b")
    )
    rig.engine.sketches["n"].shed(0.5)
    rig.now_ms += HOUR_MS
    assert [rig.settle().bounds("n", NOW_MS, rig.now_ms, f"key.k={k}") for k in "ab"] == [(1, 1), (1, 1)]


@pytest.mark.parametrize("window", ["", "window: 5m,"])
def test_with_retractions_a_range_has_the_net_weight_of_its_events(tmp_path, window):
    rig = HistoryRig(tmp_path, f"{{name: n, type: total, {window} retain: 30d}}", stream={"retract_when": {"op": "d"}})
    day_ms = NOW_MS // DAY_MS * DAY_MS - 20 * DAY_MS
    changes = [(-DAY_MS, "c")] * 3 + [(10, "d"), (20, "d"), (30, "c")]
    rig.send(*({"ts": day_ms + ms, "op": op} for ms, op in changes), _event(0)).settle()
    assert rig.bounds("n", day_ms - DAY_MS, day_ms + DAY_MS) == (2, 2)
    assert rig.bounds("n", day_ms, day_ms + DAY_MS) == (-1, -1)
    assert rig.bounds("n", day_ms, day_ms + 25) == (-2, 1)
    rig.send({"ts": day_ms - DAY_MS, "op": "d"}).settle()
    assert rig.bounds("n", day_ms - DAY_MS, day_ms) == (2, 2)


def test_a_lost_retraction_may_be_of_any_time(tmp_path):
    rig = HistoryRig(tmp_path, SUM, stream={"retract_when": {"op": "d"}}).send(_event(5 * DAY_MS), _event(0)).settle()
    rig.engine.note_gaps([OffsetGap(Cause.LOST, "events", 0, offset=3, epoch=0)], rig.now_ms)
    assert rig.settle().bounds("n", NOW_MS - 6 * DAY_MS, NOW_MS - DAY_MS) == (-math.inf, math.inf, "lost")


@pytest.mark.parametrize("kind", ["total", "distinct", "top", "frequency", "quantile", "mean", "ratio", "subset_sum"])
def test_with_sample_rates_a_range_answers_as_a_sketch_of_just_its_events(tmp_path, kind):
    """The rare key has seen neither the high rate nor the large values, and must still allow for them."""
    draw, sketch = random.Random(1), f"{{name: s, type: {kind}, by: [k], {KINDS[kind]}, retain: 30d}}"
    ages_ms = [int(20 * DAY_MS * draw.random() ** 5) for _ in range(80)]
    events = [_event(age, u=draw.randrange(9), w=draw.randrange(1, 99), r=draw.choice([2, 50])) for age in ages_ms]
    events += [_event(age, k="rare", u=1, w=w, r=2) for age, w in ((0, 1), (DAY_MS, 2))]
    rig = HistoryRig(tmp_path, sketch, stream={"sample_rate": "r"}).send(*events).settle()
    for keys in ("", "key.k=rare"):
        found, expected = (rig.get("s/merged", query) for query in (f"from=now-25d&{keys}", keys))
        assert _figures(found) == {labels: pytest.approx(row) for labels, row in _figures(expected).items()}
        assert [one.get("incomplete") for one in found["series"]] == [
            one.get("incomplete") for one in expected["series"]
        ]


def test_an_unreadable_record_of_a_sampled_stream_stands_for_as_many_events_as_its_rate(tmp_path):
    rig = HistoryRig(tmp_path, "{name: n, type: total, retain: 1d}", stream={"sample_rate": 10})
    rig.send(*[_event(HOUR_MS)] * 5).settle()
    _, before = rig.bounds("n", NOW_MS - DAY_MS, NOW_MS)
    rig.send(_event(HOUR_MS), b"{broken").settle()
    assert rig.bounds("n", NOW_MS - DAY_MS, NOW_MS)[1] >= before + 20


@pytest.mark.parametrize(
    ("sketch", "more", "message"),
    [
        ("type: total", {"cluster": {"shards": 2}, "kafka": {"group.id": "g"}}, "a cluster keeps no history"),
        ("type: total", {"stream": {"format": "debezium"}}, "changes of a table"),
        ("type: total", {"stream": {"table": {"key": "id"}}}, "changes of a table"),
        ("type: top, item: u, window: 5m, against: previous", {}, "compares"),
        ("type: turnover, item: u, window: 5m", {}, "compares"),
        ("type: moment, item: u, p: 3, method: ams_sampling", {}, "Choose another method"),
    ],
)
def test_retain_is_refused_where_panes_would_not_add_up(sketch, more, message):
    with pytest.raises(ConfigError, match=message):
        config_of(f"{{name: n, {sketch}, retain: 1d}}", **more)

"""What selectors and merges answer, against /metrics, the JSON API and exact counts."""

import math
import random
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sketchd.config.model.retention import DAY_MS, HOUR_MS, MINUTE_MS
from sketchd.config.problems import ConfigError
from sketchd.engine.time.read_progress import ReadProgress
from sketchd.serve.metrics import MetricsPage
from sketchd.serve.routes import Request, Routes
from sketchd.serve.status import Status
from tests.cluster.test_serving import Served as ServedByCluster
from tests.history.test_ranges import KINDS
from tests.support.engines import NOW_MS, config_of
from tests.support.history import HistoryRig
from tests.support.metrics import Metrics
from tests.support.promql import PREFIX, asked, points_of, values_of

NOW_S = NOW_MS // 1000
ODD = 'a "b" \\ ü\n.*'
KEYS = ["shop", "search", "", ODD]
KEYED = "by: [k, zone], retain: 30d"


def _events(count, longest_age_ms):
    draw = random.Random(1)
    ages_ms = sorted((1 + draw.randrange(longest_age_ms) for _ in range(count)), reverse=True)
    fields = lambda: {"k": draw.choice(KEYS), "zone": draw.choice("xy"), "u": draw.randrange(40)}  # noqa: E731
    return [{"ts": NOW_MS - age_ms, "w": draw.randrange(1, 99), **fields()} for age_ms in ages_ms]


EVENTS = _events(1500, 3 * HOUR_MS)


def _between(start_ms, end_ms, events=EVENTS):
    return [event for event in events if start_ms <= event["ts"] < end_ms]


def _rig(folder, *sketches, events=EVENTS):
    return HistoryRig(folder, *sketches).send(*events).settle()


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    return _rig(
        tmp_path_factory.mktemp("history"),
        f"{{name: users, type: distinct, item: u, window: 5m, {KEYED}}}",
        f"{{name: n, type: total, {KEYED}}}",
        "{name: closed, type: total, window: 10m, step: 2m, closed: true, retain: 30d}",
        "{name: today, type: total, calendar: day, retain: 30d}",
        "{name: hidden, type: total, by: [u], export: false, retain: 30d}",
        "{name: sizes, type: histogram, value: w, by: [k], buckets: [10, 50], retain: 30d}",
        "{name: hits, type: counter, by: [zone], retain: 30d}",
        "{name: live, type: top, item: u, k: 2, by: [k], window: 5m}",
        "{name: drawn, type: sample, item: u, size: 3}",
    )


def instant(rig, query, time_s=NOW_S, status=200):
    return asked(rig.holder, "query", status, query=query, time=time_s)


def ranged(rig, query, start_s, end_s, step, status=200):
    return asked(rig.holder, "query_range", status, query=query, start=start_s, end=end_s, step=step)


def test_the_present_is_what_metrics_has(rig):
    scraped = Metrics(b"".join(MetricsPage(rig.holder.status)).decode())
    expected = {
        (name, *sorted(sample.labels.items()), str(sample.value))
        for name in re.findall(r"\n(sketch_\w+)", scraped.text)
        for sample in scraped.samples(name)
    }
    result = instant(rig, '{__name__=~".+"}', NOW_S + 2)["data"]["result"]
    found = {(one["metric"].pop("__name__"), *one["metric"].items(), str(float(one["value"][1]))) for one in result}
    assert found == expected
    assert {"sketch_sizes_bucket", "sketch_hits_total", "sketch_live_lower", "sketch_drawn"} < {one[0] for one in found}


@pytest.mark.parametrize(
    ("matchers", "keys"),
    [
        ('k="shop"', ["shop"]),
        ("'k'='shop',", ["shop"]),
        ('k=""', [""]),
        ('k!="shop"', ["search", "", ODD]),
        ('k=~"s.*"', ["shop", "search"]),
        ('k=~"s"', []),
        ('k=~"(shop|search)", k!="shop"', ["search"]),
        ('k="shop", k="search"', []),
        ('k!~"shop|"', ["search", ODD]),
        ("k=~`a.+\\*`", [ODD]),
        (r'k="a \"b\" \\ ü\n.*"', [ODD]),
        (r'k="\141 \x22b\" \\ \u00fc\n.*"', [ODD]),
        ('k=~".*", job=""  # a comment\n', KEYS),
    ],
)
def test_matchers_select_the_same_keys_now_and_in_the_past(rig, matchers, keys):
    assert {labels[1] for labels in values_of(instant(rig, f"sketch_n{{{matchers}}}"))} == set(keys)
    exact = sum(event["k"] in keys for event in _between(NOW_MS - 2 * HOUR_MS, NOW_MS - HOUR_MS))
    for selector in (f"sketch_n{{{matchers}}}", f'{{"sketch_n", {matchers}}}', f'{{__name__=~"s.*_n", {matchers}}}'):
        assert values_of(instant(rig, f"merge({selector}[1h])", NOW_S - 3600)) == {(): exact}


@pytest.mark.parametrize("kind", KINDS)
def test_merge_answers_as_the_api_does_for_every_type(tmp_path, kind):
    rig = _rig(tmp_path, f"{{name: s, type: {kind}, {KINDS[kind]}, {KEYED}}}", events=EVENTS[::10])
    end_ms = NOW_MS - 610_500
    for by, group_by in (("", ""), ("by (zone)", "&group_by=zone")):
        series = rig.get("s/merged", f"from={end_ms - 2 * HOUR_MS}&to={end_ms}&key.k=shop{group_by}")["series"]
        names = {"estimate": "_total" if kind == "counter" else "", "lower": "_lower", "upper": "_upper"}
        for figure, suffix in names.items() if kind != "sample" else ():
            found = values_of(instant(rig, f'merge {by} (sketch_s{suffix}{{k="shop"}}[2h])', end_ms / 1000))
            expected = {tuple(value for _, value in sorted(one["labels"].items())): one[figure] for one in series}
            assert found == pytest.approx(expected)
        if kind == "sample":
            assert sum(
                values_of(instant(rig, f'merge {by} (sketch_s{{k="shop"}}[2h])', end_ms / 1000)).values()
            ) == len(series)


@pytest.mark.parametrize("step_s", [15, 60, 420])
def test_a_graph_has_the_window_that_ends_at_each_point(rig, step_s):
    first_s = NOW_S - 2 * 3600
    found = points_of(ranged(rig, '{__name__=~"sketch_users.*", zone="x"}', first_s, NOW_S + 600, step_s))
    for time_ms in range(1000 * first_s, NOW_MS, 1000 * step_s):
        events = [event for event in _between(time_ms - 5 * MINUTE_MS, time_ms) if event["zone"] == "x"]
        for key in KEYS:
            exact = len({event["u"] for event in events if event["k"] == key})
            lower, estimate, upper = (
                found.get((f"sketch_users{end}", key, "x", time_ms), 0) for end in ("_lower", "", "_upper")
            )
            assert lower <= min(exact, estimate) <= max(exact, estimate) <= upper < math.inf
            assert lower == upper or time_ms % MINUTE_MS
    assert max(labels[-1] for labels in found) <= NOW_MS


def test_closed_and_calendar_windows_and_merges_have_their_own_spans(rig):
    spans = {
        "sketch_closed": lambda time_ms: (time_ms - time_ms % 120_000 - 600_000, time_ms - time_ms % 120_000),
        "sketch_today": lambda time_ms: (time_ms - time_ms % DAY_MS, time_ms),
        "merge(sketch_hits_total[1h])": lambda time_ms: (time_ms - HOUR_MS, time_ms),
        "merge(sketch_hidden[60])": lambda time_ms: (time_ms - MINUTE_MS, time_ms),
    }
    for query, span_at in spans.items():
        found = {key[-1]: value for key, value in points_of(ranged(rig, query, NOW_S - 5400, NOW_S, "3m")).items()}
        times_ms = range(NOW_MS - 5400_000, NOW_MS + 1, 180_000)
        assert found == {time_ms: len(_between(*span_at(time_ms))) for time_ms in times_ms}, query


def test_points_inside_hours_and_days_are_wide_but_hold(tmp_path):
    events = _events(400, 20 * DAY_MS)
    rig = _rig(tmp_path, "{name: n, type: total, window: 2h, retain: 30d}", events=events)
    reply = ranged(rig, '{__name__=~"sketch_n_(lower|upper)"}', NOW_S - 19 * 86400, NOW_S - 1, 1500)
    found = points_of(reply)
    assert len(found) > 2000
    for (name, time_ms), bound in found.items():
        exact = len(_between(time_ms - 2 * HOUR_MS, time_ms, events))
        assert bound <= exact if name.endswith("lower") else bound >= exact
    assert "cuts through panes" in reply["warnings"][0]


def test_a_range_past_the_clock_ends_there_and_says_so(rig):
    whole, soon, today, future = (instant(rig, "merge(sketch_n[1h])", NOW_S + ahead) for ahead in (0, 60, 1800, 7200))
    assert whole.keys() == {"status", "data"}
    assert values_of(soon) == {(): len(_between(NOW_MS - 59 * MINUTE_MS, NOW_MS))}
    assert "ends at the stream's clock" in soon["infos"][0]
    assert "ends at the stream's clock" in today["warnings"][0]
    assert (values_of(future), "has not reached" in future["warnings"][0]) == ({}, True)
    graph = points_of(ranged(rig, "merge(sketch_n[10m])", NOW_S - 120, NOW_S + 600, 60))
    assert list(graph) == [(NOW_MS - 120_000,), (NOW_MS - 60_000,), (NOW_MS,)]


def test_time_that_is_not_kept_has_open_bounds_and_no_made_up_zero(tmp_path):
    rig = _rig(tmp_path, "{name: n, type: total, retain: 1h}")
    query = 'merge by (__name__) ({__name__=~"sketch_n|sketch_n_upper"}[30m])'
    partly, wholly = (instant(rig, query, NOW_S - age_s) for age_s in (2700, 7200))
    assert values_of(partly)["sketch_n",] > 0
    assert values_of(partly)["sketch_n_upper",] == math.inf
    assert values_of(wholly) == {("sketch_n_upper",): math.inf}
    for reply in (partly, wholly):
        assert "incomplete (filling)" in reply["warnings"][0]
        assert reply["warnings"][1].startswith("The history does not have the events")


def test_a_stream_that_is_behind_has_bounds_but_no_estimate_for_the_time_that_it_lacks(tmp_path):
    rig = _rig(tmp_path, "{name: n, type: total, window: 5m, retain: 1d}")
    rig.engine.note_progress({"events": ReadProgress(NOW_MS, is_caught_up=True)})
    rig.now_ms += HOUR_MS
    rig.holder.status = Status(view=rig.view(caught_up=False))
    reply = ranged(rig, '{__name__=~"sketch_n|sketch_n_upper"}', NOW_S - 60, NOW_S + 3600, 60)
    found = points_of(reply)
    assert found["sketch_n", NOW_MS] == len(_between(NOW_MS - 5 * MINUTE_MS, NOW_MS))
    assert max(time_ms for name, time_ms in found if name == "sketch_n") == NOW_MS
    assert {value for (_, time_ms), value in found.items() if time_ms > NOW_MS} == {math.inf}
    assert "incomplete (behind)" in reply["warnings"][0]
    assert values_of(instant(rig, "merge(sketch_n_upper[10m])", NOW_S + 3600)) == {(): math.inf}


def test_the_panels_of_a_dashboard_wait_for_their_turn(rig, monkeypatch):
    monkeypatch.setattr("sketchd.serve.promql.endpoints.answer", lambda *request: time.sleep(0.05) or {})
    with ThreadPoolExecutor(24) as pool:
        responses = pool.map(Routes(rig.holder).answer, [Request(PREFIX + "query", {})] * 24)
    assert {response.status for response in responses} == {200}


def test_the_overflow_key_counts_for_all_keys_but_for_no_other_matcher(tmp_path):
    events = [{"ts": NOW_MS - 1000, "k": key} for key in "abccc"]
    rig = _rig(tmp_path, "{name: n, type: total, by: [k], max_keys: 2, retain: 1d}", events=events)

    def bounds(matcher):
        return [values_of(instant(rig, f"merge(sketch_n_{end}{{{matcher}}}[1m])"))[()] for end in ("lower", "upper")]

    assert bounds('k=~".*"') == [5, 5]
    assert bounds('k!="c"') == [2, math.inf]
    assert bounds('k=~"a"') == [1, 1]


@pytest.mark.parametrize(
    ("query", "age_s", "words"),
    [
        ("sketch_live", 60, "answers only for the present"),
        ("merge(sketch_live[1h])", 0, "keeps no history"),
        ("sketch_n", 60, "merge(sketch_n[1h])"),
        ("sketch_hits_total", 60, "merge(sketch_hits_total[1h])"),
        ("merge(sketch_sizes_bucket[1h])", 0, 'merge takes "sketch_sizes"'),
        ("merge by (kk) (sketch_n[1h])", 0, 'no key label "kk"'),
        ('merge({__name__=~"sketch_n.*"}[1h])', 0, "merge by (__name__)"),
        ("merge(sketch_n[0s])", 0, "the range cannot be"),
        ('sketch_n{k=~"(a"}', 0, "no regular expression"),
        ('sketch_n{k=~"(.{1000}){1000}"}', 0, "no regular expression"),
        (r'sketch_n{k=~"a\.b"}', 0, "bad escape"),
        (r'sketch_n{k="\ud800"}', 0, "bad escape"),
        ("sketch_n{" + 'k!="a",' * 40 + "}", 0, "at most 32 matchers"),
        *(
            (query, 0, "sketchd takes only a selector")
            for query in (
                "", "sum(sketch_n)", "sketch_n[5m]", "sketch_n offset 1h", "sketch_n > 1", "1+2", "1+1+1", "(" * 9999,
                "merge(sketch_n)", "merge(sketch_n[$__range])", "merge(sketch_n[1h:1m])", 'sketch_n{k="a',
                "merge without (k) (sketch_n[1h])", "merge by (k) (sketch_n[1h]) by (zone)", "sketch_n{k}",
            )
        ),
    ],
    ids=lambda value: str(value)[:30],
)  # fmt: skip
def test_refusals_say_what_is_taken(rig, query, age_s, words):
    reply = instant(rig, query, NOW_S - age_s, status=400)
    assert reply["errorType"] == "bad_data"
    assert words in reply["error"]


def test_the_present_of_a_sketch_without_history_is_never_drawn_as_its_past(rig):
    assert values_of(instant(rig, "sketch_live", NOW_S - 2)) == values_of(instant(rig, "sketch_live"))
    assert values_of(instant(rig, "sketch_live", NOW_S + 3600)) == {}
    assert "only for the present" in ranged(rig, "sketch_live", NOW_S - 300, NOW_S, 15, status=400)["error"]


@pytest.mark.parametrize(
    ("query", "words"), [("sketch_usres", "Did you mean sketch_users?"), ('sketch_n{job="a"}', '"k" or "zone"')]
)
def test_an_empty_answer_says_why(rig, query, words):
    reply = instant(rig, query)
    assert (values_of(reply), words in reply["warnings"][0]) == ({}, True)


@pytest.mark.parametrize(
    "bad", [{"start": ""}, {"start": "nan"}, {"end": "2027-01-01"}, {"end": 1}, {"step": 0}, {"step": "1ms"}]
)
def test_bad_times_are_refused(rig, bad):
    good = {"query": "1+1", "start": NOW_S - 60, "end": NOW_S, "step": "1.5"}
    assert len(points_of(asked(rig.holder, "query_range", **good))) == 41
    assert f'"{next(iter(bad))}"' in asked(rig.holder, "query_range", 400, **good | bad)["error"]


@pytest.mark.parametrize(("limit", "words"), [("MAX_SAMPLES", "samples"), ("MAX_SECONDS", "seconds")])
def test_size_and_time_have_limits(rig, monkeypatch, limit, words):
    monkeypatch.setattr(f"sketchd.serve.promql.result.{limit}", -1)
    assert words in ranged(rig, "sketch_users", NOW_S - 600, NOW_S, 60, status=400)["error"]


def test_pickers_know_the_keys_of_the_past_and_the_metrics_of_merge(tmp_path):
    events = [{"ts": NOW_MS - HOUR_MS, "k": "gone"}, {"ts": NOW_MS - 1, "k": "here"}, {"ts": NOW_MS - 1}]
    sketches = "{name: n, type: total, by: [k], window: 1m, retain: 1d}", "{name: c, type: counter, retain: 1d}"
    holder = _rig(tmp_path, *sketches, events=events).holder
    assert asked(holder, "label/k/values")["data"] == ["gone", "here"]
    assert asked(holder, "label/k/values", start=NOW_S - 600, end=NOW_S)["data"] == ["here"]
    assert asked(holder, "label/k/values", match='sketch_n{k!="here"}')["data"] == ["gone"]
    assert asked(holder, "label/k/values", limit=1).keys() == {"status", "data", "warnings"}
    assert asked(holder, "labels", match="sketch_c_total")["data"] == ["__name__"]
    assert asked(holder, "labels", match='{k="gone"}')["data"] == ["__name__", "k"]
    assert asked(holder, "series", match='sketch_n{k=~"g.*"}')["data"] == [{"__name__": "sketch_n", "k": "gone"}]
    names, described = asked(holder, "label/__name__/values")["data"], asked(holder, "metadata")["data"]
    assert {"sketch_c_total", "sketch_c_lower", "sketch_n"} < set(names) == set(described)
    assert asked(holder, "metadata", metric="sketch_n")["data"] == {
        "sketch_n": [{"type": "gauge", "help": holder.status.view.sketches[0].plan.help, "unit": ""}]
    }


def test_no_sketch_may_take_the_name_of_a_retained_counters_bound():
    with pytest.raises(ConfigError, match="also exports sketch_c_lower"):
        config_of("{name: c, type: counter, retain: 1d}", "{name: c_lower, type: total}")


def test_a_cluster_answers_only_for_a_key_that_it_holds():
    served = ServedByCluster()
    mine, restoring, theirs = (served.get(PREFIX + "query", query=f'sketch_n{{k="{keys[0]}"}}') for keys in served.keys)
    assert (mine[0], '"2"]' in mine[1], restoring[0], theirs[0]) == (200, True, 503, 421)
    for path, query in (("query", "sketch_n"), ("query", 'sketch_n{k!="1"}'), ("label/k/values", "")):
        status, text = served.get(PREFIX + path, query=query)
        assert (status, "only a part" in text) == (400, True)
    assert "A cluster keeps none" in served.get(PREFIX + "query", query="merge(sketch_n[1h])")[1]

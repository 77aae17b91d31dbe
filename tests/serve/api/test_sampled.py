"""What the API, the metrics, the status page, the dashboard and the commands say about a sampled stream."""

import json

import pytest

from sketchd.engine.gaps.gaps import Cause
from sketchd.grafana.sketches import sketches_dashboard
from tests.support.replays import by_name, command_runner, config_of
from tests.support.served import Served

FIGURES = ("estimate", "variance", "lower", "upper")
TOTAL = {"name": "n", "type": "total", "by": ["k"], "window": "1m"}
DISTINCT = {"name": "users", "type": "distinct", "method": "kmv", "by": ["k"], "item": "u"}
QUANTILE = {"name": "q", "type": "quantile", "value": "u"}


def events(count):
    return [{"k": "ab"[n % 2], "u": n % 5 if n % 3 else n, "rate": 20} for n in range(count)]


def served(*sketches, count=30):
    return Served(*sketches, events=events(count), sample_rate="rate")


def figures(row):
    return [row[name] for name in FIGURES]


@pytest.mark.parametrize("count", [30, 3000])
def test_any_item_is_answered_as_a_watched_one_is(count):
    server = served({"name": "n", "type": "frequency", "item": "u", "watch": [1, "never"], "width": 64}, count=count)
    asked = server.api("n/frequency", {"item": ["1", "never"]})["series"]
    assert asked == server.api("n/estimates")["series"]
    assert all(row["lower"] < row["upper"] for row in asked)


@pytest.mark.parametrize("method", ["priority", "reservoir", "importance"])
@pytest.mark.parametrize("count", [30, 3000])
def test_any_subset_is_answered_as_a_configured_one_is(method, count):
    subsets = {"some": {"u": 1}, "none": {"u": -1}}
    server = served({"name": "n", "type": "subset_sum", "method": method, "keep": "u", "subsets": subsets}, count=count)
    configured = {row["labels"]["subset"]: figures(row) for row in server.api("n/estimates")["series"]}
    for name, where in {"some": "u: 1", "none": "u: -1"}.items():
        reply = server.api("n/subsets", {"where": where, "group_by": "u"})
        assert figures(reply["matching"]) == pytest.approx(configured[name])
        assert figures(reply["all"]) == pytest.approx(configured["all"])
        assert all(group["lower"] < group["estimate"] < group["upper"] for group in reply["groups"])
    assert configured["none"][3] > 3.68 * 20


def test_merged_keys_add_their_variances_also_beside_a_key_without_events():
    server = served(TOTAL)
    server.ingest([{"k": "c", "rate": 10}, {"k": "d", "rate": 5}], after_ms=70_000)
    [row] = server.api("n/merged")["series"]
    assert (row["estimate"], row["variance"], row.get("incomplete")) == (15, 110, None)
    [row] = server.api("n/merged", {"key.k": "a"})["series"]
    assert (row["estimate"], row["upper"], row["incomplete"]) == (0, None, ["sampled"])


def test_queries_of_what_cannot_be_scaled_are_open():
    server = served(DISTINCT)
    reply = server.api("users/overlap", {"key.k": "a", "other.k": "b"})
    assert (reply["both"]["upper"], reply["only_key"]["lower"], reply["both"]["incomplete"]) == (None, 0, ["sampled"])
    assert "cannot be scaled up" in reply["warnings"][0]
    assert (server.api("users")["sample_rate"], server.api("users")["scaled"]) == ("rate", False)


def test_lost_records_may_have_stood_for_any_number():
    server = served(TOTAL)
    before = server.api("n/estimates")["series"][0]
    server.miss(Cause.LOST, 3)
    after = server.api("n/estimates")["series"][0]
    assert (after["lower"], after["upper"]) == (before["lower"], None)


def test_nothing_calls_a_sampled_answer_exact_or_certain():
    server = served(TOTAL, DISTINCT, QUANTILE)
    metrics = server.get("/metrics")
    assert 'sketchd_incomplete_keys{reason="sampled",sketch="users"} 2' in metrics
    assert "Lower end of the 95% interval of sketch_q." in metrics
    assert 'reason="sampled"' not in Served(TOTAL).get("/metrics")
    pages = [server.get("/", {"sketch": name}) for name in ("n", "users", "q")]
    assert not [page for page in pages if ">exact<" in page or "Events were sampled at the rate in" not in page]
    dashboard = json.dumps(sketches_dashboard(server.engine.config, "Sampled"))
    assert ("sketch_n_lower" in dashboard, "Exact" in dashboard, "certain" in dashboard) == (True, False, False)


def test_an_audit_compares_with_the_scaled_events_that_arrived(tmp_path):
    run = command_runner(tmp_path)
    config = config_of({"name": "n", "type": "top", "item": "u", "k": 5, "width": 64}, DISTINCT, sample_rate=20)
    found = by_name(run("audit", config, events(3000), "--output", "json"))
    assert {one["exact"] for one in found["n"]["series"]} <= {8000, 8020}
    assert (found["n"]["covered"], found["n"]["scaled"], found["users"]["scaled"]) == (5, True, False)
    assert "the events that arrived" in run("audit", config, events(30))
    assert 'users cannot be scaled by "sample_rate"' in run("check", config)

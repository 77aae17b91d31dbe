import math

from tests.support.engines import Rig, figures


def test_keys_come_from_nested_and_missing_fields():
    rig = Rig("{name: n, type: total, by: {who: user.id, where: dc}}")
    rig.send({"user": {"id": 7}, "dc": "x"}, {"user.id": "7", "dc": "x"}, {"dc": None}, {}, {"user": {"id": ""}})
    assert rig.estimates("n") == {("7", "x"): 2, ("", ""): 3}


def test_labels_that_would_join_to_the_same_text_stay_apart():
    rig = Rig("{name: n, type: total, by: [a, b]}").send(
        {"a": "x", "b": "yz"}, {"a": "xy", "b": "z"}, {"a": "yz", "b": "x"}
    )
    assert len(rig.estimates("n")) == 3


def test_items_are_compared_as_text():
    rig = Rig("{name: top, type: top, item: id}")
    rig.send('{"id": 42}', '{"id": 42.0}', '{"id": "42"}', '{"id": 4.2e1}', '{"id": true}', '{"id": "true"}')
    rig.send({"id": 2**63 + 1}, {"id": 2**63 + 2})
    assert rig.estimates("top") == {"42": 4, "true": 2, str(2**63 + 1): 1, str(2**63 + 2): 1}


def test_an_event_is_skipped_only_by_the_sketches_that_cannot_use_it():
    rig = Rig(
        "{name: sum, type: total, weight: w}",
        "{name: top, type: top, item: i, weight: w}",
        "{name: q, type: quantile, value: w, percentiles: [100]}",
    )
    rig.send({"i": "a", "w": 2}, {"i": "a", "w": "3.5"}, {"w": 1}, {"i": "a"}, {"i": "a", "w": "many"})
    rig.send({"i": "a", "w": -1}, {"i": ["a"], "w": 1}, {"i": "x" * 70_000, "w": 1}, '{"i": "a", "w": 1e999}')
    assert rig.estimates("sum") == {(): 7.5}
    assert rig.estimates("top") == {"a": 5.5}
    assert rig.estimates("q") == {"100": 3.5}
    assert rig.skipped("sum") == {"missing_weight": 1, "not_a_number": 2}
    assert rig.skipped("q") == {"missing_value": 1, "not_a_number": 2}
    assert rig.skipped("top") == {
        "missing_item": 1, "missing_weight": 1, "not_a_number": 2, "negative_weight": 1, "not_scalar": 1, "too_long": 1,
    }  # fmt: skip


def test_where_filters_without_counting_a_skip():
    rig = Rig("{name: n, type: distinct, item: i, where: {status: {gte: 500}, method: [GET, POST]}}")
    rig.send({"i": 1, "status": 500, "method": "GET"}, {"i": 2, "status": 200, "method": "GET"}, {"status": 503})
    assert rig.estimates("n") == {(): 1}
    assert rig.skipped("n") == {}


def test_retractions_undo_events_in_every_type():
    rig = Rig(
        "{name: sum, type: total, weight: price}",
        "{name: carts, type: distinct, item: cart}",
        "{name: top, type: top, item: cart, weight: price}",
        "{name: q, type: quantile, value: price, percentiles: [100]}",
        stream={"retract_when": {"action": "removed"}},
    )
    added = [{"cart": "a", "price": 0.1}, {"cart": "a", "price": 99.2}, {"cart": "b", "price": 1.14}]
    rig.send(*added, *({**event, "action": "removed"} for event in added[:2]))
    assert rig.estimates("sum") == {(): 1.14}
    assert rig.estimates("carts") == {(): 1}
    assert rig.estimates("top") == {"b": 1.14}
    assert rig.estimates("q") == {"100": 1.14}


def test_a_total_takes_up_small_weights_however_large_it_is():
    rig = Rig("{name: sum, type: total, weight: w}").send({"w": 1e20}, *[{"w": 1}] * 3, {"w": 0.25}, {"w": -1e20})
    assert rig.estimates("sum") == {(): 3.25}


def test_subsets_may_test_fields_that_are_not_kept():
    rig = Rig("{name: s, type: subset_sum, weight: w, keep: [path], subsets: {slow: {ms: {gt: 9}}, none: {ms: 0}}}")
    rig.send({"w": 5, "ms": 10}, {"w": 7, "ms": 1, "path": "/"})
    assert rig.estimates("s") == {"all": 12, "slow": 5, "none": 0}


def test_before_any_event_a_sketch_without_keys_reads_zero_and_a_percentile_nothing():
    rig = Rig("{name: n, type: total}", "{name: k, type: total, by: [a]}", "{name: q, type: quantile, value: v}")
    assert rig.estimates("n") == {(): 0}
    assert rig.estimates("k") == {}
    assert [math.isnan(value) for value in rig.estimates("q").values()] == [True] * 3


def test_a_published_view_never_changes_and_is_reused_while_nothing_does():
    rig = Rig("{name: top, type: top, by: [k], item: i}").send({"k": "a", "i": "x"})
    first = rig.view()
    assert rig.view().sketches[0].estimates is first.sketches[0].estimates
    rig.send(*({"k": f"k{n % 500}", "i": n} for n in range(20_000)))
    assert len(rig.estimates("top")) == 5001
    assert {labels: series.estimate for labels, series in figures(first, "top").items()} == {("a", "x"): 1}


def test_a_weight_whose_retraction_could_not_cancel_is_skipped():
    rig = Rig("{name: f, type: frequency, watch: [a], item: i, weight: w, deletions: true}")
    rig.send({"i": "a", "w": 5}, {"i": "a", "w": 1e18}, {"i": "a", "w": -1e18})
    assert rig.estimates("f") == {"a": 5}
    assert rig.skipped("f") == {"not_a_number": 2}

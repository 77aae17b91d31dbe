"""The bounds allow for rejected records and unusable values, and stay of use while those are few."""

import json
import math
import random
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from sketchd.engine.gaps.gaps import Cause, OffsetGap
from tests.support.cluster import Shards
from tests.support.engines import NOW_MS, Rig, config_of, figures, records_of
from tests.support.seeds import seeds
from tests.support.served import Served
from tests.support.tables import TableRig, change

INF, MINUTE = math.inf, 60_000
CUT_OFF = '{"amount": 20, "note": "cut of'
REVENUE = "{name: x, type: total, weight: amount, by: [shop]}"
AMOUNTS = [{"shop": "a", "amount": 10}, {"shop": "a", "amount": "$30"}, {"shop": "b", "amount": 7}]


def bounds(source, name="x"):
    return {key: (one.lower, one.upper, *one.incomplete) for key, one in figures(source.view(), name).items()}


def test_an_unusable_value_is_charged_to_its_key_even_if_that_has_no_other_event():
    rig = Rig(REVENUE).send(*AMOUNTS, {"shop": "c", "amount": "1,200.00"}, {"shop": "d"})
    assert bounds(rig) == {"a": (10, INF, "unreadable"), "b": (7, 7), "c": (0, INF, "unreadable")}
    assert math.isnan(figures(rig.view(), "x")["a"].variance)


def test_an_event_whose_key_is_unusable_is_charged_to_all_keys_with_its_weight():
    rig = Rig(REVENUE).send(AMOUNTS[0], AMOUNTS[2], {"shop": ["a"], "amount": 5})
    assert bounds(rig) == {"a": (10, 15, "unreadable"), "b": (7, 12, "unreadable")}
    assert figures(rig.view(), "x")["a"].variance == 0


def test_one_cut_off_record_among_many_leaves_the_answers_of_use():
    sketches = "{name: n, type: total}", "{name: x, type: total, weight: amount}"
    rig = Rig(*sketches, "{name: q, type: quantile, value: amount, percentiles: [99]}")
    rig.send(*[{"amount": 10}] * 9000, CUT_OFF, *[{"amount": 30}] * 1000)
    assert bounds(rig, "n") == {(): (10_000, 10_001, "unreadable")}
    assert bounds(rig) == {(): (120_000, 120_030, "unreadable")}
    assert bounds(rig, "q") == {"99": (30, 30, "unreadable")}
    assert bounds(rig.send(*[CUT_OFF] * 10)) == {(): (120_000, INF, "unreadable")}


def test_percentiles_move_by_ranks_and_open_only_where_those_leave_the_data():
    rig = Rig("{name: x, type: quantile, value: ms, percentiles: [0, 50, 95, 100]}")
    rig.send(*({"ms": ms} for ms in range(1, 91)), *[{"ms": "1,500"}] * 10)
    assert {key: found[:2] for key, found in bounds(rig).items()} == {
        "0": (-INF, 1),
        "50": (40, 50),
        "95": (85, INF),
        "100": (90, INF),
    }


def test_an_undecided_condition_may_have_held():
    rig = Rig("{name: x, type: total, where: {ms: {gt: 1000}}}").send({"ms": 20}, {"ms": 2000}, {"ms": "1,500"})
    assert bounds(rig) == {(): (1, 2, "unreadable")}


def test_an_ignored_refund_lowers_the_lower_bounds_by_its_amount():
    rig = Rig("{name: x, type: top, item: shop, weight: amount}")
    rig.send({"shop": "a", "amount": 100}, {"shop": "a", "amount": -90})
    assert bounds(rig) == {"a": (10, 100, "unreadable")}


def test_tombstones_heartbeats_and_absent_fields_are_no_missing_events():
    assert bounds(Rig(REVENUE).send(AMOUNTS[0], "", "null", {"shop": "a"})) == {"a": (10, 10)}
    changes = Rig("{name: x, type: total}", stream={"format": "debezium"})
    assert bounds(changes.send(change("c", {"id": 1}), {"ts_ms": 1}, "")) == {(): (1, 1)}


def test_a_rejected_record_counts_as_the_largest_record_and_a_rejected_element_as_one():
    rig = Rig("{name: x, type: total}").send([{}] * 5, [{}, 7])
    assert bounds(rig) == {(): (6, 7, "unreadable")}
    assert bounds(rig.send("[{")) == {(): (6, 12, "unreadable")}


def test_a_rejected_record_of_a_sampled_stream_stands_for_the_highest_rate():
    def upper(*more):
        rig = Rig("{name: x, type: total}", stream={"sample_rate": "rate"}).send({"rate": 2}, {"rate": 10}, *more)
        return figures(rig.view(), "x")[()].upper

    assert upper(CUT_OFF) == pytest.approx(upper() + 10)


def test_a_trickle_leaves_the_window_as_it_came():
    rig = Rig("{name: x, type: total, window: 5m, step: 1m}")
    for _ in range(100):
        rig.now_ms += MINUTE
        rig.send({}, CUT_OFF)
    [(lower, upper, _)] = bounds(rig).values()
    assert (lower, upper) == (5, 11)  # the pane that straddles the start has one too
    rig.now_ms += 10 * MINUTE
    assert bounds(rig) == {(): (0, 0)}


def test_a_rejected_record_before_the_first_event_of_an_event_clock_counts():
    rig = Rig("{name: x, type: total, window: 5m}", stream={"time": "ts", "clock": "event"}).send(CUT_OFF)
    assert bounds(rig.send(*[{"ts": NOW_MS - 60 * MINUTE}] * 3)) == {(): (3, 4, "unreadable")}


def test_the_charges_survive_a_restart_and_end_with_a_truncate():
    rig = TableRig(REVENUE, key=None, format="debezium").send(*(change("c", row) for row in AMOUNTS), CUT_OFF)
    before = bounds(rig)
    assert before == bounds(rig.restart()) == dict.fromkeys("ab", (-INF, INF, "unreadable"))
    assert bounds(rig.send(change("t"), change("c", AMOUNTS[0]))) == {"a": (10, 10)}


@pytest.mark.parametrize("key", ["id", None])
def test_a_row_is_known_again_when_it_is_written_again(key):
    bad, good = ({"id": 1, "shop": "a", "amount": amount} for amount in ("$30", 30))
    rig = TableRig(REVENUE, key=key, format="debezium").send(change("c", bad))
    assert bounds(rig) == {"a": (-INF, INF, "unreadable")}
    assert bounds(rig.restart().send(change("u", good, bad))) == {"a": (30, 30)}


def test_a_rejected_change_moves_a_tables_counts_by_one_row_also_in_a_later_sketch():
    rig = TableRig().send({"id": 1, "status": "open"}, {"id": 2, "status": "open"}, '{"id": 1, "status": "pa')
    assert bounds(rig, "rows") == {"open": (1, 3, "unreadable")}
    rig.restart("{name: rows, type: total, by: [status]}", "{name: x, type: total}").fill()
    assert bounds(rig) == {(): (1, 3, "unreadable")}


def test_a_sketch_without_a_window_needs_no_time():
    rig = Rig("{name: all, type: total}", "{name: x, type: total, window: 5m}", stream={"time": "ts"})
    rig.send({"ts": NOW_MS}, {"ts": "02/03/2026 10:00"}, {"ts": None}, {})
    assert (bounds(rig, "all"), bounds(rig)) == ({(): (4, 4)}, {(): (1, 4, "unreadable")})
    assert rig.skipped("x") == {"no_time": 3}


@pytest.mark.parametrize("hours", [-5, 2])
def test_local_times_without_a_zone_are_logged_and_marked(hours, caplog):
    rig = Rig("{name: x, type: total, window: 5m}", stream={"time": "ts"})
    for _ in range(50):
        rig.send({"ts": NOW_MS + hours * 60 * MINUTE})
    rig.now_ms += 2000
    if hours > 0:
        assert (bounds(rig), rig.view().streams[0].misdated) == ({(): (0, 50, "unreadable")}, 50)
    else:  # the clock allows for the delay, once it is not that of a few stragglers
        assert bounds(rig) == {(): (45, math.inf, "filling")}
        assert "5 hours" in caplog.messages[-1]
    assert all("timezone" in line for line in caplog.messages)


def test_stragglers_and_an_old_backlog_leave_no_mark(caplog):
    rig, old = Rig("{name: x, type: total, window: 5m}", stream={"time": "ts"}), {"ts": NOW_MS - 60 * MINUTE}
    rig.engine.shard.set_backlog(True)
    rig.send(*[old] * 500, *[{"ts": NOW_MS}] * 10)
    assert (bounds(rig), rig.view().streams[0].misdated, caplog.messages) == ({(): (10, 10)}, 0, [])
    assert bounds(rig.send(*[{"ts": NOW_MS}] * 90, *[old] * 20)) == {(): (100, 100)}


def test_the_api_adds_up_what_the_keys_lack_and_counts_what_any_may_lack_once():
    count = {"name": "x", "type": "total", "by": ["k"], "where": {"ms": {"gt": 0}}}
    served = Served(count, events=[{"k": "a", "ms": 1}, {"k": "a", "ms": "?"}, {"k": "b", "ms": "?"}, CUT_OFF])
    [merged] = served.api("x/merged")["series"]
    assert (merged["lower"], merged["upper"], merged["incomplete"]) == (1, 4, ["unreadable"])


@pytest.mark.parametrize("keys", [5, 3000])
def test_a_cluster_charges_the_same_keys_or_else_all_keys_of_a_shard(keys):
    sketch = "{name: x, type: total, by: [k], max_keys: 5000, window: 5m, where: {ms: {gt: 0}}}"
    events = [*({"k": k, "ms": ms} for k in range(keys) for ms in (1, "?")), {"k": "clean", "ms": 1}, CUT_OFF]
    shards, one = Shards(config_of(sketch, cluster={"shards": 2})), Rig(sketch).send(*events)
    shards.send(
        shards.router(), *(records_of([event], at) for at, event in enumerate(events[:3])), records_of(events[3:], 3)
    )
    shards.hand_over()
    expected, found = bounds(one), bounds(shards)
    assert expected["clean"] == (1, 2, "unreadable")
    if keys == 5:
        assert found == expected
    assert all(found[key][0] == lower and upper <= found[key][1] < INF for key, (lower, upper, _) in expected.items())


QUESTIONS = [
    "type: total, weight: w",
    "type: quantile, value: w, percentiles: [1, 50, 99]",
    "type: quantile, value: v, weight: w, percentiles: [1, 50, 99]",
    "type: mean, value: w, by: [k]",
    "type: mean, value: w, weight: w",
    "type: ratio, of: {u: 4}, weight: w",
    "type: moment, item: u, p: 2",
    "type: moment, item: u, p: 0.5, weight: w",
    "type: moment, item: u, p: 1.5, norm: true, weight: w",
    "type: entropy, item: u",
    "type: entropy, item: u, weight: w, deletions: true",
    "type: distance, item: u, by: [k], against: {k: 0}, p: 1, normalize: true",
    "type: distance, item: u, by: [k], against: {k: 0}, p: 2, weight: w",
    "type: distance, item: u, by: [k], against: {k: 0}, p: 0.5",
    "type: top, item: u, k: 5, by: [k], against: {k: 0}, normalize: true",
]


@pytest.mark.parametrize("is_lost", [False, True])
@pytest.mark.parametrize("seed", seeds(4))
def test_with_a_few_events_missing_every_bound_is_finite_and_holds_the_answer_with_them(seed, is_lost):
    draw = random.Random(seed)
    events = [
        {
            "k": draw.randrange(2),
            "u": min(draw.randrange(5), draw.randrange(5)),
            "w": draw.randint(1, 50),
            "v": draw.random(),
        }
        for _ in range(6000)
    ]
    extreme = {"k": draw.randrange(2), "u": draw.choice([0, 4, "new"]), "w": 50, "v": draw.choice([-1, 2])}
    missing = [extreme | ({"u": f"new {n}"} if seed % 2 else {}) for n in range(5)]
    sketches = [f"{{name: s{number}, {question}}}" for number, question in enumerate(QUESTIONS)]
    whole, lacking = Rig(*sketches).send(*events, *missing), Rig(*sketches).send(*events)
    if is_lost:
        lacking.engine.note_gaps([OffsetGap(Cause.LOST, "events", 0, 6005, 0, 5)], NOW_MS)
    else:
        lacking.send(*(json.dumps(event)[:-1] for event in missing))
    truths, found = whole.view(), lacking.view()
    for number, question in enumerate(QUESTIONS):
        true = figures(truths, f"s{number}")
        for key, series in figures(found, f"s{number}").items():
            assert -INF < series.lower <= series.upper < INF, question
            if key in true:
                assert series.lower <= true[key].lower <= true[key].upper <= series.upper, (question, key)


def test_the_rest_of_a_batch_that_was_cut_off_may_have_been_as_large_as_the_others_also_after_a_restart():
    batch = json.dumps([{"n": n} for n in range(100, 600)])
    rig = TableRig("{name: x, type: total}", key=None).send(batch).restart().send(batch[:200])
    [(lower, upper, _)] = bounds(rig).values()
    assert (lower, upper) == (516, 1000)


def test_a_rejected_batch_is_of_any_size_until_one_has_been_read():
    rig = Rig("{name: x, type: total}", stream={"split": "events"}).send('{"events": [{')
    assert bounds(rig) == {(): (0, INF, "unreadable")}


@pytest.mark.parametrize("key", ["id", None])
def test_a_rejected_update_may_turn_a_weight_into_its_opposite(key):
    rig = TableRig("{name: x, type: total, weight: w}", key=key, format="debezium")
    rig.send(*(change("c", {"id": n, "w": 100 if n % 2 else -100}) for n in range(2000)), CUT_OFF)
    assert bounds(rig) == {(): (-200, 200, "unreadable")}


def test_the_retraction_of_a_row_that_was_never_charged_hides_no_later_one():
    bad, good = ({"id": 1, "shop": "a", "amount": amount} for amount in ("$30", 30))
    rig = TableRig(REVENUE).send(bad)
    rig.engine.sketches["x"].store.tallies.charged[:] = 0  # as in the state of release 0.2.0
    assert bounds(rig.send(good).send(bad | {"id": 2})) == {"a": (-INF, INF, "unreadable")}


def test_the_charges_of_repaired_rows_leave_no_rounding():
    rig = TableRig(REVENUE).send(*({"id": n, "shop": [], "amount": n / 10} for n in (1, 2)))
    for n in (1, 2):
        rig.send({"id": n, "shop": "a", "amount": 1})
    assert bounds(rig) == {"a": (2, 2)}


def test_one_misdated_event_does_not_move_rejected_records_out_of_the_window():
    rig = TableRig("{name: x, type: total, window: 5m}", key=None, time="ts")
    rig.send(*[{"ts": NOW_MS}] * 100, {"ts": NOW_MS - 60 * MINUTE}).send(CUT_OFF).send(CUT_OFF, {"ts": NOW_MS * 2})
    assert bounds(rig) == {(): (100, 102, "unreadable")}


def test_a_rejected_record_is_as_prompt_as_its_partition_although_the_last_events_were_of_a_slow_one():
    rig = Rig("{name: x, type: total, window: 1m, step: 1s}", stream={"time": "ts", "delay": "30s"})
    for partition, events in ((0, [{"ts": NOW_MS}]), (1, [{"ts": NOW_MS - 20_000}] * 100), (0, [CUT_OFF])):
        stamped = SimpleNamespace(timestamps_ms=partial(np.full, len(events), NOW_MS), origin=str)
        rig.engine.ingest(replace(records_of(events, partition=partition), envelope=stamped), NOW_MS)
    rig.now_ms += 85_000
    assert bounds(rig) == {(): (1, 2, "unreadable")}


def test_the_last_events_of_yesterday_leave_no_mark_on_today():
    rig = Rig("{name: x, type: total, calendar: day}", stream={"time": "ts"})
    rig.now_ms = NOW_MS + 16 * 60 * MINUTE + 1000
    rig.view()
    assert bounds(rig.send(*[{"ts": rig.now_ms - 2000}] * 600)) == {(): (0, 0)}
    assert rig.skipped("x") == {"late": 600}


@pytest.mark.parametrize("window", ["", ", window: 5m"])
def test_a_rejected_record_is_one_among_all_events_of_the_stream(window):
    rig = Rig(f"{{name: x, type: total, weight: w, where: {{k: rare}}{window}}}")
    assert bounds(rig.send(*[{"k": "usual"}] * 2000, {"k": "rare", "w": 7}, CUT_OFF)) == {(): (7, 14, "unreadable")}


def test_a_sampled_sum_of_a_field_rises_by_its_largest_scaled_weight():
    def upper(*more):
        rig = Rig("{name: x, type: total, weight: w}", stream={"sample_rate": 100}).send(*[{"w": 3}] * 2000, *more)
        return figures(rig.view(), "x")[()].upper

    assert upper(CUT_OFF) == pytest.approx(upper() + 300)


def test_a_cluster_goes_by_the_largest_weight_and_not_by_the_largest_sum():
    events = [*({"shop": n % 3, "amount": 10} for n in range(6000)), CUT_OFF]
    shards = Shards(config_of(REVENUE, cluster={"shards": 3}))
    shards.send(shards.router(), records_of(events))
    assert bounds(shards) == bounds(Rig(REVENUE).send(*events)) == dict.fromkeys("012", (20_000, 20_010, "unreadable"))


def test_an_event_whose_label_cannot_be_computed_may_belong_to_any_key():
    rig = Rig("{name: x, type: total, by: [class]}", stream={"fields": {"class": "status // 100"}})
    assert bounds(rig.send({"status": 500}, {"status": "503 Busy"}))["5"] == (1, 2, "unreadable")


def test_a_row_that_has_no_time_yet_is_no_missing_event():
    rig = TableRig(
        "{name: x, type: total, window: 1h}", "{name: n, type: total}", key=None, format="debezium", time="t"
    )
    rig.send(change("c", {"id": 1, "t": None}), change("u", {"id": 1, "t": NOW_MS}, {"id": 1, "t": None}))
    assert bounds(rig) == {(): (1, 1)}


def test_an_event_without_a_time_does_not_date_the_gap_before_it():
    rig = Rig("{name: x, type: total, window: 5m}", "{name: n, type: total}", stream={"time": "ts", "clock": "event"})
    rig.send(*[{"ts": NOW_MS - 60 * MINUTE}] * 20)
    rig.engine.note_gaps([OffsetGap(Cause.LOST, "events", 0, 20, 0, 5)], NOW_MS)
    assert bounds(rig.send({"ts": "soon"}).send(*[{"ts": NOW_MS}] * 20)) == {(): (20, 25, "lost")}


def test_a_rejected_element_has_the_time_of_its_own_records_events():
    rig = TableRig("{name: x, type: total, window: 5m}", key=None, time="ts")
    old = {"ts": NOW_MS - 60 * MINUTE}
    rig.send([old, 7, old], *[{"ts": NOW_MS}] * 20)
    assert bounds(rig) == {(): (20, 20)}


def test_records_that_are_all_rejected_count_in_a_window_whose_event_clock_has_no_time_yet():
    rig = Rig("{name: x, type: total, window: 5m}", stream={"time": "ts", "clock": "event"})
    stamped = SimpleNamespace(timestamps_ms=lambda: np.full(5, NOW_MS), origin=str)
    rig.engine.ingest(replace(records_of([{"ts": "soon"}] * 5), envelope=stamped), NOW_MS)
    assert bounds(rig) == {(): (0, 5, "unreadable")}
    assert bounds(rig.send({"ts": NOW_MS - 60 * MINUTE})) == {(): (1, 6, "unreadable")}

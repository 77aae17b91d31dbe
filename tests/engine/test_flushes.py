"""A shipper that flushes seldom is allowed for from one flush to the next. Old events that come only once are not."""

import random

import pytest

from sketchd.cluster.shuffle.message import read_message
from sketchd.engine.engine import Engine
from tests.support.cluster import Shards
from tests.support.engines import NOW_MS, Rig, config_of, figures, records_of

SECOND, MINUTE, HOUR = 1000, 60_000, 3_600_000
PROMPT = range(MINUTE - 500, -1, -500)


def count_in(minutes, closed="false"):
    return f"{{name: n, type: total, by: [k], window: {minutes}m, step: 10s, closed: {closed}}}"


class OneProcess(Rig):
    def __init__(self, sketch, clock="wall"):
        super().__init__(sketch, stream={"time": "ts", "clock": clock})

    def arrive(self, events):
        self.send(*events)

    def restart(self):
        saved, self.engine = self.engine.save(), Engine(self.engine.config, self.now_ms, None)
        self.engine.restore(saved)


class Cluster(Shards):
    def __init__(self, sketch, clock="wall"):
        super().__init__(config_of(sketch, stream={"time": "ts", "clock": clock}, cluster={"shards": 2}))
        self.restart()

    def arrive(self, events):
        self.sender.follow_shards({"events": self.shards[0].streams["events"].clock.face})
        self.send(self.sender, records_of(events))

    def restart(self):
        self.sender = self.router()


def minutes_of(stream, minutes, late_in, *, has_prompt=True, batches=1):
    """Yields each minute with the answers, after the events whose keys and delays `late_in` returns have come."""
    for minute in range(1, minutes + 1):
        stream.now_ms = NOW_MS // MINUTE * MINUTE + minute * MINUTE
        if has_prompt:
            stream.arrive([{"ts": stream.now_ms - delay_ms, "k": "a"} for delay_ms in PROMPT])
        late = [{"ts": stream.now_ms - delay_ms, "k": key} for key, delay_ms in late_in(minute)]
        for batch in range(batches if late else 0):
            stream.arrive(late[batch * len(late) // batches : (batch + 1) * len(late) // batches])
        yield minute, figures(stream.view(), "n")


def flushing_every(period, keys="a"):
    """Each key has 60 events a minute."""
    flush = [(key, delay_ms) for delay_ms in range(period * MINUTE - SECOND, -1, -SECOND) for key in keys]
    return lambda minute: [] if minute % period else flush


@pytest.mark.parametrize(("period", "window"), [(12, 1), (15, 10), (25, 20), (60, 1), (60, 5)])
@pytest.mark.parametrize("closed", ["false", "true"])
def test_from_its_second_flush_on_the_bounds_allow_for_a_slow_shipper(period, window, closed):
    for minute, series in minutes_of(OneProcess(count_in(window, closed)), 4 * period, flushing_every(period, "ab")):
        if minute >= 2 * period:
            assert series["a"].lower <= 180 * window <= series["a"].upper
            assert series["b"].lower <= 60 * window <= series["b"].upper
        if minute > 2 * period and minute % period > 13 + window:
            assert series["b"].upper < 8 * 60 * window


@pytest.mark.parametrize("kind", [OneProcess, Cluster])
@pytest.mark.parametrize("clock", ["wall", "event"])
def test_a_restart_does_not_forget_the_flushes(kind, clock):
    stream = kind(count_in(1), clock)
    for minute, series in minutes_of(stream, 120, flushing_every(30)):
        assert minute < 60 or series["a"].lower <= 180 <= series["a"].upper
        if minute in (50, 89):
            stream.restart()


@pytest.mark.parametrize("has_prompt", [True, False])
def test_a_flush_may_take_many_batches_and_its_shipper_may_be_the_only_one(has_prompt):
    flushes = minutes_of(OneProcess(count_in(2)), 125, flushing_every(30, "bc"), has_prompt=has_prompt, batches=40)
    for minute, series in flushes:
        assert minute < 60 or all(series[key].lower <= 120 <= series[key].upper for key in "bc")


@pytest.mark.parametrize(("period", "window"), [(4, 1), (12, 1), (45, 15)])
@pytest.mark.parametrize("closed", ["false", "true"])
@pytest.mark.parametrize(("kind", "clock"), [(OneProcess, "wall"), (OneProcess, "event"), (Cluster, "wall")])
def test_a_key_that_only_a_slow_shipper_feeds_is_never_low_without_a_mark(period, window, closed, kind, clock):
    stream, shown = kind(count_in(window, closed), clock), 0
    for minute, series in minutes_of(stream, 2 * period - 1, flushing_every(period, "b"), batches=15):
        if "b" in series:
            shown += 1
            assert series["b"].upper >= 60 * window or "delayed" in series["b"].incomplete, minute
    assert shown >= min(period, 10)


class ClusterWithSlowShards(Cluster):
    def send(self, router, records):
        router.apply(router.prepare(records), self.now_ms)
        self._note_progress()
        for number, message in router.outbox.take(self.now_ms):
            self.shards[number].apply_message(read_message(message), self.now_ms - SECOND)


@pytest.mark.parametrize("kind", [OneProcess, Cluster, ClusterWithSlowShards])
def test_a_backfill_admits_no_keys(kind):
    def late_in(minute):
        return [(f"k{n % 10}", 2 * HOUR + n * SECOND) for n in range(1000 * (minute == 20))]

    assert all(list(series) == ["a"] for _, series in minutes_of(kind(count_in(5)), 22, late_in))


def test_keys_with_one_event_in_a_window_stay_marked():
    keys = [f"k{n}" for n in range(20)]
    flush = [(key, delay_ms) for delay_ms in range(30 * MINUTE - SECOND, 0, -MINUTE) for key in keys]
    for minute, series in minutes_of(OneProcess(count_in(1)), 95, lambda minute: [] if minute % 30 else flush):
        assert minute < 60 or all(series[key].upper >= 1 for key in keys)


@pytest.mark.parametrize("clock", ["wall", "event"])
def test_a_cluster_allows_for_as_many_late_events_as_one_process(clock):
    uppers = []
    for kind in (OneProcess, Cluster):
        *_, (_, series) = minutes_of(kind(count_in(20), clock), 26, lambda at: [("b", 8 * MINUTE)] * 100 * (at == 25))
        uppers.append(series["b"].upper)
    assert uppers == [230, 230]


@pytest.mark.parametrize("shortest_ms", [8 * MINUTE, HOUR])
def test_late_events_of_ever_new_keys_leave_room_for_prompt_ones(shortest_ms):
    def late_in(minute):
        return [(f"{minute}.{n}", shortest_ms + n * SECOND) for n in range(100)]

    stream = OneProcess(count_in(1).replace("by:", "max_keys: 40, by:"))
    assert max(len(series) for _, series in minutes_of(stream, 70, late_in)) <= 21


def test_the_marks_end_after_the_shipper_has():
    flushes = flushing_every(20)
    *_, (_, series) = minutes_of(OneProcess(count_in(1)), 115, lambda minute: flushes(minute) if minute <= 60 else [])
    assert series["a"].incomplete == ()


def test_an_outage_marks_for_only_some_minutes_although_there_were_stragglers_before():
    def late_in(minute):
        return flushing_every(60)(minute) if minute == 120 else [("c", 45 * MINUTE)] * (minute == 30)

    *_, (_, series) = minutes_of(OneProcess(count_in(1)), 135, late_in)
    assert series["a"].incomplete == ()


def test_a_tail_of_very_late_events_widens_the_bounds_by_a_few_times_its_rate_and_takes_few_cells():
    stream, rng = OneProcess(count_in(1)), random.Random(0)
    held = 6 * (1 + 2 * 2 * 1.25)  # those of the window, and of two windows for two delays, rounded up by a quarter
    held += 3 * held**0.5
    most = 140 + held + 3 * held**0.5  # 140 prompt events are in the panes that the window touches
    for minute, series in minutes_of(stream, 300, lambda _: [("a", rng.randrange(HOUR, 2 * HOUR)) for _ in range(6)]):
        assert minute < 60 or 120 + 6 <= series["a"].upper < most
    assert len(stream.engine.shard.sketches["n"].cells.ids()) < 40

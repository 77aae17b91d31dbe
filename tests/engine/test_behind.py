"""A stream that is behind keeps its keys and its last known answers, and has bounds for the present."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from sketchd.engine.engine import Engine
from sketchd.engine.keyed.store import TALLIES_PREFIX, TIMES_ARRAY
from sketchd.engine.time.arrivals import with_delays
from sketchd.engine.time.read_progress import ReadProgress
from sketchd.engine.time.stream_clock import StreamClock
from tests.support.engines import NOW_MS, Rig, figures, records_of

SECOND, MINUTE, HOUR = 1000, 60_000, 3_600_000
COUNT = "{name: n, type: total, by: [k], window: 5m, step: 1m, max_keys: 3}"


class Reader(Rig):
    def __init__(self, sketch=COUNT, **options):
        super().__init__(sketch, stream={"time": "ts", **options})
        self.catch_up()

    def catch_up(self):
        self.engine.note_progress({"events": ReadProgress(self.now_ms, is_caught_up=True)})
        self.view()
        return self

    def stall(self, duration_ms):
        self.now_ms += duration_ms
        self.engine.note_progress({})
        self.view()
        return self

    def read(self, keys, age_ms=0):
        return self.send(*({"ts": self.now_ms - age_ms, "k": key} for key in keys))

    def restart(self, saved=None):
        saved, self.engine = saved or self.engine.save(), Engine(self.engine.config, self.now_ms, None)
        self.engine.restore(saved)
        return self.stall(0)

    def present(self):
        return {series.labels["k"]: (series.lower, series.upper) for series in self.sketch("n").present.series()}


def test_for_a_minute_the_answers_stay_exact_for_their_clock():
    reader = Reader().read("aab").stall(MINUTE)
    assert (reader.sketch("n").clock_ms, reader.sketch("n").present) == (NOW_MS, None)
    assert figures(reader.view(), "n")["a"][1:6] == (2, 0, 2, 2, ())
    assert figures(reader.stall(1).view(), "n")["a"].incomplete == ("behind",)


@pytest.mark.parametrize("restarts", [False, True])
def test_the_keys_and_the_last_known_answers_stay_until_it_has_caught_up(restarts):
    reader = Reader().read("aab").stall(HOUR).read("bbb", age_ms=MINUTE)
    if restarts:
        reader.restart()
    assert (reader.estimates("n"), reader.sketch("n").clock_ms) == ({"a": 2, "b": 1}, NOW_MS)
    assert reader.present() == {"a": (0, math.inf), "b": (3, math.inf)}
    assert reader.catch_up().estimates("n") == {"b": 3}


def test_keys_that_only_wait_for_the_stream_make_room_for_new_ones():
    reader = Reader().read("ab").stall(HOUR).read("c")
    assert reader.present().keys() == {"a", "b", "c"}
    assert reader.read("de").catch_up().estimates("n") == {"c": 1, "d": 1, "e": 1}


def test_a_stored_clock_is_not_shown_while_a_killed_process_may_have_shown_a_later_one():
    reader = Reader().read("a").stall(10 * SECOND).restart()
    assert (reader.view().streams[0].clock_ms, reader.sketch("n").clock_ms) == (None, NOW_MS)
    assert reader.catch_up().view().streams[0].clock_ms == reader.now_ms


def test_a_delayed_event_clock_is_behind_until_it_has_passed_the_backlog_of_a_restart():
    reader = Reader(clock="event").read("a" * 20).stall(4 * SECOND).catch_up().read("a" * 10, age_ms=5 * SECOND)
    reader.stall(30 * SECOND).restart().read("a").catch_up()
    assert reader.view().streams[0].is_behind
    [stream] = reader.stall(5 * SECOND).catch_up().view().streams
    assert (stream.is_behind, stream.clock_ms) == (False, reader.now_ms - 5 * SECOND)


def test_a_backlog_whose_timestamps_hide_the_delay_does_not_erase_it():
    clock = StreamClock(Reader().engine.config.settings.streams[0])
    clock.note_read(ReadProgress(NOW_MS, is_caught_up=True))
    flushed_ms, backlog_ms = np.full(20, NOW_MS - 5 * SECOND), NOW_MS + np.arange(0, HOUR, SECOND)
    with_delays(clock, clock.present.observe(flushed_ms, NOW_MS), flushed_ms, flushed_ms, NOW_MS)
    clock.note_read(ReadProgress(NOW_MS))
    with_delays(clock, clock.present.observe(backlog_ms, NOW_MS + HOUR), backlog_ms, backlog_ms, NOW_MS + HOUR)
    assert clock.holdback.delay_ms == 6 * SECOND


def test_late_events_that_have_waited_unread_mark_their_key_for_a_window_from_when_they_were_read():
    reader = Reader(COUNT.replace("5m, step: 1m", "10s, step: 1s"), delay="0s").read("a" * 10).stall(20 * SECOND)
    stamped = SimpleNamespace(timestamps_ms=lambda: np.full(10, NOW_MS - SECOND))
    records = replace(records_of([{"ts": NOW_MS - SECOND, "k": "a"}] * 10), envelope=stamped)
    reader.engine.ingest(records, reader.now_ms)
    reader.read("a").catch_up()
    assert figures(reader.stall(8 * SECOND).catch_up().view(), "n")["a"].incomplete == ("delayed",)
    assert figures(reader.stall(8 * SECOND).catch_up().view(), "n")["a"].incomplete == ()


def test_unread_records_hold_the_clock_back_after_the_wall_clock_was_set_back():
    reader = Reader().stall(-2 * HOUR).catch_up()
    assert reader.stall(30 * SECOND).view().streams[0].clock_ms == NOW_MS - 2 * HOUR


def as_release_2_stored(saved):
    """Leave out what that release lacked: the clocks, and the tallies and times of the cells."""
    sketch = saved.sketches["n"]
    arrays = {name: one for name, one in sketch.arrays.items() if not name.startswith((TALLIES_PREFIX, TIMES_ARRAY))}
    return replace(saved, clocks={}, sketches={"n": replace(sketch, arrays=arrays)})


def test_the_pane_that_an_earlier_release_dropped_is_a_gap_and_its_coarse_panes_straddle():
    reader = Reader().stall(30 * SECOND).catch_up().read("a" * 10, age_ms=4 * MINUTE).read("aaa")
    reader.restart(as_release_2_stored(reader.engine.save())).catch_up()
    series = figures(reader.view(), "n")["a"]
    assert (series.lower, series.upper, bool(series.incomplete)) == (13, math.inf, True)
    assert figures(reader.stall(30 * SECOND - 1).catch_up().view(), "n")["a"][3:6] == (13, 13, ())
    assert figures(reader.stall(10 * SECOND).catch_up().view(), "n")["a"][3:6] == (3, 13, ())


def test_a_restored_clock_is_behind_until_it_has_read_as_far_as_the_owner_before_could():
    reader = Reader().read("a").stall(3 * SECOND).restart()
    reader.engine.note_progress({"events": ReadProgress(reader.now_ms - SECOND, is_caught_up=True)})
    assert reader.view().streams[0].is_behind
    assert not reader.catch_up().view().streams[0].is_behind


def test_a_slowed_clock_goes_on_from_a_snapshot_as_it_would_have_without():
    reader = Reader().read("a" * 20).stall(MINUTE).catch_up().read("a" * 10, age_ms=20 * SECOND)
    saved = reader.engine.save()
    clock_ms = reader.stall(1234).catch_up().sketch("n").clock_ms
    assert reader.restart(saved).catch_up().sketch("n").clock_ms == clock_ms == NOW_MS + MINUTE + 123


def test_a_stall_of_the_reader_is_no_delay_on_an_event_clock():
    reader = Reader(clock="event").read("a" * 20).stall(MINUTE).catch_up().read("a")
    assert reader.stall(20 * SECOND).read("a" * 10, age_ms=21 * SECOND).view().streams[0].delay_ms == 0

"""The delay with which events reach Kafka holds a stream's clock back, and events that come later widen bounds."""

import pytest

from sketchd.engine.engine import Engine
from sketchd.engine.time.read_progress import ReadProgress
from tests.support.cluster import Shards
from tests.support.engines import NOW_MS, Rig, config_of, figures, records_of

SECOND, MINUTE, HOUR = 1000, 60_000, 3_600_000
COUNT = "{name: n, type: total, by: [k], window: 5m}"


class Stream(Rig):
    def __init__(self, sketch=COUNT, **options):
        super().__init__(sketch, stream={"time": "ts", **options})

    def arrive(self, *delays_ms, key="a"):
        return self.send(*({"ts": self.now_ms - delay_ms, "k": key} for delay_ms in delays_ms))

    def wait(self, duration_ms):
        self.now_ms += duration_ms
        self.view()
        return self

    def establish(self):
        """Send prompt events, and wait until later ones cannot be taken for an old log."""
        return self.arrive(*[0] * 100).wait(MINUTE)

    @property
    def delay_ms(self):
        return self.view().streams[0].delay_ms

    @property
    def clock_ms(self):
        return self.view().streams[0].clock_ms

    def series(self, key="a"):
        return figures(self.view(), "n")[key]


@pytest.mark.parametrize(("slow_events", "delay_ms"), [(8, 0), (12, 21 * SECOND)])
def test_the_delay_is_what_999_in_1000_events_need_and_a_margin(slow_events, delay_ms):
    stream = Stream().establish()
    for _ in range(20):
        stream.arrive(*[0] * 500)
    assert stream.arrive(*[20 * SECOND] * slow_events).delay_ms == delay_ms


def test_it_is_at_most_two_minutes_more_than_the_median():
    stream = Stream().establish().arrive(*[10 * SECOND] * 300, *[4 * MINUTE] * 50)
    assert stream.delay_ms == 2 * MINUTE + 11 * SECOND


def test_a_few_stragglers_never_stop_the_clock():
    stream = Stream().arrive(0, 0).wait(MINUTE).arrive(*[MINUTE] * 5).wait(SECOND)
    assert stream.clock_ms == stream.now_ms


@pytest.mark.parametrize(("window", "late_ms", "delay_ms"), [("1m", 200, 0), ("1m", 210, 420), ("1h", 1000, 0)])
def test_a_trifle_is_no_delay(window, late_ms, delay_ms):
    assert Stream(COUNT.replace("5m", window)).arrive(*[late_ms] * 20).delay_ms == delay_ms


def test_a_delay_is_forgotten_after_ten_minutes_and_a_thousand_events():
    stream = Stream().arrive(*[5 * SECOND] * 100).wait(HOUR).arrive(*[0] * 900)
    assert stream.delay_ms == 6 * SECOND
    assert stream.arrive(*[0] * 100).delay_ms == 0


def test_an_old_log_at_a_first_start_is_no_delay_and_marks_nothing():
    stream = Stream().arrive(*[0] * 10, *range(20 * SECOND, 4 * MINUTE, SECOND))
    assert (stream.delay_ms, stream.clock_ms) == (0, stream.now_ms)
    assert stream.series()[1:6] == (230, 0, 230, 230, ())


def test_local_times_that_are_hours_late_are_counted_and_the_log_names_the_option(caplog):
    stream = Stream().wait(MINUTE).arrive(*[3 * HOUR] * 20).wait(2 * SECOND)
    assert stream.clock_ms == stream.now_ms - 3 * HOUR - SECOND
    assert stream.series()[1:6] == (20, 0, 20, 20, ())
    assert "3 hours after their time" in caplog.text
    assert '"timezone"' in caplog.text


def test_while_the_delay_grows_the_clock_runs_at_a_tenth_of_its_speed():
    stream = Stream().establish()
    before_ms = stream.clock_ms
    assert stream.arrive(*[8 * SECOND] * 20).clock_ms == before_ms
    assert stream.wait(5 * SECOND).clock_ms == before_ms + 500
    assert stream.series().incomplete == ("delayed",)
    assert stream.wait(30 * SECOND).clock_ms == stream.now_ms - 9 * SECOND
    assert stream.series().incomplete == ()


def test_the_clock_and_its_delay_are_stored():
    stream = Stream().establish().arrive(*[8 * SECOND] * 20).wait(SECOND)
    engine = Engine(stream.engine.config, stream.now_ms, None)
    engine.restore(stream.engine.save())
    [restored] = engine.refresh(stream.now_ms).streams
    assert (restored.clock_ms, restored.delay_ms) == (stream.clock_ms, 9 * SECOND)


@pytest.mark.parametrize("clock", ["wall", "event"])
@pytest.mark.parametrize(("written", "delay_ms"), [("0s", 0), ("30s", 30 * SECOND)])
def test_a_written_delay_holds_whatever_the_events_need(clock, written, delay_ms):
    stream = Stream(clock=clock, delay=written).establish().arrive(0).wait(SECOND).arrive(0, *[40 * SECOND] * 50)
    assert (stream.delay_ms, stream.clock_ms) == (delay_ms, stream.now_ms - delay_ms)


def test_on_an_event_clock_only_a_measured_delay_ends_when_the_events_do():
    measured, written = (Stream(clock="event", **options).establish() for options in ({}, {"delay": "5s"}))
    for stream in (measured, written):
        stream.arrive(0).wait(4 * SECOND).arrive(0, *[5 * SECOND] * 10)
    newest_ms = measured.now_ms
    assert measured.clock_ms < newest_ms
    assert (measured.wait(MINUTE).clock_ms, written.wait(MINUTE).clock_ms) == (newest_ms, newest_ms - 5 * SECOND)


def test_an_event_clock_waits_for_a_shipper_that_flushes_just_before_another():
    stream, flushed = Stream(clock="event").establish(), range(0, 30 * SECOND, 200)
    for _ in range(3):
        stream.wait(28 * SECOND).arrive(*flushed[::-1]).wait(2 * SECOND).arrive(*flushed[::-1])
    assert stream.delay_ms == 29 * SECOND


def test_a_delayed_event_clock_does_not_turn_back_when_a_gap_is_confirmed():
    stream = Stream(clock="event").establish().arrive(0).wait(4 * SECOND).arrive(*[5 * SECOND] * 10).wait(HOUR)
    clocks_ms = [stream.arrive(0).wait(SECOND).clock_ms for _ in range(30)]
    assert clocks_ms == sorted(clocks_ms)
    assert clocks_ms[-1] == stream.now_ms - 5 * SECOND


def test_an_event_clock_goes_on_when_the_wall_clock_is_set_back():
    stream = Stream(clock="event").establish().arrive(0).wait(4 * SECOND).arrive(*[5 * SECOND] * 10)
    newest_ms = stream.now_ms
    stream.arrive(0).wait(-HOUR // 2).wait(10 * SECOND)
    assert stream.clock_ms == newest_ms


def test_late_events_widen_only_their_key_and_one_is_enough_where_many_keys_have_some():
    stream = Stream(delay="0s").establish().arrive(20 * SECOND, key="b")
    assert stream.series("b").incomplete == ()
    stream.arrive(*[20 * SECOND] * 9, key="c")
    assert [stream.series(key)[3:6] for key in "abc"] == [(100, 100, ()), (1, 5, ("delayed",)), (9, 27, ("delayed",))]
    assert stream.view().streams[0].late_share == 10 / 110


def test_events_that_an_event_clock_has_waited_for_in_a_transaction_are_not_late():
    stream = Stream(clock="event", delay="0s").establish()
    for _ in range(20):
        stream.engine.note_progress({"events": ReadProgress(stream.now_ms - 6 * SECOND, 6 * SECOND, is_caught_up=True)})
        stream.wait(SECOND).arrive(0)
    assert stream.arrive(*range(0, 5 * SECOND, 100)).view().streams[0].late_share == 0


def test_every_shard_of_an_event_clock_learns_the_delay_between_two_routers():
    shards = Shards(config_of(COUNT, stream={"time": "ts", "clock": "event"}, cluster={"shards": 3}))
    prompt, slow = shards.router(), shards.router()
    for shards.now_ms in range(NOW_MS, NOW_MS + 8 * SECOND, SECOND):
        shards.send(prompt, records_of([{"ts": shards.now_ms, "k": "a"}] * 20))
        shards.send(slow, records_of([{"ts": shards.now_ms - 4500, "k": "b"}] * 20))
    assert [shard.streams["events"].clock.holdback.delay_ms for shard in shards.shards] == [5 * SECOND] * 3


def test_a_shard_without_a_key_of_a_stream_keeps_its_clock():
    shards = Shards(config_of("{name: n, type: total, window: 5m}", stream={"time": "ts"}, cluster={"shards": 3}))
    shards.send(shards.router(), records_of([{"ts": NOW_MS - 4 * SECOND}] * 20))
    shards.view()
    assert [shard.streams["events"].clock.face.time_ms for shard in shards.shards] == [NOW_MS - 5 * SECOND] * 3


def test_a_new_router_marks_no_event_that_the_shards_wait_for():
    shards = Shards(config_of(COUNT, stream={"time": "ts"}, cluster={"shards": 1}))
    slow, new = records_of([{"ts": NOW_MS - 4 * SECOND, "k": "a"}] * 20), shards.router()
    shards.send(shards.router(), slow)
    shards.send(new, records_of([{"ts": NOW_MS, "k": "a"}] * 20))
    new.follow_shards({"events": shards.shards[0].streams["events"].clock.face})
    shards.send(new, slow)
    assert figures(shards.view(), "n")["a"].incomplete == ()


def change_of(format_, row, committed_ms, *, in_snapshot=False):
    if format_ == "maxwell":
        kind = "bootstrap-insert" if in_snapshot else "insert"
        return {"type": kind, "table": "t", "ts": committed_ms // SECOND, "data": row}
    return {"op": "r" if in_snapshot else "c", "source": {"table": "t", "ts_ms": committed_ms}, "after": row}


@pytest.mark.parametrize("format_", ["debezium", "maxwell"])
@pytest.mark.parametrize("options", [{}, {"table": {"key": "id"}}], ids=["changes", "table"])
@pytest.mark.parametrize(
    ("row_age_ms", "lag_ms", "in_snapshot", "delay_ms"),
    [(7 * SECOND, 7 * SECOND, False, 8 * SECOND), (MINUTE, 0, False, 0), (MINUTE, 7 * SECOND, True, 0)],
    ids=["a connector that lags", "rows of any date", "a snapshot"],
)
def test_the_delay_of_a_change_counts_from_its_commit(format_, options, row_age_ms, lag_ms, in_snapshot, delay_ms):
    stream = Stream(format=format_, **options)
    rows = [{"id": n, "k": "a", "ts": NOW_MS - row_age_ms} for n in range(20)]
    stream.send(*(change_of(format_, row, NOW_MS - lag_ms, in_snapshot=in_snapshot) for row in rows))
    assert stream.wait(MINUTE).delay_ms == delay_ms
    assert stream.series()[3:6] == (20, 20, ())


def test_a_written_delay_that_is_too_short_is_marked_after_a_backlog_that_hid_the_late_events():
    stream = Stream(clock="event", delay="5s").establish()
    for _ in range(10):
        stream.wait(10 * SECOND).arrive(0, *[30 * SECOND] * 10)
    stream.now_ms += HOUR
    stream.engine.shard.set_backlog(True)
    stream.arrive(*range(10 * MINUTE, -1, -SECOND))
    assert (stream.series().incomplete, stream.series().upper) == (("delayed",), float("inf"))
    assert stream.wait(MINUTE).arrive(0).series().incomplete == ()


@pytest.mark.parametrize("clock", ["wall", "event"])
@pytest.mark.parametrize("closed", ["false", "true"])
def test_a_shipper_that_flushes_less_often_than_the_window_is_allowed_for_until_its_next_flush(clock, closed):
    stream = Stream(COUNT.replace("5m", f"1m, closed: {closed}"), clock=clock).establish()
    for turn in range(1, 91):
        stream.wait(10 * SECOND).arrive(*range(9750, -1, -250))
        if turn % 30 == 0:
            stream.arrive(*range(5 * MINUTE - SECOND, -1, -SECOND))
        if turn > 60:
            assert stream.series().lower <= 4 * 60 + 60 <= stream.series().upper < 1000
    for _ in range(60):
        stream.wait(10 * SECOND).arrive(*range(9750, -1, -250))
    assert stream.series().incomplete == ()


def test_very_late_events_take_few_cells_and_the_latest_mark_only_two_windows():
    stream = Stream(COUNT.replace("5m", "10s, step: 1s"), delay="0s").establish().wait(HOUR)
    stream.arrive(*[0] * 2000).arrive(0, key="b").arrive(*range(11 * MINUTE, 20 * MINUTE, SECOND), key="b")
    stream.arrive(*[0] * 2000, *range(0, 10 * MINUTE, SECOND))
    assert len(stream.engine.shard.sketches["n"].cells.ids()) < 50
    assert ["delayed" in stream.series(key).incomplete for key in "ab"] == [True, True]
    stream.wait(22 * SECOND).arrive(0).arrive(0, key="b")
    assert ["delayed" in stream.series(key).incomplete for key in "ab"] == [True, False]


def test_a_key_stays_until_its_shippers_next_flush_is_due():
    stream = Stream(COUNT.replace("5m", "1m"), delay="0s").establish()
    stream.arrive(*[0] * 1000).arrive(*range(5 * MINUTE, -1, -SECOND), key="b")
    assert stream.wait(4 * MINUTE).arrive(0, key="b").series("b").upper > 60
    assert "b" not in figures(stream.wait(10 * MINUTE).view(), "n")


def test_the_late_events_of_a_reference_mark_the_keys_that_are_compared_with_it():
    stream = Stream("{name: n, type: distance, item: u, by: [k], against: {k: a}, window: 1m}", delay="0s")
    for _ in range(2):
        stream.wait(MINUTE).send(*[{"ts": stream.now_ms, "k": key, "u": 1} for key in "ab"] * 50)
    stream.send(*[{"ts": stream.now_ms - 90 * SECOND, "k": "a", "u": 2}] * 20)
    assert stream.series("b").incomplete == ("delayed",)


def test_late_events_of_too_many_keys_for_a_message_mark_all_keys_at_once():
    shards = Shards(config_of(COUNT, stream={"time": "ts", "delay": "0s"}, cluster={"shards": 1}))
    router = shards.router()
    for late_ms in (0, 20 * SECOND):
        shards.now_ms += MINUTE
        shards.send(router, records_of([{"ts": shards.now_ms - late_ms, "k": key} for key in range(900)]))
    assert figures(shards.view(), "n")["1"].incomplete == ("delayed",)


def test_a_new_event_clock_does_not_start_where_late_events_are_due():
    stream = Stream(delay="0s").establish().wait(HOUR).arrive(*[0] * 2000).arrive(9 * MINUTE)
    saved = stream.engine.save()
    stream.engine = Engine(Stream(delay="0s", clock="event").engine.config, stream.now_ms, None)
    stream.engine.restore(saved)
    assert stream.arrive(0).series().lower == 2001


def test_late_events_mark_nothing_once_the_wall_clock_is_set_back():
    stream = Stream(delay="0s").establish().wait(24 * HOUR).arrive(*[0] * 2000, *[20 * SECOND] * 10).wait(-24 * HOUR)
    assert "delayed" not in stream.wait(10 * MINUTE).arrive(0).series().incomplete

"""Windows that follow the days, weeks and months of a time zone."""

import datetime
import zoneinfo

import numpy as np
import pytest

from sketchd.engine.time.window import CalendarPanes
from tests.support.cluster import Shards
from tests.support.engines import Rig, config_of, records_of

ZONES = [
    "America/Los_Angeles",
    "America/Sao_Paulo",
    "America/Havana",
    "Australia/Lord_Howe",
    "Pacific/Apia",
    "Asia/Kathmandu",
]
NUMBERS = {
    "day": lambda day: day.toordinal() - 719_163,
    "week": lambda day: (day.toordinal() - 719_160) // 7,
    "month": lambda day: 12 * (day.year - 1970) + day.month - 1,
}


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("unit", NUMBERS)
def test_every_quarter_of_an_hour_is_in_the_pane_of_its_local_date(unit, zone):
    quarters_ms = 1_314_835_200_000 + 900_000 * np.arange(96 * 250)  # from September 2011, when Apia skipped a day
    times_ms = np.concatenate([quarters_ms, quarters_ms - 1, np.random.default_rng(1).integers(0, 10**13, 500)])
    days = (datetime.datetime.fromtimestamp(ms // 1000, zoneinfo.ZoneInfo(zone)).date() for ms in times_ms.tolist())
    assert CalendarPanes(unit, zone).of(times_ms).tolist() == list(map(NUMBERS[unit], days))


def test_a_time_beyond_all_calendars_harms_nothing():
    assert np.diff(CalendarPanes("month", "+14:00").of(np.array([-(1 << 62), 0, 1 << 62]))).min() > 0


@pytest.mark.parametrize(("day", "hours"), [("2026-03-08", 23), ("2026-11-01", 25)])
def test_a_day_on_which_the_clocks_change_in_one_process_and_in_a_cluster(day, hours):
    sketches = (
        "{name: today, type: total, calendar: day}",
        "{name: yesterday, type: total, calendar: day, closed: true}",
        "{name: drift, type: distance, item: u, p: 1, calendar: day, closed: true, against: previous}",
    )
    stream = {"time": "ts", "timezone": "America/Los_Angeles", "clock": "event"}
    midnight_s = datetime.datetime.fromisoformat(day).replace(tzinfo=zoneinfo.ZoneInfo(stream["timezone"])).timestamp()
    events = [{"ts": midnight_s + 3600 * hour, "u": "a"} for hour in range(-48, hours + 3)]
    shards = Shards(config_of(*sketches, stream=stream, cluster={"shards": 2}))
    shards.send(shards.router(), records_of(events))
    shards.hand_over()
    for engine in (Rig(*sketches, stream=stream).send(*events), shards):
        assert [engine.estimates(name)[()] for name in ("today", "yesterday", "drift")] == [3, hours, 1]


def test_on_the_wall_clock_today_ends_at_local_midnight_and_the_zone_is_part_of_the_definition():
    rig = Rig("{name: n, type: total, calendar: day}", stream={"timezone": "-07:00"}).send({})  # at one in the morning
    rig.now_ms += 23 * 3_600_000 - 1
    assert rig.estimates("n") == {(): 1}
    rig.now_ms += 1
    assert rig.estimates("n") == {(): 0}
    assert rig.engine.config.plans[0].definition["timezone"] == "-07:00"

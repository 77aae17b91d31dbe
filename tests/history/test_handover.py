"""A sketch goes on with its history after a lost snapshot or another window, on the real loop and a Kafka in memory."""

import json
import math
import random

import pytest

from sketchd.config.model.retention import DAY_MS, MINUTE_MS
from sketchd.history.question import Moment, Question
from sketchd.snapshots.folder import generations
from tests.simulation.disk import Crash
from tests.simulation.process import LoopSimulation
from tests.support.engines import config_of


def _config(stream=None, **options):
    sketch = {"name": "n", "type": "total", "window": "5m", "retain": "30d"} | options
    settings = {"server": {"refresh": "1s"}, "snapshots": {"every": "1s", "keep": 2}}
    return config_of(sketch, stream={"time": "ts", "delay": 0} | (stream or {}), **settings)


class _Daemon(LoopSimulation):
    """It has counted an event of nine days ago, which Kafka has deleted since, and one of two days ago."""

    def __init__(self, folder):
        super().__init__(random.Random(1), {"events": 1})
        self._folder.path, self._config = folder, _config()
        self._today_ms = self._clock.wall_ms() // DAY_MS * DAY_MS
        self.produce(9, 2)
        self._start()
        self.pass_time()
        self.trim(keep=1)

    def produce(self, *ages_days):
        for age in ages_days:
            event = {"ts": self._today_ms - age * DAY_MS}
            self._kafka.log("events", 0).append(None, json.dumps(event).encode(), timestamp_ms=self._clock.wall_ms())

    def trim(self, keep):
        log = self._kafka.log("events", 0)
        log.start = log.end() - keep

    def pass_time(self):
        """Read all there is, and let a write fall due."""
        self._run_for(8)
        self._clock.sleep(5 * MINUTE_MS / 1000)
        self._run_for(8)

    def lose_snapshots(self, meanwhile=lambda: None):
        def fault():
            self._process.reap()
            self._disk.lose_power()
            for name in generations(self._disk.files):
                del self._disk.files[name]
            self._disk.sync()
            meanwhile()
            raise Crash

        self._run_for(0, fault)

    def edit(self, **options):
        self._config = _config(**options)
        self._loop.reload(self._config)

    def day(self, age):
        self.pass_time()
        start_ms, keeper = self._today_ms - age * DAY_MS, self._holder.history
        question = Question(start=Moment.at(start_ms), end=Moment.at(start_ms + DAY_MS))
        answers = keeper.read(keeper.present(self._loop.engine.config.plans[0], question), question).answers()
        return answers.lower[0], answers.upper[0]

    def _check(self, status):
        pass


@pytest.fixture
def daemon(tmp_path):
    daemon = _Daemon(tmp_path)
    with daemon._reaping():
        yield daemon
        daemon._loop.close()


def test_after_a_lost_snapshot_old_events_stay_and_late_ones_count_once(daemon):
    daemon.lose_snapshots(meanwhile=lambda: daemon.produce(2, 5, 1))
    assert [daemon.day(age) for age in (9, 5, 2, 1)] == [(1, 1), (1, 1), (2, 2), (1, 1)]
    daemon.produce(9)
    daemon.pass_time()
    daemon.lose_snapshots()
    assert [daemon.day(age) for age in (9, 5, 2, 1)] == [(2, 2), (1, 1), (2, 2), (1, 1)]


def test_records_that_were_deleted_before_they_were_written_are_marked(daemon):
    daemon.produce(-1, -1)
    daemon.trim(keep=1)
    daemon.lose_snapshots(meanwhile=lambda: daemon._clock.sleep(3 * DAY_MS / 1000))
    assert [daemon.day(age) for age in (9, 2, -1)] == [(1, 1), (1, 1), (1, math.inf)]


@pytest.mark.parametrize("edit", [{"window": "1h"}, {"window": None}, {"window": None, "calendar": "day"}])
def test_it_goes_on_under_another_window_and_when_that_is_undone(daemon, edit):
    daemon.edit(**edit)
    daemon.produce(2, 1)
    assert [daemon.day(age) for age in (9, 2, 1)] == [(1, 1), (2, 2), (1, 1)]
    daemon.trim(keep=1)
    daemon.edit()
    assert [daemon.day(age) for age in (9, 2, 1)] == [(1, 1), (2, 2), (1, 1)]


def test_a_backfill_that_is_switched_on_later_counts_nothing_twice(daemon):
    daemon.edit(window="7d", backfill=False)
    assert daemon.day(2) == (1, 1)
    daemon.edit(window="7d", backfill=True)
    assert daemon.day(2) == (1, 1)
    assert daemon._backfilled_records


def test_a_copy_of_the_topic_at_other_offsets_counts_nothing_twice(daemon):
    def copy():
        del daemon._kafka.topics["events"]
        daemon._kafka.create_topic("events", 1)
        daemon.produce(9, 9, 9, 2, -1)
        daemon._clock.sleep(3 * DAY_MS / 1000)

    daemon.lose_snapshots(meanwhile=copy)
    assert [daemon.day(age) for age in (9, 2, -1)] == [(1, 1), (1, 1), (1, 1)]


@pytest.mark.parametrize("change", ["weight", "time", "rebuild"])
def test_it_begins_anew_where_its_panes_would_mean_something_else(daemon, change):
    if change == "rebuild":
        daemon._folder.request_rebuild("n")
    else:
        daemon.edit(**{"weight": {"weight": 2}, "time": {"stream": {"time_format": "epoch_ms"}}}[change])
    assert daemon.day(9) == (0, math.inf)

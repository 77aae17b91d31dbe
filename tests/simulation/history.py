"""The real loop with `retain`, under crashes, outages, late events and edits. Random ranges meet an exact model."""

import contextlib
import functools
import io
import json
import random
import sqlite3
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from sketchd.config.model.retention import DAY_MS, HOUR_MS, HOURS_KEPT_MS, MINUTE_MS, MINUTES_KEPT_MS
from sketchd.engine.gaps.gaps import Reason
from sketchd.engine.recording.bookmark import Why
from sketchd.history.file import FILE_NAME
from sketchd.history.question import Moment, Question, RangeError
from sketchd.sketches import StateError
from sketchd.snapshots.folder import generations
from sketchd.snapshots.snapshot import read_snapshot
from tests.simulation.disk import Crash
from tests.simulation.process import LoopSimulation
from tests.support.engines import config_of

ROUNDS, PARTITIONS, KEYS = 14, 3, 3
_RETAIN_MS = 20 * DAY_MS


@functools.cache
def _config(weight, users, window):
    sketches = [
        {"name": "sum", "type": "counter", "weight": weight, "by": ["k"], "retain": "20d"},
        {"name": users, "type": "distinct", "item": "u", "by": ["k"], "window": window, "retain": "20d"},
    ]
    return config_of(*sketches, stream={"time": "ts"}, server={"refresh": "1s"}, snapshots={"every": "1s", "keep": 2})


class HistorySimulation(LoopSimulation):
    """Without `has_losses`, a range of whole panes must be exact. With them, its bounds must hold."""

    def __init__(self, seed, folder, *, has_losses=False):
        super().__init__(random.Random(seed), {"events": PARTITIONS})
        self.seen = Counter()
        self.crashes_in = set()
        self._folder.path, self._path = folder, folder / FILE_NAME
        self._has_losses = has_losses
        self._events, self._prompt_events = [], []
        self._weight, self._users, self._window = "w", "users", "5m"
        self._config = _config(self._weight, self._users, self._window)
        self._statements_until_crash = self._backup = None
        self._connections = []
        self._may_lack_writes = False

    def run(self):
        faults = [self._restart, self._arm_crash, self._rot, self._outage, self._edit, self._rebuild, None]
        faults += [self._edit, self._lose_snapshots]
        faults += [self._arm_crash_in_write] * 4
        faults += [self._trim, self._damage, self._back_up, self._back_up] * self._has_losses
        self._produce(60, self.random.choice([HOUR_MS, 7 * DAY_MS, 25 * DAY_MS]))
        most_open = mock.patch("sketchd.history.keeper._MOST_OPEN_PANES", self.random.choice([1, 5, 500]))
        with most_open, mock.patch("sketchd.history.file.sqlite3.connect", self._connect):
            self._start()
            with self._reaping():
                for _ in range(ROUNDS):
                    self._produce(self.random.randrange(4), 0)
                    self._produce_late()
                    self._run_for(self.random.choice([0.3, 1.2, 2.5]), self.random.choice(faults))
                    if self.random.random() < 0.2:
                        self._settle()
                self._settle()
                self._loop.close()
        return self

    # The world

    def _produce(self, count, since_ms):
        now_ms = self._clock.wall_ms()
        for time_ms in sorted(now_ms - int(since_ms * self.random.random() ** 3) for _ in range(count)):
            self._prompt_events.append(self._append(time_ms, time_ms))

    def _produce_late(self):
        now_ms = self._clock.wall_ms()
        for _ in range(self.random.randrange(3) * (not self._has_losses)):  # no hole can allow for a lost late event
            self._append(now_ms - self.random.randrange(self.random.choice([HOUR_MS, 3 * DAY_MS, 18 * DAY_MS])), now_ms)

    def _append(self, time_ms, sent_ms):
        draw = self.random.randrange
        event = {"k": str(draw(KEYS)), "u": draw(40), "w": draw(1, 99), "v": draw(1, 9), "ts": time_ms}
        self._kafka.log("events", draw(PARTITIONS)).append(None, json.dumps(event).encode(), timestamp_ms=sent_ms)
        self._events.append(event)
        return event

    def _connect(self, *arguments, **options):
        simulation = self

        class Connection(sqlite3.Connection):
            def execute(self, statement, *values):
                if not statement.startswith(("SELECT", "PRAGMA")):
                    simulation._may_crash(" ".join(statement.split()[:3]))
                return super().execute(statement.replace("synchronous = FULL", "synchronous = OFF"), *values)

            def __exit__(self, error, *rest):
                if error is None:
                    simulation._may_crash("before a commit")
                super().__exit__(error, *rest)
                if error is None:
                    simulation._may_crash("after a commit")

        self._connections.append(Connection(*arguments, **options))
        return self._connections[-1]

    def _may_crash(self, place):
        if self._statements_until_crash is not None:
            self._statements_until_crash -= 1
            if self._statements_until_crash < 0:
                self._statements_until_crash = None
                self.crashes_in.add(place)
                raise Crash

    def _start(self):
        while True:
            self._close_connections()
            with contextlib.suppress(Crash):
                return super()._start()
            self._process.reap()
            self._disk.lose_power()

    def _close_connections(self):
        while self._connections:
            self._connections.pop().close()

    # The faults

    def _arm_crash_in_write(self):
        self._statements_until_crash = self.random.randrange(self.random.choice([8, 60]))

    def _rot(self):
        """Tear the newest snapshot, so that the start falls back to the one before."""
        self._disk.lose_power()
        names = generations(self._disk.files)
        with contextlib.suppress(IndexError, StateError):
            read_snapshot(io.BytesIO(self._disk.files[names[1]]))
            del self._disk.files[names[0]][-9:]
        raise Crash

    def _lose_snapshots(self):
        self._disk.lose_power()
        for name in generations(self._disk.files):
            del self._disk.files[name]
        self._disk.sync()
        raise Crash

    def _outage(self):
        self._process.reap()
        length_ms = self.random.choice([7 * MINUTE_MS, 2 * HOUR_MS, 3 * DAY_MS])
        self._clock.sleep(length_ms / 1000)
        self._produce(20, length_ms)
        raise Crash

    def _edit(self):
        if (which := self.random.random()) < 0.3:
            self._weight = "w" if self._weight == "v" else "v"
        elif which < 0.8:
            recorder = self._loop.engine.shard.streams["events"].recorders[self._users]
            # The next window undoes the writes since the last handover, and this one may return.
            self._may_lack_writes |= recorder.is_catching_up or self._has_writes_since_handover(recorder.bookmark)
            self._window = self.random.choice([other for other in ("5m", "1h", "2d") if other != self._window])
        else:
            self._users = "users" if self._users == "renamed" else "renamed"
        self._config = _config(self._weight, self._users, self._window)
        if self.random.random() < 0.3:
            self._restart()
        self._loop.reload(self._config)

    def _has_writes_since_handover(self, bookmark):
        """Those that were made while the recorder was catching up have none."""
        file, query = self._holder.history._file, "SELECT coalesce(max(write), 0) FROM handovers WHERE series = ?"
        return file is not None and file._number(query, bookmark.series) < bookmark.writes

    def _rebuild(self):
        self._folder.request_rebuild(self.random.choice(["sum", self._users]))

    def _trim(self):
        with contextlib.suppress(Crash):
            self._outage()
        log = self._kafka.log("events", self.random.randrange(PARTITIONS))
        log.start = self.random.randint(log.start, log.end())
        raise Crash

    def _damage(self):
        self._close_connections()
        self._path.touch()
        self._path.write_bytes(self.random.choice([b"", b"no database" * 100, self._path.read_bytes()[:5000]]))
        raise Crash

    def _back_up(self):
        """Copy the file, or put the last copy back, with or without the snapshots of its time."""
        self._close_connections()
        self._path.touch()
        self._disk.lose_power()
        if self._backup is None:
            self._backup = self._path.read_bytes(), dict(self._disk.files)
        else:
            (content, snapshots), self._backup = self._backup, None
            restored = self.random.choice(["file", "snapshots", "both"])
            if restored != "snapshots":
                self._path.write_bytes(content)
            if restored != "file":
                self._disk.files = snapshots
                self._disk.sync()
        raise Crash

    # The checks

    def _settle(self):
        self._statements_until_crash = self._disk.steps_until_crash = None
        for _ in range(30):
            self._run_for(1.1)
            if self._holder.status.caught_up and not self._loop.engine.shard.streams["events"].gaps.backfills:
                break
        for _ in range(12):
            self._ask(is_settled=True)

    def _check(self, status):
        if self.random.random() < 0.3:
            self._ask(is_settled=False)

    def _ask(self, *, is_settled):
        draw, now_ms = self.random, self._clock.wall_ms()
        tiers = [(1, 3 * DAY_MS), (MINUTE_MS, MINUTES_KEPT_MS), (HOUR_MS, HOURS_KEPT_MS), (DAY_MS, 30 * DAY_MS)]
        unit_ms, reach_ms = draw.choice(tiers)
        ages_ms = sorted((int((reach_ms - unit_ms) * draw.random() ** 3) for _ in range(2)), reverse=True)
        start_ms, end_ms = ((now_ms - age_ms) // unit_ms * unit_ms for age_ms in ages_ms)
        if unit_ms == 1:  # so that it is likely to cut through the events of a pane
            start_ms, end_ms = sorted(event["ts"] for event in draw.sample(self._events, 2))
        steps, key = draw.choice([None, None, 3]), draw.choice([None, str(draw.randrange(KEYS))])
        question = Question(
            start=Moment.at(start_ms),
            end=Moment.at(end_ms + unit_ms),
            step_ms=steps and ((end_ms - start_ms) // unit_ms // steps + 1) * unit_ms,
            selections=[{"k": [key]} if key else {}],
            group_by=draw.choice([[], ["k"]]),
        )
        plan, keeper = draw.choice(self._loop.engine.config.plans), self._holder.history
        with contextlib.suppress(RangeError):  # it starts after the clock
            present = keeper.present(plan, question)
            if draw.random() < 0.5:  # the upkeep goes on beside a reader
                self._helpers.run()
            if keeper._file is not None:
                sums = keeper.read(present, question)
                is_whole = unit_ms > 1 and sums.edges_ms[-1] % unit_ms == 0 and start_ms >= now_ms - _RETAIN_MS
                self._judge(sums, key, is_settled=is_settled, is_exact=is_settled and is_whole and not self._has_losses)

    def _judge(self, sums, key, *, is_settled, is_exact):
        answers, labels = sums.answers(), sums.labels()
        for at, number in enumerate(answers.sketch_index.tolist()):
            step, group = divmod(number, sums.groups)
            asked = sums.plan, *sums.edges_ms[step : step + 2], labels[group].get("k", key)
            truth, prompt = self._truth(self._events, *asked), self._truth(self._prompt_events, *asked)
            lower, upper, reasons = answers.lower[at], answers.upper[at], Reason(int(sums.reasons[number]))
            said = f"{asked[0].name} {asked[1:]}: [{lower}, {upper}] {reasons} for {truth}"
            assert lower <= truth, said
            assert upper >= (truth if is_settled else prompt), said
            if is_exact and not (self._may_lack_writes and sums.plan.sketch.item and Reason.LOST in reasons):
                assert lower == truth, said
                assert upper == truth or reasons == Reason.DELAYED, said
            self.seen["exact" if is_exact and truth else "cut" if lower < upper and not reasons else reasons] += 1
        if is_exact and sums.question.group_by and not any(hole.why == Why.FILE for hole in sums.holes):
            for other in {key} - {None} or map(str, range(KEYS)):
                assert {"k": other} in labels or not self._truth(
                    self._events, sums.plan, *sums.edges_ms[[0, -1]], other
                )

    def _truth(self, events, plan, start_ms, end_ms, key):
        inside = [event for event in events if start_ms <= event["ts"] < end_ms and key in (None, event["k"])]
        return len({event["u"] for event in inside}) if plan.sketch.item else sum(e[plan.sketch.weight] for e in inside)


class InOwnFolder(NamedTuple):
    """Runs the simulation by itself. Every other seed has losses."""

    seed: int

    def run(self):
        with tempfile.TemporaryDirectory() as folder:
            HistorySimulation(self.seed, Path(folder), has_losses=self.seed % 2 == 1).run()

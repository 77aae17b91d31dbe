"""The real loop under random edits of its config that are undone again, by reloads, restarts and crashes."""

import functools
import json
import random
from collections import Counter

import yaml

from sketchd.runtime.forecast import forecast
from sketchd.runtime.state_changes import Fate
from tests.simulation.process import LoopSimulation
from tests.simulation.spans import Span
from tests.support.engines import config_of

ROUNDS = 4
_SKETCHES = {
    "sum": "{type: total, weight: w, by: [k]}",
    "users": "{type: distinct, item: u, error: 0.02}",
    "recent": "{type: total, window: 10m, step: 1m}",
}
_GONE = "gone"
_EDITS = [
    *((name, _GONE, None) for name in _SKETCHES),
    *((name, "name", f"{name}_2") for name in _SKETCHES),
    *(("added", "weight", weight) for weight in (2, 3, 4)),
    ("sum", "weight", "u"),
    ("sum", "max_keys", 50),
    ("users", "item", "w"),
    ("users", "error", 0.2),
    ("users", "error", None),
    ("recent", "step", "2m"),
    ("recent", "step", None),
    ("recent", "window", "6m"),
    ("stream", "name", "other"),
    ("stream", "topics", ("elsewhere",)),
    ("stream", "format", "logfmt"),
    ("stream", "format", "logfmt"),
    ("settings", "confidence", 0.99),
    ("settings", "seed", 7),
]


@functools.cache
def _config(edits, clock):
    sketches = {name: {"name": name, **yaml.safe_load(options)} for name, options in _SKETCHES.items()}
    if any(part == "added" for part, _, _ in edits):
        sketches["added"] = {"name": "added", "type": "total"}
    stream, settings = {"clock": clock}, {"server": {"refresh": "1s"}, "snapshots": {"every": "2s"}}
    parts = {**sketches, "stream": stream, "settings": settings}
    for part, option, value in edits:
        parts[part][option] = list(value) if isinstance(value, tuple) else value
    kept = [{option: value for option, value in one.items() if value} for one in sketches.values() if _GONE not in one]
    return config_of(*kept, stream=stream, **settings)


class EditsSimulation(LoopSimulation):
    """Between the rounds, Kafka deletes what has been read. So only state that is taken back can give the truth."""

    def __init__(self, seed):
        super().__init__(random.Random(seed), {"events": 2, "elsewhere": 1})
        self.fates = Counter()
        self._events = [[], []]
        self._clock_kind = self.random.choice(["wall", "wall", "event"])
        self._edits = ()
        self._config = _config((), self._clock_kind)

    def run(self):
        self._produce()
        self._start()
        with self._reaping():
            for _ in range(ROUNDS):
                self._settle()
                edits = self.random.sample(_EDITS, 2)
                for active in ([edits[0]], edits, [self.random.choice(edits)], [])[self.random.choice([0, 0, 2]) :]:
                    self._produce()
                    self._run_for(0.01 + self.random.choice([0, 2]) * self.random.random())
                    self._edit(tuple(sorted(active, key=str)))
            self._settle()
        return self

    def _produce(self):
        for _ in range(self.random.randint(1, 6)):
            number, draw = self.random.randrange(2), self.random.randrange
            event = {"k": draw(3), "u": draw(40), "w": draw(1, 99), "ts": self._clock.wall_ms()}
            self._events[number].append(event)
            self._kafka.log("events", number).append(None, json.dumps(event).encode(), timestamp_ms=event["ts"])

    def _edit(self, edits):
        """Go on under an edited config. Just those sketches start empty of which the forecast says so."""
        self._edits, self._config = edits, _config(edits, self._clock_kind)
        way = self.random.choice(["reload", "reload", "restart", "crash"])
        if way != "crash":
            assert self._loop.finish()
        if way != "reload":
            self._process.reap()
            self._disk.lose_power()
        self._clock.sleep(0.01)
        changes = forecast(self._folder, self._config, self._clock.wall_ms()).changes
        if way == "reload":
            assert self._loop.reload(self._config) == changes
        else:
            self._start()
        engine = self._loop.engine
        empty = {name for name, sketch in engine.sketches.items() if sketch.since_ms == engine.started_ms}
        assert empty == {change.name for change in changes if change.fate in (Fate.NEW, Fate.EMPTIED)}
        self.fates.update(change.fate for change in changes)

    def _settle(self):
        """Let the daemon catch up under the first config, where all is exact again. Then delete what it has read."""
        for _ in range(30):
            self._run_for(1.1)
            status = self._holder.status
            if status.caught_up and not any(any(sketch.incomplete.values()) for sketch in status.view.sketches):
                break
        for sketch in status.view.sketches:
            shown = {series.labels.get("k"): series for series in sketch.estimates.series()}
            assert not any(series.incomplete for series in shown.values()), f"{sketch.plan.name}: {sketch.gaps}"
            if not sketch.plan.sketch.has_window:
                bounds = {key: (series.lower, series.upper) for key, series in shown.items()}
                assert bounds == {key: (truth, truth) for key, truth in self._truths(sketch, self._events).items()}
        assert self._loop.finish()
        for number, events in enumerate(self._events):
            self._kafka.log("events", number).start = len(events)

    def _check(self, status):
        """Under the first config, each interval holds the truth at any moment, also in the middle of a backfill."""
        offsets = self._loop.source.tracker.positions()["events"].offsets
        read = [events[: offsets.get(number, 0)] for number, events in enumerate(self._events)]
        for sketch in status.view.sketches if not self._edits else ():
            if sketch.clock_ms is not None:
                truths = self._truths(sketch, read)
                for series in sketch.estimates.series():
                    truth = truths.get(series.labels.get("k"), 0)
                    assert series.lower <= truth <= series.upper, f"{sketch.plan.name}: {series} excludes {truth}"

    def _truths(self, sketch, partitions):
        events = [event for events in partitions for event in events]
        if sketch.plan.name == "users":
            return {None: len({event["u"] for event in events})}
        if sketch.plan.name == "recent":
            span = Span.of(sketch.plan.sketch, sketch.clock_ms)
            return {None: sum(span.has(event["ts"]) for event in events)}
        return {str(k): sum(e["w"] for e in events if e["k"] == k) for k in {event["k"] for event in events}}

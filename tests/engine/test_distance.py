"""Distances between windows and between keys, from records to published series."""

import io
import json
import math

import pytest
import yaml

from sketchd.config.load.loader import parse_config
from sketchd.config.model.stream import Stream
from sketchd.engine.engine import Engine
from sketchd.events.files.read import read_file

START_S = 1_700_000_400  # on the minute
WALL_MS = 1000 * (START_S + 86_400)
PREVIOUS = {"against": "previous", "window": "1m", "closed": True}
CANARY = {"against": {"version": "stable"}, "by": ["service", "version"]}


class Driver:
    def __init__(self, *, replay=False, **options):
        sketch = {"name": "drift", "type": "distance", "item": "path", "weight": "n", **options}
        stream = {"name": "web", "time": "ts", "clock": "event", "sketches": [sketch]}
        self._config, self._replay = parse_config(yaml.safe_dump({"streams": [stream]})), replay
        self.engine = Engine(self._config, WALL_MS, pytest.fail, replay=replay)

    def send(self, second, weights, **labels):
        events = [{"ts": START_S + second, "path": path, "n": n, **labels} for path, n in weights.items()]
        file = io.BytesIO("\n".join(map(json.dumps, events)).encode())
        for records in read_file(file, "events", Stream(name="web", sketches=()), 0):
            self.engine.ingest(records, WALL_MS, into="web")

    def restart(self):
        saved, self.engine = self.engine.save(), Engine(self._config, WALL_MS, pytest.fail, replay=self._replay)
        assert self.engine.restore(saved).sources

    def series(self):
        return {"/".join(s.labels.values()): s for s in self.engine.refresh(WALL_MS).sketches[0].estimates.series()}

    def values(self):
        return {key: None if math.isnan(s.estimate) else s.estimate for key, s in self.series().items()}


def test_a_window_is_compared_with_the_one_before_once_that_is_known():
    drift = Driver(**PREVIOUS)
    drift.send(0, {"a": 3, "b": 1})
    drift.send(60, {"b": 5})
    assert drift.values() == {"": None}
    drift.restart()
    drift.send(120, {"b": 5})
    assert drift.values() == {"": 5}
    drift.send(1, {"a": -3})  # late, but its pane is still read
    assert drift.values() == {"": 4}
    drift.send(180, {"c": 1})
    assert drift.values() == {"": 0}


@pytest.mark.parametrize(("replay", "first"), [(False, None), (True, 7)])
def test_a_daemon_does_not_trust_the_window_that_it_joined(replay, first):
    drift = Driver(replay=replay, **PREVIOUS)
    for second, n in ((30, 1), (60, 8), (120, 10)):
        drift.send(second, {"a": n})
    assert drift.values() == {"": first}
    drift.send(180, {"a": 1})
    assert drift.values() == {"": 2}


def test_a_sliding_window_and_its_predecessor_share_no_pane():
    drift = Driver(against="previous", window="2m", step="1m", p=1)
    for minute in range(5):
        drift.send(60 * minute, {"a": 10**minute})
    assert drift.values() == {"": 1100 - 11}


@pytest.mark.parametrize(("normalize", "change"), [(False, 4), (True, None)])
def test_a_key_that_comes_or_goes_has_a_distance_but_no_mix(normalize, change):
    drift = Driver(by=["service"], normalize=normalize, **PREVIOUS)
    drift.send(0, {"a": 4}, service="old")
    drift.send(60, {"a": 4}, service="new")
    drift.send(120, {"a": 1}, service="new")
    assert drift.values() == {"old": change, "new": change}
    drift.send(180, {"a": 1}, service="new")
    assert drift.values()["old"] == (None if normalize else 0)
    drift.send(240, {"a": 1}, service="new")
    assert "old" not in drift.values()


def test_each_key_follows_its_own_reference():
    drift = Driver(idle="1m", **CANARY)
    drift.send(0, {"a": 1}, service="api", version="canary")
    drift.send(0, {"a": 1}, service="web", version="canary")
    assert drift.values() == {"api/canary": None, "web/canary": None}
    drift.send(1, {"a": 4}, service="api", version="stable")
    assert drift.values() == {"api/canary": 3, "api/stable": 0, "web/canary": None}
    drift.send(2, {"b": 4}, service="api", version="stable")
    assert drift.values()["api/canary"] == 5
    drift.send(50, {"a": 0}, service="api", version="canary")
    drift.restart()
    assert drift.values()["api/canary"] == 5
    drift.send(100, {"a": 1}, service="web", version="stable")  # by now the reference of api is idle, and leaves
    assert drift.values() == {"api/canary": None, "web/stable": 0}


def test_a_reference_returns_when_the_jump_that_left_it_behind_proves_false():
    drift = Driver(idle="1m", **CANARY)
    drift.send(0, dict.fromkeys(range(25), 1), service="api", version="stable")
    drift.send(600, {0: 1}, service="api", version="canary")
    assert drift.values() == {"api/canary": None}
    drift.send(0, {0: 1}, service="web", version="stable")
    assert drift.values() == {"api/canary": pytest.approx(24**0.5), "api/stable": 0, "web/stable": 0}


@pytest.mark.parametrize(("method", "p"), [("ams", 2), ("gaussian", 2), ("stable", 2), ("stable", 1)])
def test_a_small_canary_is_compared_with_a_dense_baseline(method, p):
    drift = Driver(method=method, p=p, normalize=True, error=0.2, window="1m", **CANARY)
    drift.send(0, dict.fromkeys(range(2000), 20), service="api", version="stable")
    drift.send(20, dict.fromkeys(range(2000), 1), service="api", version="alike")
    drift.send(40, dict.fromkeys(range(10), 1), service="api", version="broken")
    drift.restart()
    series = drift.series()
    assert series["api/stable"][1:5] == (0, 0, 0, 0)
    assert series["api/alike"].upper < 1e-9
    broken, truth = series["api/broken"], (10 * (0.1 - 0.0005) ** p + 1990 * 0.0005**p) ** (1 / p)
    assert broken.lower < broken.upper
    assert broken.estimate == pytest.approx(truth, abs=4 * broken.variance**0.5)
    assert broken.estimate == pytest.approx(truth, rel=0.2)

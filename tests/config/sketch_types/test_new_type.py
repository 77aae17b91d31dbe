"""Checks that a type of sketch needs only its own file and one row of TYPES."""

import dataclasses
import math
from typing import get_args

import pytest
import yaml

from sketchd.config.compile.catalog import TYPES
from sketchd.config.problems import ConfigError
from sketchd.config.sketch_types.base import QueryName, SketchType
from sketchd.engine.gaps.gaps import Cause
from sketchd.grafana.sketches import sketches_dashboard
from sketchd.serve.api.endpoints import ENDPOINTS
from tests.config.sketch_types.minimum import MINIMUM
from tests.support.engines import config_of
from tests.support.grafana import panels_of
from tests.support.metrics import Metrics
from tests.support.served import Served

SKETCH = "{name: skew, type: minimum, value: skew_ms, by: [host], window: 5m}"


@pytest.fixture(autouse=True)
def _row_of_the_table(monkeypatch):
    monkeypatch.setitem(TYPES, "minimum", MINIMUM)


@pytest.fixture
def served():
    """The host "a" has its least value in the first of two panes, and "b" in the second."""
    served = Served(yaml.safe_load(SKETCH), events=[{"host": "a", "skew_ms": -7}, {"host": "b", "skew_ms": 9}])
    served.ingest([{"host": "a", "skew_ms": -2}, {"host": "b", "skew_ms": 4}], after_ms=60_000)
    return served


def exported(served, host):
    metrics = Metrics(served.get("/metrics"))
    return [metrics.value(f"sketch_skew{suffix}", host=host) for suffix in ("", "_lower", "_upper")]


def test_its_options_are_checked():
    with pytest.raises(ConfigError, match='type "minimum" needs the option "value"'):
        config_of("{name: skew, type: minimum}")
    with pytest.raises(ConfigError, match='type "minimum" has no "item"'):
        config_of("{name: skew, type: minimum, value: skew_ms, item: host}")


def test_it_is_exported(served):
    assert exported(served, "a") == [-7, -7, -7]
    assert exported(served, "b") == [4, 4, 4]
    assert "# HELP sketch_skew The least value of skew_ms over 5m." in served.get("/metrics")


def test_a_gap_moves_its_bounds_by_its_own_rule_and_with_no_floor_at_zero(served):
    served.miss(Cause.LOST, 3)
    assert exported(served, "a") == [-7, -math.inf, -7]
    assert exported(served, "b") == [4, -math.inf, 4]


def test_the_api_answers_the_queries_that_it_declares(served):
    assert served.api("skew")["endpoints"] == ["keys", "estimates", "merged"]
    assert served.api("skew/merged")["series"] == [
        {"labels": {}, "estimate": -7, "variance": 0, "lower": -7, "upper": -7}
    ]
    assert 'Sketch "skew" answers' in served.api("skew/frequency", {"item": "a"}, status=400)


def test_the_api_allows_for_a_gap(served):
    served.miss(Cause.LOST, 3)
    assert served.api("skew/merged")["series"] == [
        {"labels": {}, "estimate": -7, "variance": None, "lower": None, "upper": -7, "incomplete": ["lost"]}
    ]


def test_the_status_page_shows_it(served):
    assert "The least value of skew_ms over 5m." in served.get("/", {"sketch": "skew"})


def test_a_dashboard_draws_it_in_a_band_with_the_unit_of_its_field():
    panels = panels_of(sketches_dashboard(config_of(SKETCH), "Clocks"))
    [panel] = (panel for panel in panels if panel["title"].startswith("skew"))
    queries = {target["legendFormat"]: target["expr"] for target in panel["targets"]}
    assert "sketch_skew{" in queries["skew"]
    assert "sketch_skew_lower{" in queries["skew (lower)"]
    assert "sketch_skew_upper{" in queries["skew (upper)"]
    assert panel["fieldConfig"]["defaults"]["unit"] == "ms"


@pytest.mark.parametrize("forgotten", ["reach", "limits", "scales_with_rate", "export", "queries", "display"])
def test_a_type_that_leaves_out_a_declaration_cannot_be_made(forgotten):
    declared = {field.name: getattr(MINIMUM, field.name) for field in dataclasses.fields(SketchType)}
    del declared[forgotten]
    with pytest.raises(TypeError, match=forgotten):
        SketchType(**declared)


def test_the_queries_that_a_type_can_declare_are_those_of_the_api():
    assert set(get_args(QueryName)) == {name for name, endpoint in ENDPOINTS.items() if endpoint.ask}

"""Answers a selector from the published view, with the series that /metrics has."""

from collections.abc import Collection, Sequence

from sketchd.config.problems import quoted
from sketchd.engine.view import SketchView
from sketchd.serve.api import shards
from sketchd.serve.api.endpoints import view_warnings
from sketchd.serve.api.parameters import MAX_VALUES, Parameters
from sketchd.serve.errors import HttpError
from sketchd.serve.families import families_of
from sketchd.serve.promql.result import Result, tables_of
from sketchd.serve.promql.syntax import Selector
from sketchd.serve.status import Status


def add_present(
    result: Result,
    status: Status,
    sketch: SketchView,
    selector: Selector,
    names: Collection[str],
    times_ms: Sequence[int],
) -> None:
    """Add the present values of some of a sketch's metrics, for each of these times."""
    _require_all_keys(status, sketch, selector)
    for family in families_of(sketch, names):
        for table in tables_of(family):
            result.add(table, selector, lambda _: times_ms)
    result.warnings += view_warnings(status, sketch)


def _require_all_keys(status: Status, sketch: SketchView, selector: Selector) -> None:
    """Raise HttpError if other instances of a cluster may have keys that the selector matches."""
    if status.cluster is None:
        return
    listed = {f"key.{label}": selector.values_of(label) or [] for label in sketch.plan.sketch.by}
    keys = Parameters({name: values for name, values in listed.items() if 0 < len(values) <= MAX_VALUES})
    if warnings := shards.listing_warnings(status.cluster, sketch.plan, keys):
        refusal = f"this instance has only a part of sketch {quoted(sketch.plan.name)}."
        raise HttpError(" ".join([refusal, *warnings, "Name one key, or ask Prometheus."]))

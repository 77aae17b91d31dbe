"""Lists the metrics that a query can name, and finds those that a selector matches."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sketchd.config.compile.range_metrics import plan_of_ranges, range_metrics
from sketchd.engine.view import SketchView
from sketchd.serve.promql.result import Result
from sketchd.serve.promql.syntax import NAME, Selector


class Metric(NamedTuple):
    name: str
    labels: tuple[str, ...]


def exported_metrics(sketch: SketchView) -> Iterator[Metric]:
    """Yield the metrics that /metrics has of a sketch."""
    for plan in sketch.plan.shown_plans if sketch.plan.sketch.export else ():
        for suffix in plan.suffixes:
            yield Metric(plan.metric + suffix, (*plan.metric_labels, *(["le"] if suffix == "_bucket" else [])))


def merged_metrics(sketch: SketchView) -> Iterator[Metric]:
    """Yield the metrics that `merge` takes of a sketch."""
    if sketch.plan.sketch.retain_ms:
        labels = plan_of_ranges(sketch.plan).metric_labels
        yield from (Metric(name, labels) for name in range_metrics(sketch.plan).values())


def matching(metrics: Iterable[Metric], selector: Selector, result: Result) -> list[Metric]:
    """Return the metrics that may have series for a selector. A label that a metric lacks has the empty value."""

    def fits(metric: Metric) -> bool:
        lacking = {matcher.label for matcher in selector.matchers} - {NAME, *metric.labels}
        return is_named(metric.name) and all(result.test_of(selector, label)("") for label in lacking)

    is_named = result.test_of(selector, NAME)
    return list(filter(fits, metrics))

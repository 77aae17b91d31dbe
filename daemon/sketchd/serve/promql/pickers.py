"""Lists the metrics, labels and series that there are, for Grafana's pickers and variables."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from sketchd.columnar.strings import StringArray
from sketchd.config.compile.range_metrics import plan_of_ranges, range_metrics
from sketchd.engine.view import Estimates, SketchView
from sketchd.serve.api.listing import Json
from sketchd.serve.families import Scalars, families_of
from sketchd.serve.promql.metrics import Metric, exported_metrics, matching, merged_metrics
from sketchd.serve.promql.past import PastQuery, Span, add_past
from sketchd.serve.promql.present import add_present
from sketchd.serve.promql.result import Result
from sketchd.serve.promql.syntax import NAME, Selector
from sketchd.serve.status import Status, StatusHolder
from sketchd.sketches.core.answers import Answers


class Picker:
    """Finds what any of some selectors matches at present, or in the history of a span. Raises HttpError."""

    def __init__(self, holder: StatusHolder, selectors: Sequence[Selector], span: Span | None) -> None:
        self._holder, self._status = holder, holder.status
        self._selectors = selectors or [Selector(())]
        self._span = span
        self._result = Result()

    def series(self, label: str = NAME) -> list[dict[str, str]]:
        """List series that have all the values of a label. For the metrics' names, those are all series."""
        for selector in self._selectors:
            for sketch in self._status.view.sketches:
                self._add(sketch, selector, label)
        return [dict(labels) for labels in sorted(self._result.series)]

    def labels(self) -> list[str]:
        if self._names_suffice:
            return sorted({label for metric in self._metrics() for label in (NAME, *metric.labels)})
        return sorted({label for series in self.series() for label in series})

    def values(self, label: str) -> list[str]:
        if label == NAME and self._names_suffice:
            return sorted({metric.name for metric in self._metrics()})
        return sorted({series[label] for series in self.series(label)} - {""})

    @property
    def _names_suffice(self) -> bool:
        """This is true if the config tells which metrics match, so that no series need be read."""
        return all(matcher.label == NAME for selector in self._selectors for matcher in selector.matchers)

    def _metrics(self) -> Iterator[Metric]:
        for sketch in self._status.view.sketches:
            for selector in self._selectors:
                yield from matching([*exported_metrics(sketch), *merged_metrics(sketch)], selector, self._result)

    def _add(self, sketch: SketchView, selector: Selector, label: str) -> None:
        def names_of(metrics: Iterator[Metric]) -> list[str]:
            matched = [one for one in matching(metrics, selector, self._result) if label in (NAME, *one.labels)]
            bounds = [one for one in matched if one.name.endswith("_upper") and label != NAME]
            return [one.name for one in bounds or matched]  # a bound has the labels of all of a sketch's gauges

        if names := names_of(exported_metrics(sketch)):
            add_present(self._result, self._status, sketch, selector, names, [0])
        if self._span and (names := names_of(merged_metrics(sketch))):
            by, times_ms = list(sketch.plan.sketch.by), {self._span: [0]}
            query = PastQuery(sketch=sketch, selector=selector, names=names, group_by=by, times_ms=times_ms)
            add_past(self._result, self._holder, query)


def metadata(status: Status) -> dict[str, list[Json]]:
    """Return the type and the help text of each family of metrics."""
    described: dict[str, list[Json]] = {}
    for sketch in status.view.sketches:
        plan = sketch.plan
        if plan.sketch.retain_ms:
            empty = Estimates(plan_of_ranges(plan), Answers.none(), StringArray.blank(0))
            gauges = _described(replace(sketch, estimates=empty, present=None))
            described |= {name: gauges[plan.metric + suffix] for suffix, name in range_metrics(plan).items()}
        described |= _described(sketch)
    return dict(sorted(described.items()))


def _described(sketch: SketchView) -> dict[str, list[Json]]:
    described = {}
    for family in families_of(sketch):
        plan = family.plan
        of_histogram = plan.metric, "histogram" if plan.is_cumulative else "gaugehistogram", plan.help
        name, kind, text = (family.name, family.kind, family.help) if isinstance(family, Scalars) else of_histogram
        described[name] = [{"type": kind, "help": text, "unit": ""}]
    return described

"""Builds the panels of counters and histograms.

Rates are taken for each instance first. A cluster's are then added up, because a key moves between its instances.
Replicas count the same events, so of those the one with the highest rate counts for each key.
"""

from collections.abc import Callable
from dataclasses import dataclass

from sketchd.config.compile.plan import Plan
from sketchd.grafana import panels
from sketchd.grafana.layout import PanelLine
from sketchd.grafana.queries import SketchQueries
from sketchd.sketches.quantiles.histogram import Histogram

_LARGEST = f" The {panels.MOST_LINES} keys that have counted the most."


def counter_panels(plan: Plan, unit: str, *, is_cluster: bool) -> PanelLine:
    queries, note = _Queries(plan, is_cluster), _LARGEST if plan.sketch.by else ""
    legend = panels.legend_of(plan.sketch.by) or plan.name
    if not isinstance(plan.method, Histogram):
        rates = {legend: queries.of_largest(queries.rate(), "_total")}
        rate_unit = "Bps" if unit == "bytes" else unit
        return [panels.lines(f"{plan.name} per second", f"{plan.help} This is its rate.{note}", rates, rate_unit)]
    description = f"{plan.help} All selected keys are added up." if plan.sketch.by else plan.help
    percentiles = {f"p{percentile:.15g}": queries.percentile(percentile) for percentile in plan.method.percentiles}
    line = [
        panels.heatmap(plan.name, description, queries.buckets(), unit),
        panels.lines(
            f"{plan.name}: percentiles", f"{description} Each is right to within a bucket.", percentiles, unit
        ),
    ]
    if plan.sketch.by:
        highest = max(plan.method.percentiles)
        by_key = {legend: queries.of_largest(queries.percentile(highest, *plan.sketch.by), "_count")}
        line.append(panels.lines(f"{plan.name}: p{highest:.15g} by key", plan.help + note, by_key, unit))
    return line


@dataclass(frozen=True, slots=True)
class _Queries:
    """Writes PromQL. That for a histogram takes the native form if Prometheus has it, and the classic one if not."""

    plan: Plan
    is_cluster: bool

    def rate(self) -> str:
        return f"{self._over_instances} by ({self._keys}) ({self._now('_total')})"

    def buckets(self) -> str:
        return self._either(lambda summed: summed)

    def percentile(self, percentile: float, *labels: str) -> str:
        return self._either(lambda summed: f"histogram_quantile({percentile / 100:.15g}, {summed})", *labels)

    def of_largest(self, query: str, suffix: str) -> str:
        """Keep the keys with the largest counters of the time range. They stay the same throughout a graph."""
        if not self.plan.sketch.by:
            return query
        counts = self._in_range(suffix)
        if suffix == "_count":
            counts = f"histogram_count({self._in_range('')}) or {counts}"
        largest = f"topk({panels.MOST_LINES}, {self._over_instances} by ({self._keys}) ({counts}))"
        return f"({query}) and on ({self._keys}) {largest}"

    @property
    def _keys(self) -> str:
        return ", ".join(self.plan.sketch.by)

    @property
    def _over_instances(self) -> str:
        return "sum" if self.is_cluster and self.plan.is_cumulative else "max"

    def _selector(self, suffix: str) -> str:
        return SketchQueries(self.plan).selector(suffix)

    def _now(self, suffix: str) -> str:
        selector = self._selector(suffix)
        return f"rate({selector}[$__rate_interval])" if self.plan.is_cumulative else selector

    def _in_range(self, suffix: str) -> str:
        selector = self._selector(suffix)
        return f"increase({selector}[$__range] @ end())" if self.plan.is_cumulative else f"{selector} @ end()"

    def _either(self, of_sum: Callable[[str], str], *labels: str) -> str:
        """Apply a function to the sum of the selected histograms, by some labels."""
        native, classic, by = self._now(""), self._now("_bucket"), ", ".join(labels)
        counts = f"histogram_count({native})"
        if self._over_instances == "max":
            native, classic = self._of_one_instance(native, counts), self._of_one_instance(classic, self._now("_count"))
        of_classic = of_sum(f"sum by ({', '.join([*labels, 'le'])}) ({classic})")
        return f"{of_sum(f'sum by ({by}) ({native})')} or ({of_classic} unless on () {counts})"

    def _of_one_instance(self, series: str, counts: str) -> str:
        return f"{series} and on ({', '.join(['instance', *self.plan.sketch.by])}) topk by ({self._keys}) (1, {counts})"

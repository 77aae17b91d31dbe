"""Names the series that a sketch has for a range of time, for the query API and the dashboards."""

from dataclasses import replace
from functools import cached_property

from sketchd.config.compile.catalog import type_of
from sketchd.config.compile.plan import Plan
from sketchd.config.sketch_types.base import Export, SketchType


class _PlanOfGauges(Plan):
    @cached_property
    def sketch_type(self) -> SketchType:
        return replace(type_of(self.sketch), export=Export.GAUGES)


def plan_of_ranges(plan: Plan) -> Plan:
    """Return the plan by which a range is shown, whatever `export` says.

    A range may be cut or incomplete, which takes bounds to show. So a counter has the gauges of a total, and a
    histogram those of its percentiles.
    """
    kind = _PlanOfGauges if plan.has_readings else Plan
    return kind(plan.sketch.model_copy(update={"export": True}), plan.stream, plan.method)


def range_metrics(plan: Plan) -> dict[str, str]:
    """Map each suffix of those gauges to its metric. A counter's estimate keeps the name that it has in /metrics."""
    return {suffix: plan.metric + suffix if suffix else plan.main_metric for suffix in plan_of_ranges(plan).suffixes}

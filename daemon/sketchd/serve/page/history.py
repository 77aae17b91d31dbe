"""Reads a sketch's answers for a range of time, and charts them in steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from http import HTTPStatus

import numpy as np

from sketchd.config.compile.plan import Plan
from sketchd.engine.view import Series, SketchView
from sketchd.serve.api import ranges
from sketchd.serve.errors import HttpError
from sketchd.serve.page import health
from sketchd.serve.page.charts import Axis, Chart, draw_steps
from sketchd.serve.page.rows import Listing, SeriesRow, choose
from sketchd.serve.page.times import ROUND_DURATIONS_MS, TimeRange, floor, now_of, pane_ms
from sketchd.serve.status import StatusHolder

ROWS = 12
_MOST_STEPS, _FEW_STEPS = 180, 24


@dataclass(frozen=True, slots=True)
class History:
    time_range: TimeRange
    listing: Listing
    warnings: list[str]


def read(status_holder: StatusHolder, sketch: SketchView, asked: TimeRange, page: int, search: str) -> History:
    """Answer for every key in a range, and chart one page of the series. Raises HttpError."""
    plan, now_ms = sketch.plan, now_of(sketch, status_holder.status.view.taken_ms)
    sums = ranges.ask_range(status_holder, plan, asked.by_key(plan))
    time_range = TimeRange(*sums.edges_ms.tolist())
    answered = replace(sketch, estimates=ranges.estimates_of(sums), keys=sums.groups)
    warnings = [*ranges.about(sums, {})["warnings"], *health.shortfalls(answered)]
    chosen = choose(answered.estimates, ROWS, page, search)
    shown = list(answered.estimates.take(chosen.at).series())
    axis: Axis | None = None
    charts: list[Chart | None] = [None] * len(shown)
    try:
        if shown:
            axis, charts = _charts(status_holder, plan, shown, time_range, now_ms)
    except HttpError as error:
        warnings.append(f"There are no charts, because {error}")
    rows = [SeriesRow(series, chart) for series, chart in zip(shown, charts, strict=True)]
    return History(time_range, Listing(answered, rows, chosen.found, chosen.page, chosen.pages, axis), warnings)


def timeless_help(plan: Plan) -> str:
    """Return a sketch's help without its window, which has no bearing on a range."""
    return replace(plan, sketch=plan.sketch.model_copy(update={"window_ms": None, "calendar": None})).help


def steps_in(time_range: TimeRange, now_ms: int, most: int) -> Axis:
    """Divide a range into steps of whole panes. If it ends inside a pane, that part is a last, shorter step."""
    from_ms, to_ms = time_range
    least_ms = pane_ms(from_ms, now_ms)
    step_ms = next(ms for ms in ROUND_DURATIONS_MS if ms >= least_ms and ms * most >= to_ms - from_ms)
    whole_until_ms = floor(to_ms, least_ms)
    whole_steps = (whole_until_ms - from_ms) // step_ms
    if whole_steps < 1:
        return Axis(from_ms, to_ms, np.array([from_ms]), step_ms=to_ms - from_ms)
    return Axis(from_ms, to_ms, np.arange(whole_until_ms - whole_steps * step_ms, to_ms, step_ms), step_ms)


def _charts(
    status_holder: StatusHolder, plan: Plan, shown: Sequence[Series], time_range: TimeRange, now_ms: int
) -> tuple[Axis, list[Chart | None]]:
    """Chart in short steps, or in a few long ones if those take more than a request may."""
    fine, coarse = (steps_in(time_range, now_ms, most) for most in (_MOST_STEPS, _FEW_STEPS))
    try:
        return fine, _charts_on(fine, status_holder, plan, shown)
    except HttpError as error:
        if error.status != HTTPStatus.BAD_REQUEST or coarse.step_ms == fine.step_ms:
            raise
    return coarse, _charts_on(coarse, status_holder, plan, shown)


def _charts_on(axis: Axis, status_holder: StatusHolder, plan: Plan, shown: Sequence[Series]) -> list[Chart | None]:
    steps, first_ms = len(axis.times_ms), int(axis.times_ms[0])
    keys = {label: sorted({series.labels[label] for series in shown}) for label in plan.sketch.by}
    charted = TimeRange(first_ms, axis.to_ms).by_key(plan)
    sums = ranges.ask_range(status_holder, plan, replace(charted, step_ms=axis.step_ms, selections=[keys]))
    rows = {frozenset(series.labels.items()): row for row, series in enumerate(shown)}
    values, reasons = np.full((len(shown), steps, 3), np.nan), [[""] * steps for _ in shown]
    for answer in ranges.merged(sums)["series"]:
        if (row := rows.get(frozenset(answer["labels"].items()))) is not None:
            step = (answer["from_ms"] - first_ms) // axis.step_ms
            values[row, step] = answer["estimate"], answer["lower"], answer["upper"]
            reasons[row][step] = ",".join(answer.get("incomplete", ()))
    return [draw_steps(axis, values[row], reasons[row]) for row in range(len(shown))]

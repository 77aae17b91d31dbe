"""Evaluates an expression at some times, from the published view for the present and from history for the past."""

from collections.abc import Callable, Iterable, Sequence

from sketchd.config.compile.plan import Plan
from sketchd.config.problems import either, nearest, quoted
from sketchd.engine.time.window import Window
from sketchd.engine.view import SketchView
from sketchd.serve.api.parameters import check_labels
from sketchd.serve.errors import HttpError
from sketchd.serve.promql.metrics import Metric, exported_metrics, matching, merged_metrics
from sketchd.serve.promql.past import PastQuery, Span, add_past
from sketchd.serve.promql.present import add_present
from sketchd.serve.promql.result import Result
from sketchd.serve.promql.syntax import NAME, Expression, Merge, Number, Selector
from sketchd.serve.status import Status, StatusHolder

_CLOCK_SKEW_MS = 5000
"""A client's time still means the present if it is off by so much."""
_LOOKBACK_MS = 300_000
"""An instant query finds the present from so far in the future, as in Prometheus."""


def evaluate(holder: StatusHolder, expression: Expression, times_ms: Sequence[int]) -> Result:
    """The times ascend. Raises HttpError."""
    result = Result()
    match expression:
        case Number(value):
            result.add_samples((), ((time_ms, value) for time_ms in times_ms))
        case Merge():
            _merge(result, holder, expression, times_ms)
        case Selector():
            _select(result, holder, expression, times_ms)
    return result


def _select(result: Result, holder: StatusHolder, selector: Selector, times_ms: Sequence[int]) -> None:
    """At each time, a selector gives what the sketch's own window held then."""
    status = holder.status
    for sketch, metrics in _matched(result, status, selector, exported_metrics):
        names, (since_ms, now_ms) = [metric.name for metric in metrics], _present(status, sketch)
        until_ms = now_ms + (_LOOKBACK_MS if len(times_ms) == 1 else _CLOCK_SKEW_MS)
        if past_ms := [time_ms for time_ms in times_ms if time_ms < since_ms]:
            query = PastQuery(
                sketch=sketch,
                selector=selector,
                names=names,
                group_by=list(sketch.plan.sketch.by),
                times_ms=_windows(status, sketch.plan, past_ms),
                takes_parts=False,
            )
            add_past(result, holder, query)
        if present_ms := [time_ms for time_ms in times_ms if since_ms <= time_ms <= until_ms]:
            add_present(result, status, sketch, selector, names, present_ms)


def _present(status: Status, sketch: SketchView) -> Span:
    """Return the first and the last time that the view answers for. Its windows end at the stream's clock."""
    taken_ms, clock_ms = status.view.taken_ms, sketch.clock_ms
    if clock_ms is None or sketch.present is not None:
        return taken_ms - _CLOCK_SKEW_MS, taken_ms
    since_ms = clock_ms if _has_past_windows(sketch.plan) else min(clock_ms, taken_ms - _CLOCK_SKEW_MS)
    return since_ms, max(taken_ms, clock_ms)


def _has_past_windows(plan: Plan) -> bool:
    return bool(plan.sketch.retain_ms) and plan.sketch.has_window and not plan.has_readings


def _windows(status: Status, plan: Plan, times_ms: Sequence[int]) -> dict[Span, list[int]]:
    """Return the spans that a sketch's window covered just before these times, each with its times."""
    window = Window.of(plan)
    if not plan.sketch.retain_ms:
        raise _no_history(status, plan)
    if window is None or not _has_past_windows(plan):
        example = f"merge({plan.main_metric}[1h])"
        raise HttpError(f"the past of sketch {quoted(plan.name)} is known only by ranges. Ask as in {example}.")
    spans: dict[Span, list[int]] = {}
    for time_ms in times_ms:
        span = window.span(time_ms if window.closed else time_ms - 1)
        end_ms = min(span.end_ms + 1, time_ms)  # a calendar period that is open has only its events so far
        if end_ms > 0:
            spans.setdefault((max(span.start_ms, 0), end_ms), []).append(time_ms)
    return spans


def _merge(result: Result, holder: StatusHolder, merge: Merge, times_ms: Sequence[int]) -> None:
    status, named = holder.status, NAME in merge.by
    _refuse_unmerged(status, merge.selector)
    matched = _matched(result, status, merge.selector, merged_metrics)
    names = [metric.name for _, metrics in matched for metric in metrics]
    if len(names) > 1 and not named:
        raise HttpError(f"merge cannot add up {quoted(names[0])} and {quoted(names[1])}. Write merge by ({NAME}).")
    for sketch, metrics in matched:
        plan = sketch.plan
        check_labels(plan, [label for label in merge.by if label not in (NAME, *metrics[0].labels)])
        query = PastQuery(
            sketch=sketch,
            selector=merge.selector,
            names=[metric.name for metric in metrics],
            group_by=[label for label in merge.by if label in plan.sketch.by],
            times_ms={(max(time_ms - merge.range_ms, 0), time_ms): [time_ms] for time_ms in times_ms if time_ms},
            named=named,
            takes_parts=len(times_ms) == 1,
        )
        add_past(result, holder, query)


def _matched(
    result: Result, status: Status, selector: Selector, metrics_of: Callable[[SketchView], Iterable[Metric]]
) -> list[tuple[SketchView, list[Metric]]]:
    """Return the sketches that a selector matches, each with those of its metrics. Warn if there is none."""
    offered = [(sketch, list(metrics_of(sketch))) for sketch in status.view.sketches]
    matched = [(sketch, own) for sketch, metrics in offered if (own := matching(metrics, selector, result))]
    if not matched:
        result.warnings.append(_why_none(selector, [metric for _, metrics in offered for metric in metrics], result))
    return matched


def _why_none(selector: Selector, metrics: Sequence[Metric], result: Result) -> str:
    is_named = result.test_of(selector, NAME)
    if metric := next((metric for metric in metrics if is_named(metric.name)), None):
        labels = f"only the label {either(metric.labels)}" if metric.labels else "no labels"
        return f"No series matches. Here, {metric.name} has {labels}."
    similar = nearest((selector.values_of(NAME) or [""])[0], [metric.name for metric in metrics])
    return "No sketch has such a metric." + (f" Did you mean {similar}?" if similar else "")


def _refuse_unmerged(status: Status, selector: Selector) -> None:
    """Raise HttpError if a selector names a metric that exists, but that `merge` does not take."""
    for sketch in status.view.sketches:
        taken = [metric.name for metric in merged_metrics(sketch)]
        for name in {metric.name for metric in exported_metrics(sketch)} & {*(selector.values_of(NAME) or ())}:
            if not taken:
                raise _no_history(status, sketch.plan)
            if name not in taken:
                raise HttpError(f"history has no {name}. Of this sketch, merge takes {either(taken)}.")


def _no_history(status: Status, plan: Plan) -> HttpError:
    remedy = "A cluster keeps none, so ask Prometheus." if status.cluster else 'Give it "retain", or ask Prometheus.'
    return HttpError(f"sketch {quoted(plan.name)} keeps no history, and answers only for the present. {remedy}")

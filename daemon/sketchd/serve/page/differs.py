"""Finds what differs in a span of time, by asking a retained subset sum of the same stream."""

from dataclasses import dataclass

from sketchd.config.compile.plan import Plan
from sketchd.engine.view import View
from sketchd.serve.api import endpoints
from sketchd.serve.api.explain import NOTHING_TO_COMPARE
from sketchd.serve.api.listing import Json
from sketchd.serve.api.parameters import Parameters
from sketchd.serve.api.ranges import OTHER_RANGE
from sketchd.serve.page.times import TimeRange
from sketchd.serve.status import StatusHolder

_MOST_DIFFERENCES = 10


@dataclass(frozen=True, slots=True)
class Comparison:
    sample: Plan
    """This is the subset sum that has answered."""
    key: dict[str, str]
    """Only its keys with these labels were compared."""
    is_wider: bool
    """If this is true, the sample cannot be narrowed to the key on whose chart the span was chosen."""
    span: TimeRange
    before: TimeRange
    reply: Json
    path: str
    query: dict[str, list[str]]

    @property
    def warnings(self) -> list[str]:
        return [warning for warning in self.reply["warnings"] if warning != NOTHING_TO_COMPARE]

    @property
    def has_both_sides(self) -> bool:
        return NOTHING_TO_COMPARE not in self.reply["warnings"]


def samples_for(view: View, plan: Plan) -> list[Plan]:
    """List the sketches that can say what differs in a sketch's stream. Those that count its events come first."""
    plans = (sketch.plan for sketch in view.sketches if sketch.plan.stream.name == plan.stream.name)
    able = (one for one in plans if one.sketch.retain_ms and "explain" in endpoints.endpoints_of(one))
    return sorted(
        able, key=lambda one: (one.name != plan.name, one.sketch.where != plan.sketch.where, bool(one.sketch.where))
    )


def compare(
    status_holder: StatusHolder, plan: Plan, span: TimeRange, shown: TimeRange | None, parameters: Parameters
) -> Comparison | None:
    """Compare a span of a sketch's chart with the time before it. Returns None if no sketch can. Raises HttpError."""
    samples = {sample.name: sample for sample in samples_for(status_holder.status.view, plan)}
    if not samples:
        return None
    sample = samples[parameters.choice("sample", samples) or next(iter(samples))]
    by_field = {plan.sketch.by[label]: values[0] for label, values in parameters.labels("span", plan).items()}
    key = {label: by_field[field] for label, field in sample.sketch.by.items() if field in by_field}
    before = TimeRange(max(2 * span.from_ms - span.to_ms, 0), span.from_ms)
    if parameters.choice("against", ("before", "range")) == "range" and shown and shown.from_ms < span.from_ms:
        before = TimeRange(shown.from_ms, span.from_ms)
    query = span.as_query() | before.as_query(OTHER_RANGE) | {f"key.{label}": [value] for label, value in key.items()}
    path = f"sketches/{sample.name}/explain"
    return Comparison(
        sample=sample,
        key=key,
        is_wider=not by_field.keys() <= set(sample.sketch.by.values()),
        span=span,
        before=before,
        reply=endpoints.answer(status_holder, path, Parameters(query | {"limit": [str(_MOST_DIFFERENCES)]})),
        path=path,
        query=query,
    )

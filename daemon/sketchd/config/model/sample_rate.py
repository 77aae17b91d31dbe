"""Reads a stream's `sample_rate`, and works out what it means to each sketch."""

from typing import TYPE_CHECKING, Annotated

from pydantic import PlainValidator

from sketchd.config.model.values import described_as, is_number, parse_field
from sketchd.config.problems import quoted
from sketchd.sketches.sample_rate.design import MAX_RATE, SCALABLE, SamplingDesign
from sketchd.sketches.sample_rate.rate_stats import COLUMNS

if TYPE_CHECKING:
    from sketchd.config.compile.plan import Plan
    from sketchd.config.model.stream import Stream


def _sample_rate(value: object) -> str | float | None:
    """Parse a field or a number. The rate 1 gives None, so that it costs nothing and keeps stored state."""
    if not is_number(value):
        return parse_field(value)
    rate = float(str(value))
    if 1 / MAX_RATE <= rate < 1:
        raise ValueError(
            f"expected how many events each one stands for. For a share of {rate:g}, write {1 / rate:.10g}"
        )
    if not 1 <= rate <= MAX_RATE:
        raise ValueError(f"expected a field, or a number from 1 to {MAX_RATE:g}")
    return None if rate == 1 else rate


SampleRate = Annotated[str | float | None, PlainValidator(_sample_rate), described_as("string", "number")]


def is_scaled(plan: "Plan") -> bool:
    """Return whether a sketch's weights are multiplied by sample rates. With `against`, they never are."""
    return plan.stream.is_sampled and type(plan.method) in SCALABLE and plan.sketch.against is None


def design_of(plan: "Plan") -> SamplingDesign:
    rate, weight = plan.stream.sample_rate, plan.sketch.weight
    is_constant = not isinstance(weight, str)
    return SamplingDesign(
        scales=is_scaled(plan),
        rate=None if isinstance(rate, str) else rate,
        weight=abs(float(weight)) if is_constant and not plan.sketch.array else None,  # an array has any length
        is_signed=plan.takes_retractions or (is_constant and float(weight) < 0),
    )


def sampling_bytes(plan: "Plan") -> int:
    """Return the memory that allowing for the sampling adds to a dense cell."""
    if not plan.stream.is_sampled:
        return 0
    of_variances = design_of(plan).variance_method(plan.method)
    return 8 * COLUMNS + (of_variances.dense_bytes if of_variances else 0)


def unknown_rate_remedy(stream: "Stream") -> str:
    """Explain what becomes of events without a usable rate, and say what to do."""
    field = quoted(stream.sample_rate)
    return (
        f"In some events, {field} is missing or is no number from 1 up. "
        "Each of them counts once, and leaves its key's answer incomplete. "
        'If you know their rate, derive it under "fields", as in max(coalesce(rate, 1), 1), or 1 / share.'
    )


def sampling_summary(plan: "Plan") -> dict[str, object]:
    """Give a sampled stream's rate, and whether the sketch is scaled by it, for output as JSON."""
    return {"sample_rate": plan.stream.sample_rate, "scaled": is_scaled(plan)} if plan.stream.is_sampled else {}


def sampling_note(plan: "Plan") -> str:
    """Say in a sentence what the sampling does to a sketch's answers. It is empty for a stream without any."""
    if not plan.stream.is_sampled:
        return ""
    rate = plan.stream.sample_rate
    sampled = f"at the rate in {quoted(rate)}" if isinstance(rate, str) else f"at 1 in {rate:,.10g}"
    if is_scaled(plan):
        return f"Events were sampled {sampled}. Estimates are scaled up, and their intervals allow for that."
    return f"Events were sampled {sampled}. This answer cannot be scaled up, so it describes those that arrived."

"""Tells the user what a stream's `sample_rate` does to its sketches."""

from sketchd.config.compile.plan import Plan
from sketchd.config.model.stream import Stream
from sketchd.config.problems import quoted


def unknown_rate_remedy(stream: Stream) -> str:
    """Explain what becomes of events without a usable rate, and say what to do."""
    field = quoted(stream.sample_rate)
    return (
        f"In some events, {field} is missing or is no number from 1 up. "
        "Each of them counts once, and leaves its key's answer incomplete. "
        'If you know their rate, derive it under "fields", as in max(coalesce(rate, 1), 1), or 1 / share.'
    )


def sampling_summary(plan: Plan) -> dict[str, object]:
    """Give a sampled stream's rate, and whether the sketch is scaled by it, for output as JSON."""
    return {"sample_rate": plan.stream.sample_rate, "scaled": plan.is_scaled} if plan.stream.is_sampled else {}


def sampling_note(plan: Plan) -> str:
    """Say in a sentence what the sampling does to a sketch's answers. It is empty for a stream without any."""
    if not plan.stream.is_sampled:
        return ""
    rate = plan.stream.sample_rate
    sampled = f"at the rate in {quoted(rate)}" if isinstance(rate, str) else f"at 1 in {rate:,.10g}"
    if plan.is_scaled:
        return f"Events were sampled {sampled}. Estimates are scaled up, and their intervals allow for that."
    return f"Events were sampled {sampled}. This answer cannot be scaled up, so it describes those that arrived."

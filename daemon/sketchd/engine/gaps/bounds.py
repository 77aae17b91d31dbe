"""Moves the bounds of answers as far as missing events could take them, by the rules of the sketch's type."""

from dataclasses import replace

import numpy as np

from sketchd.columnar.arrays import Floats
from sketchd.config.compile.plan import Plan
from sketchd.config.sketch_types.missing_events import MissingEvents
from sketchd.sketches.core.answers import Answers


def widened(plan: Plan, answers: Answers, missing: Floats, *, signed: bool) -> Answers:
    """Return answers that allow for up to missing[i] absent events in answer i. That number may be infinite.

    With `signed`, an absent event may have a negative weight. The estimates stay, and so does each bound that the
    absent events cannot cross.
    """
    at = np.flatnonzero(missing)
    if not len(at):
        return answers
    most_added, most_removed = _weight_of_one_event(plan, signed=signed)
    events = MissingEvents(
        sketch=plan.sketch,
        counts=missing[at],
        labels=answers.label.take(at),
        is_signed=signed,
        most_added=most_added,
        most_removed=most_removed,
        sums_rows=plan.counts_rows and plan.stream.follows_table,
    )
    reach, limits = plan.sketch_type.reach(events), plan.sketch_type.limits(events)
    variance, lower, upper = answers.variance.copy(), answers.lower.copy(), answers.upper.copy()
    variance[at] = np.nan
    lower[at] = np.clip(_moved(lower[at], -reach.down, unknown=-np.inf), limits.least, limits.greatest)
    upper[at] = np.clip(_moved(upper[at], reach.up, unknown=np.inf), limits.least, limits.greatest)
    noise = None if answers.noise is None else np.where(missing > 0, np.nan, answers.noise)
    return replace(answers, variance=variance, lower=lower, upper=upper, noise=noise)


def _weight_of_one_event(plan: Plan, *, signed: bool) -> tuple[float, float]:
    """Return the most weight that one absent event can add, and the most that it can remove."""
    weight = plan.sketch.weight
    if isinstance(weight, str):
        return np.inf, (np.inf if signed else 0)
    if plan.stream.retracts and (signed or not plan.stream.table):
        return abs(weight), abs(weight)
    return max(weight, 0), max(-weight, 0)


def _moved(bounds: Floats, shift: Floats | float, *, unknown: float) -> Floats:
    """Shift bounds. A bound that is NaN, or that an infinite shift meets from the other side, becomes `unknown`."""
    with np.errstate(invalid="ignore"):
        moved = bounds + shift
    return np.where(np.isnan(moved), unknown, moved)

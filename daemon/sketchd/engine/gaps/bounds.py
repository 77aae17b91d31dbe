"""Moves the bounds of answers as far as missing events could take them."""

from dataclasses import replace

import numpy as np

from sketchd.columnar.arrays import Floats
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.plan import Plan
from sketchd.sketches.core.answers import Answers

_SUMS = ("total", "subset_sum", "frequency", "top", "sample")
"""Each answer of these types is a sum of weights."""


def widened(plan: Plan, question: str, answers: Answers, missing: Floats, *, signed: bool) -> Answers:
    """Return answers that allow for up to missing[i] absent events in answer i. That number may be infinite.

    `question` is a type of sketch. With `signed`, an absent event may have a negative weight. The estimates stay, and
    so does each bound that the absent events cannot cross.
    """
    at = np.flatnonzero(missing)
    if not len(at):
        return answers
    if question == "top" and plan.sketch.against:
        return _widened_changes(plan, answers, missing, signed)
    question = "distinct" if plan.sketch.distinct else question
    variance, lower, upper = answers.variance.copy(), answers.lower.copy(), answers.upper.copy()
    down, up = _reach(plan, question, missing[at], signed)
    if question == "turnover":  # an absent event can be in either window, but cannot undo that an item was in both
        down = np.where(answers.label.hashes(0)[at] == StringArray.of(["returning"]).hashes(0), 0, down)
    least = _least(plan, question)
    variance[at] = np.nan
    lower[at] = np.maximum(np.where(np.isinf(down) | np.isnan(lower[at]), -np.inf, lower[at] - _finite(down)), least)
    upper[at] = np.maximum(np.where(np.isinf(up) | np.isnan(upper[at]), np.inf, upper[at] + _finite(up)), least)
    noise = None if answers.noise is None else np.where(missing > 0, np.nan, answers.noise)
    return replace(answers, variance=variance, lower=lower, upper=upper, noise=noise)


def _widened_changes(plan: Plan, answers: Answers, missing: Floats, signed: bool) -> Answers:
    """Widen the changes of a `top` with `against`.

    An absent event can be on either side, so both bounds move. The change of a share stays between -1 and 1.
    """
    weight, limit = plan.sketch.weight, 1 if plan.sketch.normalize and not signed else np.inf
    is_open = plan.sketch.normalize or isinstance(weight, str)
    reach = np.where(missing > 0, np.inf, 0) if is_open else missing * abs(float(weight))
    lower, upper = np.maximum(answers.lower - reach, -limit), np.minimum(answers.upper + reach, limit)
    return replace(answers, variance=np.where(missing > 0, np.nan, answers.variance), lower=lower, upper=upper)


def _reach(plan: Plan, question: str, events: Floats, signed: bool) -> tuple[Floats, Floats]:
    """Return how far so many events can lower an answer, and how far they can raise it."""
    nothing, anything, weight = np.zeros(len(events)), np.full(len(events), np.inf), plan.sketch.weight
    if question == "distinct":
        return events if signed else nothing, events
    if question == "turnover":
        return events, events
    if question in _SUMS and isinstance(weight, str):
        return anything if signed else nothing, anything
    if question in _SUMS:
        assert isinstance(weight, float)
        most, both_ways = events * abs(weight), plan.stream.retracts and (signed or not plan.stream.table)
        return most if both_ways or weight < 0 else nothing, most if both_ways or weight > 0 else nothing
    return nothing if question == "moment" and not signed else anything, anything


def _least(plan: Plan, question: str) -> float:
    """Return the least answer that the question can have."""
    if question in _SUMS:
        return 0.0 if plan.counts_rows and plan.stream.follows_table else -np.inf
    return -np.inf if question == "quantile" else 0.0


def _finite(values: Floats) -> Floats:
    return np.where(np.isinf(values), 0, values)

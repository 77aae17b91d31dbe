"""Finds counts that have gone below zero, which shows that a sketch has missed what was then retracted."""

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Mask, sum_by
from sketchd.columnar.jit import kernel
from sketchd.sketches.core.sketch_array import SketchArray

_ROUNDING = 1e-6  # of one event's weight


def below_zero(array: SketchArray, cells: Ints) -> Mask:
    """Mark the cells whose total, or in which an item's count, is negative. A dense cell does not tell its items."""
    if array.method.reads == "weights":
        return _totals(array, cells) < 0
    entries = array.entries(cells)
    marked: Mask = sum_by(entries.sketch_index, entries.updates.weights < 0, len(cells)) > 0
    return marked


def passes_below_zero(array: SketchArray, cells: Ints, weights: Floats, unit: float) -> bool:
    """Return whether updates to totals, taken in their order, would take one below zero even for a moment."""
    if not len(cells) or weights.min() >= 0:
        return False
    distinct = np.flatnonzero(np.bincount(cells))
    balances = np.zeros(distinct[-1] + 1)
    balances[distinct] = _totals(array, distinct)
    return _lowest_balance(balances, cells, weights) < -_ROUNDING * unit


def _totals(array: SketchArray, cells: Ints) -> Floats:
    return array.answers(cells, np.arange(len(cells)), len(cells)).estimate


@kernel
def _lowest_balance(balances: Floats, cells: Ints, weights: Floats) -> float:
    lowest = 0.0
    for i in range(len(cells)):
        balances[cells[i]] += weights[i]
        lowest = min(lowest, balances[cells[i]])
    return lowest

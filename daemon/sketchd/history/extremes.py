"""Carries the extremes of all keys from the panes to a range. Bounds take an unseen event to be no more extreme."""

import numpy as np

from sketchd.columnar.arrays import Floats
from sketchd.engine.keyed.store import CellStore
from sketchd.sketches.core.sketch_array import SketchArray
from sketchd.sketches.core.updates import Updates, value_items
from sketchd.sketches.mean import Mean
from sketchd.sketches.sample_rate.sampled_array import SampledArray

EXTREMES = 6
_WEIGHTS, _VALUES, _SAMPLING = slice(0, 2), slice(2, 4), slice(4, 6)
"""These are the lowest and the highest weight, the same of a mean's values, and the largest sample rate and term."""
_SIGNS = np.array([-1, 1])  # a lowest one is stored negated, so that extremes are joined by their maximum


def extremes_of(store: CellStore) -> Floats:
    extremes, array = np.zeros(EXTREMES), store.array
    extremes[_WEIGHTS] = store.tallies.weight_range * _SIGNS
    if isinstance(array.method, Mean):
        extremes[_VALUES] = array.method.likely_range(array) * _SIGNS
    if isinstance(array, SampledArray):
        extremes[_SAMPLING] = array.largest
    return extremes


def note_extremes(store: CellStore, extremes: Floats) -> None:
    """Let a store answer as if it had seen these. A mean gets a cell for them, beyond those that the store numbers."""
    array = store.array
    store.tallies.weight_range[:] = extremes[_WEIGHTS] * _SIGNS
    if isinstance(array.method, Mean):
        spare = store.cells.capacity
        array.reserve(spare + 1)
        SketchArray.update(array, np.full(2, spare), Updates.of(value_items(extremes[_VALUES] * _SIGNS), np.ones(2)))
    if isinstance(array, SampledArray):
        array.note_largest(extremes[_SAMPLING])

"""The library refuses what it would misread."""

import numpy as np
import pytest

from sketchd.sketches import Ams, CountMinTop, DDSketch, HyperLogLog, L2Sampling, Mean, Ratio, Sketch, StateError


@pytest.mark.parametrize(
    ("method", "items", "message"),
    [
        (HyperLogLog(), "alice", "put a single item in a list"),
        (HyperLogLog(), np.ones((2, 2)), "one dimension"),
        (DDSketch(), np.ones((2, 2)), "one dimension"),
        (DDSketch(), [[1, 2], [3, 4]], "finite numbers"),
    ],
)
def test_items_are_a_flat_sequence(method, items, message):
    with pytest.raises(ValueError, match=message):
        Sketch(method).update(items)


@pytest.mark.parametrize("method", [Ams, CountMinTop, L2Sampling])
def test_a_negative_width_is_refused(method):
    with pytest.raises(ValueError, match="width must be at least 1"):
        method(width=-1)


@pytest.mark.parametrize("percentile", [-5, 150, np.nan])
def test_percentiles_are_from_0_to_100(percentile):
    with pytest.raises(ValueError, match="from 0 to 100"):
        DDSketch(percentiles=(50, percentile))


@pytest.mark.parametrize(("method", "other"), [(Ratio(), Mean()), (Mean(), Ratio())])
def test_a_mean_and_a_ratio_are_not_taken_for_each_other(method, other):
    sketch = Sketch(other)
    sketch.update([30, 50])
    with pytest.raises(ValueError, match="cannot merge"):
        Sketch(method).merge(sketch)
    with pytest.raises(StateError, match="it holds"):
        Sketch.load(method, sketch.save())

"""Checks the estimates of named items where the count table is small or the item is absent."""

import numpy as np
import pytest

from sketchd.sketches import CountMin, CountSketch, Sketch


def test_a_count_sketch_of_whole_weights_reads_whole_numbers():
    sketch = Sketch(CountSketch(watch=tuple(f"absent {n}" for n in range(200))))
    sketch.update(np.arange(5000), 1 + np.arange(5000) % 7)
    values = [e.value for e in sketch.estimates().values()]
    assert 0 in values
    assert all(value.is_integer() for value in values)


@pytest.mark.parametrize("width", [1, 2, 8])
@pytest.mark.parametrize("item", [0, 150])
def test_the_interval_of_a_very_narrow_count_min_holds(width, item):
    weights, held = np.ceil(5000 / np.arange(1, 501) ** 1.1), 0
    for seed in range(200):
        sketch = Sketch(CountMin(width=width, watch=(str(item),), seed=seed))
        sketch.update(np.arange(len(weights)), weights)
        [e] = sketch.estimates().values()
        held += e.lower <= weights[item] <= e.upper
    assert held >= 0.92 * 200


@pytest.mark.parametrize("width", [25, 40, 45])
def test_the_upper_bound_of_a_narrow_count_min_misses_no_more_than_its_share(width):
    weights, missed = 5000 / np.arange(1, 1001) ** 1.1, 0
    for seed in range(1000):
        sketch = Sketch(CountMin(width=width, watch=("4",), seed=seed))
        sketch.update(np.arange(len(weights)), weights)
        [e] = sketch.estimates().values()
        missed += e.upper < weights[4]
    assert missed <= 25 + 2 * 25**0.5

import numpy as np
import pytest

from sketchd.sketches import DDSketch, Sketch

PERCENTILES = (0, 0.1, 7, 50, 99.9, 100)
LARGEST = np.finfo(np.float64).max


@pytest.mark.parametrize("count", [1, 2, 100, 20_000])
@pytest.mark.parametrize("seed", range(5))
def test_the_bounds_hold_over_the_whole_range_of_floats(seed, count):
    random = np.random.default_rng(seed)
    kinds = [random.normal(size=count), random.normal(size=count) * 10.0 ** random.integers(-320, 300, count)]
    values = np.choose(random.integers(0, 3, count), [*kinds, random.choice([0.0, -0.0, LARGEST, -LARGEST], count)])
    weights = random.integers(1, 4, count)
    sketch = Sketch(DDSketch(percentiles=PERCENTILES))
    sketch.update(values, weights)
    in_order = np.sort(np.repeat(values, weights))
    for percentile, e in zip(PERCENTILES, sketch.estimates().values(), strict=True):
        exact = in_order[max(-(-round(10 * percentile) * len(in_order) // 1000) - 1, 0)]
        assert e.lower <= exact <= e.upper
        assert e.value == (exact if count <= 100 else pytest.approx(exact, rel=0.0102))

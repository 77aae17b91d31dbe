import numpy as np
import pytest

from sketchd.sketches import L0, Sketch


@pytest.mark.parametrize("seed", range(3))
def test_ten_items_left_of_100_000(seed):
    sketch = Sketch(L0(seed=seed))
    sketch.update(np.arange(100_000), 2.5)
    sketch.update(np.arange(10, 100_000), -2.5)
    e = sketch.estimate()
    assert (e.lower, e.value, e.upper) == (10, 10, 10)
    assert not sketch.undersized


@pytest.mark.parametrize("weight", [65_521, 2**31 - 1, 2**61, 65_521 * 65_519, 1e-18, -1e30])
def test_no_weight_hides_its_items(weight):
    sketch = Sketch(L0())
    sketch.update(np.arange(20_000), weight)
    assert sketch.estimate().value == pytest.approx(20_000, rel=0.04)


def test_huge_weights_cancel_in_any_parts():
    sketch = Sketch(L0(width=64))
    for weight in (2.0**63, -(2.0**61), -(2.0**61), -(2.0**62)):
        sketch.update(np.arange(5_000), weight)
    assert sketch.estimate().upper == 0


def test_a_count_beyond_the_last_level_has_no_upper_bound():
    method = L0(width=64)
    answers = method.estimate(np.ones((1, 4 * method.words), np.uint16).view(np.uint64), None)
    assert answers.lower[0] > 1e9
    assert answers.upper[0] == np.inf

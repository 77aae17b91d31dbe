"""Where the moment and entropy estimators run out of range, buckets or meaning."""

import math

import numpy as np
import pytest

from sketchd.sketches import Ams, Entropy, Gaussian, MaxStable, Sketch, Stable


def sketch_of(method, count, weights=1.0):
    sketch = Sketch(method)
    sketch.update(np.arange(count), weights)
    return sketch


def test_a_million_items_at_a_small_p_are_not_biased():
    e = sketch_of(Stable(p=0.25, size=512, confidence=0.999), 10**6, 1000.5).estimate()
    assert e.lower <= 10**6 * 1000.5**0.25 <= e.upper < 1.5 * e.lower


@pytest.mark.parametrize(
    ("method", "weight"),
    [
        (Stable(p=0.01, size=64), 1),
        (Stable(p=0.01, size=64, norm=True), 1),
        (Stable(p=1e-9, size=64), 1),
        (Stable(p=1, size=64), 1e30),
        (MaxStable(width=64, depth=8), 1e30),
    ],
)
def test_counters_that_run_out_of_range_give_only_a_lower_bound(method, weight):
    sketch = sketch_of(method, 20_000, weight if weight == 1 else weight * np.linspace(0.5, 1, 20_000))
    e = sketch.estimate()
    assert math.isnan(e.value)
    assert e.upper == math.inf
    assert method.norm or e.lower <= 20_000 * (weight / 2) ** method.p
    assert sketch.undersized


@pytest.mark.parametrize("weight", [1e-15, 1e27])
@pytest.mark.parametrize("method", [Stable(p=1.5, size=256), Gaussian(size=256)])
def test_estimates_scale_with_the_weights(method, weight):
    unit, scaled = (sketch_of(method, 1000, w).estimate() for w in (1, weight))
    assert scaled.value == pytest.approx(unit.value * weight**method.p, rel=1e-9, abs=0)


@pytest.mark.parametrize(("p", "width"), [(2.1, 64), (3, 64), (3, 1024), (4, 1024), (8, 256)])
def test_too_few_buckets_widen_the_interval_and_count_as_undersized(p, width):
    trials = [sketch_of(MaxStable(p=p, width=width, depth=32, error=0.4, seed=seed), 20_000) for seed in range(25)]
    estimates = [sketch.estimate() for sketch in trials]
    assert all(e.lower < e.upper for e in estimates)
    assert sum(e.lower <= 20_000 <= e.upper for e in estimates) >= 23
    assert all(sketch.undersized for sketch in trials)


@pytest.mark.parametrize("width", [1, 2, 4])
def test_the_interval_of_a_very_narrow_ams_holds(width):
    estimates = [sketch_of(Ams(width=width, seed=seed), 500).estimate() for seed in range(300)]
    assert sum(e.lower <= 500 <= e.upper for e in estimates) >= 0.92 * 300


@pytest.mark.parametrize("count", [20, 5000])
def test_negative_entries_have_no_entropy(count):
    sketch = sketch_of(Entropy(), count, np.where(np.arange(count) % 10, 1, -1))
    e = sketch.estimate()
    assert np.isnan([e.value, e.variance, e.lower, e.upper]).all()
    assert not sketch.undersized


def test_an_entropy_near_zero_is_bounded_and_undersized():
    sketch = sketch_of(Entropy(confidence=0.999), 1000, [1e9] + [1] * 999)
    e = sketch.estimate()
    assert e.lower == 0
    assert 1e-4 < e.upper < 0.5
    assert sketch.undersized


@pytest.mark.parametrize("weight", [1e-9, 1e9])
def test_a_norm_whose_power_is_beyond_a_float_is_exact_or_unknown(weight):
    method = MaxStable(p=400, norm=True, width=64, depth=8)
    assert sketch_of(method, 2, weight).estimate().value == pytest.approx(weight * 2 ** (1 / 400), abs=0, rel=1e-12)
    e = sketch_of(method, 1000, weight).estimate()
    assert (math.isnan(e.value), e.lower, e.upper) == (True, 0, math.inf)

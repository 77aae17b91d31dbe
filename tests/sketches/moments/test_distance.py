import math

import numpy as np
import pytest

from sketchd.sketches import Ams, AmsDistance, Estimate, GaussianDistance, Sketch, StableDistance

each_method = pytest.mark.parametrize(
    "method",
    [
        lambda **options: AmsDistance(width=64, confidence=0.999, **options),
        lambda **options: GaussianDistance(size=128, confidence=0.999, **options),
        lambda **options: StableDistance(p=0.25, size=128, confidence=0.999, **options),
    ],
    ids=["ams", "gaussian", "stable"],
)


def sketch_of(method, weights):
    sketch = Sketch(method)
    sketch.update(np.arange(len(weights)), weights)
    return sketch


@each_method
@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("lengths", [(5, 8), (5, 3000), (3000, 5), (3000, 4000)])
def test_exact_and_dense_sides_compare_in_any_pairing(method, normalize, lengths):
    method, random = method(normalize=normalize), np.random.default_rng(0)
    x, y = (np.pad(random.integers(1, 900, length) / 100, (0, 4000 - length)) for length in lengths)
    e = sketch_of(method, x).distance(sketch_of(method, y))
    truth = np.linalg.norm(x / x.sum() - y / y.sum() if normalize else x - y, method.p)
    assert e.lower * (1 - 1e-12) <= truth <= e.upper * (1 + 1e-12)
    assert (e.lower == e.upper) == (max(lengths) < 10)


@each_method
def test_a_small_difference_between_large_vectors_is_not_lost(method):
    x = np.full(50_000, 1e9)
    e = sketch_of(method(), x).distance(sketch_of(method(), x + (np.arange(len(x)) == 7) * 3))
    assert 0.1 < e.lower <= 3 <= e.upper < 100


@each_method
@pytest.mark.parametrize("length", [5, 3000])
def test_the_same_mix_at_another_volume_is_no_distance(method, length):
    x = 1.0 + np.arange(length) % 7
    baseline, canary = (sketch_of(method(normalize=True), share * x) for share in (1, 0.05))
    assert canary.distance(baseline).value == canary.distance(baseline).lower == 0
    assert baseline.distance(baseline) == Estimate(0, 0, 0, 0)


@each_method
@pytest.mark.parametrize("length", [5, 3000])
def test_an_empty_side_has_a_distance_but_no_mix(method, length):
    full = sketch_of(method(), np.ones(length))
    assert full.distance(Sketch(method())).value == pytest.approx(full.estimate().value)
    full, empty = sketch_of(method(normalize=True), np.ones(length)), Sketch(method(normalize=True))
    for e in (full.distance(empty), empty.distance(full), empty.distance(empty)):
        assert all(map(math.isnan, (e.value, e.variance, e.lower, e.upper)))
    assert not full.undersized_against(empty)


@pytest.mark.parametrize("copies", [1, 1000])
def test_weights_that_add_up_to_nothing_have_no_mix(copies):
    method = AmsDistance(width=64, normalize=True)
    for sign in (1, -1):
        nothing = sketch_of(method, np.tile([0.1, 0.2, -0.3], copies) * sign)
        assert math.isnan(nothing.distance(sketch_of(method, [1])).value)


def test_only_like_sketches_compare():
    with pytest.raises(ValueError, match="cannot compare"):
        Sketch(AmsDistance()).distance(Sketch(AmsDistance(seed=2)))
    with pytest.raises(ValueError, match="AmsDistance"):
        Sketch(Ams()).distance(Sketch(Ams()))

from dataclasses import replace

import numpy as np
import pytest

from sketchd.sketches import AmsSampling, L2Sampling, Sketch, TwoPass


def estimates(method, *batches, trials):
    for seed in range(trials):
        sketch = Sketch(replace(method, seed=seed))
        for earlier_passes in range(method.passes):
            if earlier_passes:
                sketch.rewind()
            for items, weights in batches:
                sketch.update(items, weights)
        yield sketch.estimate()


def coverage(found, truth):
    return np.mean([e.lower <= truth <= e.upper for e in found])


@pytest.mark.parametrize("method", [AmsSampling, TwoPass])
@pytest.mark.parametrize("weight", [1, 0.37])
def test_ams_samplers_have_no_bias_on_single_events(method, weight):
    items = np.random.default_rng(0).zipf(1.3, 3_000)
    truth = ((np.unique(items, return_counts=True)[1] * weight) ** 3).sum()
    found = list(estimates(method(p=3, size=64), (items, weight), trials=150))
    values = [e.value for e in found]
    assert abs(np.mean(values) - truth) < 4 * np.std(values) / np.sqrt(len(values))
    assert coverage(found, truth) >= 0.92


@pytest.mark.parametrize("method", [AmsSampling, TwoPass])
@pytest.mark.parametrize("copies_on_it", [1, 4, 6, 10])
def test_ams_samplers_allow_for_an_item_that_few_copies_are_on(method, copies_on_it):
    weights = np.append(np.ones(2_000), round(2_000 * copies_on_it / (128 - copies_on_it)))
    found = estimates(method(p=3, size=128), (np.arange(len(weights)), weights), trials=150)
    assert coverage(found, (weights**3).sum()) >= 0.92


def test_a_second_pass_over_other_updates_is_refused():
    sketch = Sketch(TwoPass(size=32))
    sketch.update(np.arange(1_000))
    sketch.rewind()
    sketch.update(np.arange(999))
    with pytest.raises(ValueError, match="did not read the same"):
        sketch.estimate()


def test_ams_samplers_neither_merge_nor_rewind_in_one_pass():
    with pytest.raises(ValueError, match='cannot merge sketches of method "ams_sampling"'):
        Sketch(AmsSampling()).merge(Sketch(AmsSampling()))
    with pytest.raises(ValueError, match="only once"):
        Sketch(AmsSampling()).rewind()


@pytest.mark.parametrize("p", [3, 4])
def test_l2_sampling_is_exact_on_ten_items_left_of_100_000(p):
    [e] = estimates(L2Sampling(p=p, size=64), (np.arange(100_000), 1.5), (np.arange(10, 100_000), -1.5), trials=1)
    assert e.lower == e.value == e.upper == pytest.approx(10 * 1.5**p)


@pytest.mark.parametrize("rival_weight", [1, 1e6])
def test_l2_sampling_covers_skewed_items_that_outlived_their_rivals(rival_weight):
    weights, rivals = np.random.default_rng(0).lognormal(2, 1, 3_000).round(), 3_000 + np.arange(4_000)
    batches = (np.arange(3_000), weights), (rivals, rival_weight), (rivals, -rival_weight)
    found = estimates(L2Sampling(p=3, size=24, fractions=False), *batches, trials=100)
    assert coverage(found, (weights**3).sum()) >= 0.92


@pytest.mark.parametrize(("method", "p"), [(L2Sampling, 2), (AmsSampling, 0.5), (TwoPass, 0.9)])
def test_a_p_out_of_range_is_refused(method, p):
    with pytest.raises(ValueError, match="estimates only p"):
        method(p=p)

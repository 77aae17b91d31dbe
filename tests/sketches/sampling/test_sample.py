from collections import Counter

import numpy as np
import pytest
from scipy import stats

from sketchd.sketches import L0Sample, L2Sample, Sketch

each_method = pytest.mark.parametrize("method", [L0Sample, L2Sample])


def after_deletions(method, weights, rivals=13_000, rival_weight=7.0):
    """Items 0, 1, ... with these weights, seen once and first. Rivals then come, make the sketch dense, and go."""
    sketch = Sketch(method)
    assert rivals > method.exact_limit
    sketch.update(np.arange(len(weights)), weights)
    for sign in (1, -1):
        sketch.update(len(weights) + np.arange(rivals), sign * rival_weight)
    return sketch


def counts_of(draws, items):
    counts = np.bincount([int(item) for item, _ in draws], minlength=items)
    assert len(counts) == items, "a deleted item was drawn"
    return counts


def test_l0_draws_are_uniform_whatever_the_weights():
    weights = np.geomspace(0.01, 1e9, 200).round(2) * (-1) ** np.arange(200)
    draws = [
        draw for seed in range(200) for draw in after_deletions(L0Sample(seed=seed), weights, rivals=3_100).draws()
    ]
    assert len(draws) == 2_000
    assert stats.chisquare(counts_of(draws, 200)).pvalue > 0.001
    assert all(e.lower == e.value == e.upper == weights[int(item)] for item, e in draws)


@pytest.mark.parametrize("crowd", [0, 3_000])
def test_l2_draws_follow_the_squares(crowd):
    """Without a crowd all survivors are recovered. Within one, those that their rivals hid may fail some draws."""
    weights = np.append(np.arange(1, 13) * 10 * (-1) ** np.arange(12), np.ones(crowd))
    draws = []
    for seed in range(80):
        sketch = after_deletions(L2Sample(size=40, text_bytes=5, fractions=False, seed=seed), weights)
        drawn = sketch.draws()
        assert len(drawn) == 40 or (crowd and sketch.undersized)
        draws += drawn
    assert len(draws) > 0.9 * 80 * 40
    apart = counts_of(draws, len(weights)) / len(draws) - weights**2 / (weights**2).sum()
    assert (np.abs(apart[:12]).sum() + abs(apart[12:].sum())) / 2 < 0.05


@each_method
def test_ten_items_left_of_100_000_come_back_though_they_were_never_heavy(method):
    sketch = after_deletions(method(), np.full(10, 0.25), rivals=99_990, rival_weight=1e6)
    assert len(sketch.draws()) == 10
    assert all(int(item) < 10 and e.value == e.lower == e.upper == 0.25 for item, e in sketch.draws())
    assert not sketch.undersized


def test_an_item_that_rose_unseen_over_a_crowd_fails_draws_and_yields_them_to_no_other():
    weights = np.append(10_000, np.ones(5_000))
    failed = 0
    for seed in range(10):
        sketch = after_deletions(L2Sample(seed=seed), weights, rival_weight=1e7)
        assert {item for item, _ in sketch.draws()} <= {"0"}
        assert sketch.undersized == (len(sketch.draws()) < 10)
        failed += sketch.undersized
        sketch.update([0])
        assert [item for item, _ in sketch.draws()] == ["0"] * 10
    assert failed


@each_method
@pytest.mark.parametrize("dense", [False, True])
def test_long_texts_are_cut_and_stay_apart(method, dense):
    texts = ["", "é" * 4, "é" * 5, "aééé€1", "aééé€2"]
    sketch = after_deletions(method(text_bytes=8), []) if dense else Sketch(method(size=200, text_bytes=8))
    sketch.update(texts)
    shown = Counter(item.partition("…")[:2] for item in sketch.estimates())
    expected = Counter([("", ""), ("éééé", ""), ("éééé", "…"), ("aééé", "…"), ("aééé", "…")])
    assert shown == expected if method is L0Sample or not dense else shown <= expected


def test_a_counter_that_has_rounded_gives_no_wrong_weight():
    sketch = after_deletions(L0Sample(), np.full(10, 3.0), rival_weight=1e20)
    assert all(e.value == 3 for _, e in sketch.draws())
    assert sketch.undersized == (len(sketch.draws()) < 10)


@each_method
@pytest.mark.parametrize("options", [{"size": 0}, {"size": 1001}, {"text_bytes": 0}, {"error": 0.1}])
def test_bad_options_are_named(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        method(**options)

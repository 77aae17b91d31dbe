import numpy as np
import pytest

from sketchd.columnar.strings import StringArray
from sketchd.sketches import Importance, Priority, Reservoir, Sketch
from sketchd.sketches.core.updates import Updates

EVENTS = np.arange(5_000)
WEIGHTS = (np.random.default_rng(0).pareto(0.8, len(EVENTS)) + 0.01).round(2) * np.where(EVENTS % 7, 1, -1)


def fed(method, at):
    sketch = Sketch(method)
    sketch.update(EVENTS[at], WEIGHTS[at], subsets={"odd": EVENTS[at] % 2 == 1})
    return sketch


@pytest.mark.parametrize("method", [Importance, Reservoir])
def test_order_and_merging_change_no_bit_of_any_answer(method):
    method = method(size=100, subsets=("odd",))
    expected = fed(method, EVENTS).estimates()
    assert fed(method, np.argsort(np.abs(WEIGHTS))).estimates() == expected
    merged = Sketch(method)
    for part in np.split(np.random.default_rng(1).permutation(EVENTS), [10, 60, 3_000]):
        merged.merge(fed(method, part))
    assert merged.estimates() == expected


def test_importance_holds_about_its_size_at_a_threshold_that_owes_nothing_to_the_draws():
    method, thresholds, sizes = Importance(size=100), [], []
    for seed in range(200):
        rows = np.zeros((1, method.words), np.uint64)
        method.update(rows, 0 * EVENTS, Updates.of(StringArray.of(map(str, EVENTS)).hashes(seed), WEIGHTS))
        thresholds.append(method.thresholds(rows)[0])
        sizes.append(len(method.sample(rows).events))
    assert thresholds == pytest.approx([thresholds[0]] * 200, rel=1e-9)
    chances = np.minimum(np.abs(WEIGHTS) / thresholds[0], 1)
    assert chances.sum() == pytest.approx(100)
    assert np.mean(sizes) == pytest.approx(100, abs=2)
    assert np.var(sizes) == pytest.approx((chances * (1 - chances)).sum(), rel=0.35)


def test_a_reservoir_allows_for_the_heavy_event_that_it_missed():
    sketch = Sketch(Reservoir(size=50, subsets=("one",)))
    sketch.update(EVENTS, np.where(EVENTS == 7, 1e6, 1), subsets={"one": EVENTS == 7})
    estimates = sketch.estimates()
    assert estimates["all"].lower == estimates["all"].upper == 1e6 + 4_999
    assert estimates["one"].lower <= 1e6 <= estimates["one"].upper <= estimates["all"].value


@pytest.mark.slow
@pytest.mark.parametrize("method", [Priority, Importance, Reservoir])
@pytest.mark.parametrize("count", [101, 104, 115, 150, 400])
@pytest.mark.parametrize("weights", [np.full(400, 0.1), np.abs(WEIGHTS), WEIGHTS], ids=["equal", "heavy", "signed"])
def test_subsets_of_any_share_are_covered_just_past_the_size(method, count, weights):
    events, weights = EVENTS[:count], weights[:count]
    masks = {"one": events == 3, **{f"1/{n}": events % n == 1 for n in (2, 5, 20)}, "most": events % 10 > 0}
    held = []
    for seed in range(200):
        sketch = Sketch(method(size=100, subsets=tuple(masks), seed=seed))
        sketch.update(events, weights, subsets=masks)
        estimates = sketch.estimates()
        held.append([estimates[name].lower <= weights[at].sum() <= estimates[name].upper for name, at in masks.items()])
    assert np.mean(held, axis=0).min() >= 0.92


@pytest.mark.parametrize("method", [Priority, Importance, Reservoir])
@pytest.mark.parametrize("size", [None, 100, 1024])
def test_churn_counts_as_undersized_without_a_target_error(method, size):
    sketch, events = Sketch(method(size=size, subsets=("odd",))), np.arange(20_000)
    sketch.update(events, subsets={"odd": events % 2 == 1})
    assert not sketch.undersized
    sketch.update(20_000 + events[1_000:], -1, subsets={"odd": events[1_000:] % 2 == 1})
    assert sketch.undersized

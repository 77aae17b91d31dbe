from dataclasses import replace

import numpy as np
import pytest

from sketchd.columnar.format_int import integer_texts
from sketchd.sketches import MisraGries, Sketch
from sketchd.sketches.core.sketch_array import SketchArray
from sketchd.sketches.core.updates import Updates
from tests.sketches.contract.cases import Case
from tests.sketches.contract.streams import STREAMS, bursts
from tests.support.seeds import seeds


def sketch_of(method, stream):
    return Case(method, None).feed(Sketch(method), stream)


@pytest.mark.parametrize("seed", seeds(12))
def test_every_item_lies_within_bounds_that_are_at_most_the_error_apart(seed):
    """The panes are merged in a random tree, and the weights are equal, in cents, or of very different sizes."""
    random, method, panes = np.random.default_rng(seed), MisraGries(error=0.02), 1 + seed
    items = random.zipf([1.05, 1.5][seed % 2], 6_000) % 2_000
    weights = [np.ones(6_000), random.integers(1, 999, 6_000) / 100, 10.0 ** random.integers(0, 25, 6_000)][seed % 3]
    array, texts, cells = SketchArray(method), integer_texts(items), list(range(panes))
    array.reserve(panes)
    array.update(np.sort(random.integers(0, panes, 6_000)), Updates.of(texts.hashes(1), weights, texts.take))
    while len(cells) > 1:
        source = cells.pop(random.integers(len(cells)))
        array.merge(random.choice(cells, 1), array, np.array([source]))
    names, truth = integer_texts(np.arange(2_000)), np.bincount(items, weights, 2_000)
    rows = array.dense_sums(np.array(cells), np.zeros(1, np.int64), 1).rows
    answers = method.weigh(rows, np.zeros(2_000, np.int64), names.hashes(1), names)
    assert ((answers.lower <= truth) & (truth <= answers.upper)).all()
    assert (answers.upper - answers.lower).max() <= 0.02 * truth.sum()


def test_an_item_that_has_had_its_counter_from_the_start_is_exact():
    items = np.random.default_rng(0).zipf(1.2, 100_000) % 50_000
    sketch = Sketch(MisraGries(k=5))
    sketch.update(items)
    counts = np.bincount(items)
    assert [(item, e.lower, e.upper) for item, e in sketch.draws()] == [
        (str(n), counts[n], counts[n]) for n in range(1, 6)
    ]
    assert not sketch.undersized


def test_steady_items_are_found_behind_bursts_that_outweigh_them_in_every_pane():
    sketch = sketch_of(MisraGries(error=0.0005), bursts())
    assert sketch.estimates().keys() == set(map(str, range(10)))


@pytest.mark.parametrize("name", ["flat", "dominant", "bursts"])
def test_a_list_that_may_be_wrong_is_undersized_and_the_suggested_error_is_enough(name):
    method, stream = MisraGries(), STREAMS[name]
    doubted = sketch_of(method, stream)
    assert doubted.undersized
    assert len(doubted.draws()) == 10
    larger = sketch_of(replace(method, error=doubted.sufficient_error), stream)
    assert not larger.undersized
    assert sorted(stream.vector[list(map(int, larger.estimates()))]) == sorted(stream.vector)[-10:]


@pytest.mark.parametrize(("error", "undersized"), [(0.001, True), (0.05, False), (None, False)])
def test_a_size_that_is_too_small_for_the_error_given_with_it_is_undersized(error, undersized):
    """The heavy item comes last, so the list is certain but the item's bounds are far apart."""
    sketch = Sketch(MisraGries(k=1, size=64, error=error))
    sketch.update(np.arange(10_000))
    sketch.update(["heavy"], 5_000)
    heavy = sketch.estimates()["heavy"]
    assert 0.001 < (heavy.upper - heavy.lower) / 2 / 15_000 < 0.05
    assert sketch.undersized == undersized


def test_a_sketch_too_large_for_an_index_of_16_bits_works_alike():
    sketch = Sketch(MisraGries(size=70_000, k=2))
    sketch.update(np.arange(69_000, -1, -1), 1 + 9 * (np.arange(69_000, -1, -1) < 2))
    sketch = Sketch.load(sketch.method, sketch.save())
    sketch.update(np.append([0, 0, 1], np.arange(100_000, 110_000)))
    assert [(item, e.lower, e.upper) for item, e in sketch.draws()] == [("0", 12, 12), ("1", 11, 11)]

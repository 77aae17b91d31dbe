"""Sparse vectors are checked against Python's dictionaries and decimals."""

import random
from collections import defaultdict
from decimal import Decimal

import numpy as np
import pytest

from sketchd.sketches.core.sparse import Vectors
from sketchd.sketches.core.updates import Updates

each_seed = pytest.mark.parametrize("seed", range(5))


@each_seed
def test_vectors_add_decimals_exactly_through_growth_and_clearing(seed):
    draw, vectors, model = random.Random(seed), Vectors(20), defaultdict(lambda: defaultdict(Decimal))
    for _ in range(30):
        weights = [Decimal(draw.randint(-9999, 9999)).scaleb(-draw.randrange(7)) for _ in range(400)]
        places = [(draw.randrange(20), draw.randrange(1, 200)) for _ in weights]
        sketch_indexes, items = map(np.array, zip(*places, strict=True))
        vectors.add(sketch_indexes, Updates.of(items.astype(np.uint64), np.array(weights, np.float64)))
        for (sketch_index, item), weight in zip(places, weights, strict=True):
            model[sketch_index][item] += weight
        model.pop(cleared := draw.randrange(20), None)
        vectors.clear(np.array([cleared]))
    entries = vectors.entries(np.arange(20))
    found = zip(
        entries.sketch_index.tolist(), entries.updates.items.tolist(), entries.updates.weights.tolist(), strict=True
    )
    assert sorted(found) == sorted(
        (sketch_index, item, float(x)) for sketch_index in model for item, x in model[sketch_index].items()
    )


@each_seed
def test_merged_vectors_lie_as_if_they_had_had_all_the_updates(seed):
    draw, (parts, merged, direct) = np.random.default_rng(seed), (Vectors(30) for _ in range(3))
    for _ in range(4):
        sketch_indexes, targets = draw.geometric(0.2, 500) % 30, draw.integers(12, size=30)
        updates = Updates.of(draw.integers(1, 300, 500).astype(np.uint64), draw.integers(-99, 99, 500) / 10)
        parts.clear(np.arange(30))
        parts.add(sketch_indexes, updates)
        merged.merge(targets, parts, np.arange(30))
        direct.add(targets[sketch_indexes], updates)
        np.testing.assert_equal(merged.save(np.arange(30)), direct.save(np.arange(30)))

"""The tables under every sketch, against Python's own."""

import random
from collections import defaultdict
from decimal import Decimal

import numpy as np
import pytest

from sketchd.columnar.id_table import NO_ID, IdTable
from sketchd.columnar.string_pool import StringPool
from sketchd.columnar.strings import StringArray, pack, unpack
from sketchd.sketches.core.sparse import Vectors
from sketchd.sketches.core.updates import Updates

each_seed = pytest.mark.parametrize("seed", range(5))


@each_seed
def test_vectors_add_decimals_exactly_through_growth_and_clearing(seed):
    draw, vectors, model = random.Random(seed), Vectors(20), defaultdict(lambda: defaultdict(Decimal))
    for _ in range(30):
        amounts = [Decimal(draw.randint(-9999, 9999)).scaleb(-draw.randrange(7)) for _ in range(400)]
        places = [(draw.randrange(20), draw.randrange(1, 200)) for _ in amounts]
        sketch_indexes, items = map(np.array, zip(*places, strict=True))
        vectors.add(sketch_indexes, Updates.of(items.astype(np.uint64), np.array(amounts, np.float64)))
        for (sketch_index, item), amount in zip(places, amounts, strict=True):
            model[sketch_index][item] += amount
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


@each_seed
def test_ids_are_stable_and_distinct_and_only_the_first_newcomers_get_one(seed):
    draw, table, model = random.Random(seed), IdTable(), {}
    for _ in range(50):
        hashes, room = [draw.randrange(1, 500) for _ in range(60)], draw.randrange(40)
        admitted = [wanted for wanted in dict.fromkeys(hashes) if wanted not in model][:room]
        ids, firsts = table.assign(np.array(hashes, np.uint64), room)
        assert [hashes[at] for at in firsts] == admitted
        model |= {hashes[at]: ids[at] for at in firsts}
        assert ids.tolist() == [model.get(wanted, NO_ID) for wanted in hashes]
        table.release(np.array([model.pop(gone) for gone in draw.sample(sorted(model), len(model) // 10)], np.int64))
        assert table.ids().tolist() == sorted(model.values())


def test_a_pool_keeps_live_texts_through_a_sweep_and_texts_it_gave_out_stay_valid():
    texts, pool = StringArray.of(f"text {n}" for n in range(1000)), StringPool()
    hashes = texts.hashes(1)
    pool.put(hashes, texts.take)
    given = pool.get(hashes[:2])
    pool.sweep(hashes[1::2])
    assert pool.get(hashes[:4]).to_strings() == ["", "text 1", "", "text 3"]
    assert given.to_strings() == ["text 0", "text 1"]


def test_packed_columns_come_apart_as_they_were():
    columns = [["", "a", "x" * 70_000], ["\0\0\0\0", "", "é"]]
    assert [part.to_strings() for part in unpack(pack(list(map(StringArray.of, columns)), 3), 2)] == columns

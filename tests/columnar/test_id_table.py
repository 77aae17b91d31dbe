"""The table of ids is checked against a dictionary."""

import random

import numpy as np
import pytest

from sketchd.columnar.id_table import NO_ID, IdTable

each_seed = pytest.mark.parametrize("seed", range(5))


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

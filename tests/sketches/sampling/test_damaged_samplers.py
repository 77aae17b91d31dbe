"""Kernels check no bounds, so rows from a file must be refused unless they are safe."""

import numpy as np
import pytest

from sketchd import sketches
from sketchd.columnar.format_int import integer_texts
from sketchd.sketches import StateError
from sketchd.sketches.core.updates import Updates

METHODS = [
    sketches.L0(width=32),
    sketches.Importance(size=8),
    sketches.Reservoir(size=8),
    sketches.AmsSampling(size=32),
    sketches.L0Sample(size=1),
    sketches.L2Sample(size=1),
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_real_rows_pass_and_rows_of_all_ones_do_not(method):
    store, slot, texts = method.new_store(), np.zeros(1, np.int64), integer_texts(np.arange(2_000))
    store.resize(1)
    store.update(np.repeat(slot, 2_000), Updates.of(texts.hashes(1), np.full(2_000, 1.5), texts.take))
    store.check(1, store.save(slot))
    with pytest.raises(StateError, match="damaged"):
        store.check(1, {"rows": ~np.zeros((1, method.words), np.uint64)})

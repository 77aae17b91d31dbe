"""Finds how far percentiles can move if some weight is added at unknown values, and some is removed."""

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, runs, sum_by
from sketchd.sketches.core.sketch_array import Groups, SketchArray, split_groups
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.core.updates import item_values
from sketchd.sketches.quantiles.ddsketch import BucketStore, DDSketch
from sketchd.sketches.quantiles.weighted_select import find_percentiles

_PAST = 1 + 1e-12


def percentile_ranges(array: SketchArray, groups: Groups, added: Floats, removed: Floats) -> tuple[Floats, Floats]:
    """Return the least and the greatest value of each group's percentiles, with one row for each group.

    The share q of the new weight lies between the old ranks qT − (1 − q) × added − q × removed and
    qT + q × added + (1 − q) × removed, where T is the old weight. A rank that leaves the data gives an infinite value.
    """
    method = array.method
    assert isinstance(method, DDSketch)
    least, greatest = np.empty((2, groups[2], len(method.percentiles)))
    dense = array.dense_groups(*groups)
    cost_bytes = array.exact_bytes(*groups) + dense * method.dense_bytes
    for chosen, part, is_dense in split_groups(groups[0], groups[1], dense, cost_bytes):
        if is_dense:
            buckets = array.dense_sums(*part)
            assert isinstance(buckets, BucketStore)
            low, high = _at_shifted_ranks(method, buckets.entries(), added[chosen], removed[chosen])
            least[chosen], greatest[chosen] = method.bucket_edges(low)[0], method.bucket_edges(high)[1]
        else:
            low, high = _at_shifted_ranks(method, array.exact_sums(*part), added[chosen], removed[chosen])
            least[chosen], greatest[chosen] = item_values(low), item_values(high)
        least[chosen] = np.where(low == 0, -np.inf, least[chosen])
        greatest[chosen] = np.where(high == 0, np.inf, greatest[chosen])
    return least, greatest


def _at_shifted_ranks(method: DDSketch, entries: Entries, added: Floats, removed: Floats) -> tuple[Hashes, Hashes]:
    """Return the items at the lowest and at the highest rank of each percentile, or 0 where that leaves the data."""
    shares, weights = np.array(method.percentiles) / 100, entries.updates.weights
    totals = sum_by(runs(entries.lengths), np.maximum(weights, 0), len(entries.lengths))[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        rise, fall = added[:, None] / totals, removed[:, None] / totals
        low = shares - (1 - shares) * rise - shares * fall
        high = shares + shares * rise + (1 - shares) * fall * _PAST
    has_low = (low > 0) | ((shares == 0) & (rise == 0))
    has_high = high <= 1
    wanted = np.hstack([np.where(has_low, low, 0), np.where(has_high, high, 1)])
    found = find_percentiles(entries.lengths, entries.updates.items, weights, wanted)
    lows, highs = np.hsplit(found, 2)
    return np.where(has_low, lows, np.uint64(0)), np.where(has_high, highs, np.uint64(0))

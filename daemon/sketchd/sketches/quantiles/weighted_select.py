"""Finds weighted percentiles of many short lists, without sorting them."""

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Words, offsets_of
from sketchd.columnar.intrinsics import leading_zeros, u64
from sketchd.columnar.jit import inline, kernel

_MOST_BITS = 8
_LARGEST = u64(2**64 - 1)


def find_percentiles(lengths: Ints, ranks: Words, weights: Floats, shares: Floats) -> Words:
    """Find, for each list and share, the least rank with that share of the weight at or below it.

    `shares` is one row for all lists, or has a row for each. Only positive weights count. An empty list gives 0.
    """
    found = np.zeros((len(lengths), shares.shape[-1]), np.uint64)
    shares = np.broadcast_to(shares, found.shape).copy()
    scratch = np.empty(1 << _MOST_BITS), np.empty((1 << _MOST_BITS, 2), np.uint64)
    _find(offsets_of(lengths), ranks, weights, shares, *scratch, found)
    return found


@inline
def _fill_bins(ranks: Words, weights: Floats, low: int, high: int, sums: Floats, edges: Words) -> None:
    """Spread the ranks from low to high over the bins, and record each bin's weight and its least and greatest rank."""
    shift = u64(max(64 - leading_zeros(high - low) - (63 - leading_zeros(u64(len(sums)))), 0))
    for bin_ in range(len(sums)):
        sums[bin_], edges[bin_, 0], edges[bin_, 1] = 0.0, _LARGEST, 0
    for i in range(len(ranks)):
        if ranks[i] - low <= high - low and weights[i] > 0:
            at = (ranks[i] - low) >> shift
            sums[at] += weights[i]
            edges[at, 0], edges[at, 1] = min(edges[at, 0], ranks[i]), max(edges[at, 1], ranks[i])


@kernel
def _find(
    offsets: Ints, ranks: Words, weights: Floats, shares: Floats, sums: Floats, edges: Words, found: Words
) -> None:
    for run in range(len(found)):
        mine, my_weights = ranks[offsets[run] : offsets[run + 1]], weights[offsets[run] : offsets[run + 1]]
        bins = sums[: 1 << min(65 - leading_zeros(u64(len(mine))), _MOST_BITS)]
        total, least, greatest = 0.0, _LARGEST, u64(0)
        for i in range(len(mine)):
            if my_weights[i] > 0:
                total, least, greatest = total + my_weights[i], min(least, mine[i]), max(greatest, mine[i])
        for column in range(found.shape[1] if total else 0):
            wanted = shares[run, column] * total * (1 - 4e-16)  # 7% of 100 must not be a hair over 7
            low, high = greatest if shares[run, column] == 1 else least, greatest
            while low < high:  # narrow down to the bin in which the weight is reached
                _fill_bins(mine, my_weights, low, high, bins, edges)
                chosen, before = 0, 0.0
                for bin_ in range(len(bins)):
                    if bins[bin_]:
                        chosen, wanted, before = bin_, wanted - before, bins[bin_]
                        if before >= wanted:
                            break
                low, high = edges[chosen, 0], edges[chosen, 1]
            found[run, column] = low

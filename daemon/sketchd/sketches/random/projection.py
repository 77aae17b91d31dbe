"""Multiplies vectors of item weights by a random matrix, in integer arithmetic."""

from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Ints, Words
from sketchd.columnar.intrinsics import i64, trailing_zeros, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.random.generators import Randomness, columns_of, word_at
from sketchd.sketches.random.variates import BIN_BITS, MANTISSA_BITS, Variates, tail_index
from sketchd.sketches.structures.wide_counters import DIGIT_BITS, Terms, WideCounters, add_scaled, terms_of

LEAST_SIZE = 32
EXACT_ITEMS = 383
"""At most this many items stay sparse, because a sparse pane beside a dense one is projected anew at every refresh."""

_LANES = 4  # variates drawn from one random word
_EACH_LANE = u64(0x0001_0001_0001_0001)
_BINS = 1 << BIN_BITS
_JITTER_MASK = (1 << 24) - 1
_FULL_LOAD = (1 << (63 - MANTISSA_BITS)) - (1 << DIGIT_BITS)


def projection_size(given: int | None, needed: float) -> int:
    """Return the number of counters, rounded up to a multiple of the lanes in a random word."""
    if given is not None and given < LEAST_SIZE:
        raise ValueError(f"size must be at least {LEAST_SIZE}")
    return _LANES * int(np.ceil((given or max(needed, LEAST_SIZE)) / _LANES))


class Projection(NamedTuple):
    counters: WideCounters
    variates: Variates
    randomness: Randomness
    seed: int

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        blocks, sums = np.empty(self.counters.length // _LANES, np.int64), np.zeros(self.counters.length, np.int64)
        for items, terms in terms_of(slots, updates):
            columns = columns_of(items, self.randomness, self.seed)
            _update(self.counters, self.variates, rows, terms, columns, blocks, sums)


@kernel
def _update(
    counters: WideCounters, variates: Variates, rows: Words, terms: Terms, columns: Words, blocks: Ints, sums: Ints
) -> None:
    """Add each term times its column of variates to the counters.

    Common variates are summed in single words, which are added to the wide counters when full or at the end of a run.
    """
    for run in range(len(terms.slots)):
        row, end, load = rows[terms.slots[run]], terms.offsets[run + 1], 0
        for i in range(terms.offsets[run], end):
            start, stride, digit = columns[i, 0], columns[i, 1], terms.digits[i]
            found = _add_common(variates, sums, start, stride, digit, blocks)
            _add_rare(counters, variates, row, terms, blocks[:found], start, stride, digit)
            load += abs(digit)
            if load >= _FULL_LOAD or i + 1 == end:
                for index in range(counters.length):
                    add_scaled(counters, row, index, sums[index], terms.factor, terms.shift)
                    sums[index] = 0
                load = 0


@kernel
def _add_common(variates: Variates, sums: Ints, start: int, stride: int, digit: int, blocks: Ints) -> int:
    """Add an item's common variates to `sums`. List the blocks that have a rare variate, and return their number."""
    found = u64(0)
    for block in range(len(blocks)):
        word = word_at(start, stride, block)
        for lane in range(_LANES):
            sums[u64(block * _LANES + lane)] += variates.common[_bin(word, lane)] * digit
        blocks[found] = block
        found += u64(_rare_lanes(variates, word) != 0)
    return i64(found)


@kernel
def _add_rare(
    counters: WideCounters, variates: Variates, row: Words, terms: Terms,
    blocks: Ints, start: int, stride: int, digit: int,
) -> None:  # fmt: skip
    """Add an item's rare variates to the wide counters. A further random word says where in its bin each one lies."""
    for block in blocks:
        word = word_at(start, stride, block)
        rare = _rare_lanes(variates, word)
        while rare:
            lane = trailing_zeros(rare) >> 4
            rare &= rare - u64(1)
            index, bin_ = block * _LANES + lane, _bin(word, lane)
            further = word_at(start, stride, counters.length + index)
            at = tail_index((bin_ << u64(64 - BIN_BITS)) | (further >> u64(BIN_BITS)))
            mantissa, shift = variates.mantissas[at], variates.shifts[at]
            if shift:  # or two items with the same entry of the table could cancel
                mantissa ^= i64(further & u64(_JITTER_MASK))
            sign = 1 - 2 * i64(bin_ >> u64(BIN_BITS)) * variates.symmetric
            add_scaled(counters, row, index, sign * mantissa * digit, terms.factor, terms.shift + shift)


@inline
def _rare_lanes(variates: Variates, word: int) -> int:
    lift = _EACH_LANE * u64(_BINS - variates.rare_bins)  # takes all but the rare bins past the last one
    return ~((word & _EACH_LANE * u64(_BINS - 1)) + lift) & _EACH_LANE * u64(_BINS)


@inline
def _bin(word: int, lane: int) -> int:
    """Return one lane of a random word: a bin's number and, above that, a sign bit."""
    return (word >> u64(16 * lane)) & u64(2 * _BINS - 1)

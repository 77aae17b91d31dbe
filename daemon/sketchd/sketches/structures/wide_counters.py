"""Implements counters that hold sums of weight × variate without rounding, however large the variates are.

A counter is a two's complement integer of several words, the lowest first, and counts units of 10⁻¹⁸ × 2^−point. It
wraps around, so a deletion cancels even what overflowed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Words
from sketchd.columnar.intrinsics import high_product, i64, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.sketches.core.fixed_point import ONE
from sketchd.sketches.core.sparse import Vectors
from sketchd.sketches.core.updates import Updates

DIGIT_BITS = 20


class WideCounters(NamedTuple):
    """Describes a run of wide counters at the start of a row."""

    length: int
    words: int
    """Each counter has this many words."""
    point: int
    trusted_bits: int
    """A counter that needs more bits may have wrapped around."""

    @property
    def end(self) -> int:
        return self.length * self.words

    @property
    def ceiling(self) -> float:
        """Return the largest value that can be read."""
        return 2.0 ** (self.trusted_bits - self.point) / ONE

    def read(self, rows: Words) -> Floats:
        """Return the counters as floats, which are infinite where a counter is out of range."""
        values = np.empty((len(rows), self.length))
        _read(self, rows, values)
        return values

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints, sign: int = 1) -> None:
        _merge(self, rows, slots, other, other_slots, u64(sign < 0))


class Terms(NamedTuple):
    """Holds updates whose weights are digits × factor × 2^shift × 10⁻¹⁸, in runs that each belong to one slot."""

    slots: Ints
    offsets: Ints
    """Run i goes from offsets[i] to offsets[i + 1]."""
    digits: Ints
    factor: int
    shift: int


def terms_of(slots: Ints, updates: Updates) -> Iterator[tuple[Hashes, Terms]]:
    """Yield items and terms that add up to `updates`. Equal items are summed first, so each costs its variates once."""
    distinct, vectors = np.unique(slots, return_inverse=True)
    sums = Vectors(len(distinct))
    sums.add(vectors, updates)
    entries = sums.entries(np.arange(len(distinct)))
    sketch_index = distinct[entries.sketch_index]
    for digits, factor, shift in _digits(entries.updates):
        if len(at := np.flatnonzero(digits)):
            starts = np.flatnonzero(np.diff(sketch_index[at], prepend=-1))
            offsets = np.append(starts, len(at))
            yield entries.updates.items[at], Terms(sketch_index[at[starts]], offsets, digits[at], factor, shift)


def _digits(updates: Updates) -> Iterator[tuple[Ints, int, int]]:
    """Split weights into small digits, each with its factor and shift.

    Fractions are cut at decimal places, so that the cents of a sum of money make only one digit.
    """
    if updates.fraction_e18.any():
        for factor in (1, 10**6, 10**12):
            yield np.sign(updates.fraction_e18) * (np.abs(updates.fraction_e18) // factor % 10**6), factor, 0
    rest, shift = updates.integer, 0
    while rest.any():
        above = np.trunc(rest / 2.0**DIGIT_BITS)
        yield (rest - above * 2.0**DIGIT_BITS).astype(np.int64), ONE, shift
        rest, shift = above, shift + DIGIT_BITS


@inline
def add_scaled(counters: WideCounters, row: Words, index: int, value: int, factor: int, shift: int) -> None:
    """Add value × factor × 2^shift to a counter."""
    bits, below, source, carry = u64(shift & 63), u64(0), u64(value), u64(0)
    for word in range(shift >> 6, counters.words):
        part = (source << bits) | (below >> u64(1) >> (u64(63) - bits))
        below, source = source, u64(value >> 63)
        at = u64(index * counters.words + word)
        product = part * u64(factor) + carry
        total = row[at] + product
        carry = high_product(part, u64(factor)) + u64(product < carry) + u64(total < product)
        row[at] = total


@kernel
def _merge(counters: WideCounters, rows: Words, slots: Ints, other: Words, other_slots: Ints, negate: int) -> None:
    flip = u64(0) - negate
    for i in range(len(slots)):
        mine, theirs = rows[slots[i]], other[other_slots[i]]
        for index in range(counters.length):
            carry = negate
            for word in range(counters.words):
                at = u64(index * counters.words + word)
                part = (theirs[at] ^ flip) + carry
                total = mine[at] + part
                carry = u64(part < carry) + u64(total < part)
                mine[at] = total


@kernel
def _read(counters: WideCounters, rows: Words, values: Floats) -> None:
    unit, limit = 2.0**counters.point * ONE, 2.0**counters.trusted_bits
    for i in range(len(rows)):
        for index in range(counters.length):
            first = index * counters.words
            flip = u64(i64(rows[i, first + counters.words - 1]) >> 63)
            size = 0.0
            for at in range(first + counters.words - 1, first - 1, -1):
                size = size * 2.0**64 + float(rows[i, at] ^ flip)
            size = (size + 1 if flip else size) / unit if size < limit else np.inf
            values[i, index] = -size if flip else size

"""Implements the table of counters under Count-Min and Count Sketch.

The table has `depth` hash rows of `width` counters, all inside the row of one dense sketch. An item has one counter in
each hash row. Its point estimate is the least of those counters, or in a signed table their median.
"""

from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Words
from sketchd.columnar.hashing import bucket_of, random_words
from sketchd.columnar.intrinsics import i64, prefetch, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.structures.counters import Counters, add_to, value_at

MAX_DEPTH = 31
_BLOCK = 64


class CountTable(NamedTuple):
    counters: Counters
    width: int
    signed: bool
    multipliers: Words
    """Each hash row has one odd multiplier. Multiply-shift hashing makes the buckets pairwise independent."""

    @classmethod
    def at(
        cls, start: int, depth: int, width: int, *, signed: bool, fractions: bool, seed: int, purpose: str
    ) -> "CountTable":
        multipliers = random_words(seed, purpose, depth) | np.uint64(1)
        return cls(Counters(start, depth * width, fractions), width, signed, multipliers)

    def update(self, rows: Words, slots: Ints, updates: Updates) -> Floats | None:
        """Add each update to its item's counters.

        An unsigned table also returns each item's point estimate just after its update, which costs nothing more.
        """
        if self.signed:
            _update(self, rows, slots, updates.items, updates.integer, updates.fraction_e18)
            return None
        point_estimates, places = np.empty(len(slots)), np.empty((_BLOCK, len(self.multipliers)), np.uint64)
        counters = rows.view(np.float64).reshape(-1, copy=False)
        _update_unsigned(self, counters, rows.shape[1], slots, updates.items, updates.weights, places, point_estimates)
        return point_estimates

    def hash_rows(self, rows: Words) -> Floats:
        """Return all counters, indexed by sketch, hash row and bucket."""
        return self.counters.read(rows).reshape(len(rows), len(self.multipliers), self.width)

    def point_estimates(self, rows: Words, slots: Ints, items: Hashes) -> Floats:
        """Return the least of each item's counters, or in a signed table their median."""
        point_estimates = np.empty(len(items))
        _read(self, rows, slots, items, np.empty(MAX_DEPTH), point_estimates)
        return point_estimates

    def unexplained(self, rows: Words, slots: Ints, items: Hashes, values: Floats) -> Floats:
        """Estimate for each sketch how heavy an item every hash row still shows once these items are subtracted."""
        hash_rows = self.hash_rows(rows).copy()
        _subtract(self, hash_rows.reshape(len(hash_rows), -1), slots, items, values)
        rest = np.abs(hash_rows)
        sizes: Floats = rest.max(axis=2).min(axis=1) - rest.mean(axis=(1, 2))
        return sizes


@inline
def locate(table: CountTable, hash_row: int, item: int) -> tuple[int, int]:
    """Return the index and the sign of an item's counter in one hash row."""
    word = table.multipliers[hash_row] * item
    sign = 1 - 2 * i64(word >> u64(63)) if table.signed else 1
    return hash_row * table.width + bucket_of(word << u64(1), table.width), sign


@inline
def point_estimate(table: CountTable, row: Words, item: int, scratch: Floats) -> float:
    depth = len(table.multipliers)
    if not table.signed:
        least = np.inf
        for hash_row in range(depth):
            least = min(least, value_at(table.counters, row, locate(table, hash_row, item)[0]))
        return least
    for hash_row in range(depth):  # an insertion sort without branches
        index, sign = locate(table, hash_row, item)
        value = sign * value_at(table.counters, row, index) + 0.0
        for j in range(hash_row):
            scratch[j], value = min(scratch[j], value), max(scratch[j], value)
        scratch[hash_row] = value
    return float(scratch[depth // 2])


@kernel
def _update(table: CountTable, rows: Words, slots: Ints, items: Hashes, integer: Floats, fraction_e18: Ints) -> None:
    for i in range(len(slots)):
        row, item, more_integer, more_fraction_e18 = rows[slots[i]], items[i], integer[i], fraction_e18[i]
        for hash_row in range(len(table.multipliers)):
            index, sign = locate(table, hash_row, item)
            add_to(table.counters, row, index, sign * more_integer, sign * more_fraction_e18)


@kernel
def _update_unsigned(
    table: CountTable, counters: Floats, row_words: int, slots: Ints, items: Hashes, weights: Floats,
    places: Words, least: Floats,
) -> None:  # fmt: skip
    """Apply the updates in blocks, and prefetch all of a block's counters before the first is needed."""
    for first in range(0, len(slots), _BLOCK):
        count = min(_BLOCK, len(slots) - first)
        for i in range(count):
            start, item = slots[u64(first + i)] * row_words + table.counters.start, items[u64(first + i)]
            for hash_row in range(len(table.multipliers)):
                bucket = bucket_of((table.multipliers[hash_row] * item) << u64(1), table.width)
                at = start + hash_row * table.width + bucket
                places[i, hash_row] = at
                prefetch(counters, at)
        for i in range(count):
            weight, smallest = weights[u64(first + i)], np.inf
            for hash_row in range(len(table.multipliers)):
                counters[places[i, hash_row]] = value = counters[places[i, hash_row]] + weight
                smallest = min(smallest, value)
            least[u64(first + i)] = smallest


@kernel
def _read(table: CountTable, rows: Words, slots: Ints, items: Hashes, scratch: Floats, point_estimates: Floats) -> None:
    for i in range(len(slots)):
        point_estimates[i] = point_estimate(table, rows[slots[i]], items[i], scratch)


@kernel
def _subtract(table: CountTable, counters: Floats, slots: Ints, items: Hashes, values: Floats) -> None:
    for i in range(len(slots)):
        for hash_row in range(len(table.multipliers)):
            index, sign = locate(table, hash_row, items[i])
            counters[slots[i], index] -= sign * values[i]

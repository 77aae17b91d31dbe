"""The table under Count-Min and Count Sketch: lines of counters, in each of which an item has one."""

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
    """One odd word per line. Multiply-shift hashing makes the buckets pairwise independent."""

    @classmethod
    def at(
        cls, start: int, depth: int, width: int, *, signed: bool, fractions: bool, seed: int, purpose: str
    ) -> "CountTable":
        multipliers = random_words(seed, purpose, depth) | np.uint64(1)
        return cls(Counters(start, depth * width, fractions), width, signed, multipliers)

    def update(self, rows: Words, slots: Ints, updates: Updates) -> Floats | None:
        """An unsigned grid also returns each item's reading just after its update, which costs it nothing."""
        if self.signed:
            _update(self, rows, slots, updates.items, updates.integer, updates.fraction_e18)
            return None
        readings, places = np.empty(len(slots)), np.empty((_BLOCK, len(self.multipliers)), np.uint64)
        counters = rows.view(np.float64).reshape(-1, copy=False)
        _update_unsigned(self, counters, rows.shape[1], slots, updates.items, updates.weights, places, readings)
        return readings

    def lines(self, rows: Words) -> Floats:
        """All counters, by sketch, line and bucket."""
        return self.counters.read(rows).reshape(len(rows), len(self.multipliers), self.width)

    def readings(self, rows: Words, slots: Ints, items: Hashes) -> Floats:
        """The least of each item's counters, or the median of the signed ones."""
        readings = np.empty(len(items))
        _read(self, rows, slots, items, np.empty(MAX_DEPTH), readings)
        return readings

    def unexplained(self, rows: Words, slots: Ints, items: Hashes, values: Floats) -> Floats:
        """By sketch, about how heavy an item every line still shows once these are taken out."""
        lines = self.lines(rows).copy()
        _subtract(self, lines.reshape(len(lines), -1), slots, items, values)
        rest = np.abs(lines)
        sizes: Floats = rest.max(axis=2).min(axis=1) - rest.mean(axis=(1, 2))
        return sizes


@inline
def locate(grid: CountTable, line: int, item: int) -> tuple[int, int]:
    """The index and sign of an item's counter."""
    word = grid.multipliers[line] * item
    sign = 1 - 2 * i64(word >> u64(63)) if grid.signed else 1
    return line * grid.width + bucket_of(word << u64(1), grid.width), sign


@inline
def reading(grid: CountTable, row: Words, item: int, scratch: Floats) -> float:
    depth = len(grid.multipliers)
    if not grid.signed:
        least = np.inf
        for line in range(depth):
            least = min(least, value_at(grid.counters, row, locate(grid, line, item)[0]))
        return least
    for line in range(depth):  # an insertion sort without branches
        index, sign = locate(grid, line, item)
        value = sign * value_at(grid.counters, row, index) + 0.0
        for j in range(line):
            scratch[j], value = min(scratch[j], value), max(scratch[j], value)
        scratch[line] = value
    return float(scratch[depth // 2])


@kernel
def _update(grid: CountTable, rows: Words, slots: Ints, items: Hashes, integer: Floats, fraction_e18: Ints) -> None:
    for i in range(len(slots)):
        row, item, more_integer, more_fraction_e18 = rows[slots[i]], items[i], integer[i], fraction_e18[i]
        for line in range(len(grid.multipliers)):
            index, sign = locate(grid, line, item)
            add_to(grid.counters, row, index, sign * more_integer, sign * more_fraction_e18)


@kernel
def _update_unsigned(
    grid: CountTable, counters: Floats, row_words: int, slots: Ints, items: Hashes, weights: Floats,
    places: Words, least: Floats,
) -> None:  # fmt: skip
    """A block's counters are all on their way into the cache before the first is needed."""
    for first in range(0, len(slots), _BLOCK):
        count = min(_BLOCK, len(slots) - first)
        for i in range(count):
            start, item = slots[u64(first + i)] * row_words + grid.counters.start, items[u64(first + i)]
            for line in range(len(grid.multipliers)):
                at = start + line * grid.width + bucket_of((grid.multipliers[line] * item) << u64(1), grid.width)
                places[i, line] = at
                prefetch(counters, at)
        for i in range(count):
            weight, reading = weights[u64(first + i)], np.inf
            for line in range(len(grid.multipliers)):
                counters[places[i, line]] = value = counters[places[i, line]] + weight
                reading = min(reading, value)
            least[u64(first + i)] = reading


@kernel
def _read(grid: CountTable, rows: Words, slots: Ints, items: Hashes, scratch: Floats, readings: Floats) -> None:
    for i in range(len(slots)):
        readings[i] = reading(grid, rows[slots[i]], items[i], scratch)


@kernel
def _subtract(grid: CountTable, counters: Floats, slots: Ints, items: Hashes, values: Floats) -> None:
    for i in range(len(slots)):
        for line in range(len(grid.multipliers)):
            index, sign = locate(grid, line, items[i])
            counters[slots[i], index] -= sign * values[i]

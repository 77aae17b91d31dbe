"""Estimates the second frequency moment from signed sums."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sketchd.columnar.arrays import Floats, Hashes, Ints, Words
from sketchd.columnar.hashing import PRIME, folded_product, multiply_mod, random_words, reduce_mod
from sketchd.columnar.intrinsics import as_bits, as_float, i64, prefetch, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.moments.base import PowerError
from sketchd.sketches.moments.linear import LinearMoment
from sketchd.sketches.structures.counters import Counters, add_to

_NEAR_NORMAL_WIDTH = 8
_BLOCK = 32


@dataclass(frozen=True, kw_only=True)
class Ams(LinearMoment):
    """Estimates Σx² without bias, with a variance of at most 2F₂²/(depth × width).

    Memory: 8 × depth × width bytes, twice that with `fractions`. Update: one counter per hash row. Alon, Matias and
    Szegedy, "The space complexity of approximating the frequency moments" (1996), in the bucketed form of Thorup and
    Zhang (2004). Signs and buckets come from cubic polynomials, so they are 4-wise independent; each value has bits
    enough for two hash rows.

    The interval is Student's t over the hash rows. A normal one from the variance formula would be narrower, and would
    fail on a few heavy items, whose rare collisions are far from normal.
    """

    width: int | None = None
    depth: int = 8
    fractions: bool = True
    """If true, weights may have fractions, and those cancel exactly."""

    name = "ams"

    def __post_init__(self) -> None:
        if self.p != 2:
            raise PowerError('method "ams" estimates only p = 2')
        if self.depth < 4:
            raise ValueError('method "ams" needs a depth of at least 4 to measure its own error')
        if self.width is not None and self.width < 1:
            raise ValueError("width must be at least 1")
        super().__post_init__()

    @cached_property
    def _t(self) -> float:
        return float(special.stdtrit(self.depth - 1, 1 - self.tail))

    @cached_property
    def _width(self) -> int:
        if self.width:
            return self.width
        # The hash rows' spread is itself random: leave room for its 99th percentile.
        spread = special.chdtri(self.depth - 1, 0.01) / (self.depth - 1)
        return max(math.ceil(2 * spread * (self._t / self.moment_error) ** 2 / self.depth), 16)

    @cached_property
    def _counters(self) -> Counters:
        return Counters(0, self.depth * self._width, self.fractions)

    @cached_property
    def _coefficients(self) -> Words:
        return (random_words(self.seed, "ams", 4 * ((self.depth + 1) // 2)) % np.uint64(PRIME)).reshape(-1, 4)

    @property
    def words(self) -> int:
        return self._counters.end

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"width": self._width, "depth": self.depth, "fractions": self.fractions}

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        _update(
            self._counters,
            self._coefficients,
            self._width,
            rows,
            slots,
            updates.items,
            updates.integer,
            updates.fraction_e18,
            np.empty((_BLOCK, 2 * len(self._coefficients)), np.int64),
        )

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self._counters.merge(rows, slots, other, other_slots)

    def read(self, rows: Words) -> Floats:
        return self._counters.read(rows)

    def weigh(self, counters: Floats) -> Answers:
        by_hash_row = np.square(counters).reshape(len(counters), self.depth, self._width).sum(axis=2)
        estimate, variance = by_hash_row.mean(axis=1), by_hash_row.var(axis=1, ddof=1) / self.depth
        margin = self._t * np.sqrt(variance)
        upper = estimate + margin
        if self._width < _NEAR_NORMAL_WIDTH:  # on many equal items, a hash row is chi-squared, too skewed for t
            squares = self._counters.length
            upper = np.maximum(upper, estimate * squares / special.chdtri(squares, 1 - self.tail))
        return self.report(estimate, variance, estimate - margin, upper, size=self.width)


@inline
def _place(row: Words, start: int, width: int, bits: int) -> int:
    """Start loading the counter that 30 random bits choose. Returns twice its index, plus 1 if its sign is negative."""
    index = start + (i64(((bits >> u64(1)) & u64(2**29 - 1)) * u64(width)) >> 29)
    prefetch(row, index)
    return 2 * index + i64(bits & u64(1))


@kernel
def _update(
    counters: Counters, coefficients: Words, width: int,
    rows: Words, slots: Ints, items: Hashes, integer: Floats, fraction_e18: Ints, places: Ints,
) -> None:  # fmt: skip
    """Apply the updates in blocks, and prefetch all of a block's counters before the first is needed."""
    for first in range(0, len(slots), _BLOCK):
        end = min(first + _BLOCK, len(slots))
        for i in range(first, end):
            row, own, x = rows[u64(slots[u64(i)])], places[u64(i - first)], reduce_mod(items[u64(i)])
            square = multiply_mod(x, x)
            cube = multiply_mod(square, x)
            for j in range(len(coefficients)):
                c = coefficients[j]
                terms = folded_product(c[1], x) + folded_product(c[2], square) + folded_product(c[3], cube)
                word = reduce_mod(c[0] + terms)
                own[2 * j] = _place(row, 2 * j * width, width, word >> u64(30))
                own[2 * j + 1] = _place(row, (2 * j + 1) * width, width, word)
        for i in range(first, end):
            row, own, bits = rows[u64(slots[u64(i)])], places[u64(i - first)], as_bits(integer[u64(i)])
            for hash_row in range(counters.length // width):
                place = own[hash_row]
                signed = as_float(bits ^ (u64(place) << u64(63)))
                add_to(counters, row, place >> 1, signed, (1 - 2 * (place & 1)) * fraction_e18[u64(i)])

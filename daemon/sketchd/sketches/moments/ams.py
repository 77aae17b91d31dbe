"""Estimates the second frequency moment from signed sums."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sketchd.columnar.arrays import Floats, Hashes, Ints, Words
from sketchd.columnar.hashing import PRIME, multiply_mod, random_words, reduce_mod
from sketchd.columnar.intrinsics import i64, u64
from sketchd.columnar.jit import kernel
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.moments.base import PowerError
from sketchd.sketches.moments.linear import LinearMoment
from sketchd.sketches.structures.counters import Counters, add_to

_NEAR_NORMAL_WIDTH = 8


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


@kernel
def _update(
    counters: Counters, coefficients: Words, width: int,
    rows: Words, slots: Ints, items: Hashes, integer: Floats, fraction_e18: Ints,
) -> None:  # fmt: skip
    for i in range(len(slots)):
        row, x, more_integer, more_fraction_e18 = rows[slots[i]], reduce_mod(items[i]), integer[i], fraction_e18[i]
        square = multiply_mod(x, x)
        cube = multiply_mod(square, x)
        start = 0
        for c in coefficients:
            word = reduce_mod(c[0] + multiply_mod(c[1], x) + multiply_mod(c[2], square) + multiply_mod(c[3], cube))
            for half in (word >> u64(30), word):
                if start < counters.length:
                    sign = 1 - 2 * i64(half & u64(1))
                    bucket = i64(((half >> u64(1)) & u64(2**29 - 1)) * u64(width)) >> 29
                    add_to(counters, row, start + bucket, sign * more_integer, sign * more_fraction_e18)
                    start += width

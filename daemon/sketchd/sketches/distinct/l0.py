"""Counts distinct items under deletions."""

import functools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sketchd.columnar.arrays import Floats, Hashes, Ints, Words
from sketchd.columnar.hashing import GOLDEN, bucket_of, mix
from sketchd.columnar.intrinsics import i64, leading_zeros, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers, misses
from sketchd.sketches.core.fixed_point import ONE
from sketchd.sketches.core.row_method import RowMethod
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.core.updates import Updates

Residues: TypeAlias = NDArray[np.uint16]

DEFAULT_ERROR = 0.02
_SPREAD = math.log(2)  # relative standard error × √width
_RANGE_BITS = 35


@dataclass(frozen=True, kw_only=True)
class L0(RowMethod):
    """Counts the items whose weights do not sum to 0, with a relative standard error of at most 0.7/√width.

    Memory: 2 × width bytes in each of about 35 − log₂ width levels. Update: one counter. Kane, Nelson and Woodruff,
    "An optimal algorithm for the distinct elements problem" (2010). The estimate comes from the number of counters
    in use in all levels, as in Lang, "Back to the future: an even more nearly optimal cardinality estimation
    algorithm" (2017). It reaches to about 10¹⁰ items.

    An item has one counter, in level j with chance 2^−(j+1), and adds its weight times a random factor to it, modulo
    a prime. So deletions cancel exactly. The prime differs from column to column, or a weight that is a multiple of
    it would hide every item that has it.
    """

    width: int | None = None
    """Each level has this many counters, rounded up to a multiple of 4."""

    name = "l0"
    default_error = DEFAULT_ERROR
    follows_deletions = True
    rounds_size = True

    @cached_property
    def _width(self) -> int:
        width = self.width or (1.03 * self.z * _SPREAD / (self.error or DEFAULT_ERROR)) ** 2
        return max(4 * math.ceil(width / 4), 32)

    @cached_property
    def _levels(self) -> int:
        return max(_RANGE_BITS - self._width.bit_length(), 8)

    @cached_property
    def _moduli(self) -> Residues:
        return np.resize(_primes(), self._width)

    @property
    def words(self) -> int:
        return self._levels * self._width // 4

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"width": self._width}

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        _update(self._moduli, rows.view(np.uint16), slots, updates.items, updates.integer, updates.fraction_e18)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        _merge(self._moduli, rows.view(np.uint16), slots, other.view(np.uint16), other_slots)

    def is_sound(self, rows: Words) -> bool:
        return bool((rows.view(np.uint16).reshape(len(rows), self._levels, self._width) < self._moduli).all())

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        used = np.array([np.count_nonzero(row) for row in rows.view(np.uint16)], np.float64)
        counts, expected, variances = _occupancy(self._width, self._levels)
        estimate, variance = np.interp(used, expected, counts), np.interp(used, expected, variances)
        spread = np.exp(self.z * np.sqrt(variance) / np.maximum(estimate, 1))
        lower = np.maximum(np.rint(estimate / spread), used)
        # With few items, the only error is a Poisson number of collisions, which is far from normal.
        collisions = np.ceil(special.pdtrik(1 - self.tail, np.clip(estimate - used, 1e-12, 100)))
        upper = np.where(used < expected[-1], np.maximum(np.rint(estimate * spread), used + collisions), np.inf)
        estimate = np.clip(estimate, lower, upper)
        missed = misses(self.target(self.width), lower, upper, estimate)
        return Answers.of(estimate, variance, lower, upper, missed=missed)

    def exact(self, vectors: Entries, texts: StringPool) -> Answers:
        return Answers.exact(vectors.lengths.astype(np.float64))


@functools.cache
def _primes() -> Residues:
    """Return the primes between 2¹⁵ and 2¹⁶, in descending order."""
    is_prime = np.ones(1 << 16, np.bool_)
    for factor in range(2, 1 << 8):
        is_prime[2 * factor :: factor] = False
    return ((1 << 15) + np.flatnonzero(is_prime[1 << 15 :])[::-1]).astype(np.uint16)


@functools.lru_cache(maxsize=64)
def _occupancy(width: int, levels: int) -> tuple[Floats, Floats, Floats]:
    """Tabulate ascending counts of items, each with the mean number of counters in use and the estimate's variance."""
    chance = 0.5 ** np.minimum(np.arange(1, levels + 1), levels - 1) / width
    counts = np.append(np.arange(64.0), np.geomspace(64, 2 / chance[-1], 2048))
    load = counts[:, None] * chance
    empty = np.exp(counts[:, None] * np.log1p(-chance))
    shared = np.maximum(1 - empty - load * empty / (1 - chance), 0)
    cancelled = shared * (1 / _primes()[:width]).mean()  # several items whose sum is 0 by accident
    expected = width * (1 - empty - cancelled).sum(axis=1)
    slope = width * (chance * empty).sum(axis=1)
    # The variance for a Poisson number of items, less what that number's own variance adds.
    poisson = np.exp(-load)
    variance = width * (poisson * -np.expm1(-load)).sum(axis=1) - counts * (width * (chance * poisson).sum(axis=1)) ** 2
    return counts, expected, np.maximum(variance, 0) / slope**2


@inline
def _residue(integer: float, fraction_e18: int, prime: int) -> int:
    """Return weight × 10¹⁸ modulo a small prime."""
    if abs(integer) < 2.0**62:
        units = i64(integer) % prime
    else:
        upper = np.trunc(integer * 2.0**-62)
        units = (i64(upper) % prime * (2**62 % prime) + i64(integer - upper * 2.0**62)) % prime
    return (units * (ONE % prime) + fraction_e18) % prime


@kernel
def _update(
    moduli: Residues, counters: Residues, slots: Ints, items: Hashes, integer: Floats, fraction_e18: Ints
) -> None:
    width = len(moduli)
    last_level = counters.shape[1] // width - 1
    for i in range(len(slots)):
        column = bucket_of(mix(items[i]), width)
        prime = i64(moduli[column])
        factor = 1 + bucket_of(mix(items[i] + GOLDEN), prime - 1)
        at = min(leading_zeros(items[i]), last_level) * width + column
        counters[slots[i], at] = u64(
            counters[slots[i], at] + factor * _residue(integer[i], fraction_e18[i], prime)
        ) % u64(prime)


@kernel
def _merge(moduli: Residues, counters: Residues, slots: Ints, other: Residues, other_slots: Ints) -> None:
    for i in range(len(slots)):
        for start in range(0, counters.shape[1], len(moduli)):
            mine, theirs = counters[slots[i], start:], other[other_slots[i], start:]
            for j in range(len(moduli)):
                total = i64(mine[j]) + i64(theirs[j])
                mine[j] = total - i64(moduli[j]) if total >= i64(moduli[j]) else total

"""Estimates Shannon entropy from projections onto skewed stable variates."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sketchd.columnar.arrays import Floats, Ints, Mask, Words, sum_by
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers, misses
from sketchd.sketches.core.row_method import RowMethod
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.random.projection import EXACT_ITEMS, Projection, projection_size
from sketchd.sketches.random.variates import landau_variates
from sketchd.sketches.structures.counters import Counters, add_totals
from sketchd.sketches.structures.wide_counters import WideCounters

DEFAULT_ERROR = 0.05

_SIZED_FOR_BITS = 4
_VARIANCE = 3  # of exp(−X), for a Landau variate X; its mean is 1
_WORDS, _POINT = 3, 16


@dataclass(frozen=True, kw_only=True)
class Entropy(RowMethod):
    """Estimates the entropy of x/Σx in bits, with a standard error of 2.5/√size bits.

    Memory: 24 bytes per counter. Update: every counter, once for each distinct item of a batch. Clifford and Cosma,
    "A simple sketching algorithm for entropy estimation over streaming data" (2013).

    The error does not shrink with the answer, so `error` is met from 4 bits up. A vector with negative entries has no
    entropy, and reads NaN; the dense form notices them once they are about 10/size of the total weight.
    """

    size: int | None = None
    """The sketch has this many counters."""

    name = "stable"
    follows_deletions = True
    rounds_size = True
    default_error = DEFAULT_ERROR

    @cached_property
    def _counters(self) -> WideCounters:
        margin = (self.error or DEFAULT_ERROR) * _SIZED_FOR_BITS * math.log(2)
        size = projection_size(self.size, _VARIANCE * (self.z / margin) ** 2)
        return WideCounters(size, _WORDS, _POINT, 64 * _WORDS - 12)

    @cached_property
    def _total(self) -> Counters:
        return Counters(self._counters.end, 1, fractions=True)

    @property
    def words(self) -> int:
        return self._total.end

    @property
    def exact_limit(self) -> int:
        return min(super().exact_limit, EXACT_ITEMS)

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"law": "landau", "size": self._counters.length}  # "law" is the stored name of the distribution

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        Projection(self._counters, landau_variates(_POINT), "hash", self.seed).update(rows, slots, updates)
        add_totals(self._total, rows, slots, updates)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self._counters.merge(rows, slots, other, other_slots)
        self._total.merge(rows, slots, other, other_slots)

    def exact(self, vectors: Entries, texts: StringPool) -> Answers:
        sketch_index, weights, count = vectors.sketch_index, vectors.updates.weights, len(vectors.lengths)
        shares = np.abs(weights) / sum_by(sketch_index, np.abs(weights), count)[sketch_index]
        bits = sum_by(sketch_index, special.entr(shares), count) / math.log(2)
        bits[sketch_index[weights < 0]] = np.nan
        return Answers.of(bits, 0 * bits, bits, bits)

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        counters, total = self._counters.read(rows), self._total.read(rows)
        empty = ~counters.any(axis=1)
        sound = (total[:, 0] > 0) & np.isfinite(counters).all(axis=1)
        shifted = np.where(sound[:, None], counters, 0) / np.where(total > 0, total, 1)  # Landau variates, plus H
        sound &= ~_shows_negative_entries(shifted)
        size = self._counters.length
        nats = math.log(size) - special.logsumexp(-shifted, axis=1) - _VARIANCE / (2 * size)
        bits = np.where(sound, nats / math.log(2), np.where(empty, 0, np.nan))
        deviation = np.where(empty, 0, math.sqrt(_VARIANCE / size) / math.log(2)) + 0 * bits
        lower, estimate, upper = (np.maximum(bits + z * deviation, 0) for z in (-self.z, 0, self.z))
        missed = misses(self.target(self.size), lower, upper, estimate) & sound
        return Answers.of(estimate, deviation**2, lower, upper, missed=missed)


def _shows_negative_entries(shifted: Floats) -> Mask:
    """Mark the sketches whose counters have a left tail, which only a negative entry can cause.

    No Landau variate lies 4 below the first quartile.
    """
    slack = 12 / math.sqrt(shifted.shape[1])  # five standard errors of the quartile
    far: Mask = np.quantile(shifted, 0.25, axis=1) - shifted.min(axis=1) > 4 + slack
    return far

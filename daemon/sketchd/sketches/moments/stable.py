"""Estimates moments up to the second from projections onto stable variates."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sketchd.columnar.arrays import Floats, Ints, Words
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.moments.base import PowerError
from sketchd.sketches.moments.linear import LinearMoment
from sketchd.sketches.random.generators import Randomness, check_randomness
from sketchd.sketches.random.projection import EXACT_ITEMS, Projection, projection_size
from sketchd.sketches.random.stable_distribution import log_stable
from sketchd.sketches.random.variates import TAIL_BITS, stable_variates
from sketchd.sketches.structures.wide_counters import WideCounters

_LEAST_P = 0.01  # below this, no counter is wide enough to bound anything
_MOST_WORDS = 16
_WEIGHT_BITS = 60 + 32  # units of 10⁻¹⁸, and room for a typical item's weight
_GUARD_BITS = 12  # a counter that wrapped around passes for sound once in 2¹¹ times

# By p: the quantile of |counter| that estimates F_p best, and its relative standard error × √size.
_P = (0, 0.5, 1, 1.5, 1.75, 2)
_QUANTILE = (0.2, 0.31, 0.5, 0.68, 0.77, 0.86)
_SPREAD = (1.24, 1.39, 1.58, 1.72, 1.76, 1.76)


@dataclass(frozen=True, kw_only=True)
class StableProjection(LinearMoment):
    """Projects the vector onto p-stable variates.

    Each counter is Σ x_i × a p-stable variate, and so is itself ‖x‖_p × such a variate, whatever x is.
    """

    size: int | None = None
    """The sketch has this many counters."""
    randomness: Randomness = "hash"

    rounds_size = True

    def __post_init__(self) -> None:
        check_randomness(self.randomness)
        super().__post_init__()

    @property
    @abstractmethod
    def _needed(self) -> float:
        """Return the number of counters that meets the target error."""

    @cached_property
    def _counters(self) -> WideCounters:
        p = max(self.p, _LEAST_P)
        point = 14 + math.ceil(2 / p)
        words = math.ceil((point + _WEIGHT_BITS + TAIL_BITS / p) / 64)
        size = projection_size(self.size, self._needed)
        if words > _MOST_WORDS:  # variates are cut short, so trust only what no such variate can be part of
            return WideCounters(size, _MOST_WORDS, point, 64 * _MOST_WORDS - _WEIGHT_BITS - _GUARD_BITS)
        return WideCounters(size, words, point, 64 * words - _GUARD_BITS)

    @property
    def words(self) -> int:
        return self._counters.end

    @property
    def exact_limit(self) -> int:
        return min(super().exact_limit, EXACT_ITEMS)

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"p": float(self.p), "size": self._counters.length, "randomness": self.randomness}

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        counters = self._counters
        variates = stable_variates(max(self.p, _LEAST_P), counters.point, 64 * counters.words - _WEIGHT_BITS)
        Projection(counters, variates, self.randomness, self.seed).update(rows, slots, updates)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self._counters.merge(rows, slots, other, other_slots)

    def read(self, rows: Words) -> Floats:
        return self._counters.read(rows)

    def difference(self, rows: Words, other: Words) -> Floats:
        each = np.arange(len(rows))
        self._counters.merge(rows, each, other, each, sign=-1)
        return self.read(rows)


@dataclass(frozen=True, kw_only=True)
class Stable(StableProjection):
    """Estimates Σ|x|^p for 0 < p ≤ 2, with a relative standard error of 1.2/√size to 1.8/√size.

    Memory: 24 bytes per counter from p = 0.6 up, 40 at p = 0.25, at most 128. Update: every counter, once for each
    distinct item of a batch. Indyk, "Stable distributions, pseudorandom generators, embeddings, and data stream
    computation" (2006), read at the best quantile after Li, "Computationally efficient estimators for dimension
    reductions using stable random projections" (2008). The interval is a pair of order statistics.

    Below p = 0.05, a large vector can outgrow the counters: the estimate is then NaN, above a lower bound.
    """

    p: float = 1

    name = "stable"

    def __post_init__(self) -> None:
        if not 0 < self.p <= 2:
            raise PowerError('method "stable" estimates only 0 < p ≤ 2')
        super().__post_init__()

    @property
    def _needed(self) -> float:
        margin = math.asinh(self.moment_error * (1 + self.moment_error * self.norm / 2))
        size = (self.z * float(np.interp(self.p, _P, _SPREAD)) / margin) ** 2
        return float(size + 5 * size**0.75)  # the interval's width is itself random: leave room for that

    @cached_property
    def _ranks(self) -> list[int]:
        """Return the ranks of the lower bound, the estimate and the upper bound among the sorted counters, from 1."""
        size = self._counters.length
        at_most = special.bdtr(np.arange(size + 1), size, self._quantile)
        lower, upper = np.searchsorted(at_most, [self.tail, 1 - self.tail]).tolist()
        return [lower, round(self._quantile * (size + 1)), upper + 1]

    @property
    def _quantile(self) -> float:
        return float(np.interp(self.p, _P, _QUANTILE))

    def weigh(self, counters: Floats) -> Answers:
        size, quantile, p = self._counters.length, self._quantile, max(self.p, _LEAST_P)
        padded = np.pad(np.abs(counters), ((0, 0), (1, 1)), constant_values=(0, np.inf))
        lower, middle, upper = np.sort(padded, axis=1)[:, self._ranks].T
        chances = np.array([quantile - 0.005, quantile, quantile + 0.005, self._ranks[1] / (size + 1)])
        before, at_quantile, after, at_rank = log_stable(p).exceeded_with(1 - chances)
        estimate = np.where(np.isinf(middle), np.nan, middle**p / math.exp(p * at_rank))
        variance = (estimate * p * (after - before) / 0.01) ** 2 * quantile * (1 - quantile) / size
        lower, upper = (b**p / math.exp(p * at_quantile) for b in (np.minimum(lower, self._counters.ceiling), upper))
        if self.p < _LEAST_P:
            unknown = np.where(counters.any(axis=1), np.nan, 0)
            estimate, variance, lower, upper = unknown, unknown, 0 * lower, np.nan_to_num(unknown, nan=np.inf)
        return self.report(estimate, variance, lower, upper, self.size)


@dataclass(frozen=True, kw_only=True)
class Gaussian(StableProjection):
    """Estimates Σx² without bias, with a variance of 2F₂²/size and an exact chi-squared interval.

    Memory: 24 bytes per counter. Update: every counter, once for each distinct item of a batch. Johnson and
    Lindenstrauss, "Extensions of Lipschitz mappings into a Hilbert space" (1984), with normal entries.
    """

    name = "gaussian"

    def __post_init__(self) -> None:
        if self.p != 2:
            raise PowerError('method "gaussian" estimates only p = 2')
        super().__post_init__()

    @property
    def _needed(self) -> float:
        return 2 * (self.z / self.moment_error) ** 2 + 4 * self.z**2 + 8  # the last terms allow for the skew

    def weigh(self, counters: Floats) -> Answers:
        size = self._counters.length
        mean = np.square(counters).mean(axis=1) / 2  # a 2-stable variate has variance 2
        lower, upper = (mean * size / special.chdtri(size, chance) for chance in (self.tail, 1 - self.tail))
        wrapped = np.isinf(mean)
        estimate = np.where(wrapped, np.nan, mean)
        return self.report(estimate, 2 * estimate**2 / (size + 2), np.where(wrapped, 0, lower), upper, self.size)

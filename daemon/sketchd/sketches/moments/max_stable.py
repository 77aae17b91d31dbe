"""Estimates moments above the second from the largest of randomly scaled items."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sketchd.columnar.arrays import Floats, Ints, Words
from sketchd.columnar.hashing import bucket_of
from sketchd.columnar.intrinsics import i64, u64
from sketchd.columnar.jit import kernel
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.row_method import RowMethod
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.moments.base import Moment, PowerError
from sketchd.sketches.random.generators import Randomness, check_randomness, columns_of, word_at
from sketchd.sketches.random.variates import frechet_variates, tail_index
from sketchd.sketches.structures.wide_counters import Terms, WideCounters, add_scaled, terms_of

_WORDS, _POINT = 2, 13
_CENSORED = 8  # one copy in so many, those with the smallest maxima, counts only as small
# In simulations from p = 2.1 to 8, noise added this many times as much to the estimate as doubling it did again.
_USUAL_BIAS, _BIAS_SPREAD, _MOST_BIAS = 1.1, 0.25, 1.4


@dataclass(frozen=True, kw_only=True)
class MaxStable(Moment, RowMethod):
    """Estimates Σ|x|^p for p > 2, with a relative standard error of 1.07/√depth if the buckets suffice.

    Memory: 16 × depth × width bytes. Update: one counter per hash row, once for each distinct item of a batch. Andoni,
    "High frequency moments via max-stability" (2012). Each hash row divides x_i by an exponential variate's p-th root
    and adds it to a signed bucket. The largest bucket to the power −p is then exponential with rate F_p.

    A bucket's other items are noise that raises the estimate: n equal items need a width of some 30·n^(1−2/p)·ln n.
    Folding each hash row in half doubles that noise, and so measures its effect. The estimate is corrected by it, and
    the interval widened, down to 0 if need be. Where there is only noise, the estimate is NaN, below an upper bound.
    """

    p: float = 3
    width: int = 1024
    depth: int | None = None
    randomness: Randomness = "hash"

    name = "max_stable"
    follows_deletions = True
    sized_by = ("depth",)

    def __post_init__(self) -> None:
        if not self.p > 2:
            raise PowerError('method "max_stable" estimates only p > 2')
        if self.width < 64 or self.width % 2:
            raise ValueError('method "max_stable" needs an even width of at least 64 to measure its own noise')
        if self.depth is not None and self.depth < 8:
            raise ValueError('method "max_stable" needs a depth of at least 8 to measure its own noise')
        check_randomness(self.randomness)
        super().__post_init__()

    @cached_property
    def _depth(self) -> int:
        return self.depth or math.ceil(1.5 * (self.z / self.moment_error) ** 2) + 8  # with room for some noise

    @cached_property
    def _counters(self) -> WideCounters:
        return WideCounters(self._depth * self.width, _WORDS, _POINT, 64 * _WORDS - 4)

    @property
    def words(self) -> int:
        return self._counters.end

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"p": float(self.p), "width": self.width, "depth": self._depth, "randomness": self.randomness}

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        variates = frechet_variates(self.p, _POINT)
        for items, terms in terms_of(slots, updates):
            _update(self._counters, self.width, variates, rows, terms, columns_of(items, self.randomness, self.seed))

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self._counters.merge(rows, slots, other, other_slots)

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        halves = self._counters.read(rows).reshape(len(rows), self._depth, 2, self.width // 2)
        counted = self._depth - self._depth // _CENSORED
        with np.errstate(all="ignore"):  # an empty sketch, or one out of range, is put right at the end
            largest = np.abs(halves).max(axis=(2, 3))
            unit = np.median(largest, axis=1, keepdims=True)
            folds = (np.abs(halves[:, :, 0] + sign * halves[:, :, 1]).max(axis=2) for sign in (1, -1))
            draws, *noisier = (_censor((maxima / unit) ** -self.p, counted) for maxima in (largest, *folds))
            excess, excess_error = _excess(draws, (noisier[0] + noisier[1]) / 2)
            rate = unit[:, 0] ** self.p / draws.sum(axis=1)
            estimate = np.where(excess < 1, (counted - 1) * rate * (1 + excess) ** -_USUAL_BIAS, np.nan)
            variance = estimate**2 * (1 / (counted - 1) + excess_error**2 / 2 + (_BIAS_SPREAD * excess) ** 2)
            least_share = np.clip(1 - _MOST_BIAS * excess - self.z * excess_error / 2, 0, 1)
            lower = special.gammaincinv(counted, self.tail) * rate * least_share
            upper = special.gammaincinv(counted, 1 - self.tail) * rate
        figures = np.array([estimate, variance, lower, upper])
        in_range = np.isfinite(largest).all(axis=1) & (upper > 0) & (upper < np.inf)
        figures[:, ~in_range] = [[np.nan], [np.nan], [0], [np.inf]]
        figures[:, ~largest.any(axis=1)] = 0
        return self.report(figures[0], figures[1], figures[2], figures[3], self.depth)


def _censor(draws: Floats, counted: int) -> Floats:
    """Cut exponential draws down to the `counted`-th smallest: their sum is then Gamma(counted).

    Two large items that cancel in one bucket make a draw far too large, which would ruin the plain sum.
    """
    censored: Floats = np.minimum(draws, np.sort(draws, axis=1)[:, counted - 1, None])
    return censored


def _excess(draws: Floats, noisier: Floats) -> tuple[Floats, Floats]:
    """Return the share by which twice the noise raises the estimate, and the standard error of that share."""
    ratio = draws.sum(axis=1) / noisier.sum(axis=1)
    spread = (draws - ratio[:, None] * noisier).std(axis=1, ddof=1)
    return np.maximum(ratio - 1, 0), spread * math.sqrt(draws.shape[1]) / noisier.sum(axis=1)


@kernel
def _update(counters: WideCounters, width: int, variates: Ints, rows: Words, terms: Terms, columns: Words) -> None:
    for run in range(len(terms.slots)):
        row = rows[terms.slots[run]]
        for hash_row in range(counters.length // width):  # outermost, so that its buckets stay in the cache
            for i in range(terms.offsets[run], terms.offsets[run + 1]):
                word = word_at(columns[i, 0], columns[i, 1], hash_row)
                sign = 1 - 2 * i64(word & u64(1))
                product = variates[tail_index(word)] * sign * terms.digits[i]
                index = hash_row * width + bucket_of(word << u64(40), width)
                add_scaled(counters, row, index, product, terms.factor, terms.shift)

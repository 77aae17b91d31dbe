"""Estimates frequency moments above 2 from items drawn in proportion to x²."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Words, lowest_of_each, sum_by
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.moments.base import Moment, PowerError
from sketchd.sketches.sampling.gamma_interval import gamma_margins
from sketchd.sketches.sampling.precision_sampling import Leaders, PrecisionMethod, uniforms


@dataclass(frozen=True, kw_only=True)
class L2Sampling(Moment, PrecisionMethod):
    """Estimates Σ|x|^p for p > 2, under deletions, with a variance of at most about n^(1−2/p) F_p²/size.

    Memory: 13 KiB per draw, 8 KiB without `fractions`. Update: ten counters and three buckets. Monemizadeh and
    Woodruff, "1-pass relative-error Lp-sampling with applications" (2010).

    The draws are without replacement: the `size` items with the largest |x|/√u. With τ the next largest, an item is
    among them with chance q = min(1, x²/τ²), and counts as |x|^p/q. So heavy items add no sampling error, and F₂
    need not be estimated. The interval allows for items just below τ that were missed, which makes it wide on flat
    data: that is where the n^(1−2/p) is paid.
    """

    p: float = 3
    size: int | None = None
    """The sketch draws this many items."""

    name = "l2_sampling"
    label: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        if not self.p > 2:
            raise PowerError('method "l2_sampling" estimates only p above 2')
        super().__post_init__()

    @cached_property
    def draws(self) -> int:
        return max(self.size or math.ceil((self.z / self.moment_error) ** 2), 8)

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        leaders = self.leaders(rows, texts)
        threshold, at = self._draw(leaders)
        drawn = leaders.weights.take(at)

        def total(values: Floats) -> Floats:
            return sum_by(drawn.sketch_index, values, len(rows))

        size, level = np.abs(drawn.estimate), threshold[drawn.sketch_index]
        noise = drawn.variance / size**2
        sampled = size < level
        power = np.where(sampled, self.p - 2, self.p)
        # Noise raises a power of the estimate, and lifts more items over τ than it pushes under.
        lifted = 3 * drawn.variance / uniforms(leaders.items[at]) / np.where(sampled, level, np.inf) ** 2
        terms = size ** (self.p - 2) * np.maximum(size, level) ** 2 / (1 + power * (power - 1) / 2 * noise + lifted)
        sampling = total(terms**2 * np.maximum(1 - (size / np.maximum(size, level)) ** 2, 0))
        # Items below τ that add up to more than this × ln(1/tail) are all missed with less than the chance `tail`.
        unit = threshold**self.p * max(2 / self.p, 0.3)
        down, up = gamma_margins(total(terms * sampled), sampling, unit, self.tail)
        blur = np.sqrt(total((terms * power * (drawn.upper - drawn.lower) / 2 / size) ** 2))
        estimate, variance = total(terms), sampling + total((terms * power) ** 2 * noise)
        return self.report(
            estimate, variance, estimate - np.hypot(down, blur), estimate + np.hypot(up, blur), self.size
        )

    def _draw(self, leaders: Leaders) -> tuple[Floats, Ints]:
        """Return the threshold τ of each sketch, and the indices of the items above it."""
        sketch_index, priority = leaders.weights.sketch_index, leaders.sizes / np.sqrt(uniforms(leaders.items))
        best = lowest_of_each(sketch_index, -priority, self.draws + 1)
        last = best[np.arange(len(best)) - np.searchsorted(sketch_index[best], sketch_index[best]) == self.draws]
        threshold = leaders.hidden.copy()
        np.maximum.at(threshold, sketch_index[last], priority[last])
        return threshold, best[priority[best] > threshold[sketch_index[best]]]

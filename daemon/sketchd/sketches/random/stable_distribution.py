"""Tabulates the quantiles of stable distributions.

Variates are made from these tables, so every bit of them is part of the stored format.

Chambers, Mallows and Stuck (1976) write a stable variate, or its logarithm, as a(θ) + c·ln W, with θ uniform, W
standard exponential and a monotone. Averaging the tail of a(θ) over W gives the tail of the distribution.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from sketchd.columnar.arrays import Floats
from sketchd.sketches.random.portable_math import exp, interpolate, log, sin_pi


@dataclass(frozen=True, slots=True)
class QuantileTable:
    log_odds: Floats
    """A variate stays below values[i] with the log odds log_odds[i]. Both arrays ascend."""
    values: Floats

    def exceeded_with(self, chance: Floats) -> Floats:
        return interpolate(log((1 - chance) / chance), self.log_odds, self.values)


@functools.cache
def log_stable(p: float) -> QuantileTable:
    """Tabulate the distribution of ln|X|, where X has the characteristic function exp(−|t|^p)."""
    above, below = _chances()  # θ = below × π/2
    gap = abs(1 - p)
    sine = sin_pi(np.minimum(p / 2 * below, 1 - p / 2 + p / 2 * above))
    cosine = sin_pi(above / 2)
    inner_cosine = sin_pi((1 - gap + gap * above) / 2)
    return _mixed(log(sine) - log(cosine) / p + log(inner_cosine) * ((1 - p) / p), (p - 1) / p)


@functools.cache
def landau() -> QuantileTable:
    """Tabulate the 1-stable distribution that is skewed wholly to the right, placed so that E exp(−tX) = t^t."""
    above, below = _chances()
    angle, sine, cosine = math.pi * below, sin_pi(np.minimum(above, below)), sin_pi(above - 0.5)
    return _mixed(log(angle / sine) - angle * cosine / sine, -1)


def _chances() -> tuple[Floats, Floats]:
    """Return chances that fall from 1 to 0, ever closer together at both ends, and their complements."""
    odds = exp(np.arange(-16 * 64, 40 * 64) / 64)
    return 1 / (1 + odds), odds / (1 + odds)


def _mixed(a: Floats, c: float) -> QuantileTable:
    """Tabulate the distribution of a(θ) + c·ln W, where a(θ) exceeds the entries of `a` with the chances `_chances`."""
    above, below = _chances()
    a = np.maximum.accumulate(a)
    alike = np.maximum(-log(above), below) if c > 0 else np.maximum(-log(below), above)  # W, as far out as θ
    values = (a + c * log(alike))[::2]
    tail = np.zeros(len(values))
    for log_w, weight in zip(*_exponential_nodes(), strict=True):
        tail += weight * interpolate(values - c * log_w, a, above)
    known = (tail > 1e-15) & (tail < 1 - 1e-6)
    return QuantileTable(np.maximum.accumulate(log((1 - tail[known]) / tail[known])), values[known])


def _exponential_nodes() -> tuple[Floats, Floats]:
    """Return values of ln W and their weights for the trapezoid rule. The points are closest around W = 1."""
    step = np.arange(-510, 200) / 100
    log_w = step * (1 + step * step / 4)
    weights = exp(log_w - exp(log_w)) * (1 + 3 * step * step / 4)
    return log_w, weights / math.fsum(weights)

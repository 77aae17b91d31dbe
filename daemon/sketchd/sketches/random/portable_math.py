"""Computes elementary functions to the same bits on every CPU and platform, for tables that stored state depends on.

The C library's and NumPy's differ in the last bit between machines. These use only +, −, × and ÷, which IEEE 754
fixes, each as a NumPy call of its own, so that none is fused with the next.
"""

import math
from collections.abc import Sequence

import numpy as np

from sketchd.columnar.arrays import Floats

LN2 = 0.6931471805599453

_ATANH = [1 / (2 * n + 1) for n in range(12)]
_EXP = [1 / math.factorial(n) for n in range(18)]
_SIN = [(-1) ** n / math.factorial(2 * n + 1) for n in range(12)]


def log(x: Floats) -> Floats:
    fraction, exponent = np.frexp(x)
    low = fraction < 0.7
    fraction = np.where(low, 2 * fraction, fraction)
    ratio = (fraction - 1) / (fraction + 1)
    logarithm: Floats = (exponent - low) * LN2 + 2 * ratio * _polynomial(_ATANH, ratio * ratio)
    return logarithm


def exp(x: Floats) -> Floats:
    """Return e^x. Arguments beyond ±700 count as ±700."""
    x = np.clip(x, -700, 700)
    exponent = np.rint(x / LN2)
    power: Floats = np.ldexp(_polynomial(_EXP, x - exponent * LN2), exponent.astype(np.int32))
    return power


def sin_pi(x: Floats) -> Floats:
    """Return sin(πx), for |x| ≤ 1/2."""
    angle = math.pi * x
    return angle * _polynomial(_SIN, angle * angle)


def interpolate(x: Floats, known_x: Floats, known_y: Floats) -> Floats:
    """Interpolate linearly between known points, as `np.interp` does."""
    right = np.clip(np.searchsorted(known_x, x), 1, len(known_x) - 1)
    left = right - 1
    span = known_x[right] - known_x[left]
    share = np.clip((x - known_x[left]) / np.where(span > 0, span, 1), 0, 1)
    y: Floats = known_y[left] + share * (known_y[right] - known_y[left])
    return y


def _polynomial(coefficients: Sequence[float], x: Floats) -> Floats:
    value = np.zeros(x.shape)
    for coefficient in reversed(coefficients):
        value = value * x + coefficient
    return value

"""Represents weights as fixed-point decimals, so that sums do not depend on their order, and 0.1 + 0.2 − 0.3 is 0.

A weight is `integer + fraction_e18 / 10¹⁸`, where `integer` is a float with no fraction and `fraction_e18` is an
integer below 10¹⁸ in size. A weight is read to 15 significant digits and 18 decimal places; whole numbers are taken as
they are. Sums are exact while they stay below 2⁵³, and round like any float above.
"""

import math

import numpy as np

from sketchd.columnar.arrays import Floats, Ints
from sketchd.columnar.hashing import PRIME, multiply_mod, reduce_mod
from sketchd.columnar.intrinsics import i64, u64
from sketchd.columnar.jit import inline, kernel

ONE = 10**18
MAX_WEIGHT = 1e30
"""Larger weights are refused, because powers of their sums would overflow."""

_POWERS = np.array([10**n for n in range(19)], np.int64)
_NANO = 10**9


def split(weights: Floats) -> tuple[Floats, Ints]:
    integer, fraction_e18 = np.empty(len(weights)), np.empty(len(weights), np.int64)
    _split(weights, integer, fraction_e18)
    return integer, fraction_e18


def join(integer: Floats, fraction_e18: Ints) -> Floats:
    """Convert fixed-point weights, in arrays of any shape, to the nearest floats."""
    if not fraction_e18.any():
        return integer
    values = np.empty(integer.shape)
    _join(np.ravel(integer), np.ravel(fraction_e18), values.reshape(-1))
    return values


@inline
def add(integer: float, fraction_e18: int, more_integer: float, more_fraction_e18: int) -> tuple[float, int]:
    """Add two fixed-point weights. Both parts of the sum have the same sign, so each number has only one form."""
    integer += more_integer
    fraction_e18 += more_fraction_e18
    if fraction_e18:
        if fraction_e18 >= ONE or (fraction_e18 > 0 and integer < 0):
            integer, fraction_e18 = integer + 1, fraction_e18 - ONE
        elif fraction_e18 <= -ONE or (fraction_e18 < 0 and integer > 0):
            integer, fraction_e18 = integer - 1, fraction_e18 + ONE
    return integer, fraction_e18


@inline
def value_of(integer: float, fraction_e18: int) -> float:
    if fraction_e18 == 0:
        return integer
    integer, fraction_e18 = add(integer, fraction_e18, 0.0, 0)
    if abs(integer) < 9e6 and fraction_e18 % _NANO == 0:  # one rounding, not two: 1.14 stays 1.14
        return (integer * 1e9 + fraction_e18 // _NANO) / 1e9
    return integer + fraction_e18 / 1e18


@kernel
def residue_of(integer: float, fraction_e18: int) -> int:
    """Return weight × 10¹⁸ modulo PRIME. These residues add up as their weights do."""
    size = abs(integer)
    upper = np.floor(size * 2.0**-61)  # 2⁶¹ is 1 modulo PRIME
    units = reduce_mod(u64(upper) + u64(size - upper * 2.0**61))
    if integer < 0:
        units = reduce_mod(PRIME - units)
    return reduce_mod(multiply_mod(units, u64(ONE)) + u64(fraction_e18 + i64(PRIME)))


@kernel
def _split(weights: Floats, integer: Floats, fraction_e18: Ints) -> None:
    for i in range(len(weights)):
        size = abs(weights[i])
        units, fraction = np.floor(size), 0
        if units != size:
            places = 18
            while places and size * _POWERS[places] >= 1e15:
                places -= 1
            digits = i64(np.rint(size * _POWERS[places]))
            units = float(digits // _POWERS[places])
            fraction = digits % _POWERS[places] * _POWERS[18 - places]
        integer[i] = math.copysign(units, weights[i]) + 0.0
        fraction_e18[i] = -fraction if weights[i] < 0 else fraction


@kernel
def _join(integer: Floats, fraction_e18: Ints, values: Floats) -> None:
    for i in range(len(values)):
        values[i] = value_of(integer[i], fraction_e18[i])

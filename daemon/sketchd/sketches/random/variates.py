"""Builds the tables in which random variates are looked up, as integers. They are part of the stored format."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Ints
from sketchd.columnar.intrinsics import i64, leading_zeros, u64
from sketchd.columnar.jit import inline
from sketchd.sketches.random.portable_math import LN2, exp, log
from sketchd.sketches.random.stable_distribution import landau, log_stable

TAIL_BITS = 44
"""The tables follow a distribution's tail down to a chance of 2⁻⁴⁴, which is enough for 10¹¹ items."""
MANTISSA_BITS = 39
BIN_BITS = 12

_STEP_BITS = 9
_RARE_BINS = 16


class Variates(NamedTuple):
    """Tabulates a distribution in bins of equal chance, the largest values first, and its tail more finely."""

    common: Ints
    """This holds each bin's value, or 0 for a rare bin. The index is the bin's number with a sign bit above it."""
    rare_bins: int
    """This many of the first bins are rare: their values must be looked up in the finer tables."""
    mantissas: Ints
    shifts: Ints
    """A rare value is mantissas[i] × 2^shifts[i], where i is its `tail_index`."""
    symmetric: bool


@inline
def tail_index(word: int) -> int:
    """Return the index in `tail_chances` of the chance word / 2⁶⁴."""
    octave = min(leading_zeros(word), TAIL_BITS - 1)
    return (octave << _STEP_BITS) + i64((word << u64(octave + 1)) >> u64(64 - _STEP_BITS))


def tail_chances() -> Floats:
    octave, step = np.divmod(np.arange(TAIL_BITS << _STEP_BITS, dtype=np.int32), 1 << _STEP_BITS)
    chances: Floats = np.ldexp(1 + (step + 0.5) / (1 << _STEP_BITS), -1 - octave)
    return chances


@functools.cache
def stable_variates(p: float, point: int, most_bits: int) -> Variates:
    """Tabulate p-stable variates × 2^point. Those that would need more than `most_bits` are cut down to that."""

    def exceeded_with(chance: Floats) -> tuple[Floats, Floats]:
        bits = np.minimum(log_stable(p).exceeded_with(chance) / LN2 + point, most_bits - 0.5)
        shifts = np.maximum(np.floor(bits) + 1 - MANTISSA_BITS, 0)
        return exp((bits - shifts) * LN2), shifts

    return _tabulate(exceeded_with, symmetric=True)


@functools.cache
def landau_variates(point: int) -> Variates:
    """Tabulate variates of the `landau` distribution × 2^point."""

    def exceeded_with(chance: Floats) -> tuple[Floats, Floats]:
        values = np.ldexp(landau().exceeded_with(chance), point)
        shifts = np.maximum(np.frexp(values)[1] - MANTISSA_BITS, 0)
        return np.ldexp(values, -shifts), shifts.astype(np.float64)

    return _tabulate(exceeded_with, symmetric=False)


@functools.cache
def frechet_variates(p: float, point: int) -> Ints:
    """Tabulate E^(−1/p) × 2^point by `tail_index`, for a standard exponential E."""
    chance = tail_chances()
    exponential = np.where(chance < 1e-6, chance, -log(1 - chance))
    return _rounded(np.ldexp(exp(-log(exponential) / p), point))


def _tabulate(exceeded_with: Callable[[Floats], tuple[Floats, Floats]], *, symmetric: bool) -> Variates:
    bins = np.arange(1 << BIN_BITS)
    values, shifts = exceeded_with((bins + 0.5) / len(bins))
    rare_bins = max(_RARE_BINS, int(np.count_nonzero(shifts)))
    common = [np.where(bins < rare_bins, 0, sign * _rounded(values)) for sign in (1, -1 if symmetric else 1)]
    mantissas, shifts = exceeded_with(tail_chances())
    return Variates(np.concatenate(common), rare_bins, _rounded(mantissas), _rounded(shifts), symmetric)


def _rounded(values: Floats) -> Ints:
    return np.rint(values).astype(np.int64)

"""Counts distinct items with ExaLogLog.

An item picks a register and a level. The levels come in octaves of four, and each level of octave z has the chance
2^−(z + 3). A register has 32 bits: the upper 8 hold its highest level, counted from 1, and the others say which of the
24 levels below that one it has seen.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sketchd.columnar.arrays import Floats, Hashes, Ints, Words
from sketchd.columnar.hashing import bucket_of
from sketchd.columnar.intrinsics import i64, leading_zeros, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.row_method import RowMethod
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.distinct.hll import DEFAULT_ERROR, count_answers

_Registers = NDArray[np.uint32]

_SPREAD = 0.344  # relative standard error × √registers
_FLAGS = 24
_FLAGS_MASK = (1 << _FLAGS) - 1
_OCTAVES = 64  # no item reaches the last one
_HIGHEST_LEVEL = 4 * (_OCTAVES - 1)
_CHANCES = 0.5 ** (np.arange(_OCTAVES) + 3)
_NEWTON_STEPS = 100


@dataclass(frozen=True, kw_only=True)
class ExaLogLog(RowMethod):
    """Counts distinct items with a relative standard error of at most 0.344/√size.

    Memory: 4 × `size` bytes, which is 44% of what `HyperLogLog` needs for the same error, and is not rounded to a power
    of two. Update: one register. Ertl, "ExaLogLog: space-efficient and practical approximate distinct counting up to
    the exa-scale" (2024), with t = 2 and d = 24. The estimate is by maximum likelihood, and depends on the registers
    alone, not on the order of the items.
    """

    size: int | None = None
    """The sketch has this many registers, rounded up to an even number."""

    name = "exaloglog"
    default_error = DEFAULT_ERROR
    rounds_size = True

    @cached_property
    def words(self) -> int:
        registers = self.size or (1.02 * self.z * _SPREAD / (self.error or DEFAULT_ERROR)) ** 2
        return max(math.ceil(registers / 2), 8)

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"size": 2 * self.words}

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        _update(rows.view(np.uint32), slots, updates.items)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        _merge(rows.view(np.uint32), slots, other.view(np.uint32), other_slots)

    def is_sound(self, rows: Words) -> bool:
        registers = rows.view(np.uint32)
        levels = registers >> _FLAGS
        below_first = registers & (np.uint32(2 * _FLAGS_MASK + 1) >> np.minimum(levels, 31)) & _FLAGS_MASK
        return bool((levels <= _HIGHEST_LEVEL).all() and not below_first.any())

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        registers = 2 * self.words
        seen, unseen = np.zeros((2, len(rows), _OCTAVES), np.int64)
        _count_levels(rows.view(np.uint32), seen, unseen, np.empty((2, 4 * _OCTAVES), np.int64))
        estimate = registers * _likeliest_load(seen, unseen)
        variance = _variance(estimate, registers)
        estimate -= variance / np.maximum(estimate, 1)  # the likeliest count reads high, by about its relative variance
        return count_answers(estimate, variance, seen.sum(axis=1).astype(np.float64), self.z, self.target(self.size))

    def exact(self, vectors: Entries, texts: StringPool) -> Answers:
        return Answers.exact(vectors.lengths.astype(np.float64))


def _likeliest_load(seen: Ints, unseen: Ints) -> Floats:
    """Find the number of items per register under which the seen and the unseen levels are likeliest.

    With x = load × chance, it solves Σ seen × x/(eˣ − 1) = Σ unseen × x. The difference of the two sides is convex and
    falls, so Newton's method climbs to the root from 0.
    """
    used = np.flatnonzero(seen.any(axis=0))
    absent, seen, chances = (unseen * _CHANCES).sum(axis=1), seen[:, used], _CHANCES[used]
    load: Floats = seen.sum(axis=1) / (absent + (seen * chances).sum(axis=1) / 2)
    for _ in range(_NEWTON_STEPS):
        x = np.clip(load[:, None] * chances, 1e-100, 700)
        ratio = x / np.expm1(x)
        slope = (seen * chances * ratio * (1 - ratio - x) / x).sum(axis=1) - absent
        step = (load * absent - (seen * ratio).sum(axis=1)) / slope
        load += step
        if (np.abs(step) <= 1e-13 * load).all():
            break
    return load


def _variance(count: Floats, registers: int) -> Floats:
    """Compute the estimate's variance from the Fisher information of a register.

    A register forgets a level once it has seen one that is more than 24 above it, and that level then adds no
    information. The count is taken as Poisson, so the variance which this adds is subtracted.
    """
    x = np.clip((count / registers)[:, None] * _CHANCES, 1e-100, 1e4)
    stays_unseen = np.exp(-x / 2 ** (_FLAGS // 4))  # for each level that is six octaves higher
    remembered = stays_unseen**4 * (1 + stays_unseen * (1 + stays_unseen * (1 + stays_unseen)))
    information = (remembered * _CHANCES**2 / np.expm1(np.minimum(x, 700))).sum(axis=1)
    variance: Floats = np.maximum(registers / information - count, 0) * (count > 0)
    return variance


@inline
def _levels_of(register: int) -> int:
    """Return the register's flags for its lower levels, with a bit for its highest level above them."""
    return (register & u64(_FLAGS_MASK)) | (u64(register != 0) << u64(_FLAGS))


@inline
def _union(first: int, second: int) -> int:
    high, low = max(first, second), min(first, second)
    distance = min((high >> u64(_FLAGS)) - (low >> u64(_FLAGS)), u64(31))
    return high | ((_levels_of(low) >> distance) & u64(_FLAGS_MASK))


@kernel
def _update(registers: _Registers, slots: Ints, items: Hashes) -> None:
    count = registers.shape[1]
    for i in range(len(slots)):
        row, register = registers[u64(slots[i])], u64(bucket_of(items[i], count))
        octave = min(leading_zeros(items[i] * u64(count)), _OCTAVES - 2)  # from the bits that bucket_of left
        level = u64(4 * octave + 1) + (items[i] & u64(3))
        row[register] = _union(u64(row[register]), level << u64(_FLAGS))


@kernel
def _merge(registers: _Registers, slots: Ints, other: _Registers, other_slots: Ints) -> None:
    for i in range(len(slots)):
        mine, theirs = registers[slots[i]], other[other_slots[i]]
        for j in range(len(mine)):
            mine[j] = _union(u64(mine[j]), u64(theirs[j]))


@kernel
def _count_levels(registers: _Registers, seen: Ints, unseen: Ints, scratch: Ints) -> None:
    """Count by octave the levels that a row's registers have seen, and those that they are known not to have seen."""
    highest, padded = scratch[0], scratch[1]  # `padded` is `seen` after seven octaves that stay empty
    for row in range(len(registers)):
        for level in range(len(highest)):
            highest[level] = padded[level] = 0
        for register in registers[row]:
            level = i64(register >> _FLAGS)
            highest[level] += 1
            bits = _levels_of(u64(register)) << u64((level + 3) & 3)  # each four bits are now one octave
            bits -= (bits >> u64(1)) & u64(0x5555555)
            bits = (bits & u64(0x3333333)) + ((bits >> u64(2)) & u64(0x3333333))
            for octave in range(7):
                padded[u64(((level + 3) >> 2) + octave)] += i64((bits >> u64(4 * octave)) & u64(15))
        informed = highest[: _FLAGS + 1].sum()  # the registers that still know whether they have seen `level`
        for level in range(1, 4 * _OCTAVES + 1):
            informed += highest[level + _FLAGS] if level + _FLAGS < len(highest) else 0
            unseen[row, (level - 1) >> 2] += informed
        for octave in range(_OCTAVES):
            seen[row, octave] = padded[octave + 7]
            unseen[row, octave] -= padded[octave + 7]

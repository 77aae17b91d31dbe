"""Implements runs of counters inside a row, which add fixed-point weights without rounding.

A run holds `length` floats. If it takes fractions, `length` more words follow with each counter's `fraction_e18`, so
that deleting a fractional weight cancels it exactly. A run without them adds fractions as floats.
"""

from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Words
from sketchd.columnar.intrinsics import as_bits, as_float, i64, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.sketches.core.fixed_point import add, join, value_of
from sketchd.sketches.core.updates import Updates


class Counters(NamedTuple):
    """Describes where a run of counters lies in a row."""

    start: int
    length: int
    fractions: bool

    @property
    def end(self) -> int:
        return self.start + self.length * (1 + self.fractions)

    def read(self, rows: Words) -> Floats:
        integer = rows[:, self.start : self.start + self.length].view(np.float64)
        return join(integer, rows[:, self.start + self.length : self.end].view(np.int64))

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        _merge(self, rows, slots, other, other_slots)


@inline
def add_to(counters: Counters, row: Words, index: int, integer: float, fraction_e18: int) -> None:
    at = u64(counters.start + index)
    if fraction_e18 == 0:
        row[at] = as_bits(as_float(row[at]) + integer)
    elif counters.fractions:
        fraction_at = at + u64(counters.length)
        integer, fraction_e18 = add(as_float(row[at]), i64(row[fraction_at]), integer, fraction_e18)
        row[at], row[fraction_at] = as_bits(integer), u64(fraction_e18)
    else:
        row[at] = as_bits(as_float(row[at]) + (integer + fraction_e18 * 1e-18))


@inline
def value_at(counters: Counters, row: Words, index: int) -> float:
    at = u64(counters.start + index)
    return value_of(as_float(row[at]), i64(row[at + u64(counters.length)]) if counters.fractions else 0)


@kernel
def _merge(counters: Counters, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
    for i in range(len(slots)):
        mine, theirs = rows[slots[i], counters.start :], other[other_slots[i], counters.start :]
        for j in range(counters.length):
            mine[j] = as_bits(as_float(mine[j]) + as_float(theirs[j]))
        if counters.fractions:
            for j in range(counters.length):
                if theirs[counters.length + j]:
                    add_to(counters, rows[slots[i]], j, 0.0, i64(theirs[counters.length + j]))


def add_totals(total: Counters, rows: Words, slots: Ints, updates: Updates) -> None:
    """Add each update's weight to the total that its sketch keeps beside the other counters."""
    _add_totals(total, rows, slots, updates.integer, updates.fraction_e18)


@kernel
def _add_totals(total: Counters, rows: Words, slots: Ints, integer: Floats, fraction_e18: Ints) -> None:
    for i in range(len(slots)):
        add_to(total, rows[slots[i]], 0, integer[i], fraction_e18[i])

"""Keeps exact figures beside a sample of events: their number, and for each sign their sum and the largest weight."""

from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Words
from sketchd.columnar.intrinsics import as_bits, as_float, u64
from sketchd.columnar.jit import kernel
from sketchd.sketches.core.fixed_point import join
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.structures.counters import Counters, add_to

_POSITIVE, _NEGATIVE, _EVENTS = 0, 1, 2


class EventStats(NamedTuple):
    start: int

    @property
    def end(self) -> int:
        return self._sums.end + 2

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        _update(self._sums, self._sums.end, rows, slots, updates.integer, updates.fraction_e18, updates.weights)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self._sums.merge(rows, slots, other, other_slots)
        np.maximum.at(self._largest(rows), slots, self._largest(other)[other_slots])

    def events(self, rows: Words) -> Floats:
        return self._sums.read(rows)[:, _EVENTS]

    def weight(self, rows: Words, sign: int) -> Floats:
        """Return Σ|w| over the events of this sign."""
        return self._sums.read(rows)[:, _POSITIVE if sign > 0 else _NEGATIVE]

    def total(self, rows: Words) -> Floats:
        """Return Σw, in which the two signs cancel exactly."""
        integer = rows.view(np.float64)[:, self.start :]
        fraction_e18 = rows.view(np.int64)[:, self.start + self._sums.length :]
        return join(
            integer[:, _POSITIVE] - integer[:, _NEGATIVE], fraction_e18[:, _POSITIVE] - fraction_e18[:, _NEGATIVE]
        )

    def largest(self, rows: Words, sign: int) -> Floats:
        """Return the largest |w| among the events of this sign."""
        return self._largest(rows)[:, _POSITIVE if sign > 0 else _NEGATIVE]

    def is_sound(self, rows: Words) -> bool:
        figures = np.hstack([self._sums.read(rows), self._largest(rows)])
        return bool((np.isfinite(figures) & (figures >= 0)).all())

    @property
    def _sums(self) -> Counters:
        return Counters(self.start, 3, fractions=True)

    def _largest(self, rows: Words) -> Floats:
        return rows.view(np.float64)[:, self._sums.end : self.end]


@kernel
def _update(
    sums: Counters, peaks: int, rows: Words, slots: Ints, integer: Floats, fraction_e18: Ints, weights: Floats
) -> None:
    for i in range(len(slots)):
        row, side = rows[slots[i]], _NEGATIVE if weights[i] < 0 else _POSITIVE
        add_to(sums, row, side, abs(integer[i]), abs(fraction_e18[i]))
        add_to(sums, row, _EVENTS, 1.0, 0)
        row[u64(peaks + side)] = as_bits(max(as_float(row[u64(peaks + side)]), abs(weights[i])))

"""Keeps the events of highest priority in a heap inside a row. Which events it holds does not depend on their order."""

from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Mask, Words
from sketchd.columnar.hashing import unit_interval
from sketchd.columnar.intrinsics import as_bits, as_float, i64, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.sketches.sampling.subset_sum import EventSample

_COUNT, _SIGNS, _HEAP = 0, 1, 2
_PRIORITY, _EVENT, _WEIGHT = 0, 1, 2
_POSITIVE, _NEGATIVE = 1, 2


class PriorityHeap(NamedTuple):
    """Describes a heap of events at the start of a row."""

    capacity: int
    by_weight: bool
    """An event with the uniform draw u has the priority |w|/u if this is true, and 1/u otherwise."""

    @property
    def end(self) -> int:
        return _HEAP + 3 * self.capacity

    def offer(self, rows: Words, slots: Ints, events: Hashes, weights: Floats) -> Ints:
        """Admit the events whose priority is high enough. Returns the indices of those that got in."""
        kept = np.zeros(len(slots), np.bool_)
        _offer(self, rows, slots, events, weights, kept)
        return np.flatnonzero(kept)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        np.bitwise_or.at(rows[:, _SIGNS], slots, other[other_slots, _SIGNS])
        held = _listed(self._heaps(other)[other_slots])
        self.offer(rows, slots[held.sketch_index], held.events, held.weights)

    def events(self, rows: Words, slots: Ints) -> Hashes:
        return _listed(self._heaps(rows)[slots]).events

    def floor(self, rows: Words) -> Floats:
        """Return for each row the priority above which every event is held. It is 0 until the heap is full."""
        return np.where(rows[:, _COUNT] == self.capacity, rows.view(np.float64)[:, _HEAP + _PRIORITY], 0)

    def above(self, rows: Words, thresholds: Floats) -> EventSample:
        """Return the events whose priority exceeds their row's threshold, ordered by hash and not by arrival."""
        heaps = self._heaps(rows)
        heaps = np.take_along_axis(heaps, np.argsort(heaps[:, :, _EVENT], axis=1)[:, :, None], axis=1)
        heaps[:, :, _EVENT] *= heaps.view(np.float64)[:, :, _PRIORITY] > thresholds[:, None]
        return _listed(heaps)

    def has_seen(self, rows: Words, sign: int) -> Mask:
        """Mark the rows in which any event, held or not, had a weight of this sign."""
        seen: Mask = (rows[:, _SIGNS] & np.uint64(_POSITIVE if sign > 0 else _NEGATIVE)) != 0
        return seen

    def is_sound(self, rows: Words) -> bool:
        heaps = self._heaps(rows)
        counted = rows[:, _COUNT] == np.count_nonzero(heaps[:, :, _EVENT], axis=1)
        return bool(counted.all() and np.isfinite(heaps.view(np.float64)[:, :, [_PRIORITY, _WEIGHT]]).all())

    def _heaps(self, rows: Words) -> Words:
        return rows[:, _HEAP : self.end].reshape(len(rows), self.capacity, 3)


def _listed(heaps: Words) -> EventSample:
    held = heaps[:, :, _EVENT] != 0
    weights = heaps[:, :, _WEIGHT][held].view(np.float64)
    return EventSample(np.nonzero(held)[0].copy(), heaps[:, :, _EVENT][held], weights)


@inline
def _move(heap: Words, source: int, target: int) -> None:
    for word in range(3):
        heap[3 * target + word] = heap[3 * source + word]


@kernel
def _offer(where: PriorityHeap, rows: Words, slots: Ints, events: Hashes, weights: Floats, kept: Mask) -> None:
    capacity = where.capacity
    for i in range(len(slots)):
        row, heap = rows[slots[i]], rows[slots[i], _HEAP:]
        row[_SIGNS] |= u64(_NEGATIVE if weights[i] < 0 else _POSITIVE)
        priority = (abs(weights[i]) if where.by_weight else 1.0) / unit_interval(events[i])
        at = i64(row[_COUNT])
        if at < capacity:
            row[_COUNT] = at + 1
            while at and as_float(heap[3 * ((at - 1) >> 1)]) > priority:
                _move(heap, (at - 1) >> 1, at)
                at = (at - 1) >> 1
        elif priority > as_float(heap[_PRIORITY]):
            at = 0
            while 2 * at + 1 < capacity:
                child = 2 * at + 1
                if child + 1 < capacity and as_float(heap[3 * child + 3]) < as_float(heap[3 * child]):
                    child += 1
                if as_float(heap[3 * child]) >= priority:
                    break
                _move(heap, child, at)
                at = child
        else:
            continue
        heap[3 * at + _PRIORITY], heap[3 * at + _EVENT] = as_bits(priority), events[i]
        heap[3 * at + _WEIGHT] = as_bits(weights[i])
        kept[i] = True

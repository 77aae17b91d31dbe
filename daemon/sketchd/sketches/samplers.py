"""The rows of the event samplers: a heap of events, and for some a tally after it."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

from sketchd.sketches.arrays import Hashes, Ints, Words
from sketchd.sketches.event_heap import EventHeap
from sketchd.sketches.subsets import SubsetSum
from sketchd.sketches.tally import Tally
from sketchd.sketches.updates import Updates


@dataclass(frozen=True, kw_only=True)
class HeapSampler(SubsetSum):
    @property
    @abstractmethod
    def _heap(self) -> EventHeap: ...

    @property
    def words(self) -> int:
        return self._heap.end

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"size": self.kept}

    def update(self, rows: Words, slots: Ints, updates: Updates) -> Ints:
        return self._heap.offer(rows, slots, updates.items, updates.weights)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self._heap.merge(rows, slots, other, other_slots)

    def named_items(self, rows: Words, slots: Ints) -> Hashes:
        return self._heap.events(rows, slots)

    def is_sound(self, rows: Words) -> bool:
        return self._heap.is_sound(rows)


@dataclass(frozen=True, kw_only=True)
class TalliedSampler(HeapSampler):
    @cached_property
    def _tally(self) -> Tally:
        return Tally(self._heap.end)

    @property
    def words(self) -> int:
        return self._tally.end

    def update(self, rows: Words, slots: Ints, updates: Updates) -> Ints:
        self._tally.update(rows, slots, updates)
        return super().update(rows, slots, updates)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self._tally.merge(rows, slots, other, other_slots)
        super().merge(rows, slots, other, other_slots)

    def is_sound(self, rows: Words) -> bool:
        return super().is_sound(rows) and self._tally.is_sound(rows)

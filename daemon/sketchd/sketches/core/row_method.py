"""Provides the base of the methods whose dense sketch is a fixed number of 64-bit words.

Those words are one row of a two-dimensional array, and are all zero while the sketch is empty. In this package, "row"
always means that. The `depth` parts of a table such as Count-Min's, which lie inside one row, are "hash rows".
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from sketchd.columnar.arrays import Hashes, Ints, State, Words, require, stored
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.method import DenseStore, Method
from sketchd.sketches.core.updates import Updates


@dataclass(frozen=True, kw_only=True)
class RowMethod(Method["RowStore"]):
    """A subclass says how long a row is, and how to update, merge and estimate rows. Slot i is rows[i]."""

    @property
    @abstractmethod
    def words(self) -> int:
        """Return the length of a row, in 64-bit words."""

    @abstractmethod
    def update(self, rows: Words, slots: Ints, updates: Updates) -> Ints | None:
        """Apply each update to the row of its slot. Returns the indices of those whose text must be remembered."""

    @abstractmethod
    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        """Add other[other_slots[i]] to rows[slots[i]]. A slot may be named more than once."""

    @abstractmethod
    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        """Compute the answers of every row. The rows are a copy, which this may overwrite."""

    def merge_exact(self, rows: Words, slots: Ints, entries: Updates) -> Ints | None:
        """Add the entries of sparse sketches, as part of a merge. Returns what `update` does."""
        return self.update(rows, slots, entries)

    def upgraded(self, rows: Words) -> Words:
        """Convert loaded rows that an earlier release laid out differently, and return any others as they are."""
        return rows

    def named_items(self, rows: Words, slots: Ints) -> Hashes:
        """Return the items whose text these sketches still need."""
        return np.zeros(0, np.uint64)

    def rewind(self, rows: Words, slots: Ints) -> None:
        """Prepare these sketches for a second pass over the same updates."""
        rows[slots] = 0

    def is_sound(self, rows: Words) -> bool:
        """Tell whether loaded rows are safe for the kernels: every count and index in them must be within bounds."""
        return True

    @property
    def dense_bytes(self) -> int:
        return 8 * self.words

    def new_store(self) -> "RowStore":
        return RowStore(self)


class RowStore(DenseStore):
    def __init__(self, method: RowMethod) -> None:
        self._method = method
        self.rows: Words = np.zeros((0, method.words), np.uint64)
        """Keep no view of this array, because `resize` moves it."""

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes

    def resize(self, slots: int) -> None:
        self.rows.resize((slots, self._method.words), refcheck=False)  # realloc: no second copy while it grows

    def update(self, slots: Ints, updates: Updates) -> Ints | None:
        return self._method.update(self.rows, slots, updates)

    def merge(self, slots: Ints, other: Self, other_slots: Ints) -> None:
        self._method.merge(self.rows, slots, other.rows, other_slots)

    def merge_exact(self, slots: Ints, entries: Updates) -> Ints | None:
        return self._method.merge_exact(self.rows, slots, entries)

    def estimate(self, texts: StringPool) -> Answers:
        return self._method.estimate(self.rows, texts)

    def clear(self, slots: Ints) -> None:
        self.rows[slots] = 0

    def rewind(self, slots: Ints) -> None:
        self._method.rewind(self.rows, slots)

    def named_items(self, slots: Ints) -> Hashes:
        return self._method.named_items(self.rows, slots)

    def save(self, slots: Ints) -> State:
        return {"rows": self.rows[slots]}

    def check(self, sketches: int, state: State) -> None:
        rows = self._method.upgraded(stored(state, "rows", np.uint64, sketches, None))
        require(rows.shape[1] == self._method.words, "array rows has the wrong type or shape")
        require(self._method.is_sound(rows), "a dense sketch is damaged")

    def load(self, slots: Ints, state: State) -> None:
        self.rows[slots] = self._method.upgraded(state["rows"])

"""Methods whose dense sketch is a fixed number of words: one row of an array, all zero when empty."""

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
    @property
    @abstractmethod
    def words(self) -> int:
        """The length of a row."""

    @abstractmethod
    def update(self, rows: Words, slots: Ints, updates: Updates) -> Ints | None:
        """As `Store.update`."""

    @abstractmethod
    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        """As `Store.merge`."""

    @abstractmethod
    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        """As `Store.estimate`."""

    def named_items(self, rows: Words, slots: Ints) -> Hashes:
        """As `Store.named_items`."""
        return np.zeros(0, np.uint64)

    def rewind(self, rows: Words, slots: Ints) -> None:
        """As `Store.rewind`."""
        rows[slots] = 0

    def is_sound(self, rows: Words) -> bool:
        """Whether loaded rows are safe for the kernels: every count and index in them is within bounds."""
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
        """Keep no view of this: `resize` moves it."""

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes

    def resize(self, slots: int) -> None:
        self.rows.resize((slots, self._method.words), refcheck=False)  # realloc: no second copy while it grows

    def update(self, slots: Ints, updates: Updates) -> Ints | None:
        return self._method.update(self.rows, slots, updates)

    def merge(self, slots: Ints, other: Self, other_slots: Ints) -> None:
        self._method.merge(self.rows, slots, other.rows, other_slots)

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
        rows = stored(state, "rows", np.uint64, sketches, self._method.words)
        require(self._method.is_sound(rows), "a dense sketch is damaged")

    def load(self, slots: Ints, state: State) -> None:
        self.rows[slots] = state["rows"]

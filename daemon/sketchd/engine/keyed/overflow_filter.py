"""Remembers which keys have overflowed, and until which pane, in a fixed amount of memory."""

import numpy as np

from sketchd.columnar.arrays import Hashes, Ints, State, stored
from sketchd.columnar.hashing import combine
from sketchd.events.records import NO_TIME

_HASHES = 3
_SLOTS_PER_KEY = 16
_FEWEST_SLOTS, _MOST_SLOTS = 1 << 12, 1 << 16


class OverflowFilter:
    """This is a Bloom filter whose slots hold a pane in place of a bit, so it clears as the window moves on.

    It never gives a key too old a pane. When it is crowded, it gives panes to keys that did not overflow. It takes no
    memory until a key does.
    """

    def __init__(self, max_keys: int) -> None:
        self._slots = min(max(_SLOTS_PER_KEY * max_keys, _FEWEST_SLOTS), _MOST_SLOTS)
        self._panes = np.zeros(0, np.int64)

    @property
    def nbytes(self) -> int:
        return self._panes.nbytes

    def add(self, keys: Hashes, panes: Ints) -> None:
        if not len(self._panes):
            self._panes = np.full(self._slots, NO_TIME)
        for slots in self._slots_of(keys):
            np.maximum.at(self._panes, slots, panes)

    def add_every_key(self, pane: int) -> None:
        self._panes = np.full(self._slots, pane)

    def newest_panes(self, keys: Hashes) -> Ints:
        """Return the newest pane in which each key may have overflowed, or NO_TIME."""
        if not len(self._panes):
            return np.full(len(keys), NO_TIME)
        newest: Ints = np.min([self._panes[slots] for slots in self._slots_of(keys)], axis=0)
        return newest

    def forget_before(self, pane: int) -> None:
        """Free the filter if it has nothing as new as this pane."""
        if self._panes.max(initial=NO_TIME) < pane:
            self.clear()

    def clear(self) -> None:
        self._panes = np.zeros(0, np.int64)

    def save(self) -> State:
        return {"panes": self._panes.copy()}

    def load(self, state: State) -> None:
        self._panes = stored(state, "panes", np.int64, None).copy()

    def _slots_of(self, keys: Hashes) -> list[Hashes]:
        return [combine(keys, np.full(len(keys), n, np.uint64)) % np.uint64(len(self._panes)) for n in range(_HASHES)]

"""Numbers the hashes that come and go with small integers, so that their data can be kept in arrays."""

import numpy as np
from numpy.typing import NDArray

from sketchd.columnar.arrays import Hashes, Ints, grown
from sketchd.columnar.hashing import GOLDEN, bucket_of
from sketchd.columnar.intrinsics import u64
from sketchd.columnar.jit import inline, kernel

NO_ID = -1


class IdTable:
    """Gives each hash (never 0) an id, and reuses the ids that were released."""

    def __init__(self, capacity: int = 0) -> None:
        self._slots = _empty_slots(capacity)  # ids, by linear probing
        self._hashes = np.zeros(capacity, np.uint64)  # by id; 0 where the id is free
        self._free = np.arange(capacity)  # ascending

    def __len__(self) -> int:
        return len(self._hashes) - len(self._free)

    @property
    def capacity(self) -> int:
        """Return the bound that every id is below."""
        return len(self._hashes)

    @property
    def nbytes(self) -> int:
        return self._slots.nbytes + self._hashes.nbytes + self._free.nbytes

    def ids(self) -> Ints:
        return np.flatnonzero(self._hashes)

    def hashes(self, ids: Ints) -> Hashes:
        return self._hashes[ids]

    def find(self, hashes: Hashes) -> Ints:
        """Return the id of each hash, or NO_ID where it has none."""
        return self.assign(hashes, room=0)[0]

    def assign(self, hashes: Hashes, room: int | None = None) -> tuple[Ints, Ints]:
        """Return the id of each hash, and the indices in `hashes` at which new ids were given out.

        Only the first `room` new hashes get an id. The others get NO_ID.
        """
        room = len(hashes) if room is None else max(room, 0)
        ids, firsts = np.empty(len(hashes), np.int64), np.empty(min(room, len(hashes)), np.int64)
        done = admitted = 0
        while True:
            done, taken = _assign(self._slots, self._hashes, self._free, hashes, done, ids, firsts[admitted:])
            admitted += taken
            self._free = self._free[taken:]
            if done == len(hashes):
                return ids, firsts[:admitted]
            self._grow()

    def release(self, ids: Ints) -> None:
        if len(ids):
            self._hashes[ids] = 0
            self._reindex()

    def _grow(self) -> None:
        self._hashes = grown(self._hashes, self.capacity * 3 // 2 + 8)
        self._reindex()

    def _reindex(self) -> None:
        self._free = np.flatnonzero(self._hashes == 0)
        self._slots = _empty_slots(self.capacity)
        _index(self._slots, self._hashes)


def _empty_slots(capacity: int) -> NDArray[np.int32]:
    """Make slots that will be at most half full.

    A small table gets more to spare, because a collision costs a mispredicted branch.
    """
    return np.full(2 * capacity + 2 * min(capacity, 1 << 14) + 16, NO_ID, np.int32)


@inline
def _probe(slots: NDArray[np.int32], known: Hashes, wanted: int) -> int:
    slot = u64(bucket_of(wanted * GOLDEN, len(slots)))  # samples keep the lowest hashes, whose upper bits are alike
    while slots[slot] != NO_ID and known[u64(slots[slot])] != wanted:
        slot = slot + u64(1) if slot + u64(1) < u64(len(slots)) else u64(0)
    return slot


@kernel
def _index(slots: NDArray[np.int32], known: Hashes) -> None:
    for id_ in range(len(known)):
        if known[id_]:
            slots[_probe(slots, known, known[id_])] = id_


@kernel
def _assign(
    slots: NDArray[np.int32], known: Hashes, free: Ints, hashes: Hashes, start: int, ids: Ints, firsts: Ints
) -> tuple[int, int]:
    """Look up or give out ids until the free ones run out. Returns the index reached and the number of ids taken."""
    taken = 0
    for i in range(start, len(hashes)):
        slot = _probe(slots, known, hashes[i])
        if slots[slot] == NO_ID and taken < len(firsts):
            if taken == len(free):
                return i, taken
            slots[slot] = free[taken]
            known[free[taken]] = hashes[i]
            firsts[taken] = i
            taken += 1
        ids[i] = slots[slot]
    return len(hashes), taken

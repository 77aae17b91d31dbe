"""Tracks the items that might be a sketch's heaviest, in a hash set inside its row.

An item joins when its point estimate exceeds the floor. When the set is full, it is pruned: all members are estimated
again, the heavier half stays, and the lightest of those sets the new floor.
"""

from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Mask, Words
from sketchd.columnar.hashing import bucket_of
from sketchd.columnar.intrinsics import as_bits, as_float, i64, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.sketches.structures.count_table import MAX_DEPTH, CountTable, point_estimate

_COUNT, _FLOOR, _AGE, _TABLE = 0, 1, 2, 3


class CandidateSet(NamedTuple):
    start: int
    keep: int
    """This many members survive a pruning. The set has room for twice as many."""

    @property
    def end(self) -> int:
        return self.start + _TABLE + 3 * self.keep

    def offer(self, count_table: CountTable, rows: Words, slots: Ints, items: Hashes) -> Ints:
        """Admit the items that are heavy enough. Returns the indices of those that joined.

        Their weights must be in the count table already.
        """
        joined = np.zeros(len(items), np.bool_)
        scratch = np.empty(2 * self.keep, np.uint64), np.empty((2, 2 * self.keep)), np.empty(MAX_DEPTH)
        _offer(self, count_table, rows, slots, items, joined, *scratch)
        return np.flatnonzero(joined)

    def shortlist(self, rows: Words, slots: Ints, items: Hashes, point_estimates: Floats) -> Ints:
        """Return the indices of the items worth offering: those above the floor that are not plainly members.

        This is valid only for weights that never shrink.
        """
        at = np.empty(len(items) + 1, np.int64)
        return at[: _shortlist(self, rows, slots, items, point_estimates, at)]

    def members(self, rows: Words, slots: Ints) -> tuple[Ints, Hashes]:
        """List all members of these sketches. Returns the index in `slots` of each one's sketch, and its hash."""
        tables = rows[slots, self.start + _TABLE : self.end]
        return np.nonzero(tables)[0].copy(), tables[tables != 0]

    def merge(self, count_table: CountTable, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        """Reset the floor, which a merge outdates, and offer the members of other sets.

        The count tables must have been merged first.
        """
        rows[slots, self.start + _FLOOR] = 0
        position, items = self.members(other, other_slots)
        self.offer(count_table, rows, slots[position], items)

    def is_sound(self, rows: Words) -> bool:
        counts = np.count_nonzero(rows[:, self.start + _TABLE : self.end], axis=1)
        return bool(((rows[:, self.start + _COUNT] == counts) & (counts <= 2 * self.keep)).all())


@inline
def _slot_of(table: Words, item: int) -> int:
    slot = bucket_of(item, len(table))
    while table[slot] and table[slot] != item:
        slot = slot + 1 if slot + 1 < len(table) else 0
    return slot


@kernel
def _shortlist(where: CandidateSet, rows: Words, slots: Ints, items: Hashes, point_estimates: Floats, at: Ints) -> int:
    count, size = 0, 3 * where.keep
    for i in range(len(slots)):  # without a branch: about half of all updates are of members
        row, home = rows[u64(slots[i])], bucket_of(items[i], size)
        first, second = u64(where.start + _TABLE + home), u64(where.start + _TABLE + min(home + 1, size - 1))
        at[u64(count)] = i
        count += (
            (point_estimates[i] > as_float(row[u64(where.start + _FLOOR)]))
            & (row[first] != items[i])
            & (row[second] != items[i])
        )
    return count


@kernel
def _nth_largest(values: Floats, n: int) -> float:
    """Find the n-th largest value, counted from 0, by Hoare's selection. This reorders `values`."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, i, j = values[n], low, high
        while i <= j:
            while values[i] > pivot:
                i += 1
            while values[j] < pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < n else low), (j if n < i else high)
    return float(values[n])


@kernel
def _prune(
    where: CandidateSet, count_table: CountTable, row: Words, items: Hashes, sizes: Floats, scratch: Floats
) -> None:
    head, table = row[where.start :], row[where.start + _TABLE : where.start + _TABLE + 3 * where.keep]
    count = 0
    for slot in range(len(table)):
        if table[slot]:
            items[count] = table[slot]
            sizes[0, count] = sizes[1, count] = abs(point_estimate(count_table, row, table[slot], scratch))
            table[slot] = 0
            count += 1
    floor = _nth_largest(sizes[1, :count], where.keep - 1) if count >= where.keep else 0.0
    kept = 0
    for ties in (False, True):
        for j in range(count):
            if kept < where.keep and (sizes[0, j] == floor if ties else sizes[0, j] > floor):
                table[_slot_of(table, items[j])] = items[j]
                kept += 1
    head[_COUNT], head[_FLOOR], head[_AGE] = kept, as_bits(floor), 0


@kernel
def _offer(
    where: CandidateSet, count_table: CountTable, rows: Words, slots: Ints, items: Hashes, joined: Mask,
    members: Hashes, sizes: Floats, scratch: Floats,
) -> None:  # fmt: skip
    for i in range(len(slots)):
        row = rows[slots[i]]
        head, table = row[where.start :], row[where.start + _TABLE : where.start + _TABLE + 3 * where.keep]
        if count_table.signed:  # weights can shrink, and the floor must follow them down
            head[_AGE] += u64(1)
            if i64(head[_AGE]) > 16 * where.keep:
                _prune(where, count_table, row, members, sizes, scratch)
        member = table[_slot_of(table, items[i])] != 0
        if member and not count_table.signed:
            continue
        size = abs(point_estimate(count_table, row, items[i], scratch))
        if member:
            head[_FLOOR] = as_bits(min(as_float(head[_FLOOR]), size))
        elif size > as_float(head[_FLOOR]):
            if i64(head[_COUNT]) == 2 * where.keep:
                _prune(where, count_table, row, members, sizes, scratch)
            table[_slot_of(table, items[i])] = items[i]
            head[_COUNT] += u64(1)
            joined[i] = True

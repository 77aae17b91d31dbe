"""Stores sparse sketches, which are exact vectors of item weights, as many small hash tables in one array."""

from dataclasses import dataclass

import numpy as np

from sketchd.columnar.arrays import Bytes, Floats, Hashes, Ints, State, Words, grown, require, runs, stored
from sketchd.columnar.hashing import bucket_of, random_words
from sketchd.columnar.intrinsics import as_bits, as_float, i64, leading_zeros, prefetch, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.sketches.core.fixed_point import ONE, add
from sketchd.sketches.core.updates import Updates

SLOT_BYTES = 24
UNLIMITED = 1 << 62

ADDED, NEW_ITEM, REFUSED = 0, 1, 2
"""An update was added to an item that was there, made a new item, or was refused by a vector over its limit."""

_START, _SLOTS, _COUNT = 0, 1, 2  # columns of the directory
_ITEM, _INTEGER, _FRACTION_E18 = 0, 1, 2  # columns of the arena
_FIRST_SLOTS = 4
_AHEAD = 12


def _even_multiplier(digits: int) -> int:
    """Return 2⁶⁴ × a continued fraction of ones and twos.

    Like the golden ratio, it spreads consecutive numbers evenly.
    """
    numerator, denominator = 0, 1
    for place in range(64):
        numerator, denominator = denominator, (1 + (digits >> place & 1)) * denominator + numerator
    return (numerator << 64) // denominator | 1


_MULTIPLIERS = np.array([_even_multiplier(word) for word in random_words(0, "vectors", 65).tolist()], np.uint64)


def items_that_fit(budget_bytes: int) -> int:
    """Return the largest `limit` under which a vector takes no more memory than the budget."""
    slots = 1 << max((budget_bytes // SLOT_BYTES).bit_length() - 1, 2)
    return slots * 3 // 4 - 1


@dataclass(frozen=True, slots=True)
class Entries:
    """Lists the items and weights of several vectors, one vector after the other."""

    lengths: Ints
    updates: Updates

    @property
    def sketch_index(self) -> Ints:
        """Return the index of its vector for each entry."""
        return runs(self.lengths)

    def nonzero(self) -> "Entries":
        live = (self.updates.integer != 0) | (self.updates.fraction_e18 != 0)
        if live.all():
            return self
        lengths = np.bincount(self.sketch_index[live], minlength=len(self.lengths))
        return Entries(lengths, self.updates.take(np.flatnonzero(live)))


class Vectors:
    """Holds vectors numbered from 0, each of which maps items to fixed-point weights.

    An item whose weights cancel keeps its entry, so a vector's size does not depend on the order of its updates.
    Nor does its layout: the tables use ordered hashing (Amble and Knuth, 1974), which makes every sum over a vector
    come out the same to the last bit.
    """

    def __init__(self, count: int = 0) -> None:
        self._directory = np.zeros((count, 3), np.int64)
        self._arena = np.zeros((0, 3), np.uint64)
        self._used = 0

    @property
    def nbytes(self) -> int:
        return self._directory.nbytes + self._arena.nbytes

    def reserve(self, count: int) -> None:
        self._directory = grown(self._directory, count)

    def lengths(self, vectors: Ints) -> Ints:
        lengths: Ints = self._directory[vectors, _COUNT]
        return lengths

    def add(self, vectors: Ints, updates: Updates, limit: int = UNLIMITED) -> Bytes:
        """Apply each update to its vector, unless that holds more than `limit` items. Returns each one's outcome."""
        outcomes = np.empty(len(vectors), np.uint8)
        done = 0
        while True:
            done, self._used = _add(
                self._directory, self._arena, self._used, limit, done,
                vectors, updates.items, updates.integer, updates.fraction_e18, outcomes,
            )  # fmt: skip
            if done == len(vectors):
                return outcomes
            self._make_room(2 * int(self._directory[vectors[done], _SLOTS]) + min(len(vectors) - done, 4096))

    def merge(self, vectors: Ints, other: "Vectors", other_vectors: Ints) -> None:
        """Add vectors of `other` to these. The first that is added to an empty vector is copied without rehashing."""
        is_copied = np.zeros(len(vectors), np.bool_)
        is_copied[np.unique(vectors, return_index=True)[1]] = True
        is_copied &= self._directory[vectors, _SLOTS] == 0
        copied = other_vectors[is_copied]
        if self._used + (slots := int(other._directory[copied, _SLOTS].sum())) > len(self._arena):
            self._make_room(slots)
        self._used = _copy(
            self._directory, self._arena, self._used, vectors[is_copied], other._directory, other._arena, copied
        )
        entries = other.entries(other_vectors[~is_copied])
        self.add(np.repeat(vectors[~is_copied], entries.lengths), entries.updates)

    def entries(self, vectors: Ints) -> Entries:
        lengths = self.lengths(vectors)
        total = int(lengths.sum())
        items, integer, fraction_e18 = (
            np.empty(total + 1, np.uint64),
            np.empty(total + 1),
            np.zeros(total + 1, np.int64),
        )
        _read(self._directory, self._arena, vectors, items, integer, fraction_e18)
        return Entries(lengths, Updates(items[:total], integer[:total], fraction_e18[:total]))

    def sums(self, vectors: Ints, group: Ints, groups: int) -> Entries:
        """Add up the vectors of each group, and return the entries of the sums.

        vectors[i] belongs to group[i], and `group` must ascend.
        """
        if (np.diff(group) > 0).all():
            entries, lengths = self.entries(vectors), np.zeros(groups, np.int64)
            lengths[group] = entries.lengths
            return Entries(lengths, entries.updates)
        sums = Vectors(groups)
        sums.merge(group, self, vectors)
        return sums.entries(np.arange(groups))

    def clear(self, vectors: Ints) -> None:
        self._directory[vectors] = 0
        if len(vectors) and self._directory[:, _SLOTS].sum() < len(self._arena) // 4:
            self.compact()

    def compact(self) -> None:
        self._make_room(0)

    def save(self, vectors: Ints) -> State:
        entries = self.entries(vectors)
        updates = entries.updates
        return {
            "lengths": entries.lengths,
            "items": updates.items,
            "whole": updates.integer,  # "whole" and "attos" are the stored names of the two parts
            "attos": updates.fraction_e18,
        }

    def load(self, vectors: Ints, state: State) -> None:
        lengths = stored(state, "lengths", np.int64, len(vectors))
        items = stored(state, "items", np.uint64, None)
        integer = stored(state, "whole", np.float64, len(items))
        fraction_e18 = stored(state, "attos", np.int64, len(items))
        possible = ((lengths >= 0) & (lengths <= len(items))).all() and lengths.sum() == len(items)
        require(possible and items.all(), "vectors do not match their entries")
        require(
            np.isfinite(integer).all() and ((fraction_e18 > -ONE) & (fraction_e18 < ONE)).all(),
            "a weight is out of range",
        )
        self.add(np.repeat(vectors, lengths), Updates(items, integer, fraction_e18))

    def _make_room(self, slots: int) -> None:
        """Close the gaps that outgrown and cleared tables left, then resize the arena in place."""
        live = np.flatnonzero(self._directory[:, _SLOTS])
        self._used = _close_gaps(self._directory, self._arena, live[np.argsort(self._directory[live, _START])])
        self._arena.resize((self._used * 11 // 8 + slots + _FIRST_SLOTS, 3), refcheck=False)


@inline
def _home(item: int, slots: int) -> int:
    """Return the slot at which the search for an item starts.

    Each size of table orders the items differently. Otherwise, filling a growing table from a larger one would take
    quadratic time.
    """
    return bucket_of((item ^ (item >> u64(32))) * _MULTIPLIERS[u64(leading_zeros(u64(slots)))], slots)


@inline
def _find(arena: Words, start: int, slots: int, item: int) -> int:
    """Return the slot of a table that has an item, or else the one that it would take."""
    at = _home(item, slots)
    while arena[u64(start + at), _ITEM] > item:
        at = (at + 1) & (slots - 1)
    return at


@inline
def _place(arena: Words, start: int, slots: int, at: int, item: int, integer: int, fraction_e18: int) -> None:
    """Insert an item that the table lacks, at its slot or later. Of two that want one slot, the larger stays."""
    while item:
        row = arena[u64(start + at)]
        stays = row[_ITEM] > item  # choosing the values costs less than a branch that cannot be predicted
        item, row[_ITEM] = (item, row[_ITEM]) if stays else (row[_ITEM], item)
        integer, row[_INTEGER] = (integer, row[_INTEGER]) if stays else (row[_INTEGER], integer)
        fraction_e18, row[_FRACTION_E18] = (
            (fraction_e18, row[_FRACTION_E18]) if stays else (row[_FRACTION_E18], fraction_e18)
        )
        at = (at + 1) & (slots - 1)


@kernel
def _move(arena: Words, start: int, slots: int, new_start: int, new_slots: int) -> None:
    for slot in range(new_start, new_start + new_slots):
        arena[u64(slot), _ITEM] = 0
    for slot in range(start, start + slots):
        row = arena[u64(slot)]
        _place(arena, new_start, new_slots, _home(row[_ITEM], new_slots), row[_ITEM], row[_INTEGER], row[_FRACTION_E18])


@kernel
def _add(
    directory: Ints, arena: Words, used: int, limit: int, first: int,
    vectors: Ints, items: Hashes, integer: Floats, fraction_e18: Ints, outcomes: Bytes,
) -> tuple[int, int]:  # fmt: skip
    """Apply updates until the arena is full. Returns the index reached, and how much of the arena is used."""
    for i in range(first, len(vectors)):
        if i + 2 * _AHEAD < len(vectors):  # with many vectors, waiting for memory is most of the work
            prefetch(directory, vectors[u64(i + 2 * _AHEAD)])
            soon = directory[u64(vectors[u64(i + _AHEAD)])]
            home = soon[_START] + _home(items[u64(i + _AHEAD)], soon[_SLOTS])
            prefetch(arena, home)
            prefetch(arena, home + 3)
        own, item = directory[u64(vectors[u64(i)])], items[u64(i)]
        start, slots, count = own[_START], own[_SLOTS], own[_COUNT]
        if count > limit:
            outcomes[u64(i)] = REFUSED
            continue
        at = _find(arena, start, slots, item) if slots else 0
        if slots and arena[u64(start + at), _ITEM] == item:
            row = arena[u64(start + at)]
            total = add(as_float(row[_INTEGER]), i64(row[_FRACTION_E18]), integer[u64(i)], fraction_e18[u64(i)])
            row[_INTEGER], row[_FRACTION_E18] = as_bits(total[0]), u64(total[1])
            outcomes[u64(i)] = ADDED
            continue
        if 4 * (count + 1) > 3 * slots:
            larger = max(2 * slots, _FIRST_SLOTS)
            if used + larger > len(arena):
                return i, used
            _move(arena, start, slots, used, larger)
            start, slots, used, at = used, larger, used + larger, _home(item, larger)
            own[_START], own[_SLOTS] = start, slots
        _place(arena, start, slots, at, item, as_bits(integer[u64(i)]), u64(fraction_e18[u64(i)]))
        own[_COUNT] = count + 1
        outcomes[u64(i)] = NEW_ITEM
    return len(vectors), used


@kernel
def _read(directory: Ints, arena: Words, vectors: Ints, items: Hashes, integer: Floats, fraction_e18: Ints) -> None:
    """Copy the vectors' entries to the output arrays, which must have one element to spare.

    `fraction_e18` must be zero on entry. Only non-zero fractions are written, so it takes no memory until there is one.
    """
    n = u64(0)
    for vector in vectors:
        start = directory[vector, _START]
        for slot in range(start, start + directory[vector, _SLOTS]):  # an empty slot is written over, not jumped over
            row = arena[u64(slot)]
            items[n], integer[n] = row[_ITEM], as_float(row[_INTEGER])
            if min(row[_ITEM], row[_FRACTION_E18]):
                fraction_e18[n] = i64(row[_FRACTION_E18])
            n += u64(row[_ITEM] != 0)


@inline
def _copy_table(source: Words, start: int, slots: int, target: Words, at: int) -> None:
    for slot in range(slots):
        for column in range(3):
            target[u64(at + slot), column] = source[u64(start + slot), column]


@kernel
def _copy(
    directory: Ints, arena: Words, used: int, vectors: Ints, other: Ints, other_arena: Words, other_vectors: Ints
) -> int:
    for i in range(len(vectors)):
        mine, theirs = directory[vectors[i]], other[other_vectors[i]]
        _copy_table(other_arena, theirs[_START], theirs[_SLOTS], arena, used)
        mine[_START], mine[_SLOTS], mine[_COUNT] = used, theirs[_SLOTS], theirs[_COUNT]
        used += theirs[_SLOTS]
    return used


@kernel
def _close_gaps(directory: Ints, arena: Words, in_order: Ints) -> int:
    used = 0
    for vector in in_order:
        start, slots = directory[vector, _START], directory[vector, _SLOTS]
        if start != used:
            _copy_table(arena, start, slots, arena, used)
        directory[vector, _START] = used
        used += slots
    return used

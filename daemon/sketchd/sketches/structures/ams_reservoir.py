"""Samples uniform positions in a stream, and counts how much of each position's item has come since.

Lay the weights end to end, and let m be their length so far. A copy is one independent sample of a position. A copy
that is placed at m keeps its place until the stream reaches m/u, for a uniform u, so copies wait in a heap and no coin
is tossed per copy and update. A hash table counts each item that some copy is on, once for all of them.
"""

from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Mask, Words
from sketchd.columnar.hashing import GOLDEN, bucket_of, mix, unit_interval
from sketchd.columnar.intrinsics import as_bits, as_float, i64, u64
from sketchd.columnar.jit import inline, kernel

_LENGTH, _TOSSES, _FRACTIONS, _COUNTED, _REWOUND, _LENGTH_AGAIN, _COPIES = range(7)
_UNTIL, _ITEM, _BEFORE = 0, 1, 2  # of a copy: where it moves on, its item, and that item's count up to its position


class AmsReservoir(NamedTuple):
    """Describes a reservoir with this many copies, which fills a whole row."""

    copies: int

    @property
    def end(self) -> int:
        return _COPIES + 9 * self.copies

    def update(self, rows: Words, slots: Ints, items: Hashes, weights: Floats, seed_word: int) -> None:
        _update(self.copies, u64(seed_word), rows, slots, items, weights)

    def rewind(self, rows: Words, slots: Ints) -> None:
        """Keep the sampled positions, and start to count their items from 0."""
        rows[slots, _REWOUND], rows[slots, _LENGTH_AGAIN] = 1, 0
        self._copies(rows)[slots, :, _BEFORE] = 0
        self._table(rows)[slots, :, 1] = 0

    def counts(self, rows: Words) -> Floats:
        """Return, by row and copy, the weight of the copy's item from its position on, or since the rewind."""
        counts = np.empty((len(rows), self.copies))
        _counts(self.copies, rows, counts)
        return counts

    def length(self, rows: Words) -> Floats:
        return rows.view(np.float64)[:, _LENGTH]

    def length_since_rewind(self, rows: Words) -> Floats:
        return rows.view(np.float64)[:, _LENGTH_AGAIN]

    def is_rewound(self, rows: Words) -> Mask:
        return rows[:, _REWOUND].astype(np.bool_)

    def has_fractions(self, rows: Words) -> Mask:
        return rows[:, _FRACTIONS].astype(np.bool_)

    def is_sound(self, rows: Words) -> bool:
        counted = np.count_nonzero(self._table(rows)[:, :, 0], axis=1)
        floats = rows[:, [_LENGTH, _LENGTH_AGAIN]], self._copies(rows)[:, :, ::2], self._table(rows)[:, :, 1]
        finite = all(np.isfinite(part.view(np.float64)).all() for part in floats)
        return finite and bool(((rows[:, _COUNTED] == counted) & (counted <= 2 * self.copies)).all())

    def _copies(self, rows: Words) -> Words:
        return rows[:, _COPIES : _COPIES + 3 * self.copies].reshape(len(rows), self.copies, 3)

    def _table(self, rows: Words) -> Words:
        return rows[:, _COPIES + 3 * self.copies :].reshape(len(rows), 3 * self.copies, 2)


@inline
def _find(copies: int, row: Words, item: int) -> int:
    """Return the index in the row at which the item is, or would go. The next word is its count."""
    table, slot = _COPIES + 3 * copies, bucket_of(item, 3 * copies)
    while row[table + 2 * slot] and row[table + 2 * slot] != item:
        slot = slot + 1 if slot + 1 < 3 * copies else 0
    return table + 2 * slot


@inline
def _toss(row: Words, seed_word: int) -> float:
    row[_TOSSES] += u64(1)
    return unit_interval(mix(seed_word + row[_TOSSES] * GOLDEN))


@kernel
def _forget_abandoned(copies: int, row: Words) -> None:
    """Refill the table with only the items that a copy is still on, their counts starting from 0."""
    for at in range(_COPIES, _COPIES + 3 * copies, 3):
        count = as_float(row[_find(copies, row, row[at + _ITEM]) + 1])
        row[at + _BEFORE] = as_bits(as_float(row[at + _BEFORE]) - count)
    for at in range(_COPIES + 3 * copies, len(row)):
        row[at] = 0
    row[_COUNTED] = 0
    for at in range(_COPIES, _COPIES + 3 * copies, 3):
        entry = _find(copies, row, row[at + _ITEM])
        row[_COUNTED] += u64(row[entry] == 0)
        row[entry] = row[at + _ITEM]


@kernel
def _replace_first(copies: int, heap: Words, until: float, item: int, before: float) -> None:
    at = 0
    while 2 * at + 1 < copies:
        child = 2 * at + 1
        child += child + 1 < copies and as_float(heap[3 * child + 3]) < as_float(heap[3 * child])
        if as_float(heap[3 * child]) >= until:
            break
        for word in range(3):
            heap[3 * at + word] = heap[3 * child + word]
        at = child
    heap[3 * at + _UNTIL], heap[3 * at + _ITEM], heap[3 * at + _BEFORE] = as_bits(until), item, as_bits(before)


@kernel
def _update(copies: int, seed_word: int, rows: Words, slots: Ints, items: Hashes, weights: Floats) -> None:
    for i in range(len(slots)):
        row, item, weight = rows[slots[i]], items[i], weights[i]
        running = _LENGTH_AGAIN if row[_REWOUND] else _LENGTH
        length = as_float(row[running]) + weight
        row[running] = as_bits(length)
        row[_FRACTIONS] |= u64(weight != np.floor(weight))
        lands = not row[_REWOUND] and as_float(row[_COPIES + _UNTIL]) < length
        if lands and i64(row[_COUNTED]) == 2 * copies:
            _forget_abandoned(copies, row)
        entry = _find(copies, row, item)
        if not (lands or row[entry]):
            continue
        row[_COUNTED] += u64(row[entry] == 0)
        before = as_float(row[entry + 1])
        row[entry], row[entry + 1] = item, as_bits(before + weight)
        while lands and as_float(row[_COPIES + _UNTIL]) < length:
            until = length / _toss(row, seed_word)
            _replace_first(copies, row[_COPIES:], until, item, before + weight * _toss(row, seed_word))


@kernel
def _counts(copies: int, rows: Words, counts: Floats) -> None:
    for index in range(len(rows)):
        row = rows[index]
        for copy in range(copies):
            at = _COPIES + 3 * copy
            counts[index, copy] = as_float(row[_find(copies, row, row[at + _ITEM]) + 1]) - as_float(row[at + _BEFORE])

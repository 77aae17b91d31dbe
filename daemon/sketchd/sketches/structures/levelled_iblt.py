"""Recovers the items with the lowest hashes that a vector has left, with exact weights, however large it once was.

An item is in level j if its hash starts with j zeros, and each level is an `Iblt` with a counter beside every bucket.
A level with too many items yields none, and the others yield all that they hold. A table stores a record of each item:
its hash, then the start of its text. So a long text is cut short, and does not keep its item from being recovered.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Floats, Hashes, Ints, Mask, Words
from sketchd.columnar.hashing import PRIME, hash_bytes
from sketchd.columnar.intrinsics import as_float, i64, leading_zeros, load_word, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import StringArray, copy_bytes
from sketchd.sketches.core.fixed_point import residue_of
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.structures.counters import Counters, add_to
from sketchd.sketches.structures.iblt import HASH_ROWS, Iblt, add_item, bucket_in_hash_row, lone_item

LEVELS = 26

_HASH_BYTES = 8
_MOST_PER_WIDTH = 8


@dataclass(frozen=True, slots=True)
class Recovered:
    """Holds the items that were recovered from several sketches, with their weights."""

    sketch_index: Ints
    """Item i came from the sketch sketch_index[i]. The indices ascend."""
    updates: Updates
    solved: Mask
    """This marks, by sketch and level, where all items were recovered."""

    def in_solved_level(self, sketch_index: Ints, items: Hashes) -> Mask:
        """Mark the items that are in a solved level. Each of those was recovered, or has the weight 0."""
        starts = np.uint64(1) << np.arange(65 - LEVELS, 64, dtype=np.uint64)
        solved: Mask = self.solved[sketch_index, LEVELS - 1 - np.searchsorted(starts, items, side="right")]
        return solved


class LevelledIblt(NamedTuple):
    start: int
    width: int
    """About 2 × width to 5 × width items are recovered, if the vector has that many and at most 10⁸ × width."""
    text_bytes: int

    @property
    def end(self) -> int:
        return self._weights.end

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        texts = updates.texts() if self.text_bytes else StringArray.blank(len(updates))
        ends = np.minimum(texts.ends, texts.starts + self.text_bytes)
        _update(
            self._top, self._top.end - self.start, self._weights, rows, slots,
            updates.items, updates.integer, updates.fraction_e18, texts.data, texts.starts, ends, self._records(1)[0],
        )  # fmt: skip

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self._all_levels.merge(rows, slots, other, other_slots)
        self._weights.merge(rows, slots, other, other_slots)

    def is_sound(self, rows: Words) -> bool:
        residues = rows[:, self.start : self._weights.start]
        return bool((residues < PRIME).all() and np.isfinite(self._weights.read(rows)).all())

    def recover(self, rows: Words, enough: int | None = None) -> Recovered:
        """Take items out of the rows, level by level, until a row has given `enough` or all that it can."""
        room = _MOST_PER_WIDTH * self.width
        figures, records = np.zeros((4, len(rows) * room), np.uint64), self._records(len(rows) * room)
        items, integer, fraction_e18 = figures[0], figures[1].view(np.float64), figures[2].view(np.int64)
        lengths = figures[3].view(np.int64)
        _recover(
            self._top, self._top.end - self.start, self._weights, rows, enough or room,
            items, integer, fraction_e18, records, lengths,
        )  # fmt: skip
        found = np.flatnonzero(items)
        starts = found * records.shape[1]
        texts = StringArray(records.ravel(), starts + _HASH_BYTES, starts + lengths[found])
        left = rows[:, self.start : self._weights.start].reshape(len(rows), LEVELS, self._top.end - self.start)
        updates = Updates(items[found], integer[found], fraction_e18[found], texts.take)
        return Recovered(found // room, updates, np.count_nonzero(left, axis=2) == 0)

    @property
    def _top(self) -> Iblt:
        """Return the table of level 0. Those of the other levels follow it in the row."""
        return Iblt(self.start, self.width, -(-(_HASH_BYTES + self.text_bytes) // 7))

    @property
    def _all_levels(self) -> Iblt:
        return self._top._replace(width=LEVELS * self.width)

    @property
    def _weights(self) -> Counters:
        return Counters(self._all_levels.end, LEVELS * HASH_ROWS * self.width, fractions=True)

    def _records(self, count: int) -> Bytes:
        return np.empty((count, 7 * self._top.text_words), np.uint8)


@kernel
def _add(
    table: Iblt, weights: Counters, row: Words, level: int, key: int, integer: float, fraction_e18: int,
    record: Bytes, length: int,
) -> None:  # fmt: skip
    add_item(table, row, key, residue_of(integer, fraction_e18), record, 0, length)
    for hash_row in range(HASH_ROWS):
        add_to(
            weights,
            row,
            level * HASH_ROWS * table.width + bucket_in_hash_row(table, key, hash_row),
            integer,
            fraction_e18,
        )


@inline
def _table(top: Iblt, stride: int, level: int) -> Iblt:
    return Iblt(top.start + level * stride, top.width, top.text_words)


@kernel
def _update(
    top: Iblt, stride: int, weights: Counters, rows: Words, slots: Ints,
    items: Hashes, integer: Floats, fraction_e18: Ints, data: Bytes, starts: Ints, ends: Ints, record: Bytes,
) -> None:  # fmt: skip
    for i in range(len(slots)):
        for at in range(_HASH_BYTES):
            record[at] = items[i] >> u64(8 * at)
        length = copy_bytes(data, starts[i], ends[i], record, _HASH_BYTES)
        level, key = min(leading_zeros(items[i]), LEVELS - 1), hash_bytes(record, i64(0), length, u64(0))
        _add(
            _table(top, stride, level), weights, rows[slots[i]], level, key, integer[i], fraction_e18[i], record, length
        )


@kernel
def _recover(
    top: Iblt, stride: int, weights: Counters, rows: Words, enough: int,
    items: Hashes, integer: Floats, fraction_e18: Ints, records: Bytes, lengths: Ints,
) -> None:  # fmt: skip
    buckets, room = HASH_ROWS * top.width, _MOST_PER_WIDTH * top.width
    for index in range(len(rows)):
        row, n = rows[index], index * room
        for level in range(LEVELS - 1, -1, -1):
            table, first, before, stuck = _table(top, stride, level), n, -1, 0
            while before < n:
                before, stuck = n, 0
                for number in range(buckets):
                    bucket = row[table.start + number * (stride // buckets) :]
                    if bucket[0] == 0 or n == (index + 1) * room:
                        continue
                    key, length = lone_item(bucket, u64(0), records[n])
                    at = weights.start + level * buckets + number
                    units, fraction = as_float(row[at]), i64(row[at + weights.length])
                    if not key or length < _HASH_BYTES or residue_of(units, fraction) != bucket[0]:
                        stuck += 1  # several items, or a counter that has passed 2⁵³ and rounded
                        continue
                    _add(table, weights, row, level, key, -units, -fraction, records[n], length)
                    items[n], integer[n], fraction_e18[n], lengths[n] = (
                        load_word(records[n], 0),
                        units,
                        fraction,
                        length,
                    )
                    n += 1
            if n - index * room >= enough or (n == first and stuck == buckets):
                break

"""Computes weighted means exactly. A ratio is the mean of values that are 0 or 1."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Mask, Words
from sketchd.columnar.intrinsics import as_bits, as_float
from sketchd.columnar.jit import kernel
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.fixed_point import MAX_WEIGHT
from sketchd.sketches.core.row_method import RowMethod, RowStore
from sketchd.sketches.core.sketch_array import Groups, SketchArray
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.core.updates import ZERO_ITEM, Updates, item_values, value_items
from sketchd.sketches.total import Total

# A row has three parts of three words: a `Total` of the weights, one of the weighted values, and the three words below.
_PARTS, _WEIGHT_PART, _SUM_PART = 3, 0, 1
_SQUARES, _NOT_LEAST, _GREATEST = 6, 7, 8  # the last two are items, and the least is inverted so that 0 means none
_TOTAL = Total()
_ROUNDING = 1e-12
_ROUNDING_OF_RETRACTED = 1e-4
"""A cluster rounds a sum of equal values once, so retracting them one by one may leave this much of a value."""


class ValueSums(NamedTuple):
    """Sums up the values v and weights w of several groups of events."""

    weight: Floats
    total: Floats
    squares: Floats
    """These three are Σw, Σw·v and Σw·v²."""
    least: Floats
    greatest: Floats
    """No value lies outside these two, even if it was retracted. They are NaN for a group without events."""

    @property
    def mean(self) -> Floats:
        """This is NaN where the weight is not positive."""
        mean = self.total / np.where(self.weight > 0, self.weight, np.nan)
        inside = np.clip(mean, self.least, self.greatest)
        return np.where(np.abs(inside - mean) <= _ROUNDING * np.abs(mean), inside, mean)

    @property
    def need_negative_weight(self) -> Mask:
        """This marks the sums that only a value with a negative weight can explain."""
        slack = (_ROUNDING * self.weight + _ROUNDING_OF_RETRACTED) * np.fmax(-self.least, self.greatest).clip(1e-6)
        is_low = self.total < self.weight * self.least - slack
        marked: Mask = (self.weight < 0) | is_low | (self.total > self.weight * self.greatest + slack)
        return marked

    def squares_around(self, centres: Floats) -> Floats:
        """Return Σw·(v − centre)²."""
        squares: Floats = (self.squares - centres * (2 * self.total - centres * self.weight)).clip(0)
        return squares


@dataclass(frozen=True, kw_only=True)
class Mean(RowMethod):
    """Divides the sum of the weighted values by that of the weights. Both are exact, as a `Total` is.

    Memory: 72 bytes. Update: two additions. The mean is NaN where the weights do not add up to more than 0. The range
    of the values and their squares are kept too, because they tell how far other events could move the mean.
    """

    name = "exact"
    reads = "values"
    largest_value = MAX_WEIGHT
    follows_deletions = True
    limits: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    """No value and no answer lies outside these."""

    @property
    def words(self) -> int:
        return _PARTS * _TOTAL.words

    @property
    def exact_limit(self) -> int:
        return -1

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"parts": _PARTS}

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        values = self.values_of(updates.items)
        weighted, items = updates.weights * values, value_items(values)
        _TOTAL.update(_parts(rows), _PARTS * slots + _WEIGHT_PART, updates)
        _TOTAL.update(_parts(rows), _PARTS * slots + _SUM_PART, Updates.of(items, weighted))
        _note_values(rows, slots, weighted * values, ~items, items)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        for part in (_WEIGHT_PART, _SUM_PART):
            _TOTAL.merge(_parts(rows), _PARTS * slots + part, _parts(other), _PARTS * other_slots + part)
        squares, not_least, greatest = (other[other_slots, word] for word in (_SQUARES, _NOT_LEAST, _GREATEST))
        _note_values(rows, slots, squares.view(np.float64), not_least, greatest)

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        return Answers.exact(np.clip(_sums_in(rows).mean, *self.limits))

    def exact(self, vectors: Entries, texts: StringPool) -> Answers:
        return Answers.exact(np.full(len(vectors.lengths), np.nan))  # only a mean of nothing has no row

    def values_of(self, items: Hashes) -> Floats:
        return item_values(items).clip(-MAX_WEIGHT, MAX_WEIGHT)

    def likely_range(self, array: SketchArray) -> tuple[float, float]:
        """Return the range of the values that an unseen event is taken to have: that of 0 and of all in the array."""
        rows = cast(RowStore, array.dense_slots(np.zeros(0, np.int64))[0]).rows
        extremes = [~rows[:, _NOT_LEAST].max(initial=~ZERO_ITEM), rows[:, _GREATEST].max(initial=ZERO_ITEM)]
        least, greatest = item_values(np.array(extremes)).tolist()
        return least, greatest


@dataclass(frozen=True, kw_only=True)
class Ratio(Mean):
    """Gives the share of the weight whose values are not 0. It stays between 0 and 1, whatever is retracted."""

    limits = (0, 1)

    def values_of(self, items: Hashes) -> Floats:
        values: Floats = (items != ZERO_ITEM).astype(np.float64)
        return values

    def likely_range(self, array: SketchArray) -> tuple[float, float]:
        return self.limits


def value_sums(array: SketchArray, groups: Groups) -> ValueSums:
    """Add up each group's cells, in an array of means."""
    return _sums_in(cast(RowStore, array.dense_sums(*groups)).rows)


def _parts(rows: Words) -> Words:
    return rows.reshape(-1, _TOTAL.words)


def _sums_in(rows: Words) -> ValueSums:
    weight, total = (
        _TOTAL.estimate(_parts(rows)[part::_PARTS], StringPool()).estimate for part in (_WEIGHT_PART, _SUM_PART)
    )
    least, greatest = (
        np.where(rows[:, _GREATEST] == 0, np.nan, item_values(items))
        for items in (~rows[:, _NOT_LEAST], rows[:, _GREATEST])
    )
    return ValueSums(weight, total, rows.view(np.float64)[:, _SQUARES], least, greatest)


@kernel
def _note_values(rows: Words, slots: Ints, squares: Floats, not_least: Hashes, greatest: Hashes) -> None:
    for i in range(len(slots)):
        row = rows[slots[i]]
        row[_SQUARES] = as_bits(as_float(row[_SQUARES]) + squares[i])
        row[_NOT_LEAST] = max(row[_NOT_LEAST], not_least[i])
        row[_GREATEST] = max(row[_GREATEST], greatest[i])

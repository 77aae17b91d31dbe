"""Finds the items whose weights differ most between two vectors, and estimates the signed differences."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from sketchd.columnar.arrays import Floats, Hashes, Ints, Words
from sketchd.columnar.jit import kernel
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers, misses
from sketchd.sketches.core.comparison import Comparison, absolute_differences, differences, texts_in
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.frequency.heavy_hitters import (
    MOST_CANDIDATES,
    CountMinTop,
    CountSketchTop,
    Top,
    cross_checked,
    largest_first,
    without_repeats,
)
from sketchd.sketches.frequency.point_query import DEFAULT_ERROR, total_weight
from sketchd.sketches.frequency.ranking import NEAR_TIE
from sketchd.sketches.structures.candidate_set import CandidateSet
from sketchd.sketches.structures.count_table import CountTable, heaviest_remaining, locate
from sketchd.sketches.structures.counters import Counters, add_totals

_LEAST_WIDTH = 32
_RARE = 1 / 4000  # errors rarer than this are left out of the variance, as they are for a single vector


@dataclass(frozen=True, kw_only=True)
class LargestChanges(Comparison, Top):
    """Finds the k items of largest |x − y|, by subtracting the count tables of a `Top`.

    The candidates come from both sides, because an item that has vanished is on one side only. A side keeps at least
    width/2 of them, which is room for every item above `error` × its total weight. As in `Top`, one table selects the
    items and the other estimates them.

    A sketch that is not compared with another lists its heaviest items, as its `Top` does.
    """

    normalize: bool = False
    """Compare shares of the total weight. There is no answer unless both totals are positive."""

    def __post_init__(self) -> None:
        if self.width is not None and self.width < _LEAST_WIDTH:
            raise ValueError(f"changes need a width of at least {_LEAST_WIDTH} to measure their own error")
        super().__post_init__()

    @cached_property
    def _candidates(self) -> CandidateSet:
        default = self._default_candidates()
        return CandidateSet.elastic(
            default.start, max(default.keep, min(self.grid.width, MOST_CANDIDATES) // 2), default.most
        )

    @cached_property
    def _total(self) -> Counters:
        return Counters(super().words, 1, fractions=True)

    @property
    def words(self) -> int:
        return self._total.end

    @property
    def layout(self) -> dict[str, int | float | str]:
        return super().layout | {"total": True}

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        super().merge(rows, slots, other, other_slots)
        self._total.merge(rows, slots, other, other_slots)

    def upgraded(self, rows: Words) -> Words:
        """Return the rows as they are, because release 0.1.0 did not have this method."""
        return rows

    def unknown(self, sketches: int) -> Answers:
        return Answers.none()

    def between_entries(self, x: Entries, y: Entries, pools: Sequence[StringPool]) -> Answers:
        changes, known = differences(x, y, normalize=self.normalize)
        sketch_index, items, weights = changes.sketch_index, changes.updates.items, changes.updates.weights
        best = self._best(changes.lengths, np.abs(weights) * known[sketch_index], items)
        return Answers.exact(weights[best], sketch_index=sketch_index[best], label=texts_in(pools, items[best]))

    def between_rows(self, x: Words, y: Words, pools: Sequence[StringPool]) -> Answers:
        totals = np.array([self._total.read(side)[:, 0] for side in (x, y)])
        known = (totals.min(axis=0) > 0) | (not self.normalize)
        units = np.where(totals > 0, totals, 1) if self.normalize else np.ones_like(totals)
        sides = [self._list_candidates(side, pool) for side, pool in zip((x, y), pools, strict=True)]
        sketch_index = np.concatenate([side.sketch_index for side in sides])
        items = np.concatenate([side.items for side in sides])
        sketch_index, items = without_repeats(sketch_index, items)

        selection, table = (_Difference(each, x, y, units) for each in (self._selection_table, self.grid))
        sizes = np.abs(selection.read(sketch_index, items) - selection.median[sketch_index])
        checked = np.abs(table.read(sketch_index, items) - table.median[sketch_index])
        sizes = cross_checked(sizes, checked, table.mean_deviation[sketch_index])
        best = self._best(np.bincount(sketch_index, minlength=len(x)), sizes * known[sketch_index], items)
        gross = np.maximum([total_weight(self.grid.hash_rows(side)) for side in (x, y)], totals)
        scale = (gross / units).max(axis=0)
        answers = self._weigh_changes(table, sketch_index[best], items[best], scale)
        answers = replace(answers, label=texts_in([side.texts for side in sides], items[best]))

        # Bound the change of any unlisted item.
        residuals = table.residuals(answers.sketch_index, items[best], answers.estimate)
        outside = np.array([side.outside for side in sides]) / units
        most_unlisted = np.minimum(outside.sum(axis=0), np.abs(residuals).max(axis=2).min(axis=1))
        sizes[best] = 0
        np.maximum.at(most_unlisted, sketch_index, np.minimum(sizes, checked + table.mean_deviation[sketch_index]))
        # In steady traffic all changes are small and their order is chance, so those within the target are ignored.
        allowed = (self.error or (2 / self.width if self.width else DEFAULT_ERROR)) * scale
        last = self._least_listed(len(x), answers, np.abs(answers.estimate))
        unsure = most_unlisted > np.maximum((1 + NEAR_TIE) * last, allowed)
        unsure |= heaviest_remaining(residuals) > last + 2 * allowed
        return largest_first(answers.undersized_where(unsure & known))

    def _count(self, rows: Words, slots: Ints, updates: Updates) -> Floats | None:
        add_totals(self._total, rows, slots, updates)
        return super()._count(rows, slots, updates)

    def _weigh_changes(self, table: "_Difference", sketch_index: Ints, items: Hashes, scale: Floats) -> Answers:
        """Estimate the changes of items that were selected without a look at this table.

        The error of each is distributed as the median of `depth` of the table's counters.
        """
        errors, order = np.sort(table.errors, axis=1), self.depth // 2 + 1
        below = special.betainc(order, self.depth - order + 1, np.linspace(0, 1, errors.shape[1] + 1))
        low, high = errors[:, np.searchsorted(below, [self.tail, 1 - self.tail]) - 1].T
        chances = np.diff(np.clip(below, _RARE, 1 - _RARE)) / (1 - 2 * _RARE)
        variance = (errors - table.median[:, None]) ** 2 @ chances
        read, slack = table.read(sketch_index, items), table.rounding[sketch_index]
        lower, upper = read - high[sketch_index] - slack, read - low[sketch_index] + slack
        missed = misses(self.target(self.width), lower, upper, scale[sketch_index])
        estimate = read - table.median[sketch_index] + 0.0  # never −0
        return Answers.of(estimate, variance[sketch_index], lower, upper, missed=missed, sketch_index=sketch_index)


@dataclass(frozen=True, kw_only=True)
class CountMinChanges(LargestChanges, CountMinTop):
    """Finds the k items that changed most, and estimates each change to within `error` × the larger total weight.

    Memory: that of `CountMinTop`, and the text of at least width/2 candidates. Update: one counter per hash row of each
    of two count tables, and the total. After Cormode and Muthukrishnan, "What's new: finding significant differences
    in network data streams" (2005).

    Differences have both signs, so an item's estimate is the median of its counters and not the least.
    """


@dataclass(frozen=True, kw_only=True)
class CountSketchChanges(LargestChanges, CountSketchTop):
    """Finds the k items that changed most, under deletions, with the guarantee of `CountSketch` for x − y.

    Memory: that of `CountSketchTop`, and the text of at least width/2 candidates. Update: as in `CountSketchTop`, and
    the total. After Charikar, Chen and Farach-Colton, "Finding frequent items in data streams" (2002).

    `error` is relative to the larger of the two sides' total weights.
    """


class _Difference:
    """Holds the difference of two sides' count tables, after each is divided by its entry of `units`."""

    def __init__(self, table: CountTable, x: Words, y: Words, units: Floats) -> None:
        mine, theirs = (table.hash_rows(side) / unit[:, None, None] for side, unit in zip((x, y), units, strict=True))
        self._table = table
        self._counters = np.copysign(absolute_differences(mine, theirs)[0], mine - theirs).reshape(len(x), -1)
        self.errors = np.hstack([self._counters, -self._counters]) if table.signed else self._counters
        """These are a sample of what the other items add to an item's counter."""
        self.median = np.median(self.errors, axis=1)
        self.mean_deviation = np.abs(self._counters - self.median[:, None]).mean(axis=1)
        is_whole = ((mine == np.floor(mine)) & (theirs == np.floor(theirs))).all(axis=(1, 2))
        self.rounding = np.where(is_whole, 0, 1e-12 * np.maximum(np.abs(mine), np.abs(theirs)).max(axis=(1, 2)))

    def read(self, sketch_index: Ints, items: Hashes) -> Floats:
        """Return the median of each item's counters."""
        places, signs = self._locate(items)
        return np.sort(self._counters[sketch_index[:, None], places] * signs, axis=1)[:, places.shape[1] // 2]

    def residuals(self, sketch_index: Ints, items: Hashes, changes: Floats) -> Floats:
        """Return the counters less their median and these changes, by sketch, hash row and bucket."""
        (places, signs), counters = self._locate(items), self._counters - self.median[:, None]
        np.subtract.at(counters, (sketch_index[:, None], places), signs * changes[:, None])
        residuals: Floats = counters.reshape(len(counters), -1, self._table.width)
        return residuals

    def _locate(self, items: Hashes) -> tuple[Ints, Ints]:
        places, signs = np.empty((2, len(items), len(self._table.multipliers)), np.int64)
        _locate_all(self._table, items, places, signs)
        return places, signs


@kernel
def _locate_all(table: CountTable, items: Hashes, places: Ints, signs: Ints) -> None:
    for i in range(len(items)):
        for hash_row in range(len(table.multipliers)):
            places[i, hash_row], signs[i, hash_row] = locate(table, hash_row, items[i])

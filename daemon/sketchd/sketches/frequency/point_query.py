"""Estimates the weights of single items, and reads the error off the sketch's own counters.

What other items add to an item's counter looks like any other counter of the count table. So the counters are a sample
of the noise, and the error of a point estimate is distributed as the least (or the median) of `depth` draws from it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from sketchd.columnar.arrays import Floats, Hashes, Ints, Words
from sketchd.columnar.strings import StringArray
from sketchd.sketches.core.answers import Answers, misses
from sketchd.sketches.core.row_method import RowMethod
from sketchd.sketches.structures.count_table import MAX_DEPTH, CountTable

DEFAULT_ERROR = 0.002

# The noise is summarised at these chances, denser in the tails. Errors rarer than 1 in 4,000 are left out of the
# variance: a one-in-a-million collision with the heaviest item would otherwise be all that it shows.
_EDGES = special.ndtr(np.linspace(-3.5, 3.5, 65))
_CHANCES = (_EDGES[1:] + _EDGES[:-1]) / 2
_SHARES = np.diff(_EDGES) / (_EDGES[-1] - _EDGES[0])
_MOST_ROUNDING = 1.25  # a bound may miss so much more often than its share


@dataclass(frozen=True, kw_only=True)
class PointMethod(RowMethod):
    """Estimates item weights from a count table at the start of the row. `error` is relative to the total weight."""

    width: int | None = None
    depth: int = 5
    fractions: bool = True
    """If true, weights may have fractions, and those cancel exactly."""

    label: ClassVar[str | None] = "item"
    default_error = DEFAULT_ERROR

    def __post_init__(self) -> None:
        if self.width is not None and self.width < 1:
            raise ValueError("width must be at least 1")
        if not 1 <= self.depth <= MAX_DEPTH:
            raise ValueError(f"depth must be from 1 to {MAX_DEPTH}")
        if self.follows_deletions and self.depth % 2 == 0:
            raise ValueError(f'method "{self.name}" takes the median of its rows, so its depth must be odd')
        super().__post_init__()

    @cached_property
    def grid(self) -> CountTable:
        """Return the count table that estimates are read from."""
        return self.new_grid(0, "estimates")

    def new_grid(self, start: int, purpose: str) -> CountTable:
        width = self.width or max(math.ceil(2 / (self.error or DEFAULT_ERROR)), 32)
        signed = self.follows_deletions
        fractions = signed and self.fractions
        return CountTable.at(
            start, self.depth, width, signed=signed, fractions=fractions, seed=self.seed, purpose=purpose
        )

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"width": self.grid.width, "depth": self.depth, "fractions": self.grid.counters.fractions}

    def weigh(self, rows: Words, slots: Ints, items: Hashes, label: StringArray) -> Answers:
        """Estimate items[i] in sketch slots[i]. The items must have been selected without a look at `grid`."""
        hash_rows = self.grid.hash_rows(rows)
        noise, (low, high) = self._noise(hash_rows)
        point_estimates = self.grid.point_estimates(rows, slots, items)
        least = -np.inf if self.grid.signed else 0.0
        lower = np.maximum(point_estimates - high[slots], least)
        upper = np.maximum(point_estimates - low[slots], least)
        if not self.grid.counters.fractions:
            rounding = 1e-9 * np.abs(point_estimates) * (hash_rows != np.floor(hash_rows)).any(axis=(1, 2))[slots]
            lower, upper = np.maximum(lower - rounding, least), upper + rounding
        bias = np.zeros(len(rows)) if self.grid.signed else (noise * _SHARES).sum(axis=1)
        estimate = np.clip(point_estimates - bias[slots], lower, upper)
        errors = np.maximum((noise - bias[:, None])[slots], least - estimate[:, None])
        variance = (errors**2 * _SHARES).sum(axis=1)
        missed = misses(self.target(self.width), lower, upper, total_weight(hash_rows)[slots])
        return Answers.of(estimate, variance, lower, upper, missed=missed, sketch_index=slots, label=label)

    def _noise(self, hash_rows: Floats) -> tuple[Floats, Floats]:
        """Return for each sketch the error of a point estimate at _CHANCES, and at the two ends of the interval."""
        counters = hash_rows.reshape(len(hash_rows), -1)
        order = self.depth // 2 + 1 if self.grid.signed else 1
        chances = np.append(_CHANCES, [self.tail, 1 - self.tail])
        ranks = special.betaincinv(order, self.depth - order + 1, chances)
        signs: Floats | float = 1.0
        if self.grid.signed:
            counters, signs, ranks = np.abs(counters), np.sign(ranks - 0.5), np.abs(2 * ranks - 1)
        places = np.minimum(ranks * counters.shape[1], counters.shape[1] - 1).astype(np.int64)
        # The item's own counters hide their noise, so the truth lies beyond the counter at place i with the chance of
        # rank i + 1. In a narrow table, that is well above the rank that was asked for.
        if not self.grid.signed and places[-2] + 1 > _MOST_ROUNDING * ranks[-2] * counters.shape[1]:
            places[-2] -= 1
        errors = np.sort(counters, axis=1)[:, places] * signs * (places >= 0)
        return errors[:, :-2], errors[:, -2:].T


@dataclass(frozen=True, kw_only=True)
class TwoTableMethod(PointMethod):
    """Selects items with a second count table, which follows `grid` in the row.

    The largest point estimates of a table are those that its noise has raised most, so on flat data they are all far
    too high. `grid` takes no part in the selection, so its intervals hold for the selected items.
    """

    @cached_property
    def _selection_table(self) -> CountTable:
        return self.new_grid(self.grid.counters.end, "choice")  # stored state depends on this name

    def is_sound(self, rows: Words) -> bool:
        return all(np.isfinite(table.counters.read(rows)).all() for table in (self.grid, self._selection_table))


def total_weight(hash_rows: Floats) -> Floats:
    """Return Σ|x| of each sketch, or a lower bound on it where signs cancel."""
    total: Floats = np.abs(hash_rows).sum(axis=2).max(axis=1)
    return total

"""Provides the base class of the methods that list the k largest items of each sketch.

A sketch vouches for its list if no unlisted item can be more than a tenth larger than the last one listed. Otherwise
it is unsure of the list, and the sketch counts as undersized.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Mask
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.row_method import RowMethod
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.structures.top_k import run_of, top_k

NEAR_TIE = 0.1
"""An item may be left off the list although it is heavier than the last one listed, by up to this share."""


@dataclass(frozen=True, kw_only=True)
class Ranking(RowMethod):
    """Lists the k largest items of each sketch."""

    k: int = 10

    label: ClassVar[str | None] = "item"
    needs_text = True
    has_certain_bounds: ClassVar[bool] = False
    """If true, the bounds always hold, and the true weight may lie anywhere between them."""

    def __post_init__(self) -> None:
        if not 1 <= self.k <= 1000:
            raise ValueError("k must be from 1 to 1000")
        super().__post_init__()

    @property
    def answers_per_sketch(self) -> int:
        return self.k

    @property
    def most_texts(self) -> int:
        """Return how many items' texts a dense sketch keeps, where those can outweigh the sketch itself, or else 0."""
        return 0

    def exact(self, vectors: Entries, texts: StringPool) -> Answers:
        weights, items = vectors.updates.weights, vectors.updates.items
        best = self._best(vectors.lengths, np.abs(weights), items)
        return Answers.exact(weights[best], sketch_index=run_of(vectors.lengths, best), label=texts.get(items[best]))

    def _best(self, lengths: Ints, sizes: Floats, items: Hashes) -> Ints:
        """Return the indices of each run's k largest sizes, without those that are 0."""
        return top_k(lengths, sizes, items, self.k)

    def _least_listed(self, sketches: int, answers: Answers, sizes: Floats) -> Floats:
        """Return the least of `sizes` in each sketch's list, or 0 where the list is not full."""
        least = np.where(np.bincount(answers.sketch_index, minlength=sketches) < self.k, 0, np.inf)
        np.minimum.at(least, answers.sketch_index, sizes)
        return least


def marked_unsure(answers: Answers, unsure: Mask, sufficient_errors: Floats) -> Answers:
    """Count the unsure sketches as undersized, and attach the errors at which they could vouch for their lists."""
    if not unsure.any():
        return answers
    errors = np.where(unsure, sufficient_errors, np.nan)[answers.sketch_index]
    return replace(answers.undersized_where(unsure), sufficient_error=errors)

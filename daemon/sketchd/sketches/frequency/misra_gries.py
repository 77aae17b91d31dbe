"""Finds the heaviest items with the counters of Misra and Gries."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, State, Words, runs, sum_by
from sketchd.columnar.string_pool import StringPool
from sketchd.columnar.strings import StringArray
from sketchd.sketches.core.answers import Answers, misses
from sketchd.sketches.core.method import MAX_DENSE_BYTES
from sketchd.sketches.core.row_method import RowStore
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.frequency.point_query import DEFAULT_ERROR
from sketchd.sketches.frequency.ranking import NEAR_TIE, Ranking, marked_unsure
from sketchd.sketches.frequency.sufficient_size import suggested_errors
from sketchd.sketches.structures.counter_list import HAS_FRACTIONS, OFFSET, TOTAL, CounterList, ItemCounters
from sketchd.sketches.structures.packing import with_hashes, without_hashes

_ROUNDING = 1e-9
_LEAST_ERROR = 38 / MAX_DENSE_BYTES  # a large sketch takes a little under 38 bytes for each counter that it keeps


@dataclass(frozen=True, kw_only=True)
class MisraGries(Ranking):
    """Finds the k heaviest items, with bounds that are certain and at most `error` × Σx apart.

    An item that is heavier than that never loses its counter, even in a merge. An item that has had a counter from the
    start is weighed exactly. Nothing is random, but the answers depend on the order of the updates. The estimate is the
    middle of the bounds, and the variance is the most that its squared error can be.

    Memory: 24 × `size` bytes, which is 32/`error`, and the text of one item per counter. Update: one look-up, and for a
    new item a visit to four counters on average. Misra and Gries, "Finding repeated elements" (1982), merged as in
    Agarwal and others, "Mergeable summaries" (2012).

    A sketch vouches for its list if no other item can be more than a tenth heavier than one that is listed. Otherwise
    it counts as undersized.
    """

    size: int | None = None
    """The sketch has this many counters, rounded up to a multiple of four. Its `error` is 4/(3 × size)."""

    name = "misra_gries"
    default_error = DEFAULT_ERROR
    rounds_size = True
    has_certain_bounds = True

    @cached_property
    def counter_list(self) -> CounterList:
        size = max(self.size or 4 / 3 / (self.error or DEFAULT_ERROR), 2 * self.k, 64)
        return CounterList(4 * math.ceil(size / 4), least=max(self.k, 32))

    @property
    def words(self) -> int:
        return self.counter_list.words

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"size": self.counter_list.size}

    @property
    def most_texts(self) -> int:
        return self.counter_list.size

    def new_store(self) -> RowStore:
        return _CounterStore(self)

    def packed(self, state: State) -> State:
        return without_hashes(state)

    def unpacked(self, state: State) -> State:
        return with_hashes(state, self.seed)

    def update(self, rows: Words, slots: Ints, updates: Updates) -> Ints:
        return self.counter_list.update(rows, slots, updates.items, updates.weights)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self.counter_list.merge(rows, slots, other, other_slots)

    def named_items(self, rows: Words, slots: Ints) -> Hashes:
        return self.counter_list.counters(rows, slots)[1].items

    def weigh(self, rows: Words, slots: Ints, items: Hashes, label: StringArray) -> Answers:
        """Estimate items[i] in sketch slots[i]."""
        lower, upper = _bounds(rows, slots, self.counter_list.look_up(rows, slots, items))
        estimate, variance = (lower + upper) / 2, ((upper - lower) / 2) ** 2
        rounding = _ROUNDING * upper * ((rows[slots, HAS_FRACTIONS] != 0) | (upper >= 2.0**53))
        lower, upper = np.maximum(lower - rounding, 0), upper + rounding
        missed = misses(self.target(self.size), lower, upper, rows.view(np.float64)[slots, TOTAL])
        return Answers.of(estimate, variance, lower, upper, missed=missed, sketch_index=slots, label=label)

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        lengths, counters = self.counter_list.counters(rows, np.arange(len(rows)))
        sketch_index = runs(lengths)
        lower, upper = _bounds(rows, sketch_index, counters)
        best = self._best(lengths, lower + upper, counters.items)
        answers = self.weigh(rows, sketch_index[best], counters.items[best], texts.get(counters.items[best]))

        most_unlisted, total = (rows.view(np.float64)[:, word].copy() for word in (OFFSET, TOTAL))
        upper[best] = 0
        np.maximum.at(most_unlisted, sketch_index, upper)
        last = self._least_listed(len(rows), answers, answers.lower)
        # The offset is at most the unlisted weight divided by the number of unlisted counters. Find the number of
        # counters that brings it down to 1/11 of the last listed weight, which is enough to vouch for the list.
        rest = np.maximum(total - sum_by(answers.sketch_index, answers.lower, len(rows)), 0)
        needed = self.k + (1 + 1 / NEAR_TIE) * rest / np.maximum(last, 1e-100)
        errors = 1 / np.maximum(needed, 2 * self.counter_list.keep)
        return marked_unsure(answers, most_unlisted > (1 + NEAR_TIE) * last, suggested_errors(errors, _LEAST_ERROR))


class _CounterStore(RowStore):
    """Saves only the counters that are in use, and builds the index anew on loading."""

    def __init__(self, method: MisraGries) -> None:
        super().__init__(method)
        self._counter_list = method.counter_list

    def save(self, slots: Ints) -> State:
        return self._counter_list.save(self.rows, slots)

    def check(self, sketches: int, state: State) -> None:
        self._counter_list.read(sketches, state)

    def load(self, slots: Ints, state: State) -> None:
        self._counter_list.load(self.rows, slots, state)


def _bounds(rows: Words, slots: Ints, counters: ItemCounters) -> tuple[Floats, Floats]:
    slacks = np.minimum(counters.slacks, rows.view(np.float64)[slots, OFFSET])
    return np.maximum(counters.uppers - slacks, 0), counters.uppers

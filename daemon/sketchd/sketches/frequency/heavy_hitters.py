"""Finds the heaviest items and estimates their weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Words, offsets_of
from sketchd.columnar.hashing import combine
from sketchd.columnar.id_table import IdTable
from sketchd.columnar.jit import kernel
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.frequency.point_query import DEFAULT_ERROR, PointMethod, total_weight
from sketchd.sketches.structures.candidate_set import CandidateSet
from sketchd.sketches.structures.count_table import CountTable
from sketchd.sketches.structures.iblt import Iblt


@dataclass(frozen=True, kw_only=True)
class Top(PointMethod):
    """Finds the heaviest items with two count tables: one selects the items, and the other estimates their weights.

    The largest point estimates of a table are those with the luckiest noise, so on flat data they are all far too high.
    The second table has no say in the selection, so its intervals hold.
    """

    k: int = 10

    needs_text = True

    def __post_init__(self) -> None:
        if not 1 <= self.k <= 1000:
            raise ValueError("k must be from 1 to 1000")
        super().__post_init__()

    @cached_property
    def _selection_table(self) -> CountTable:
        return self.new_grid(self.grid.counters.end, "choice")  # stored state depends on this name

    @cached_property
    def _candidates(self) -> CandidateSet:
        return CandidateSet(self._selection_table.counters.end, max(4 * self.k, 256 if self.follows_deletions else 128))

    @property
    def words(self) -> int:
        return self._candidates.end

    @property
    def layout(self) -> dict[str, int | float | str]:
        return super().layout | {"candidates": self._candidates.keep}

    @property
    def answers_per_sketch(self) -> int:
        return self.k

    def update(self, rows: Words, slots: Ints, updates: Updates) -> Ints:
        self.grid.update(rows, slots, updates)
        point_estimates = self._selection_table.update(rows, slots, updates)
        if point_estimates is None:
            return self._candidates.offer(self._selection_table, rows, slots, updates.items)
        at = self._candidates.shortlist(rows, slots, updates.items, point_estimates)
        return at[self._candidates.offer(self._selection_table, rows, slots[at], updates.items[at])]

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self.grid.counters.merge(rows, slots, other, other_slots)
        self._selection_table.counters.merge(rows, slots, other, other_slots)
        self._candidates.merge(self._selection_table, rows, slots, other, other_slots)

    def named_items(self, rows: Words, slots: Ints) -> Hashes:
        return self._candidates.members(rows, slots)[1]

    def is_sound(self, rows: Words) -> bool:
        counters = (table.counters.read(rows) for table in (self.grid, self._selection_table))
        return self._candidates.is_sound(rows) and all(np.isfinite(values).all() for values in counters)

    def exact(self, vectors: Entries, texts: StringPool) -> Answers:
        weights, items = vectors.updates.weights, vectors.updates.items
        best = self._best(vectors.lengths, np.abs(weights), items)
        sketch_index = np.searchsorted(np.cumsum(vectors.lengths), best, side="right")
        return Answers.exact(weights[best], sketch_index=sketch_index, label=texts.get(items[best]))

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        return self._rank(rows, *self._candidates.members(rows, np.arange(len(rows))), texts)

    def _rank(self, rows: Words, sketch_index: Ints, items: Hashes, texts: StringPool) -> Answers:
        chosen_by = np.abs(self._selection_table.point_estimates(rows, sketch_index, items))
        checked = np.abs(self.grid.point_estimates(rows, sketch_index, items))
        # An item that shares most of its counters with heavy ones looks heavy. The second table may veto it, but only
        # where the two differ by more than any noise, or it would have a say in the selection after all.
        typical = np.abs(self.grid.hash_rows(rows)).mean(axis=(1, 2))
        sizes = np.where(chosen_by > 2 * checked + 4 * typical[sketch_index], checked, chosen_by)
        best = self._best(np.bincount(sketch_index, minlength=len(rows)), sizes, items)
        answers = self.weigh(rows, sketch_index[best], items[best], texts.get(items[best]))
        lacking = self._lacking(rows, answers, items[best])
        answers = answers.take(np.lexsort((-np.abs(answers.estimate), answers.sketch_index)))
        return replace(answers, undersized=np.union1d(answers.undersized, lacking))

    def _lacking(self, rows: Words, answers: Answers, items: Hashes) -> Ints:
        """Return the sketches whose counters show an unreported item that is heavier than a reported one."""
        last = np.full(len(rows), np.inf)
        np.minimum.at(last, answers.sketch_index, np.maximum(np.abs(answers.lower), np.abs(answers.upper)))
        last[np.bincount(answers.sketch_index, minlength=len(rows)) < self.k] = 0
        allowed = (self.error or DEFAULT_ERROR) * total_weight(self.grid.hash_rows(rows))
        return np.flatnonzero(
            self.grid.unexplained(rows, answers.sketch_index, items, answers.estimate) > last + allowed
        )

    def _best(self, lengths: Ints, sizes: Floats, items: Hashes) -> Ints:
        """Return the indices of each run's k largest sizes, without those that are 0."""
        best = np.full((len(lengths), self.k), -1)
        _select(offsets_of(lengths), sizes, items, best)
        return best[best >= 0]


@dataclass(frozen=True, kw_only=True)
class CountMinTop(Top):
    """Finds the k heaviest items, and weighs them as `CountMin` does.

    Memory: twice `CountMin`'s, and the text of up to max(8k, 256) candidates. Update: one counter per hash row of each
    of two count tables. An item with more than 1/128 of the weight, noise aside, is always a candidate, in merged
    sketches too. After Cormode and Muthukrishnan, "An improved data stream summary: the count-min sketch and its
    applications" (2005).
    """

    name = "count_min"


@dataclass(frozen=True, kw_only=True)
class CountSketchTop(Top):
    """Finds the k items of largest |x| under deletions, and weighs them as `CountSketch` does.

    Memory: twice `CountSketch`'s, 24 KiB, and the text of up to max(8k, 512) candidates. Update: one counter per hash
    row of each of two count tables, and three buckets per 7 bytes of text. After Charikar, Chen and Farach-Colton,
    "Finding frequent items in data streams" (2002).

    An item that rose because its rivals were deleted is found if it was among the 256 heaviest before, or is
    updated again, or is one of the last 100 or so items left and has at most 91 bytes. Otherwise the counters
    still show that it is there, and the sketch counts as undersized.
    """

    name = "count_sketch"
    follows_deletions = True

    @cached_property
    def _iblt(self) -> Iblt:
        return Iblt(self._candidates.end, width=64, text_words=13)

    @property
    def words(self) -> int:
        return self._iblt.end

    def update(self, rows: Words, slots: Ints, updates: Updates) -> Ints:
        self._iblt.update(rows, slots, updates)
        return super().update(rows, slots, updates)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self._iblt.merge(rows, slots, other, other_slots)
        super().merge(rows, slots, other, other_slots)

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        found_in, found, found_texts = self._iblt.peel(rows, self.seed)
        sketch_index, items = self._candidates.members(rows, np.arange(len(rows)))
        unsolved = np.count_nonzero(rows[:, self._iblt.start : self._iblt.end], axis=1)[sketch_index] > 0
        sketch_index, items = np.append(sketch_index[unsolved], found_in), np.append(items[unsolved], found)
        names = StringPool()
        names.put(found, found_texts.take)
        names.put(items, lambda at: texts.get(items[at]))
        _, firsts = IdTable().assign(combine(sketch_index.view(np.uint64), items))
        firsts = firsts[np.argsort(sketch_index[firsts], kind="stable")]
        return self._rank(rows, sketch_index[firsts], items[firsts], names)


@kernel
def _select(offsets: Ints, sizes: Floats, items: Hashes, best: Ints) -> None:
    """Fill each row of `best` by insertion, largest first. Ties go by hash, not by the order of arrival."""
    k = best.shape[1]
    for run in range(len(best)):
        held = 0
        for i in range(offsets[run], offsets[run + 1]):
            at = held
            while at and (sizes[i], items[i]) > (sizes[best[run, at - 1]], items[best[run, at - 1]]):
                if at < k:
                    best[run, at] = best[run, at - 1]
                at -= 1
            if at < k and sizes[i] > 0:
                best[run, at] = i
                held = min(held + 1, k)

"""Finds the heaviest items and estimates their weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Words
from sketchd.columnar.id_table import IdTable
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.method import MAX_DENSE_BYTES
from sketchd.sketches.core.sparse import Vectors, items_that_fit
from sketchd.sketches.core.updates import Updates, entry_hashes
from sketchd.sketches.frequency.point_query import DEFAULT_ERROR, TwoTableMethod, total_weight
from sketchd.sketches.frequency.ranking import NEAR_TIE, Ranking, marked_unsure
from sketchd.sketches.frequency.sufficient_size import round_down, signed_width, unsigned_width
from sketchd.sketches.structures.candidate_set import CandidateSet
from sketchd.sketches.structures.count_table import heaviest_remaining
from sketchd.sketches.structures.distinct_count import DistinctCount
from sketchd.sketches.structures.iblt import Iblt
from sketchd.sketches.structures.tallies import Tallies

MOST_CANDIDATES = 1 << 14
_ROUNDING = 1e-12


class Candidates(NamedTuple):
    """Lists the items that may be the heaviest of their sketches, ordered by sketch."""

    sketch_index: Ints
    items: Hashes
    texts: StringPool
    outside: Floats
    """In each sketch, any other item weighed at most this much when it was last seen."""


@dataclass(frozen=True, kw_only=True)
class Top(Ranking, TwoTableMethod):
    """Finds the heaviest items with two count tables: one selects the items, and the other estimates their weights."""

    @cached_property
    def _candidates(self) -> CandidateSet:
        return self._default_candidates()

    def _default_candidates(self) -> CandidateSet:
        keep = max(4 * self.k, 256 if self.follows_deletions else 128)
        return CandidateSet.elastic(self._selection_table.counters.end, keep, min(self.grid.width, MOST_CANDIDATES))

    @cached_property
    def _old_candidates(self) -> CandidateSet:
        """Return the fixed set that release 0.1.0 stored in place of the elastic one."""
        return CandidateSet.fixed(self._candidates.start, self._candidates.keep)

    @cached_property
    def _tallies(self) -> Tallies:
        return Tallies(self._candidates, self._selection_table)

    @property
    def words(self) -> int:
        return self._candidates.end

    @property
    def _old_words(self) -> int:
        """Return the length of a row of release 0.1.0."""
        return self._old_candidates.end

    @property
    def exact_limit(self) -> int:
        """Return the limit of release 0.1.0, so that its sparse sketches turn dense where they would have."""
        return items_that_fit(8 * self._old_words)

    @property
    def layout(self) -> dict[str, int | float | str]:
        return super().layout | {"candidates": self._candidates.keep}

    def update(self, rows: Words, slots: Ints, updates: Updates) -> Ints:
        point_estimates = self._count(rows, slots, updates)
        if point_estimates is None:
            return self._candidates.offer(self._selection_table, rows, slots, updates.items)
        at = self._candidates.shortlist(rows, slots, updates.items, point_estimates)
        return at[self._candidates.offer(self._selection_table, rows, slots[at], updates.items[at])]

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self.grid.counters.merge(rows, slots, other, other_slots)
        self._tallies.merge(rows, slots, other, other_slots)

    def merge_exact(self, rows: Words, slots: Ints, entries: Updates) -> Ints:
        """Turn the entries into dense sketches whose tallies are exact, and merge those."""
        targets, part = np.unique(slots, return_inverse=True)
        parts, vectors = np.zeros((len(targets), self.words), np.uint64), Vectors(len(targets))
        self._count(parts, part, entries)
        vectors.add(part, entries)
        sums = vectors.entries(np.arange(len(targets)))
        self._tallies.fill(parts, sums.lengths, sums.updates.items, sums.updates.weights)
        self.merge(rows, targets, parts, np.arange(len(targets)))
        return np.arange(len(entries))

    def upgraded(self, rows: Words) -> Words:
        fixed = self._old_candidates
        if rows.shape[1] != self._old_words or not fixed.is_sound(rows):
            return rows
        wider = np.zeros((len(rows), self.words), np.uint64)
        wider[:, : fixed.start] = rows[:, : fixed.start]
        self._copy_old_tail(rows[:, fixed.end :], wider)
        slots, items = fixed.members(rows, np.arange(len(rows)))
        weights = self._selection_table.point_estimates(wider, slots, items)
        self._tallies.fill(wider, np.bincount(slots, minlength=len(rows)), items, weights)
        self._tallies.invalidate(wider)
        self._candidates.highest_floors(wider)[:] = fixed.floors(rows)
        return wider

    def _copy_old_tail(self, rest: Words, wider: Words) -> None:
        """Copy the words that follow the candidates in a row of release 0.1.0."""

    def named_items(self, rows: Words, slots: Ints) -> Hashes:
        return self._candidates.members(rows, slots)[1]

    def is_sound(self, rows: Words) -> bool:
        return self._candidates.is_sound(rows) and super().is_sound(rows)

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        return self._rank(rows, *self._list_candidates(rows, texts))

    def _list_candidates(self, rows: Words, texts: StringPool) -> Candidates:
        sketch_index, items = self._candidates.members(rows, np.arange(len(rows)))
        return Candidates(sketch_index, items, texts, self._candidates.highest_floors(rows))

    def _count(self, rows: Words, slots: Ints, updates: Updates) -> Floats | None:
        """Update every part of the row except the candidate set. Returns the result of the selection table's update."""
        weights = None if self.follows_deletions else updates.weights
        self.grid.update(rows, slots, updates, weights)
        return self._selection_table.update(rows, slots, updates, weights)

    def _rank(self, rows: Words, sketch_index: Ints, items: Hashes, texts: StringPool, outside: Floats) -> Answers:
        """List the heaviest of these items. Any other item weighed at most `outside` when it was last seen."""
        tallies = np.abs(self._tallies.read(rows, sketch_index, items))
        checked = np.abs(self.grid.point_estimates(rows, sketch_index, items))
        counters = np.abs(self.grid.hash_rows(rows))
        mean_counter = counters.mean(axis=(1, 2))[sketch_index]
        sizes = cross_checked(tallies, checked, mean_counter)
        best = self._best(np.bincount(sketch_index, minlength=len(rows)), sizes, items)
        answers = self.weigh(rows, sketch_index[best], items[best], texts.get(items[best]))
        residuals = self.grid.residuals(rows, answers.sketch_index, items[best], answers.estimate)

        # Bound the weight of any unlisted item. In an unsigned table, the least counter is noise that all items share.
        shared = np.zeros(len(rows)) if self.grid.signed else counters.min(axis=(1, 2))
        shown = np.abs(self._selection_table.point_estimates(rows, sketch_index, items))
        shown = np.minimum(shown, checked + self.grid.signed * mean_counter) - shared[sketch_index]
        unlisted = np.minimum(shown, tallies + outside[sketch_index])
        unlisted[best] = 0
        most_unlisted = np.minimum(outside, np.abs(residuals).max(axis=2).min(axis=1)) - shared
        np.maximum.at(most_unlisted, sketch_index, unlisted)
        return largest_first(self._marked_unsure(rows, answers, residuals, most_unlisted))

    def _marked_unsure(self, rows: Words, answers: Answers, residuals: Floats, most_unlisted: Floats) -> Answers:
        """Find the sketches that cannot vouch for their list, and mark them as `marked_unsure` does."""
        total = total_weight(self.grid.hash_rows(rows))
        lower, estimate, upper = (
            self._least_listed(len(rows), answers, sizes)
            for sizes in (
                np.maximum(np.maximum(answers.lower, -answers.upper), 0),
                np.abs(answers.estimate),
                np.maximum(-answers.lower, answers.upper),
            )
        )
        unsure = most_unlisted > (1 + NEAR_TIE) * estimate + _ROUNDING * total
        unsure |= heaviest_remaining(residuals) > upper + (self.error or DEFAULT_ERROR) * total
        if not unsure.any():
            return answers
        return marked_unsure(answers, unsure, self._error_at(self._sufficient_width(rows, residuals, lower)))

    def _sufficient_width(self, rows: Words, residuals: Floats, last: Floats) -> Floats:
        return unsigned_width(residuals, last)

    def _error_at(self, widths: Floats) -> Floats:
        """Return a round `error` that gives at least these widths, or 0 where the sketch would be too large."""
        errors = round_down(2 / np.clip(widths, 2 * self.grid.width, MAX_DENSE_BYTES))
        table_bytes = 8 * self._selection_table.counters.end / self.grid.width * 2 / errors
        return np.where(table_bytes > 0.98 * MAX_DENSE_BYTES, 0, errors)


@dataclass(frozen=True, kw_only=True)
class CountMinTop(Top):
    """Finds the k heaviest items, and estimates their weights to within `error` × Σx, as `CountMin` does.

    Memory: 2.7 times `CountMin`'s, and the text of the candidates. Those are the max(4k, 128) heaviest items, and up to
    `width` that stand out of the noise. Update: one counter per hash row of each of two count tables. After Cormode and
    Muthukrishnan, "An improved data stream summary: the count-min sketch and its applications" (2005).
    """

    name = "count_min"


@dataclass(frozen=True, kw_only=True)
class CountSketchTop(Top):
    """Finds the k items of largest |x| under deletions, and estimates their weights as `CountSketch` does.

    Memory: 2.4 times `CountSketch`'s, 24 KiB, and the text of the candidates. Those are the max(4k, 256) heaviest
    items, and up to `width` that stand out of the noise. Update: one counter per hash row of each of two count tables,
    and three buckets per 7 bytes of text. After Charikar, Chen and Farach-Colton, "Finding frequent items in data
    streams" (2002).

    An item can become heavy because heavier ones were deleted. It is then found if it was a candidate before, or is
    updated again, or is one of the last 100 or so items left and has at most 91 bytes. Otherwise the counters still
    show that it is there, and the sketch counts as undersized.
    """

    name = "count_sketch"
    follows_deletions = True

    @cached_property
    def _iblt(self) -> Iblt:
        return Iblt(self._candidates.end, width=64, text_words=13)

    @cached_property
    def _distinct(self) -> DistinctCount:
        return DistinctCount(self._iblt.end)

    @property
    def words(self) -> int:
        return self._distinct.end

    @property
    def _old_words(self) -> int:
        return super()._old_words + self._iblt.end - self._iblt.start

    def _copy_old_tail(self, rest: Words, wider: Words) -> None:
        wider[:, self._iblt.start : self._iblt.end] = rest
        self._distinct.mark_unknown(wider)

    def _count(self, rows: Words, slots: Ints, updates: Updates) -> Floats | None:
        self._iblt.update(rows, slots, updates)
        self._distinct.update(rows, slots, updates.items)
        return super()._count(rows, slots, updates)

    def _sufficient_width(self, rows: Words, residuals: Floats, last: Floats) -> Floats:
        return signed_width(residuals, last, self._distinct.read(rows))

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self._iblt.merge(rows, slots, other, other_slots)
        self._distinct.merge(rows, slots, other, other_slots)
        super().merge(rows, slots, other, other_slots)

    def _list_candidates(self, rows: Words, texts: StringPool) -> Candidates:
        found_in, found, found_texts = self._iblt.peel(rows, self.seed)
        sketch_index, items = self._candidates.members(rows, np.arange(len(rows)))
        unsolved = np.count_nonzero(rows[:, self._iblt.start : self._iblt.end], axis=1) > 0
        needed = unsolved[sketch_index]
        sketch_index, items = np.append(sketch_index[needed], found_in), np.append(items[needed], found)
        names = StringPool()
        names.put(found, found_texts.take)
        names.put(items, lambda at: texts.get(items[at]))
        outside = unsolved * self._candidates.highest_floors(rows)
        return Candidates(*without_repeats(sketch_index, items), names, outside)


def without_repeats(sketch_index: Ints, items: Hashes) -> tuple[Ints, Hashes]:
    """Return each sketch's items once, ordered by sketch."""
    _, firsts = IdTable(len(items)).assign(entry_hashes(sketch_index, items))
    firsts = firsts[np.argsort(sketch_index[firsts], kind="stable")]
    return sketch_index[firsts], items[firsts]


def cross_checked(sizes: Floats, checked: Floats, noise: Floats) -> Floats:
    """Return the sizes to rank by: those of the selection table, or those of the other table where it shows far less.

    An item that shares most of its counters with heavy ones looks heavy itself. The other table overrules that only
    where the two differ by more than any noise, or its own noise would take part in the selection.
    """
    return np.where(sizes > 2 * checked + 4 * noise, checked, sizes)


def largest_first(answers: Answers) -> Answers:
    """Sort each sketch's answers by the size of their estimates."""
    return answers.take(np.lexsort((-np.abs(answers.estimate), answers.sketch_index)))

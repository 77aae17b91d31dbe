"""Estimates the distance between two vectors of item weights from the difference of their sketches."""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Mask, Words, offsets_of
from sketchd.sketches.core.answers import Answers, misses
from sketchd.sketches.core.row_method import RowStore
from sketchd.sketches.core.sketch_array import SketchArray, chunks
from sketchd.sketches.core.sparse import Entries, Vectors
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.moments.ams import Ams
from sketchd.sketches.moments.linear import LinearMoment
from sketchd.sketches.moments.stable import Gaussian, Stable
from sketchd.sketches.sampling.subset_sum import exact_sums
from sketchd.sketches.structures.counters import Counters, add_totals

_ROUNDING = 2.0**-50  # of a counter or a weight, read and divided by a total


class Side(NamedTuple):
    """Names the vectors on one side of a comparison.

    Each is the sum of a group of cells, as in `SketchArray.answers`.
    """

    array: SketchArray
    cells: Ints
    group: Ints
    groups: int

    @property
    def dense(self) -> Mask:
        return self.array.dense_groups(self.cells, self.group, self.groups)

    @property
    def exact_bytes(self) -> Floats:
        return self.array.exact_bytes(self.cells, self.group, self.groups)

    def take(self, chosen: Ints) -> "Side":
        """Return only the groups `chosen`, which must ascend."""
        span = slice(*np.searchsorted(self.group, [chosen[0], chosen[-1] + 1]))
        kept = np.isin(self.group[span], chosen)
        return Side(self.array, self.cells[span][kept], np.searchsorted(chosen, self.group[span][kept]), len(chosen))

    def entries(self) -> Entries:
        return self.array.exact_sums(self.cells, self.group, self.groups).nonzero()

    def rows(self) -> Words:
        return cast(RowStore, self.array.dense_sums(self.cells, self.group, self.groups)).rows


@dataclass(frozen=True, kw_only=True)
class Distance(LinearMoment):
    """Estimates ‖x − y‖_p. `error` is relative to that distance, however large x and y are."""

    norm: bool = True
    normalize: bool = False
    """Divide each side by its total weight first. The distance is NaN unless both totals are positive."""

    def between(self, mine: Side, theirs: Side, partners: Ints) -> Answers:
        """Estimate the distance of each vector i of `mine` from the vector partners[i] of `theirs`."""
        dense = mine.dense | theirs.dense[partners]
        cost = mine.exact_bytes + theirs.exact_bytes[partners] + 2 * dense * self.dense_bytes
        parts = []
        for kind in (False, True):
            for chosen in chunks(np.flatnonzero(dense == kind), cost):
                needed, at = np.unique(partners[chosen], return_inverse=True)
                x, y = mine.take(chosen), theirs.take(needed)
                if kind:
                    answers = self._between_rows(x.rows(), y.rows()[at])
                else:
                    answers = self._between_entries(x.entries(), _picked(y.entries(), at), mine.array)
                parts.append(answers.renumbered(chosen))
        return Answers.gather(parts)

    @property
    def words(self) -> int:
        return self._total.end

    @property
    def layout(self) -> dict[str, int | float | str]:
        return self._moment.layout | {"total": True}

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        self._moment.update(rows, slots, updates)
        add_totals(self._total, rows, slots, updates)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self._moment.merge(rows, slots, other, other_slots)
        self._total.merge(rows, slots, other, other_slots)

    @property
    def _moment(self) -> LinearMoment:
        """Return the moment estimator, which is the base class that a subclass lists after `Distance`."""
        return cast(LinearMoment, super())

    @property
    def _total(self) -> Counters:
        return Counters(self._moment.words, 1, fractions=True)

    def _between_entries(self, x: Entries, y: Entries, array: SketchArray) -> Answers:
        if not self.normalize:
            return self.exact(_combined(x, 1, y, -1), array.texts)
        totals = [exact_sums(side.sketch_index, side.updates, len(side.lengths)) for side in (x, y)]
        known = (totals[0] > 0) & (totals[1] > 0)
        left, right = _combined(x, 1, y, 0), _combined(x, 0, y, 1)  # the same items in the same order
        shares = [
            s.updates.weights / np.where(known, t, 1)[s.sketch_index]
            for s, t in zip((left, right), totals, strict=True)
        ]
        gaps = Updates(left.updates.items, _gaps(*shares)[0], np.zeros(len(left.updates), np.int64))
        return self.exact(Entries(left.lengths, gaps), array.texts).unknown_where(~known)

    def _between_rows(self, x: Words, y: Words) -> Answers:
        if not self.normalize:
            return self.weigh(self.difference(x, y))
        x_total, y_total = self._total.read(x), self._total.read(y)
        known = (x_total > 0) & (y_total > 0)
        with np.errstate(invalid="ignore"):  # counters that are out of range are infinite
            gaps, slack = _gaps(self.read(x) / np.where(known, x_total, 1), self.read(y) / np.where(known, y_total, 1))
            same = (x == y).all(axis=1)
            gaps[same] = slack[same] = 0
            least = np.nan_to_num(np.maximum(gaps - slack, 0))
        answers = self.weigh(gaps)
        lower, upper = self.weigh(least).lower, self.weigh(gaps + slack).upper
        missed = np.flatnonzero(misses(self.error, lower, upper, answers.estimate) & (upper > 1e-9))
        answers = replace(answers, lower=lower, upper=upper, undersized=np.union1d(answers.undersized, missed))
        return answers.unknown_where(~known[:, 0])


@dataclass(frozen=True, kw_only=True)
class AmsDistance(Distance, Ams):
    """Estimates the Euclidean distance, and is the cheapest of the distances to update.

    The squared distance has the guarantee of `Ams` for x − y. Memory: 8 × depth × width bytes, twice that with
    `fractions`, and 16 for the total. Update: one counter per hash row, and the total. Alon, Matias and Szegedy, "The
    space complexity of approximating the frequency moments" (1996).
    """


@dataclass(frozen=True, kw_only=True)
class GaussianDistance(Distance, Gaussian):
    """Estimates the Euclidean distance, with an exact chi-squared interval.

    The squared distance has the guarantee of `Gaussian` for x − y. Memory: 24 bytes per counter, and 16 for the total.
    Update: the total, and every counter once for each distinct item of a batch. Johnson and Lindenstrauss, "Extensions
    of Lipschitz mappings into a Hilbert space" (1984).
    """


@dataclass(frozen=True, kw_only=True)
class StableDistance(Distance, Stable):
    """Estimates the distance ‖x − y‖_p for any 0 < p ≤ 2.

    Its p-th power has the guarantee of `Stable` for x − y. Memory: 24 bytes per counter from p = 0.6 up, at most 128
    below, and 16 for the total. Update: the total, and every counter once for each distinct item of a batch. Indyk,
    "Stable distributions, pseudorandom generators, embeddings, and data stream computation" (2006).

    Normalized, at p = 1, it is twice the total variation distance.
    """


def _picked(entries: Entries, vectors: Ints) -> Entries:
    """Return the entries of these vectors, which may repeat."""
    lengths = entries.lengths[vectors]
    moves = offsets_of(entries.lengths)[vectors] - offsets_of(lengths)[:-1]
    return Entries(lengths, entries.updates.take(np.arange(lengths.sum()) + np.repeat(moves, lengths)))


def _combined(x: Entries, x_times: int, y: Entries, y_times: int) -> Entries:
    """Return x_times × x + y_times × y, with an entry for every item of either."""
    sums = Vectors(len(x.lengths))
    for side, times in ((x, x_times), (y, y_times)):
        sums.add(
            side.sketch_index,
            Updates(side.updates.items, times * side.updates.integer, times * side.updates.fraction_e18),
        )
    return sums.entries(np.arange(len(x.lengths)))


def _gaps(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return |x − y|, or 0 where rounding alone can explain it, and a bound on the error of that."""
    gaps, slack = np.abs(x - y), _ROUNDING * (np.abs(x) + np.abs(y))
    return np.where(np.isinf(slack), np.inf, np.where(gaps > slack, gaps, 0)), 2 * slack

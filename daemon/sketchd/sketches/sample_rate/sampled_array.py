"""Holds many sketches of sampled events, with the statistics that their intervals need to allow for the sampling."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Mask, State, grown, nest, require, stored, sum_by, unnest
from sketchd.columnar.look_up import sums_of
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.method import Method
from sketchd.sketches.core.row_method import RowStore
from sketchd.sketches.core.sketch_array import Groups, SketchArray, split_groups
from sketchd.sketches.core.updates import Updates, entry_hashes
from sketchd.sketches.frequency.point_query import PointMethod
from sketchd.sketches.frequency.ranking import Ranking
from sketchd.sketches.mean import Mean, value_sums
from sketchd.sketches.quantiles.ddsketch import BucketStore, DDSketch
from sketchd.sketches.sample_rate import rate_stats
from sketchd.sketches.sample_rate.design import SamplingDesign
from sketchd.sketches.sample_rate.event_records import recorded_variances, with_variances
from sketchd.sketches.sample_rate.extremes import RecentExtremes, largest_in
from sketchd.sketches.sample_rate.margins import KeySampling, widened_sums
from sketchd.sketches.sample_rate.means import widened_means
from sketchd.sketches.sample_rate.percentiles import percentile_bounds, widened_percentiles
from sketchd.sketches.sample_rate.sampled_updates import SampledSums, SampledUpdates, columns_of
from sketchd.sketches.sampling.subset_sum import SubsetSum


class SampledArray(SketchArray):
    """Extends `SketchArray` to `SampledUpdates`. If its design scales, its answers allow for the sampling.

    Beside each cell it keeps 72 bytes of rate statistics. For items and values, a second array with the same cells
    sums the variances. A subset sum stores each kept event's variance in that event's record.
    """

    def __init__(self, method: Method[Any], design: SamplingDesign, *, always_exact: bool = False) -> None:
        super().__init__(method, always_exact=always_exact)
        self.design = design
        self._stats = rate_stats.no_stats(0)
        self._gone = RecentExtremes()  # of the cells that were cleared, or that other shards hold
        of_variances = design.variance_method(method)
        self._variances = SketchArray(of_variances, always_exact=always_exact) if of_variances else None

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._stats.nbytes + (self._variances.used_bytes if self._variances else 0)

    @property
    def shared_by_cells(self) -> bytes:
        values = self.method.likely_range(self) if isinstance(self.method, Mean) else ()
        return np.append(self.largest, values).tobytes()

    @property
    def largest(self) -> Floats:
        """Return the largest rate and the largest term of any key."""
        return np.maximum(largest_in(self._stats), self._gone.largest)

    def note_largest(self, largest: Floats) -> None:
        """Allow for the largest rate and term of keys that this array does not hold."""
        self._gone.note(largest)

    def compact(self) -> None:
        super().compact()
        if self._variances:
            self._variances.compact()

    def reserve(self, cells: int) -> None:
        super().reserve(cells)
        self._stats = grown(self._stats, cells)
        if self._variances:
            self._variances.reserve(cells)

    def update(self, cells: Ints, updates: Updates) -> None:
        assert isinstance(updates, SampledUpdates)
        updates.add_stats(self._stats, cells)
        self._gone.count(len(updates))
        if isinstance(updates, SampledSums):
            self._gone.note(updates.largest)
        plain = Updates(*columns_of(updates))
        if self.design.scales and isinstance(self.method, SubsetSum):
            plain = replace(plain, text_at=lambda at: with_variances(updates.text_at(at), updates.variances[at]))
        _update_nonzero(super().update, cells, plain)
        if self._variances:
            _update_nonzero(self._variances.update, cells, Updates.of(updates.items, updates.variances))

    def merge(self, cells: Ints, other: SketchArray, other_cells: Ints) -> None:
        assert isinstance(other, SampledArray)
        super().merge(cells, other, other_cells)
        rate_stats.merge_stats(self._stats, cells, other._stats[other_cells])
        if self._variances and other._variances:
            self._variances.merge(cells, other._variances, other_cells)

    def add_up(self, into: Ints, cells: Ints) -> None:
        variances, self._variances = self._variances, None  # `merge` would let their sum turn dense
        super().add_up(into, cells)
        self._variances = variances
        if variances:
            variances.add_up(into, cells)

    def clear(self, cells: Ints) -> None:
        super().clear(cells)
        self._gone.note(largest_in(self._stats[cells]))
        self._stats[cells] = 0
        if self._variances:
            self._variances.clear(cells)

    def save(self, cells: Ints) -> State:
        variances = nest("variances", self._variances.save(cells)) if self._variances else {}
        return super().save(cells) | {"rates": self._stats[cells]} | self._gone.save() | variances

    def load(self, cells: Ints, state: State) -> None:
        stats = stored(state, "rates", np.float64, len(cells), rate_stats.COLUMNS)
        require(rate_stats.are_sound(stats), "its sample rates are damaged")
        super().load(cells, state)
        self._stats[cells] = stats
        self._gone.load(state)
        if self._variances:
            self._variances.load(cells, unnest("variances", state))

    def sampling(self, cells: Ints, group: Ints, groups: int) -> KeySampling:
        """Say how the events of each group's cells were sampled."""
        return KeySampling.of(rate_stats.summed_stats(self._stats[cells], group, groups), self.design, self.largest)

    def answers(self, cells: Ints, group: Ints, groups: int) -> Answers:
        answers, method = super().answers(cells, group, groups), self.method
        if not self.design.scales or not (keys := self.sampling(cells, group, groups)).unit.any():
            return answers
        if method.label == "item":
            return self.widened_items(answers, (cells, group, groups), are_largest=isinstance(method, Ranking))
        if isinstance(method, DDSketch):
            bounds = self._percentile_bounds(method, keys, (cells, group, groups), np.zeros((2, groups)))
            return widened_percentiles(answers, keys, *bounds)
        if isinstance(method, Mean):
            return self._widened_means(method, answers, keys, (cells, group, groups))
        variances = np.zeros((groups, method.answers_per_sketch))
        if isinstance(method, SubsetSum) and method.subsets:
            variances = self._subset_variances(method, (cells, group, groups))
        variances[:, 0] = keys.stats[:, rate_stats.VARIANCE]
        is_total = np.arange(len(answers)) % method.answers_per_sketch == 0
        return widened_sums(answers, keys, variances.ravel(), method.tail, is_total=is_total)

    def widened_items(self, answers: Answers, groups: Groups, *, are_largest: bool = False) -> Answers:
        """Allow for the sampling in the weights of the items that `answers` name, which must be ordered by group.

        `are_largest` says that the items were listed for being the largest, and were not named in advance.
        """
        keys, index = self.sampling(*groups), answers.sketch_index
        found = self._item_variances(answers, groups)
        # The variance sketch overestimates. Cap it at the key's variance, and at what an item of this weight can have.
        most = keys.stats[index, rate_stats.VARIANCE]
        most = np.where(
            keys.is_signed[index], most, np.minimum(most, answers.upper * keys.stats[index, rate_stats.LARGEST_TERM])
        ).clip(0)
        estimate, upper = np.minimum(found, most)
        list_lengths = np.bincount(index)[index] * are_largest

        def widened(own: Answers) -> Answers:
            return widened_sums(own, keys, estimate, self.method.tail, most_variances=upper, list_lengths=list_lengths)

        if not (isinstance(self.method, Ranking) and self.method.has_certain_bounds):
            return widened(answers)
        # The sketch's error is not random, so the truth may lie at either bound. Each gets the sampling's full margin.
        low, high = (widened(replace(answers, estimate=x, lower=x, upper=x)) for x in (answers.lower, answers.upper))
        return replace(low, estimate=answers.estimate, upper=high.upper)

    def widened_subsets(self, sums: Answers, one_group: Groups, variances: Floats, list_lengths: Ints) -> Answers:
        """Allow for the sampling in sums over one group's events, of which the first is the total.

        `variances` are estimated from the kept events, and `list_lengths` is as in `widened_sums`.
        """
        keys, is_total = self.sampling(*one_group), np.arange(len(sums)) == 0
        variances = np.where(is_total, keys.stats[0, rate_stats.VARIANCE], variances)
        sums = replace(sums, sketch_index=np.zeros(len(sums), np.int64))
        return widened_sums(sums, keys, variances, self.method.tail, is_total=is_total, list_lengths=list_lengths)

    def shifted_percentile_bounds(self, groups: Groups, *, added: Floats, removed: Floats) -> Floats:
        """Return the bounds that the sampling gives percentiles, if each group gains and loses these weights.

        They are by side, group and percentile, and are NaN for a group of which no event can have been dropped.
        """
        keys = self.sampling(*groups)
        bounds = self._percentile_bounds(cast(DDSketch, self.method), keys, groups, np.array([added, removed]))
        return np.where(keys.unit[:, None] > 0, bounds, np.nan)

    def _widened_means(self, method: Mean, answers: Answers, keys: KeySampling, groups: Groups) -> Answers:
        return widened_means(
            answers,
            keys,
            weights=value_sums(self, groups).weight,
            variances=value_sums(cast(SketchArray, self._variances), groups),
            likely=method.likely_range(self),
            limits=method.limits,
            tail=method.tail,
        )

    def _item_variances(self, answers: Answers, groups: Groups) -> Floats:
        """Return the estimates of the variances of the answers' items, and their upper bounds."""
        array = cast(SketchArray, self._variances)
        method, found = cast(PointMethod, array.method), np.zeros((2, len(answers)))
        items = answers.label.hashes(method.seed)
        for chosen, part, is_dense in _split(groups, array):
            at = np.flatnonzero(np.isin(answers.sketch_index, chosen, kind="table"))
            slots = np.searchsorted(chosen, answers.sketch_index[at])
            if is_dense:
                rows = cast(RowStore, array.dense_sums(*part)).rows
                weighed = method.weigh(rows, slots, items[at], answers.label.take(at))
                found[:, at] = weighed.estimate, weighed.upper
            else:
                entries = array.exact_sums(*part)
                names = entry_hashes(entries.sketch_index, entries.updates.items)
                found[:, at] = sums_of(entry_hashes(slots, items[at]), names=names, values=entries.updates.weights)
        return found

    def _subset_variances(self, method: SubsetSum, groups: Groups) -> Floats:
        """Estimate the variance of each subset, by group and subset, from the events that the sketch has kept."""
        variances = np.zeros((groups[2], method.answers_per_sketch))
        for chosen, part, is_dense in _split(groups, self):
            if is_dense:
                rows = cast(RowStore, self.dense_sums(*part)).rows
                sample = method.sample(rows)
                index, records, chances = (
                    sample.sketch_index,
                    self.texts.get(sample.events),
                    method.chances(rows, sample),
                )
            else:
                entries = self.exact_sums(*part)
                index, records, chances = entries.sketch_index, entries.updates.texts(), np.ones(len(entries.updates))
            event, answer = method.members(index, records)
            sums = sum_by(answer, (recorded_variances(records) / chances)[event], variances[chosen].size)
            variances[chosen] = sums.reshape(len(chosen), -1)
        return variances

    def _percentile_bounds(self, method: DDSketch, keys: KeySampling, groups: Groups, shifts: Floats) -> Floats:
        arrays = self, cast(SketchArray, self._variances)
        bounds = np.zeros((2, groups[2], len(method.percentiles)))
        for chosen, part, is_dense in _split(groups, *arrays):
            weights, variances = (
                cast(BucketStore, array.dense_sums(*part)).entries() if is_dense else array.exact_sums(*part)
                for array in arrays
            )
            bounds[:, chosen] = percentile_bounds(
                method, weights, variances, keys.take(chosen), shifts[:, chosen], are_buckets=is_dense
            )
        return bounds


def _update_nonzero(update: Callable[[Ints, Updates], None], cells: Ints, updates: Updates) -> None:
    if not updates.integer.all():
        at = np.flatnonzero((updates.integer != 0) | (updates.fraction_e18 != 0))
        cells, updates = cells[at], updates.take(at)
    update(cells, updates)


def _split(groups: Groups, *arrays: SketchArray) -> Iterator[tuple[Ints, Groups, bool]]:
    """Split groups as `split_groups` does. A group counts as dense if it has a dense cell in any of the arrays."""
    cells, group, _ = groups
    dense: Mask = np.any([array.dense_groups(*groups) for array in arrays], axis=0)
    cost = sum(array.exact_bytes(*groups) + dense * array.method.dense_bytes for array in arrays)
    return split_groups(cells, group, dense, np.asarray(cost))

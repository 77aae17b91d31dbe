"""Gathers one sketch's updates over several batches, and sums them by key, pane and item."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from sketchd.cluster.partitioner import Partitioner
from sketchd.cluster.shuffle.packed_charges import charge_bytes
from sketchd.cluster.shuffle.sampled_batch import SamplingCombiner
from sketchd.cluster.shuffle.update_batch import EXACT_BELOW, UpdateBatch
from sketchd.columnar.arrays import Floats, Hashes, Ints, grown, offsets_of
from sketchd.columnar.hashing import bucket_of, combine, mix
from sketchd.columnar.id_table import IdTable
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.plan import Plan
from sketchd.engine.gaps.charges import Charges
from sketchd.engine.keyed.groups import group
from sketchd.engine.time.timing import Timing
from sketchd.engine.time.window import Window
from sketchd.engine.updates.extract import KeyedUpdates, Skip
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.fixed_point import add
from sketchd.sketches.sample_rate.extremes import RecentExtremes

_ROW_BYTES = 32
_FREE = -1


def idles_by_events(plan: Plan) -> bool:
    """Return whether a key can go idle between two events of a batch, so that the clock at each of them matters."""
    return plan.sketch.idle_ms is not None and not plan.sketch.has_window and plan.stream.clock == "event"


class Combiner:
    """Gathers one sketch's updates. It holds copies, so that a batch's records need not be kept."""

    def __init__(self, plan: Plan, shards: int) -> None:
        self.plan = plan
        self.skipped: Counter[Skip] = Counter()
        self._shards = shards
        self._partitioner = Partitioner(plan, shards)
        self._window = Window.of(plan)
        self._is_dated = bool(self._window or plan.sketch.idle_ms) and not idles_by_events(plan)
        self._extremes = RecentExtremes()
        self.clear()

    def clear(self) -> None:
        self.nbytes = 0
        self.charges: list[Charges] = []
        self.weight_range = 0.0, 0.0
        """These are the lowest and the highest weight of an event, if a field gives that. Their sums do not tell."""
        self._table = IdTable()
        self._groups: list[tuple[Ints, StringArray, Ints, Ints]] = []  # id, labels, time, arrival
        self._oldest_ms = self._newest_ms = np.zeros(0, np.int64)  # by id, where events are dated
        self._rows: list[tuple[Ints, Hashes, Floats, Ints]] = []  # group, item, integer, fraction
        self._texts: list[StringArray] = []
        self._sampling = SamplingCombiner(self._extremes) if self.plan.stream.is_sampled else None

    def add(self, keyed: KeyedUpdates, timing: Timing, kept_ms: int) -> None:
        """Add a batch's updates. The shard's clock may be past `kept_ms`, and it then finds more events late."""
        singly = idles_by_events(self.plan)
        batch = group(keyed, timing, self._window, kept_ms, singly=singly)
        self.skipped[Skip.LATE] += batch.late
        self.skipped[Skip.FUTURE] += batch.future
        keyed = keyed if batch.kept is None else keyed.take(batch.kept)
        if not len(keyed.rows):
            return
        identities = combine(keyed.keys[batch.first], batch.pane.view(np.uint64))
        ids, new = self._table.assign(combine(identities, batch.arrival_ms.view(np.uint64)) if singly else identities)
        if len(new):
            rows, labels = keyed.rows[batch.first[new]], keyed.labels_at(batch.first[new])
            self._groups.append((ids[new], labels, timing.times_ms[rows], timing.arrivals_ms[rows]))
            self.nbytes += labels.data.nbytes + _ROW_BYTES * len(new)
        if self._is_dated:
            self._oldest_ms = grown(self._oldest_ms, self._table.capacity, -NO_TIME)
            self._newest_ms = grown(self._newest_ms, self._table.capacity, NO_TIME)
            np.minimum.at(self._oldest_ms, ids, batch.oldest_ms)
            np.maximum.at(self._newest_ms, ids, batch.newest_ms)
        updates = keyed.updates
        self._rows.append((ids[batch.of_event], updates.items, updates.integer, updates.fraction_e18))
        self.nbytes += _ROW_BYTES * len(updates)
        if isinstance(self.plan.sketch.weight, str):
            weights, (lowest, highest) = updates.weights, self.weight_range
            self.weight_range = float(weights.min(initial=lowest)), float(weights.max(initial=highest))
        if self._sampling:
            self.nbytes += self._sampling.add(updates, ids[batch.of_event], self._table.capacity)
        if self.plan.method.needs_text:
            self._texts.append(_copied(updates.texts()))
            self.nbytes += self._texts[-1].data.nbytes

    def charge(self, charges: Iterable[Charges]) -> None:
        for own in charges:
            self.charges.append(own)
            self.nbytes += charge_bytes(own)

    def by_shard(self) -> dict[int, UpdateBatch]:
        """Return each shard's sums. Groups are in the order of their first events, and so are a group's updates."""
        if not self._rows:
            return {}
        ids, times_ms, arrivals_ms = (np.concatenate([new[i] for new in self._groups]) for i in (0, 2, 3))
        times_ms, newest_ms = (self._oldest_ms[ids], self._newest_ms[ids]) if self._is_dated else (times_ms, times_ms)
        labels = _joined([new[1] for new in self._groups])
        shards = self._partitioner.shards_of(labels)
        order = np.argsort(shards, kind="stable")
        rank = np.empty(self._table.capacity, np.int64)
        rank[ids[order]] = np.arange(len(order))
        groups, items, integer, fraction_e18 = map(np.concatenate, zip(*self._rows, strict=True))
        may_sum = self.plan.method.takes_sums
        events, sizes, firsts, integer, fraction_e18 = sum_groups(
            rank[groups], len(order), items, integer, fraction_e18, may_sum
        )
        texts = _joined(self._texts).take(firsts) if self._texts else None
        by_group = labels.take(order), times_ms[order], newest_ms[order], arrivals_ms[order], events, sizes
        sampling = self._sampling.summed(ids[order], groups, items, firsts) if self._sampling else None
        batch = UpdateBatch(*by_group, items[firsts], texts, integer, fraction_e18, sampling)
        edges = offsets_of(sizes)[np.searchsorted(shards[order], np.arange(self._shards + 1))].tolist()
        return {n: batch.cut(edges[n], edges[n + 1]) for n in range(self._shards) if edges[n] < edges[n + 1]}


def sum_groups(
    groups: Ints, count: int, items: Hashes, integer: Floats, fraction_e18: Ints, may_sum: bool
) -> tuple[Ints, Ints, Ints, Floats, Ints]:
    """Sum the updates of equal items within each group.

    Returns each group's number of updates before and after, and group by group each sum's first update and weight.
    """
    events = np.bincount(groups, minlength=count)
    offsets = offsets_of(events)
    firsts, sums, fractions = np.empty(len(groups), np.int64), np.empty(len(groups)), np.empty(len(groups), np.int64)
    sorted_items = np.empty_like(items)
    _sort(groups, offsets[:-1].copy(), items, integer, fraction_e18, firsts, sorted_items, sums, fractions)
    if not may_sum:
        return events, events, firsts, sums, fractions
    sizes, table = np.empty(count, np.int64), np.empty(3 * int(events.max()), np.int32)
    kept = _sum(offsets, table, firsts, sorted_items, sums, fractions, sizes)
    return events, sizes, firsts[:kept], sums[:kept], fractions[:kept]


def _copied(texts: StringArray) -> StringArray:
    """Copy texts into a buffer of their own. If they outgrow their old one, events share them, and go on doing so."""
    lengths = texts.lengths
    if lengths.sum() <= len(texts.data):
        return texts.compact()
    _, firsts, which = np.unique(texts.starts << 32 | lengths, return_index=True, return_inverse=True)
    return texts.take(firsts).compact().take(which)


def _joined(parts: list[StringArray]) -> StringArray:
    shifts = np.repeat(offsets_of(np.array([len(t.data) for t in parts]))[:-1], [len(t) for t in parts])
    starts, ends = np.concatenate([t.starts for t in parts]), np.concatenate([t.ends for t in parts])
    return StringArray(np.concatenate([t.data for t in parts]), starts + shifts, ends + shifts)


@inline
def _is_loss(integer: float, fraction_e18: int) -> bool:
    return integer < 0 or fraction_e18 < 0


@kernel
def _sort(
    groups: Ints, cursors: Ints, items: Hashes, integer: Floats, fraction_e18: Ints,
    positions: Ints, sorted_items: Hashes, sorted_integer: Floats, sorted_fraction_e18: Ints,
) -> None:  # fmt: skip
    for i in range(len(groups)):
        to = cursors[groups[i]]
        cursors[groups[i]] = to + 1
        positions[to], sorted_items[to], sorted_integer[to], sorted_fraction_e18[to] = (
            i,
            items[i],
            integer[i],
            fraction_e18[i],
        )


@kernel
def _sum(
    offsets: Ints,
    table: NDArray[np.int32],
    positions: Ints,
    items: Hashes,
    integer: Floats,
    fraction_e18: Ints,
    sizes: Ints,
) -> int:
    """Sum in place, and return how many sums there are.

    Gains and losses are summed apart: an item whose weights cancel still counts towards its cell's turning dense.
    A sum that would no longer be exact is closed, and another begun.
    """
    kept = 0
    for run in range(len(sizes)):
        first, slots = kept, 3 * (offsets[run + 1] - offsets[run])
        for slot in range(slots):
            table[slot] = _FREE
        for i in range(offsets[run], offsets[run + 1]):
            item, is_loss = items[i], _is_loss(integer[i], fraction_e18[i])
            slot = bucket_of(mix(item), slots)
            at = table[slot]
            while at != _FREE and (items[at] != item or _is_loss(integer[at], fraction_e18[at]) != is_loss):
                slot = slot + 1 if slot + 1 < slots else 0
                at = table[slot]
            if at != _FREE and abs(integer[at] + integer[i]) < EXACT_BELOW - 1:
                integer[at], fraction_e18[at] = add(integer[at], fraction_e18[at], integer[i], fraction_e18[i])
            else:
                table[slot] = kept
                positions[kept], items[kept], integer[kept], fraction_e18[kept] = (
                    positions[i],
                    item,
                    integer[i],
                    fraction_e18[i],
                )
                kept += 1
        sizes[run] = kept - first
    return kept

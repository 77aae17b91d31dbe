"""Adds up panes for a question, and answers from the sums with bounds that allow for all that they lack."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Mask, grown, sum_by
from sketchd.columnar.hashing import combine
from sketchd.columnar.id_table import IdTable
from sketchd.columnar.strings import StringArray, pack, unpack
from sketchd.engine.gaps.bounds import Counted, widened
from sketchd.engine.gaps.charges import REMOVED, REMOVING, UNWEIGHED, no_amounts, summed
from sketchd.engine.gaps.completeness import Lack, reasons_of
from sketchd.engine.gaps.gaps import Reason, Reasons
from sketchd.engine.keyed.bracket import Bracket, SpanReader
from sketchd.engine.keyed.span_cells import SpanCells
from sketchd.engine.keyed.store import CellStore
from sketchd.engine.keyed.tallies import EVENTS, WEIGHT
from sketchd.engine.recording.bookmark import Hole, Why
from sketchd.engine.recording.recorder import new_store
from sketchd.engine.updates.extract import key_fields
from sketchd.events.batch import key_hashes
from sketchd.history.panes import Chunk, Period, Summary
from sketchd.history.present import Present
from sketchd.history.question import Question
from sketchd.sketches.core.answers import Answers

_REASONS = {
    Why.NOT_KEPT: Reason.FILLING,
    Why.UNREAD: Reason.FILLING,
    Why.BEHIND: Reason.BEHIND,
    Why.DELAYED: Reason.DELAYED,
    Why.KAFKA: Reason.LOST,
    Why.FIELD: Reason.MISSING_FIELD,
    Why.FILE: Reason.LOST,
}
# A group has up to three cells in a step. They are numbered as neighbouring panes, far from those of other steps.
_AT_START, _INSIDE, _AT_END, _PANES_PER_STEP = 0, 1, 2, 8


class RangeSums:
    """Has a *sum* for each group of keys in each step. Sum number `step * groups + group` has that `sketch_index`.

    Without `group_by`, group i is selection i. Otherwise the groups are those that have events, in no set order.
    """

    def __init__(self, question: Question, present: Present) -> None:
        self.plan = self.spec = present.plan
        self.question = question
        self.edges_ms = np.array(present.edges_ms)
        self.steps = len(self.edges_ms) - 1
        ends_ms = [end_ms for _, end_ms in question.spans_ms[: self.steps]] or present.edges_ms[1:]
        self.ends_ms = np.minimum(ends_ms, self.edges_ms[-1])
        """Step i lasts from edges_ms[i] up to just before ends_ms[i]."""
        self._cuts_ms = np.union1d(self.edges_ms, self.ends_ms)
        self.clock_ms = present.clock_ms
        self.holes: list[Hole] = []
        """These overlap the range."""
        self._store = new_store(self.plan)
        self.array = self._store.array
        self.reader = SpanReader(self.plan, self._store, present.is_signed)
        self._fields = key_fields(self.plan)
        self._grouped = sorted({self.plan.sketch.by[label] for label in question.group_by})
        self._wanted = [self._hashed(labels) for labels in question.selections]
        self._summaries = [Summary.empty()] * self.steps
        self._keys = [IdTable() for _ in question.selections]
        self._group_ids, self._labels = IdTable(), list[StringArray]()
        self._selection_of_group = list[int]()
        self._spared = np.zeros(0, np.int64)  # by cell
        for selection in () if self._grouped else range(len(self._wanted)):
            self._groups_of(selection, [], 1)

    # Adding

    @property
    def nbytes(self) -> int:
        labels = sum(part.data.nbytes for part in self._labels)
        return self._store.nbytes + labels + sum(table.nbytes for table in self._keys)

    def named_keys(self, most: int) -> Hashes | None:
        """Return the only keys that can matter, if the selections name each, and they are not too many."""
        counts = [np.prod([len(wanted.get(field, ())) for field in self._fields]) for wanted in self._wanted]
        if not (self._fields and all(counts)) or sum(counts) > most:
            return None
        grids = [np.meshgrid(*(wanted[field] for field in self._fields)) for wanted in self._wanted]
        hashes = [key_hashes([column.ravel() for column in grid], 0) for grid in grids]
        return np.concatenate(hashes)

    def steps_of(self, period: Period) -> range:
        first = int(np.searchsorted(self.ends_ms, period.start_ms, side="right"))
        return range(first, min(int(np.searchsorted(self.edges_ms, period.end_ms)), self.steps))

    def cuts(self, period: Period) -> bool:
        return bool(((self._cuts_ms > period.start_ms) & (self._cuts_ms < period.end_ms)).any())

    def add_holes(self, holes: Sequence[Hole]) -> None:
        self.holes += [hole for hole in holes if hole.from_ms < self.edges_ms[-1] and hole.until_ms >= self.edges_ms[0]]

    def add_summary(self, summary: Summary, step: int) -> None:
        self._summaries[step] += summary

    def add_chunk(self, chunk: Chunk, steps: range) -> None:
        """Add the keys of a pane to some steps that it overlaps."""
        store, numbers = self._store, np.array(steps)[:, None]
        start_ms, end_ms = self.edges_ms[numbers], self.ends_ms[numbers]
        columns = dict(zip(self._fields, unpack(chunk.labels, len(self._fields)), strict=True))
        oldest_ms, newest_ms = chunk.times_ms.T
        has_events = (oldest_ms < end_ms) & (newest_ms >= start_ms)  # these have a row for each step
        matters = has_events | chunk.charged.any(axis=1) | (chunk.spared > 0)
        for label, test in self.question.tests.items():
            matters &= np.array([test(value) for value in columns[self.plan.sketch.by[label]].to_strings()], np.bool_)
        sides = np.where(oldest_ms < start_ms, _AT_START, np.where(newest_ms >= end_ms, _AT_END, _INSIDE))
        panes = numbers * _PANES_PER_STEP + np.where(has_events, sides, _INSIDE)
        for selection, wanted in enumerate(self._wanted):
            is_chosen = matters.copy()
            for field, values in wanted.items():
                is_chosen &= (columns[field].hashes(self.plan.method.seed)[:, None] == values).any(axis=1)
            if not len(at := np.nonzero(is_chosen)[1]):
                continue
            self._keys[selection].assign(chunk.hashes[at])
            groups = self._groups_of(selection, [columns[field].take(at) for field in self._grouped], len(at))
            cells, counts = store.assign(groups, panes[is_chosen]), has_events[is_chosen]
            if counts.any():
                chunk.add_into(store, cells[counts], at[counts])
            if chunk.charged.any():
                store.tallies.charge(cells, chunk.charged[at])
            self._spared = grown(self._spared, store.cells.capacity)
            np.add.at(self._spared, cells, chunk.spared[at])

    # Answering, once all is added

    @property
    def groups(self) -> int:
        return len(self._selection_of_group)

    def keys_of(self, selection: int) -> int:
        return len(self._keys[selection])

    @functools.cached_property
    def packed_labels(self) -> StringArray:
        """These are each group's values of the fields in `group_by`, packed as a key's labels are."""
        return StringArray.concatenate([StringArray.blank(0), *self._labels])

    def labels(self) -> list[dict[str, str]]:
        """Return each group's values of the labels in `group_by`."""
        columns = [column.to_strings() for column in unpack(self.packed_labels, len(self._grouped))]
        places = {label: self._grouped.index(self.plan.sketch.by[label]) for label in self.question.group_by}
        return [{label: columns[place][group] for label, place in places.items()} for group in range(self.groups)]

    @functools.cached_property
    def cells(self) -> SpanCells:
        """These are the cells of each sum."""
        cells = self._store.cells
        ids = cells.ids()
        ids = ids[cells.oldest_ms[ids] <= cells.newest_ms[ids]]
        ids = ids[np.lexsort((cells.pane[ids], self._sum_of(ids)))]
        steps, oldest_ms, newest_ms = cells.pane[ids] // _PANES_PER_STEP, cells.oldest_ms[ids], cells.newest_ms[ids]
        inside_ms = np.minimum(newest_ms + 1, self.ends_ms[steps]) - np.maximum(oldest_ms, self.edges_ms[steps])
        return SpanCells(ids, self._sum_of(ids), self.steps * self.groups, inside_ms / (newest_ms + 1 - oldest_ms))

    def in_parts(self) -> tuple[CellStore, SpanCells]:
        """Return cells that have each event of the whole range once, as one group, divided by the steps."""
        cells, ids = self._store.cells, self.cells.cells
        steps, sides = np.divmod(cells.pane[ids], _PANES_PER_STEP)
        ids = ids[(steps == 0) | (sides != _AT_START)]  # the others are in an earlier step as well
        oldest_ms, end_ms = cells.oldest_ms[ids], cells.newest_ms[ids] + 1
        inside_ms = np.minimum(end_ms, self.edges_ms[-1]) - np.maximum(oldest_ms, self.edges_ms[0])
        return self._store, SpanCells(ids, np.zeros(len(ids), np.int64), 1, inside_ms / (end_ms - oldest_ms))

    def bracket(self, cells: SpanCells) -> Bracket:
        return self.reader.bracket([cells], lambda chosen, pick: self.array.answers(*pick(cells.take(chosen))))

    def answers(self) -> Answers:
        """Answer the sketch's own question for every sum."""
        if not self.groups:
            return Answers.none()
        answers = self.bracket(self.cells).at(self.plan, self.reader.shares([self.cells]))
        if not self.reasons.any():
            return answers
        firsts = np.searchsorted(answers.sketch_index, np.arange(self.steps + 1) * self.groups)
        by_step = (answers.take(np.arange(*firsts[step : step + 2])) for step in range(self.steps))
        parts = [widened(self.plan, own, self.lack(step), self.counted(step)) for step, own in enumerate(by_step)]
        return replace(Answers.gather(parts), undersized=answers.undersized)

    @functools.cached_property
    def reasons(self) -> Reasons:
        """This has the value of each sum's Reason."""
        shared = reasons_of(np.array([summary.shared for summary in self._summaries]))
        for hole in self.holes:
            shared[self._steps_of_hole(hole)] |= _REASONS[hole.why].value
        own = reasons_of(self._charged) | (self._has_overflowed * Reason.OVERFLOWED.value).astype(np.uint16)
        reasons: Reasons = np.repeat(shared, self.groups) | own
        return reasons

    def lack(self, step: int) -> Lack:
        """Return what the sums of one step lack. Its arrays are by sum."""
        shared = self._summaries[step].shared.copy()
        for hole in (hole for hole in self.holes if step in self._steps_of_hole(hole)):
            shared[UNWEIGHED] += np.inf if hole.events is None else hole.events
            shared[[REMOVING, REMOVED]] += 0 if hole.only_adds else np.inf
        return Lack(
            reasons=self.reasons,
            shared=shared,
            charged=self._charged,
            is_unbounded=self._has_overflowed,
            is_signed=self.reader.is_signed,
        )

    def counted(self, step: int) -> Counted:
        """Return what the sums of one step have counted. Its arrays are by sum."""
        lowest_weight, highest_weight = self._weight_range
        return Counted(
            events=self._counted[:, EVENTS],
            weights=self._counted[:, WEIGHT],
            all_events=self._summaries[step].events,
            lowest_weight=lowest_weight,
            highest_weight=highest_weight,
            array=self.array,
            cells_of=lambda sums: self.reader.cut(self.cells.take(sums)),
        )

    def finish(self) -> None:
        """Say that all panes have been added."""
        self._weight_range = sum(self._summaries, Summary.empty()).weight_range.tolist()
        self._store.tallies.weight_range[:] = self._weight_range

    @functools.cached_property
    def _counted(self) -> Floats:
        return summed(self.cells.group, self._store.tallies.counted[self.cells.cells], self.cells.groups)

    @functools.cached_property
    def _charged(self) -> Floats:
        ids, charged = self._store.cells.ids(), self._store.tallies.charged
        count = self.steps * self.groups
        return summed(self._sum_of(ids), charged[ids], count) if len(charged) else no_amounts(count)

    @functools.cached_property
    def _has_overflowed(self) -> Mask:
        """This marks the sums that may lack events of the overflow key. Only one key can tell that it does not."""
        ids, overflows = self._store.cells.ids(), [summary.overflows for summary in self._summaries]
        is_everything = np.array([not (wanted or self._grouped or self.question.tests) for wanted in self._wanted])
        is_one_key = np.array(
            [all(len(wanted.get(f, ())) == 1 or f in self._grouped for f in self._fields) for wanted in self._wanted]
        )
        selections = np.tile(np.array(self._selection_of_group, np.int64), self.steps)
        spared = sum_by(self._sum_of(ids), self._spared[ids], len(selections)) * is_one_key[selections]
        marked: Mask = (spared < np.repeat(overflows, self.groups)) & ~is_everything[selections]
        return marked

    def _sum_of(self, cells: Ints) -> Ints:
        return self._store.cells.pane[cells] // _PANES_PER_STEP * self.groups + self._store.cells.key[cells]

    def _steps_of_hole(self, hole: Hole) -> range:
        from_ms = max(hole.from_ms, 0)
        return self.steps_of(Period(from_ms, hole.until_ms + 1 - from_ms))

    def _hashed(self, labels: Mapping[str, Sequence[str]]) -> dict[str, Hashes]:
        """Return the hashes of the wanted values by field. Two labels may have one field."""
        wanted: dict[str, Hashes] = {}
        for label, values in labels.items():
            field, hashes = self.plan.sketch.by[label], np.unique(StringArray.of(values).hashes(self.plan.method.seed))
            wanted[field] = np.intersect1d(wanted.get(field, hashes), hashes)
        return wanted

    def _groups_of(self, selection: int, columns: Sequence[StringArray], count: int) -> Ints:
        hashes = key_hashes([column.hashes(self.plan.method.seed) for column in columns], count)
        groups, firsts = self._group_ids.assign(combine(hashes, np.full(count, selection + 1, np.uint64)))
        if len(firsts):
            self._labels.append(pack([column.take(firsts) for column in columns], len(firsts)))
            self._selection_of_group += [selection] * len(firsts)
        return groups

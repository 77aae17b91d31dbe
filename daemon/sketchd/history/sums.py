"""Adds up panes for a question, and answers from the sums with bounds that allow for all that they lack."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Mask, grown, offsets_of, runs, sum_by
from sketchd.columnar.hashing import combine
from sketchd.columnar.id_table import IdTable
from sketchd.columnar.strings import StringArray, pack, unpack
from sketchd.engine.gaps.bounds import Counted, widened
from sketchd.engine.gaps.charges import REMOVED, REMOVING, UNWEIGHED, no_amounts, summed
from sketchd.engine.gaps.completeness import Lack, reasons_of
from sketchd.engine.gaps.gaps import Reason, Reasons
from sketchd.engine.gaps.sampling import sampling_reasons
from sketchd.engine.keyed.bracket import Bracket, SpanReader
from sketchd.engine.keyed.span_cells import SpanCells
from sketchd.engine.keyed.store import CellStore
from sketchd.engine.keyed.tallies import EVENTS, WEIGHT
from sketchd.engine.recording.bookmark import Hole, Why
from sketchd.engine.recording.recorder import new_store, windowed
from sketchd.events.batch import key_hashes
from sketchd.history.extremes import EXTREMES, note_extremes
from sketchd.history.panes import Summary
from sketchd.history.present import Present
from sketchd.history.question import Question
from sketchd.history.rows import Rows
from sketchd.history.selector import Selector
from sketchd.history.steps import Steps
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
_LISTED_BYTES = 100  # for each time that a cell is listed in a sum, while that is answered


class RangeSums:
    """Has a *sum* for each group of keys in each step. Sum number `step * groups + group` has that `sketch_index`.

    Without `group_by`, group i is selection i. Otherwise the groups are those that have events, in no set order.

    Each row is added to one cell, by its group and its `Steps.stretch`. A sum is a list of cells, which it may share.
    """

    def __init__(self, question: Question, present: Present) -> None:
        self.plan = self.spec = present.plan
        self.question = question
        self.selector = Selector(question, self.plan)
        self.edges_ms = np.array(present.edges_ms)
        self.steps = len(self.edges_ms) - 1
        ends_ms = [end_ms for _, end_ms in question.spans_ms[: self.steps]] or present.edges_ms[1:]
        self.ends_ms = np.minimum(ends_ms, self.edges_ms[-1])
        """Step i lasts from edges_ms[i] up to just before ends_ms[i]."""
        self.timeline = Steps(self.edges_ms[:-1], self.ends_ms)
        self.clock_ms = present.clock_ms
        self.holes: list[Hole] = []
        """These overlap the range."""
        self._store = new_store(self.plan)
        self.array = self._store.array
        self.reader = SpanReader(windowed(self.plan), self._store, present.is_signed)
        self._events, self._overflows = np.zeros((2, self.steps))
        self._shared, self._extremes = no_amounts(self.steps), np.zeros(EXTREMES)
        self._keys = [IdTable() for _ in question.selections]
        self._group_ids, self._labels = IdTable(), list[StringArray]()
        self._selection_of_group = list[int]()
        self._spared = np.zeros(0, np.int64)  # by cell
        for selection in () if self.selector.grouped else range(len(question.selections)):
            self._groups_of(selection, [], 1)

    # Adding

    @property
    def nbytes(self) -> int:
        labels = sum(part.data.nbytes for part in self._labels)
        listed = int(self._steps_of_cells(self._store.cells.ids())[1].sum())
        return self._store.nbytes + labels + sum(table.nbytes for table in self._keys) + listed * _LISTED_BYTES

    def add_holes(self, holes: Sequence[Hole]) -> None:
        self.holes += [hole for hole in holes if hole.from_ms < self.edges_ms[-1] and hole.until_ms >= self.edges_ms[0]]

    def add_summary(self, summary: Summary) -> None:
        steps = self.timeline.overlapping(summary.period.start_ms, summary.period.end_ms - 1)
        self._events[steps] += summary.events
        self._overflows[steps] += summary.overflows
        self._shared[steps] += summary.shared
        np.maximum(self._extremes, summary.extremes, out=self._extremes)

    def add_rows(self, rows: Rows) -> None:
        """Raises StateError."""
        store, selector, count = self._store, self.selector, len(rows.keys)
        columns, (oldest_ms, newest_ms) = selector.columns(rows.labels), rows.keys["times_ms"].T
        has_events = (oldest_ms <= newest_ms) & self.timeline.overlap_any(oldest_ms, newest_ms)
        has_notes = rows.charged.any(axis=1) | (rows.keys["spared"] > 0)  # these concern all the time of their pane
        has_notes &= self.timeline.overlap_any(*rows.periods_ms.T)
        matters = (has_events | has_notes) & selector.passes(columns, count)
        for selection, matches in enumerate(selector.matches(columns, count)):
            at = np.flatnonzero(matches & matters)
            self._keys[selection].assign(rows.keys["hash"][at])
            groups = self._groups_of(selection, [columns[field].take(at) for field in selector.grouped], len(at))
            if len(counted := at[has_events[at]]):
                stretches = self.timeline.stretch(oldest_ms[counted], newest_ms[counted])
                rows.add_into(store, store.assign(groups[has_events[at]], stretches), counted)
            if len(noted := at[has_notes[at]]):
                cells = store.assign(groups[has_notes[at]], self.timeline.stretch(*rows.periods_ms[noted].T))
                if rows.charged[noted].any():
                    store.tallies.charge(cells, rows.charged[noted])
                self._spared = grown(self._spared, store.cells.capacity)
                np.add.at(self._spared, cells, rows.keys["spared"][noted])

    def finish(self) -> None:
        """Say that all panes have been added."""
        note_extremes(self._store, self._extremes)

    @property
    def answering_bytes(self) -> float:
        """Return how much the answers must read. A cell counts once for each sum that it is in."""
        cells = self._store.cells.ids()
        return float(self.array.cell_bytes(cells) @ self._steps_of_cells(cells)[1])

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
        grouped = self.selector.grouped
        columns = [column.to_strings() for column in unpack(self.packed_labels, len(grouped))]
        places = {label: grouped.index(self.plan.sketch.by[label]) for label in self.question.group_by}
        return [{label: columns[place][group] for label, place in places.items()} for group in range(self.groups)]

    @functools.cached_property
    def cells(self) -> SpanCells:
        """These are the cells of each sum."""
        ids, sums = self._listed
        has_events = self._store.cells.oldest_ms[ids] <= self._store.cells.newest_ms[ids]
        ids, sums = ids[has_events], sums[has_events]
        steps = sums // max(self.groups, 1)
        shares = self._shares_inside(ids, self.edges_ms[steps], self.ends_ms[steps])
        return SpanCells(ids, sums, self.steps * self.groups, shares)

    def in_parts(self) -> tuple[CellStore, SpanCells]:
        """Return cells that have each event of the whole range once, as one group, divided by the steps."""
        ids = np.unique(self.cells.cells)
        shares = self._shares_inside(ids, self.edges_ms[:1], self.edges_ms[-1:])
        return self._store, SpanCells(ids, np.zeros(len(ids), np.int64), 1, shares)

    def bracket(self, cells: SpanCells) -> Bracket:
        return self.reader.bracket([cells], lambda chosen, pick: self.array.answers(*pick(cells.take(chosen))))

    def answers(self) -> Answers:
        """Answer the sketch's own question for every sum."""
        if not self.groups:
            return Answers.none()
        answers = self.bracket(self.cells).at(self.plan, self.reader.shares([self.cells]))
        if not self.reasons.any():
            return answers
        # Steps that lack the same are widened together. How much they have counted matters only beside a finite lack.
        shared = self._shared_with_holes
        is_finite = shared.any(axis=1) & np.isfinite(shared[:, UNWEIGHED])
        lacks = np.column_stack([shared, self._events * is_finite])
        _, firsts, kind_of_step = np.unique(lacks, axis=0, return_index=True, return_inverse=True)
        kinds = kind_of_step.ravel()[answers.sketch_index // self.groups]
        parts = [
            widened(self.plan, answers.take(np.flatnonzero(kinds == kind)), self.lack(step), self.counted(step))
            for kind, step in enumerate(firsts.tolist())
        ]
        return replace(Answers.gather(parts), undersized=answers.undersized)

    @functools.cached_property
    def reasons(self) -> Reasons:
        """This has the value of each sum's Reason."""
        shared = reasons_of(self._shared)
        for hole in self.holes:
            shared[self.timeline.overlapping(hole.from_ms, hole.until_ms)] |= _REASONS[hole.why].value
        reasons: Reasons = np.repeat(shared, self.groups) | reasons_of(self._charged) | self._unbounded_reasons
        return reasons

    def lack(self, step: int) -> Lack:
        """Return what the sums of one step lack. Its arrays are by sum."""
        return Lack(
            reasons=self.reasons,
            shared=self._shared_with_holes[step],
            charged=self._charged,
            is_unbounded=self._unbounded_reasons > 0,
            is_signed=self.reader.is_signed,
        )

    def counted(self, step: int) -> Counted:
        """Return what the sums of one step have counted. Its arrays are by sum."""
        lowest_weight, highest_weight = self._store.tallies.weight_range.tolist()
        return Counted(
            events=self._counted[:, EVENTS],
            weights=self._counted[:, WEIGHT],
            all_events=self._events[step],
            lowest_weight=lowest_weight,
            highest_weight=highest_weight,
            array=self.array,
            cells_of=lambda sums: self.reader.cut(self.cells.take(sums)),
        )

    @functools.cached_property
    def _listed(self) -> tuple[Ints, Ints]:
        """These are the cells of all sums, in the order of the sums and of time, and the sum of each."""
        ids = self._store.cells.ids()
        ids = ids[np.argsort(self._store.cells.pane[ids], kind="stable")]
        firsts, counts = self._steps_of_cells(ids)
        at = runs(counts)
        steps = np.arange(len(at)) + (firsts - offsets_of(counts)[:-1])[at]
        sums = steps * self.groups + self._store.cells.key[ids[at]]
        order = np.argsort(sums, kind="stable")
        return ids[at[order]], sums[order]

    @functools.cached_property
    def _shared_with_holes(self) -> Floats:
        shared = self._shared.copy()
        for hole in self.holes:
            steps = self.timeline.overlapping(hole.from_ms, hole.until_ms)
            shared[steps, UNWEIGHED] += np.inf if hole.events is None else hole.events
            shared[steps, [REMOVING, REMOVED]] += 0 if hole.only_adds else np.inf
        return shared

    @functools.cached_property
    def _counted(self) -> Floats:
        return summed(self.cells.group, self._store.tallies.counted[self.cells.cells], self.cells.groups)

    @functools.cached_property
    def _charged(self) -> Floats:
        (ids, sums), charged, count = self._listed, self._store.tallies.charged, self.steps * self.groups
        return summed(sums, charged[ids], count) if len(charged) else no_amounts(count)

    @functools.cached_property
    def _unbounded_reasons(self) -> Reasons:
        """This has, by sum, the reasons for which it may lack any number of events."""
        overflowed = (self._has_overflowed * Reason.OVERFLOWED.value).astype(np.uint16)
        return overflowed | sampling_reasons(self.array, *self.cells.outer)

    @property
    def _has_overflowed(self) -> Mask:
        """This marks the sums that may lack events of the overflow key. Only one key can tell that it does not."""
        (ids, sums), selections = self._listed, np.tile(np.array(self._selection_of_group, np.int64), self.steps)
        spared = sum_by(sums, grown(self._spared, self._store.cells.capacity)[ids], len(selections))
        spared *= self.selector.is_one_key[selections]
        marked: Mask = (spared < np.repeat(self._overflows, self.groups)) & ~self.selector.is_everything[selections]
        return marked

    def _steps_of_cells(self, cells: Ints) -> tuple[Ints, Ints]:
        return self.timeline.of_stretches(self._store.cells.pane[cells])

    def _shares_inside(self, cells: Ints, from_ms: Ints, to_ms: Ints) -> Floats:
        oldest_ms, end_ms = self._store.cells.oldest_ms[cells], self._store.cells.newest_ms[cells] + 1
        shares: Floats = (np.minimum(end_ms, to_ms) - np.maximum(oldest_ms, from_ms)) / (end_ms - oldest_ms)
        return shares

    def _groups_of(self, selection: int, columns: Sequence[StringArray], count: int) -> Ints:
        hashes = key_hashes([column.hashes(self.plan.method.seed) for column in columns], count)
        groups, firsts = self._group_ids.assign(combine(hashes, np.full(count, selection + 1, np.uint64)))
        if len(firsts):
            self._labels.append(pack([column.take(firsts) for column in columns], len(firsts)))
            self._selection_of_group += [selection] * len(firsts)
        return groups

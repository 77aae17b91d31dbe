"""Holds many sketches of one method, each of which is sparse and exact while it is small."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Mask, State, grown, nest, stored, sum_by, unnest
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.method import DenseStore, Method
from sketchd.sketches.core.sparse import ADDED, NEW_ITEM, REFUSED, SLOT_BYTES, UNLIMITED, Entries, Vectors
from sketchd.sketches.core.updates import Updates

_EXACT = -1
_SCRATCH_BYTES = 8 << 20

Groups = tuple[Ints, Ints, int]
"""These are cells, the ascending group of each, and the number of groups, as `SketchArray.answers` takes them."""
_Add = Callable[[Ints, Updates], Ints | None]
"""This is a dense store's `update` or its `merge_exact`."""


class SketchArray:
    """Holds one sketch in each of its cells, which are numbered from 0.

    One call updates any number of cells, or answers for sums of cells.

    A cell turns dense with the update that takes it past the method's `exact_limit`, wherever in a batch that is.
    """

    def __init__(self, method: Method[Any], *, always_exact: bool = False) -> None:
        self.method = method
        self.texts = StringPool()
        self._limit = UNLIMITED if always_exact and method.exact_limit >= 0 else method.exact_limit
        self._exact = Vectors()
        self._dense: DenseStore = method.new_store()
        self._slot = np.zeros(0, np.int64)  # by cell: its slot in the dense store, or _EXACT
        self._slots = 0
        self._free_slots = np.zeros(0, np.int64)

    @property
    def nbytes(self) -> int:
        return self._exact.nbytes + self._dense.nbytes + self._slot.nbytes + self.texts.nbytes

    @property
    def used_bytes(self) -> int:
        """Return `nbytes` without the dense slots that wait to be reused."""
        return self.nbytes - self._dense.nbytes * len(self._free_slots) // max(self._slots, 1)

    @property
    def shared_by_cells(self) -> bytes:
        """Return what an answer depends on beside its own cells. When this changes, any answer may have."""
        return b""

    def compact(self) -> None:
        """Give back the memory of cleared exact cells and their texts."""
        self._exact.compact()
        self._sweep_texts()

    def reserve(self, cells: int) -> None:
        self._slot = grown(self._slot, cells, _EXACT)
        self._exact.reserve(len(self._slot))

    def update(self, cells: Ints, updates: Updates) -> None:
        """Apply each update to its cell. Weights are positive, unless the method follows deletions."""
        self._apply(*self.method.as_stored(cells, updates), self._dense.update)

    def merge(self, cells: Ints, other: "SketchArray", other_cells: Ints) -> None:
        """Add cells of another array, whose method must have the same name, layout and seed."""
        self.merge_entries(cells, other.entries(other_cells))
        dense = other._slot[other_cells] != _EXACT
        cells, other_slots = cells[dense], other._slot[other_cells[dense]]
        self._make_dense(np.unique(cells[self._slot[cells] == _EXACT]), self._dense.merge_exact)
        named = other._dense.named_items(other_slots)
        self.texts.put(named, lambda at: other.texts.get(named[at]))
        self._dense.merge(self._slot[cells], other._dense, other_slots)

    def merge_entries(self, cells: Ints, entries: Entries) -> None:
        """Add sparse sketches that are given by their entries, one to each of these cells."""
        self._apply(np.repeat(cells, entries.lengths), entries.updates, self._dense.merge_exact)

    def add_up(self, into: Ints, cells: Ints) -> None:
        """Add cells to others of this array. A sum of sparse cells stays sparse, so that it answers just as they do."""
        limit, self._limit = self._limit, UNLIMITED if self._limit >= 0 else self._limit
        self.merge(into, self, cells)
        self._limit = limit

    def clear(self, cells: Ints) -> None:
        self._exact.clear(cells)
        slots = self._slot[cells]
        slots = slots[slots != _EXACT]
        self._dense.clear(slots)
        self._free_slots = np.concatenate([self._free_slots, slots])
        self._slot[cells] = _EXACT

    def rewind(self) -> None:
        """Prepare every cell for a second pass over the same updates. Only a method of two passes keeps anything."""
        self._exact.clear(np.arange(len(self._slot)))
        self._dense.rewind(self._slot[self._slot != _EXACT])

    def answers(self, cells: Ints, group: Ints, groups: int) -> Answers:
        """Answer for the sum of each group's cells. A group without cells counts as an empty sketch.

        cells[i] belongs to group[i], and `group` must ascend.
        """
        dense = self.dense_groups(cells, group, groups)
        held_bytes = np.bincount(group, minlength=groups) * self._dense.nbytes / max(self._slots, 1)
        cost = self.exact_bytes(cells, group, groups) + dense * np.minimum(held_bytes, self.method.dense_bytes)
        parts = []
        for chosen, part, is_dense in split_groups(cells, group, dense, cost):
            if is_dense:
                answers = self.dense_sums(*part).estimate(self.texts)
            else:
                answers = self.method.exact(self.exact_sums(*part).nonzero(), self.texts)
            parts.append(answers.renumbered(chosen))
        return Answers.gather(parts)

    def dense_groups(self, cells: Ints, group: Ints, groups: int) -> Mask:
        """Mark the groups that have a dense cell."""
        return sum_by(group, self._slot[cells] != _EXACT, groups) > 0

    def dense_slots(self, cells: Ints) -> tuple[DenseStore, Ints]:
        """Return the dense store, which must only be read, and each cell's slot there. A sparse cell's is negative."""
        return self._dense, self._slot[cells]

    def exact_bytes(self, cells: Ints, group: Ints, groups: int) -> Floats:
        """Return the memory that the sparse entries of each group's cells take."""
        return sum_by(group, self._exact.lengths(cells) * SLOT_BYTES, groups)

    @property
    def usual_dense_bytes(self) -> float:
        """Return the memory of a dense cell. Where that varies, it is the mean of this array's, if it has any."""
        return self._dense.nbytes / self._slots if self._slots else self.method.dense_bytes

    def cell_bytes(self, cells: Ints) -> Floats:
        is_dense = self._slot[cells] != _EXACT
        return np.where(is_dense, self.usual_dense_bytes, self._exact.lengths(cells) * SLOT_BYTES)

    def entry_counts(self, cells: Ints) -> Ints:
        return self._exact.lengths(cells)

    def entries(self, cells: Ints) -> Entries:
        """Return the sparse entries of these cells. A dense cell has none."""
        return self._with_text(self._exact.entries(cells))

    def exact_sums(self, cells: Ints, group: Ints, groups: int) -> Entries:
        """Add up the sparse cells of each group, and leave out the dense ones."""
        return self._with_text(self._exact.sums(cells, group, groups))

    def dense_sums(self, cells: Ints, group: Ints, groups: int) -> DenseStore:
        """Add up all the cells of each group into a new dense sketch."""
        sums: DenseStore = self.method.new_store()
        sums.resize(groups)
        slots = self._slot[cells]
        sums.merge(group[slots != _EXACT], self._dense, slots[slots != _EXACT])
        _add_to_dense(self.entries(cells), sums.merge_exact, group)
        return sums

    def save(self, cells: Ints) -> State:
        """Copy these cells into named arrays. `load` takes the cells in the same order."""
        slots = self._slot[cells]
        exact = self._exact.save(cells)
        state = {"is_dense": (slots != _EXACT).astype(np.uint8), **nest("exact", exact)}
        state |= nest("dense", self._dense.save(slots[slots != _EXACT]))
        if self.method.needs_text:
            state |= nest("texts", self.texts.save(self._named_items(exact["items"], slots)))
        return self.method.packed(state)

    def load(self, cells: Ints, state: State) -> None:
        """Load saved state into empty cells. Raises StateError if it does not fit."""
        state = self.method.unpacked(state)
        dense = cells[stored(state, "is_dense", np.uint8, len(cells)) != 0]
        self._dense.check(len(dense), unnest("dense", state))
        self._make_dense(dense, self._dense.update)
        self._dense.load(self._slot[dense], unnest("dense", state))
        self._exact.load(cells, unnest("exact", state))
        if self.method.needs_text:
            self.texts.load(unnest("texts", state))
        outgrown = (self._exact.lengths(cells) > self._limit) & (self._slot[cells] == _EXACT)
        self._make_dense(cells[outgrown], self._dense.update)

    def _apply(self, cells: Ints, updates: Updates, add: _Add) -> None:
        slots = self._slot[cells]
        small = np.flatnonzero(slots == _EXACT)
        if len(small):
            late = small[self._update_exact(cells[small], updates.take(small), add)]
            slots[late] = self._slot[cells[late]]
            large = np.flatnonzero(slots != _EXACT)
            slots, updates = slots[large], updates.take(large)
        if len(slots):
            named = add(slots, updates)
            if named is not None:
                self._remember(updates.take(named))
        if self.texts.wants_sweep:
            self._sweep_texts()

    def _update_exact(self, cells: Ints, updates: Updates, add: _Add) -> Ints:
        """Update sparse cells. Returns the indices of the updates that came after their cell had outgrown the limit."""
        outcomes = self._exact.add(cells, updates, self._limit)
        if self.method.needs_text:
            self._remember(updates.take(np.flatnonzero(outcomes == NEW_ITEM)))
        grew = cells[outcomes != ADDED]
        self._make_dense(np.unique(grew[self._exact.lengths(grew) > self._limit]), add)
        return np.flatnonzero(outcomes == REFUSED)

    def _make_dense(self, cells: Ints, add: _Add) -> None:
        if not len(cells):
            return
        if (lacking := len(cells) - len(self._free_slots)) > 0:
            more = max(lacking, self._slots // 8)
            self._free_slots = np.concatenate([self._free_slots, np.arange(self._slots, self._slots + more)])
            self._slots += more
            self._dense.resize(self._slots)
        self._slot[cells], self._free_slots = self._free_slots[: len(cells)], self._free_slots[len(cells) :]
        _add_to_dense(self.entries(cells), add, self._slot[cells])
        self._exact.clear(cells)

    def _with_text(self, entries: Entries) -> Entries:
        items = entries.updates.items
        return Entries(entries.lengths, replace(entries.updates, text_at=lambda at: self.texts.get(items[at])))

    def _remember(self, updates: Updates) -> None:
        self.texts.put(updates.items, updates.text_at)

    def _named_items(self, exact_items: Hashes, slots: Ints) -> Hashes:
        return np.concatenate([exact_items, self._dense.named_items(slots[slots != _EXACT])])

    def _sweep_texts(self) -> None:
        if self.method.needs_text:
            exact_items = self._exact.entries(np.arange(len(self._slot))).updates.items
            self.texts.sweep(self._named_items(exact_items, self._slot))


def _add_to_dense(entries: Entries, add: _Add, slots: Ints) -> None:
    """Add exact vectors to dense sketches. Their items' texts are in the string pool already."""
    entries = entries.nonzero()
    if len(entries.updates):
        add(np.repeat(slots, entries.lengths), entries.updates)


def split_groups(cells: Ints, group: Ints, dense: Mask, cost_bytes: Floats) -> Iterator[tuple[Ints, Groups, bool]]:
    """Split groups into parts that take little memory, and whose groups are all dense or all sparse.

    Yields the numbers of a part's groups, the part with its groups numbered from 0, and whether it is dense.
    """
    for is_dense in (False, True):
        for chosen in chunks(np.flatnonzero(dense == is_dense), cost_bytes):
            span = slice(*np.searchsorted(group, [chosen[0], chosen[-1] + 1]))
            mine = dense[group[span]] == is_dense
            yield chosen, (cells[span][mine], np.searchsorted(chosen, group[span][mine]), len(chosen)), is_dense


def chunks(groups: Ints, cost_bytes: Floats) -> Iterator[Ints]:
    """Split `groups` into runs that each need about _SCRATCH_BYTES, so that answering for all takes little memory."""
    if len(groups):
        run = np.cumsum(cost_bytes[groups]) // _SCRATCH_BYTES
        yield from np.split(groups, np.flatnonzero(np.diff(run)) + 1)

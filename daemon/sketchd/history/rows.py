"""Holds keys of any number of panes in columns, from which they are added to the cells of a store."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sketchd.columnar.arrays import Floats, Ints, Mask, State, offsets_of
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.plan import Plan
from sketchd.engine.gaps.charges import no_amounts
from sketchd.engine.keyed.store import CellStore
from sketchd.engine.updates.sample_rates import new_array
from sketchd.sketches.core.sketch_array import SketchArray
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.core.updates import Updates, no_text
from sketchd.sketches.sample_rate.sampled_array import SampledArray

KEY = np.dtype(
    [
        ("hash", "<u8"),
        ("times_ms", "<i8", 2),  # of the oldest and the newest event. They cross if the key has only unreadable ones
        ("counted", "<f8", 3),
        ("spared", "<u4"),  # it had all its events in so many of the summary's `overflows`. If fewer, it may lack some
        ("label_bytes", "<u4"),
        ("entries", "<u4"),
        ("is_whole", "<u4"),  # its cell is more than its entries, because it is dense or sampled
    ]
)
"""This describes one key in one pane. The history file stores it."""


def keys_of(store: CellStore, cells: Ints, spared: Ints) -> NDArray[np.void]:
    """Return a KEY for each cell."""
    ids, keys = store.cells.key[cells], np.zeros(len(cells), KEY)
    keys["hash"] = store.keys.hashes(ids)
    keys["times_ms"] = np.column_stack([store.cells.oldest_ms[cells], store.cells.newest_ms[cells]])
    keys["counted"] = store.tallies.counted[cells]
    keys["spared"] = spared
    keys["label_bytes"] = store.keys.labels(ids).lengths
    keys["is_whole"], keys["entries"] = forms_of(store.array, cells)
    return keys


def forms_of(array: SketchArray, cells: Ints) -> tuple[Mask, Ints]:
    """Mark the cells that are stored whole, and count the entries of the others."""
    is_whole = (array.dense_slots(cells)[1] >= 0) | isinstance(array, SampledArray)
    return is_whole, array.entry_counts(cells) * ~is_whole


def labels_of(store: CellStore, cells: Ints) -> StringArray:
    return store.keys.labels(store.cells.key[cells])


def charges_of(store: CellStore, cells: Ints) -> Floats:
    return store.tallies.charged[cells] if len(store.tallies.charged) else no_amounts(len(cells))


def whole_cells(keys: NDArray[np.void]) -> Mask:
    is_whole: Mask = keys["is_whole"] != 0
    return is_whole


@dataclass(frozen=True, slots=True, kw_only=True)
class Rows:
    """Has a row for each key in each pane. It shares nothing with a store that can still change."""

    plan: Plan
    keys: NDArray[np.void]
    labels: StringArray
    periods_ms: Ints
    """These are the first and the last moment of each row's pane."""
    charged: Floats
    entries: Entries
    saved: Sequence[Callable[[], State]]
    first_rows: Ints
    """saved[i] returns the whole cells among the rows from first_rows[i] up to the next. It raises StateError."""

    @classmethod
    def copied(cls, plan: Plan, store: CellStore, cells: Ints, spared: Ints, periods_ms: Ints) -> "Rows":
        keys = keys_of(store, cells, spared)
        own = store.array.entries(cells[~whole_cells(keys)]).updates
        text_at = own.texts().take if plan.method.needs_text else no_text
        state = store.array.save(cells[whole_cells(keys)])
        return cls(
            plan=plan,
            keys=keys,
            labels=labels_of(store, cells),
            periods_ms=periods_ms,
            charged=charges_of(store, cells),
            entries=Entries(
                keys["entries"].astype(np.int64), Updates(own.items, own.integer, own.fraction_e18, text_at)
            ),
            saved=[lambda: state],
            first_rows=np.array([0, len(cells)]),
        )

    def add_into(self, store: CellStore, cells: Ints, at: Ints) -> None:
        """Add the counted events of some ascending rows to cells of a store. Raises StateError."""
        keys = self.keys[at]
        store.cells.note_times(cells, *keys["times_ms"].T)
        np.add.at(store.tallies.counted, cells, keys["counted"])
        store.array.merge_entries(cells, self._entries_of(at))
        self._add_whole(store, cells[whole_cells(keys)], at[whole_cells(keys)])

    def _entries_of(self, at: Ints) -> Entries:
        lengths = self.entries.lengths[at]
        if lengths.sum() == len(self.entries.updates):
            return Entries(lengths, self.entries.updates)
        shifts = offsets_of(self.entries.lengths)[at] - offsets_of(lengths)[:-1]
        return Entries(lengths, self.entries.updates.take(np.arange(lengths.sum()) + np.repeat(shifts, lengths)))

    def _add_whole(self, store: CellStore, cells: Ints, at: Ints) -> None:
        """Load only those of the saved arrays that have one of the rows."""
        if not len(at):
            return
        whole_before, parts = (
            offsets_of(whole_cells(self.keys).astype(np.int64)),
            np.searchsorted(self.first_rows, at, side="right") - 1,
        )
        array, places, loaded = new_array(self.plan), whole_before[at], np.unique(parts)
        firsts, ends = whole_before[self.first_rows[loaded]], whole_before[self.first_rows[loaded + 1]]
        array.reserve(whole_before[-1])
        for part, first, end in zip(loaded.tolist(), firsts.tolist(), ends.tolist(), strict=True):
            array.load(np.arange(first, end), self.saved[part]())
        store.array.merge(cells, array, places)

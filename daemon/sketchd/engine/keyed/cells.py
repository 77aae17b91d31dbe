"""Numbers the cells of one sketch. There is one for each pane in which a key has events."""

import numpy as np

from sketchd.columnar.arrays import Hashes, Ints, Mask, grown
from sketchd.columnar.hashing import combine
from sketchd.columnar.id_table import IdTable
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.row_method import RowStore
from sketchd.sketches.core.sketch_array import SketchArray, chunks

SUM_PANE = NO_TIME - (1 << 60)
"""The cells that hold sums of panes have this number for their pane, or a lower one."""


class Cells:
    """Gives each pair of a key and a pane a cell.

    Arrays are by cell, which is also the cell's number in the SketchArray.
    """

    def __init__(self) -> None:
        self._table = IdTable()
        self.key = np.zeros(0, np.int64)
        self.pane = np.zeros(0, np.int64)
        self.oldest_ms = np.zeros(0, np.int64)
        self.newest_ms = np.zeros(0, np.int64)
        """In a window, a cell's events are dated from the first of these times to the second. Otherwise they cross."""
        self.is_untallied = np.zeros(0, np.bool_)
        """This marks the cells of a window that have events from a release up to 0.2.0, which kept no tallies."""

    def __len__(self) -> int:
        return len(self._table)

    @property
    def capacity(self) -> int:
        return self._table.capacity

    @property
    def nbytes(self) -> int:
        return self._table.nbytes + 4 * self.key.nbytes + self.is_untallied.nbytes

    def ids(self) -> Ints:
        """List the cells of panes, without those that hold sums."""
        cells = self._table.ids()
        return cells[self.pane[cells] > SUM_PANE]

    def assign(self, keys: Ints, panes: Ints) -> Ints:
        cells, firsts = self._table.assign(_names(keys, panes))
        if len(firsts):
            self.key, self.pane = grown(self.key, self.capacity), grown(self.pane, self.capacity)
            self.key[cells[firsts]], self.pane[cells[firsts]] = keys[firsts], panes[firsts]
            self.oldest_ms, self.newest_ms = grown(self.oldest_ms, self.capacity), grown(self.newest_ms, self.capacity)
            self.oldest_ms[cells[firsts]], self.newest_ms[cells[firsts]] = -NO_TIME, NO_TIME
            self.is_untallied = grown(self.is_untallied, self.capacity)
            self.is_untallied[cells[firsts]] = False
        return cells

    def find(self, keys: Ints, panes: Ints) -> Ints:
        """Return the cell of each key and pane, or NO_ID."""
        return self._table.find(_names(keys, panes))

    def note_times(self, cells: Ints, oldest_ms: Ints, newest_ms: Ints) -> None:
        np.minimum.at(self.oldest_ms, cells, oldest_ms)
        np.maximum.at(self.newest_ms, cells, newest_ms)

    def merge(self, into: Ints, cells: Ints) -> None:
        """Note that some cells have been added to others."""
        self.note_times(into, self.oldest_ms[cells], self.newest_ms[cells])
        self.is_untallied[into[self.is_untallied[cells]]] = True

    def release(self, cells: Ints) -> None:
        self._table.release(cells)

    def within(self, keys: Ints, first_pane: int, last_pane: int) -> Ints:
        """List these keys' cells within the panes, without those that hold sums."""
        cells = self.ids() if len(keys) else np.zeros(0, np.int64)
        cells = cells[(self.pane[cells] >= first_pane) & (self.pane[cells] <= last_pane)]
        return cells[np.isin(self.key[cells], keys, kind="table")]

    def of(self, keys: Ints, first_pane: int, last_pane: int) -> tuple[Ints, Ints]:
        """Return these ascending keys' cells within the panes, by key and pane, and each one's position in `keys`."""
        return self.by_key(self.within(keys, first_pane, last_pane), keys)

    def by_key(self, cells: Ints, keys: Ints) -> tuple[Ints, Ints]:
        """Order some cells of these ascending keys by key and pane, and return each one's position in `keys` too."""
        cells = cells[np.lexsort((self.pane[cells], self.key[cells]))]
        return cells, np.searchsorted(keys, self.key[cells])


def _names(keys: Ints, panes: Ints) -> Hashes:
    return combine((keys + 1).view(np.uint64), panes.view(np.uint64))


def hold_anything(array: SketchArray, cells: Ints) -> Mask:
    """Mark the cells that differ from one that has had no event. A dense cell that still names an item is marked."""
    each = np.arange(len(cells))
    is_used: Mask = array.entries(cells).nonzero().lengths > 0
    dense = np.flatnonzero(array.dense_groups(cells, each, len(cells)))
    for at in chunks(dense, np.full(len(cells), array.method.dense_bytes)):
        sums = array.dense_sums(cells[at], each[: len(at)], len(at))
        if isinstance(sums, RowStore) and array.method.reads != "values":  # the range of values outlasts them
            is_used[at] = sums.rows.any(axis=1)
        else:
            answers = sums.estimate(array.texts)
            is_used[at[answers.sketch_index[~np.isnan(answers.estimate)]]] = True
    return is_used

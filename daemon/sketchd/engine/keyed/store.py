"""Holds the keys of one sketch and their cells. It knows nothing of clocks, gaps or estimates."""

import math
from collections.abc import Callable

import numpy as np

from sketchd.columnar.arrays import Hashes, Ints, Mask, State, nest, require, stored, unnest
from sketchd.columnar.id_table import NO_ID
from sketchd.config.compile.plan import FEWEST_SUMMED_PANES
from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.engine.gaps.charges import events_in
from sketchd.engine.keyed.cells import SUM_PANE, Cells, hold_anything
from sketchd.engine.keyed.keys import NEVER_IDLE, Keys
from sketchd.engine.keyed.overflow_filter import OverflowFilter
from sketchd.engine.keyed.pane_sums import PaneSums
from sketchd.engine.keyed.span_cells import SpanCells, shares_inside
from sketchd.engine.keyed.tallies import Tallies, WeightRange
from sketchd.engine.time.window import Span
from sketchd.engine.updates.sample_rates import new_array
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.sketch_array import Groups, chunks
from sketchd.sketches.core.updates import TextSource, Updates

_ARRAY_PREFIX = "bank"  # the stored name of the SketchArray
TALLIES_PREFIX = "tallies"
TIMES_ARRAY = "cells/times_ms"
_UNTALLIED_ARRAY = "cells/untallied"
_OVERFLOWS_PREFIX = "missing/overflows"
_SMALL_CAPACITY = 1000


class CellStore:
    """Admits, drops, merges and stores keys, each together with its cells.

    Without `by`, there is one key, and it never leaves.
    """

    def __init__(self, spec: SketchSpec) -> None:
        self.on_restart: Callable[[Hashes], None] | None = None
        """This is told of the keys that lose all their events."""
        self._spec = spec
        self._has_labels = bool(spec.sketch.by)
        self._has_window = spec.sketch.has_window
        self._allocate()

    def _allocate(self) -> None:
        spec = self._spec
        self.keys = Keys(len(spec.sketch.by), spec.method.seed)
        self.cells = Cells()
        self.array = new_array(spec)
        self.overflows = OverflowFilter(spec.sketch.max_keys)
        self.tallies = Tallies()
        self.sums = [PaneSums() for _ in range(2 if spec.sketch.panes_before else 1)]
        """These are for the window, and for the one before it if the two are compared."""
        if not self._has_labels:
            self.keys.admit_overflow()

    @property
    def nbytes(self) -> int:
        return (
            self.keys.nbytes + self.cells.nbytes + self.array.used_bytes + self.overflows.nbytes + self.tallies.nbytes
        )

    @property
    def is_mostly_empty(self) -> bool:
        """Cells get more room than keys, because a window's step may drop half of them."""
        has_few_keys = self.keys.capacity > max(2 * len(self.keys), _SMALL_CAPACITY)
        return has_few_keys or self.cells.capacity > max(4 * len(self.cells), _SMALL_CAPACITY)

    def compact(self) -> None:
        """Give back the memory of the keys and cells that have left. The others get new ids."""
        state, overflow_label = self.save(), self.keys.overflow_label
        self._allocate()
        self.keys.name_overflow(overflow_label)
        self.load(state)

    def admit(self, hashes: Hashes, panes: Ints, labels_at: TextSource, room: int) -> tuple[Ints, Mask]:
        """Return each key's id, or the overflow key's after `room` new ones, and mark which got the latter."""
        given = hashes
        hashes, labels_at = self.keys.apart_from_overflow(given, labels_at)
        if hashes is not given:
            self._allow_for_merged_literal()
        keys, refused = self.keys.admit(hashes, labels_at, room)
        if self.overflows.nbytes:
            new = np.flatnonzero((self.keys.newest_pane[keys] == NO_TIME) & ~refused)
            self.keys.overflowed_pane[keys[new]] = self.overflows.newest_panes(hashes[new])
        if refused.any():
            self.overflows.add(hashes[refused], panes[refused])
        return keys, refused

    def assign(self, keys: Ints, panes: Ints) -> Ints:
        """Return the cell of each key and pane, ready to be updated."""
        self._outdate_sums(keys, panes)
        cells = self.cells.assign(keys, panes)
        self.array.reserve(self.cells.capacity)
        self.tallies.reserve(self.cells.capacity)
        return cells

    def update(self, cells: Ints, updates: Updates, events: Ints | None, weights: WeightRange | None) -> None:
        """Count updates. Where they are sums, `events` says of how many, and `weights` how large those were."""
        self.array.update(cells, updates)
        self.tallies.count(cells, updates, events, weights)

    def cells_in(self, keys: Ints, span: Span) -> SpanCells:
        """Return the cells that these ascending keys have in a span. Sums take the place of their panes."""
        cells = self.cells.within(keys, span.first_pane, span.last_pane)
        for sums in self.sums:
            if span.first_pane <= sums.first_pane and sums.last_pane <= span.last_pane:
                own = sums.of(keys)
                own = own[own != NO_ID]
                is_inside = (self.cells.oldest_ms[own] >= span.start_ms) & (self.cells.newest_ms[own] <= span.end_ms)
                is_summed = np.zeros(len(self.keys.changed), np.bool_)
                is_summed[self.cells.key[own[is_inside]]] = True
                is_replaced = is_summed[self.cells.key[cells]] & sums.covers(self.cells.pane[cells])
                cells = np.concatenate([cells[~is_replaced], own[is_inside]])
        cells, group = self.cells.by_key(cells, keys)
        shares = np.where(self.cells.pane[cells] <= SUM_PANE, 1, shares_inside(self.cells, cells, span))
        return SpanCells(cells[shares > 0], group[shares > 0], len(keys), shares[shares > 0])

    def single_panes(self, groups: Groups) -> Groups:
        """Replace each sum among these cells by the cells of its panes. A key must not be in two of the groups."""
        cells, group, count = groups
        panes = self.cells.pane[cells]
        parts = [(cells[panes > SUM_PANE], group[panes > SUM_PANE])]
        for side, sums in enumerate(self.sums):
            at = np.flatnonzero(panes == SUM_PANE - side)
            at = at[np.argsort(self.cells.key[cells[at]])]
            if len(at):
                summed, position = self.cells.of(self.cells.key[cells[at]], sums.first_pane, sums.last_pane)
                parts.append((summed, group[at][position]))
        cells, group = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(group, kind="stable")
        return cells[order], group[order], count

    def sum_up(self, keys: Ints, first_pane: int, last_pane: int, *, side: int = 0) -> None:
        """Keep the sums of these ascending keys' panes, until one of those changes or other panes are asked for."""
        sums = self.sums[side]
        self._release(sums.move_to(first_pane, last_pane))
        if last_pane - first_pane + 1 < FEWEST_SUMMED_PANES:
            return
        keys = keys[sums.of(keys) == NO_ID]
        cells = self.cells.within(keys, first_pane, last_pane)
        keys = np.flatnonzero(np.bincount(self.cells.key[cells]) >= FEWEST_SUMMED_PANES)
        cells, group = self.cells.by_key(cells[np.isin(self.cells.key[cells], keys, kind="table")], keys)
        totals = self.assign(keys, np.full(len(keys), SUM_PANE - side))
        for chosen in chunks(np.arange(len(keys)), self.array.exact_bytes(cells, group, len(keys))):
            at = slice(*np.searchsorted(group, [chosen[0], chosen[-1] + 1]))
            self.array.add_up(totals[group[at]], cells[at])
        np.add.at(self.tallies.counted, totals[group], self.tallies.counted[cells])
        self.cells.merge(totals[group], cells)
        sums.put(keys, totals)

    def charged_panes(self) -> set[int]:
        """Return the panes that have unreadable events."""
        cells = self.cells.ids()
        cells = cells[self.tallies.are_charged(cells)]
        own = self.cells.pane[cells[events_in(self.tallies.charged[cells]) > 0]]
        return {*(pane for pane, row in self.tallies.charged_to_all.items() if events_in(row)), *own.tolist()}

    def mark_changed(self) -> None:
        self.keys.changed[self.keys.ids()] = True

    def expire(self, oldest_held: int, spared: range) -> None:
        """Drop the panes before one, except for some."""
        cells = self.cells.ids()
        panes = self.cells.pane[cells]
        self._clear(cells[(panes < oldest_held) & ((panes < spared.start) | (panes >= spared.stop))])
        self.overflows.forget_before(oldest_held)
        self.tallies.forget_before(oldest_held)

    def keys_unseen_since(self, pane: int) -> Ints:
        """List the keys whose newest events are older than a pane, unless late ones are still expected for them."""
        keys = self.keys.ids()
        keys = keys[self.keys.newest_pane[keys] < pane]
        if len(keys) and len(self.tallies.charged):
            cells = self.cells.within(keys, pane, -NO_TIME)
            keys = np.setdiff1d(keys, self.cells.key[cells[self.tallies.are_charged(cells)]])
        return keys

    def drop_unseen(self, since_ms: int, *, only_if_empty: bool) -> None:
        """Drop the keys that have had no event since a time."""
        keys = self.keys.ids()
        keys = keys[self.keys.seen_ms[keys] < since_ms]
        self.drop(self._empty_among(keys) if only_if_empty else keys)

    def drop(self, keys: Ints) -> None:
        if len(keys):
            self.empty(keys)
            if self._has_labels:
                self.keys.release(keys)

    def note_restart(self, keys: Ints) -> None:
        if self.on_restart:
            self.on_restart(self.keys.hashes(keys))

    def empty(self, keys: Ints) -> None:
        self.note_restart(keys)
        cells = self.cells.ids()
        self._clear(cells[np.isin(self.cells.key[cells], keys, kind="table")])

    def empty_pane(self, keys: Ints, pane: int) -> None:
        self._clear(self.cells.within(keys, pane, pane))

    def move_pane(self, keys: Ints, source: int, target: int) -> None:
        """Add what these keys have in one pane to another, and take it out of the first."""
        cells = self.cells.within(keys, source, source)
        if len(cells):
            self._merge(self.assign(self.cells.key[cells], np.full(len(cells), target)), cells)
            self._clear(cells)

    def clear(self) -> None:
        self.drop(self.keys.ids())
        self.overflows.clear()
        self.tallies.charged_to_all.clear()

    def shed(self, share: float, now_ms: int) -> int:
        """Merge this share of the keys into the overflow key, those unseen for longest first. Returns their number."""
        overflow = self.keys.admit_overflow()
        keys = self.keys.ids()
        keys = keys[keys != overflow]
        by_age = np.argsort(self.keys.seen_ms[keys], kind="stable")
        keys = np.sort(keys[by_age[: math.ceil(share * len(keys))]])
        cells, _ = self.cells.of(keys, NO_TIME, -NO_TIME)
        into, panes = np.full(len(cells), overflow), self.cells.pane[cells]
        self.overflows.add(self.keys.hashes(self.cells.key[cells]), panes)
        self.keys.touch(into, np.full(len(cells), now_ms), panes, NEVER_IDLE)
        self._merge(self.assign(into, panes), cells)
        self.drop(keys)
        self.array.compact()
        return len(keys)

    def save(self) -> State:
        keys, cells, dated = self.keys.ids(), self.cells.ids(), slice(None if self._has_window else 0)
        return {
            **nest("keys", self.keys.save(keys)),
            "cells/key": np.searchsorted(keys, self.cells.key[cells]),
            "cells/pane": self.cells.pane[cells],
            TIMES_ARRAY: np.column_stack([self.cells.oldest_ms[cells], self.cells.newest_ms[cells]])[dated],
            _UNTALLIED_ARRAY: np.flatnonzero(self.cells.is_untallied[cells]),
            **nest(_OVERFLOWS_PREFIX, self.overflows.save()),
            **nest(TALLIES_PREFIX, self.tallies.save(cells)),
            **nest(_ARRAY_PREFIX, self.array.save(cells)),
        }

    def load(self, state: State) -> None:
        """Load saved state into an empty store. Raises StateError if it does not fit."""
        keys = self.keys.load(unnest("keys", state))
        key = stored(state, "cells/key", np.int64, None)
        require(((key >= 0) & (key < len(keys))).all(), "a cell belongs to no key")
        cells = self.assign(keys[key], stored(state, "cells/pane", np.int64, len(key)))
        require(len(self.cells.ids()) == len(cells), "a cell is stored twice")
        if self._has_window:
            times_ms = stored(state, TIMES_ARRAY, np.int64, len(cells), 2)
            require(((times_ms >= NO_TIME) & (times_ms <= -NO_TIME)).all(), "a time is out of range")
            self.cells.note_times(cells, times_ms[:, 0], times_ms[:, 1])
        self.array.load(cells, unnest(_ARRAY_PREFIX, state))
        self.tallies.load(cells, unnest(TALLIES_PREFIX, state))
        self.overflows.load(unnest(_OVERFLOWS_PREFIX, state))
        if _UNTALLIED_ARRAY in state:
            untallied = stored(state, _UNTALLIED_ARRAY, np.int64, None)
            require(((untallied >= 0) & (untallied < len(cells))).all(), "an untallied cell is not stored")
            self.cells.is_untallied[cells[untallied]] = True
        else:
            self.cells.is_untallied[cells] = ~self.tallies.counted[cells].any(axis=1) & self._has_window

    def take_over(self, old: "CellStore") -> None:
        """Go on with the arrays of a store that is not used again."""
        self.keys, self.cells, self.array, self.tallies = old.keys, old.cells, old.array, old.tallies
        self.sums = old.sums
        self.overflows.load(old.overflows.save())
        self.keys.changed[:] = True

    def _allow_for_merged_literal(self) -> None:
        """Note that the overflow key may have events that were spelt as it is. Releases up to 0.2.0 put them there."""
        overflow, literal = self.keys.overflow_id(), np.array([self.keys.literal_hash])
        if overflow != NO_ID and self.keys.find(literal)[0] == NO_ID:
            self.overflows.add(literal, self.keys.newest_pane[[overflow]])

    def _empty_among(self, keys: Ints) -> Ints:
        """Return the keys that hold nothing, and remember the others so that they are not looked at again."""
        keys = keys[~self.keys.is_known_nonempty[keys]]
        if len(keys):
            cells, _ = self.cells.of(keys, NO_TIME, -NO_TIME)
            is_used = hold_anything(self.array, cells) | self.tallies.are_charged(cells)
            self.keys.is_known_nonempty[self.cells.key[cells[is_used]]] = True
        return keys[~self.keys.is_known_nonempty[keys]]

    def _merge(self, targets: Ints, cells: Ints) -> None:
        self.array.merge(targets, self.array, cells)
        self.tallies.merge(targets, cells)
        self.cells.merge(targets, cells)

    def _clear(self, cells: Ints) -> None:
        self.keys.changed[self.cells.key[cells]] = True
        self.keys.is_known_nonempty[self.cells.key[cells]] = False
        self._outdate_sums(self.cells.key[cells], self.cells.pane[cells])
        self._release(cells)

    def _outdate_sums(self, keys: Ints, panes: Ints) -> None:
        for sums in self.sums if self._has_window else ():
            self._release(sums.outdate(keys, panes))

    def _release(self, cells: Ints) -> None:
        if len(cells):
            self.array.clear(cells)
            self.tallies.clear(cells)
            self.cells.release(cells)

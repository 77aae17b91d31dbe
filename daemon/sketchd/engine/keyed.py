"""Holds one configured sketch, with a cell for each key and pane."""

import logging
import math
from collections import Counter
from collections.abc import Mapping

import numpy as np

from sketchd.columnar.arrays import Ints, Mask, State, nest, require, stored, unnest
from sketchd.columnar.id_table import NO_ID
from sketchd.columnar.strings import StringArray
from sketchd.config.plan import Plan
from sketchd.engine.cells import Cells
from sketchd.engine.extract import KeyedUpdates, Skip
from sketchd.engine.groups import Groups, group
from sketchd.engine.keys import NEVER_IDLE, Keys
from sketchd.engine.stream_clock import StreamClock, Timing
from sketchd.engine.view import KEY_LIMITS, Estimates, SketchView
from sketchd.engine.window import Window
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.sketch_array import SketchArray

_ARRAY_PREFIX = "bank"  # the stored name of the SketchArray

log = logging.getLogger(__name__)


class KeyedSketch:
    """Without a window, all events are in pane 0. Without `by`, there is one key, and it never leaves."""

    def __init__(self, plan: Plan, clock: StreamClock, since_ms: int) -> None:
        self.plan = plan
        self.since_ms = since_ms
        self.joined_late = plan.stream.start == "latest"
        """This is true if its stream had events before those that it has counted."""
        self.skipped: Counter[Skip] = Counter()
        self.keys = Keys(len(plan.sketch.by), plan.method.seed)
        self.cells = Cells()
        self.array = SketchArray(plan.method)
        self._clock = clock
        self._window = Window.of(plan)
        self._last_pane: int | None = None
        self._overflowed: Counter[str] = Counter()
        self._shed = 0
        self._estimates = Estimates(plan, Answers.none(), StringArray.blank(0))
        if not plan.sketch.by:
            self.keys.admit_overflow()

    @property
    def cost_bytes(self) -> int:
        """This counts towards `limits.memory`. It is the state, and what it takes to show it."""
        shown = len(self.keys) * self.plan.published_key_bytes
        return self.keys.nbytes + self.cells.nbytes + self.array.used_bytes + shown

    @property
    def most_series(self) -> int:
        """This counts the series of the keys held, and of the overflow key, which must always find room."""
        return (self.keys.regular + 1) * self.plan.series_per_key

    @property
    def can_shed(self) -> bool:
        return self.plan.method.merges and self.keys.regular > 0

    def apply(self, keyed: KeyedUpdates, timing: Timing, room: Mapping[str, int]) -> None:
        """Add a batch, once the window has slid to its end. `room` is how many new keys each limit allows."""
        # On the event clock a key can go idle within a batch, so each event must be looked at in its turn.
        idle_ms = self.plan.sketch.idle_ms if self._clock.tells_idleness else None
        groups = group(keyed, timing, self._window, self._clock.now_ms, singly=idle_ms is not None)
        self.skipped[Skip.LATE] += groups.late
        self.skipped[Skip.FUTURE] += groups.future
        keyed = keyed if groups.kept is None else keyed.take(groups.kept)
        keys = self._admit(keyed, groups, room)
        counts = self._touch(keys, groups, idle_ms or NEVER_IDLE)
        if self._window:
            counts &= groups.pane >= self._window.oldest_held(self._clock.now_ms)
        cell_of_group = np.full(len(keys), NO_ID)
        cell_of_group[counts] = self.cells.assign(keys[counts], groups.pane[counts])
        cells, updates = cell_of_group[groups.of_event], keyed.updates
        if not (counts.all() and updates.integer.all()):
            at = np.flatnonzero((cells != NO_ID) & ((updates.integer != 0) | (updates.fraction_e18 != 0)))
            cells, updates = cells[at], updates.take(at)
        self.array.reserve(self.cells.capacity)
        self.array.update(cells, updates)

    def slide(self) -> None:
        """Follow the clock: drop the panes and keys that the window has left behind."""
        window, now_ms = self._window, self._clock.now_ms
        if window is None or window.last(now_ms) == self._last_pane:
            return
        self._last_pane = window.last(now_ms)
        cells, keys = self.cells.ids(), self.keys.ids()
        self.keys.changed[self.cells.key[cells]] = True
        self._clear(cells[self.cells.pane[cells] < window.oldest_held(now_ms)])
        self._drop(keys[self.keys.newest_pane[keys] < window.oldest_remembered(now_ms)])

    def drop_idle(self) -> None:
        if (idle_ms := self.plan.sketch.idle_ms) is not None:
            keys = self.keys.ids()
            self._drop(keys[self.keys.seen_ms[keys] < self._clock.now_ms - idle_ms])

    def join_late(self) -> None:
        if self.plan.stream.retracts and not self.joined_late:
            log.error("sketch %s will be wrong wherever an event from before its start is retracted", self.plan.name)
        self.joined_late = True

    def empty(self) -> None:
        """Forget all events."""
        self._drop(self.keys.ids())

    def discard(self) -> None:
        """Free its memory without writing to any. It must not be used afterwards."""
        del self.keys, self.cells, self.array

    def keep_only(self, keys: Ints) -> None:
        self._drop(np.setdiff1d(self.keys.ids(), keys))

    def count_again(self, keyed: KeyedUpdates) -> None:
        """Add a batch in the second pass. The first pass has admitted the keys, and there is no window."""
        keys, _ = self.keys.admit(keyed.keys, keyed.labels_at, room=0)
        self.keys.changed[keys] = True
        at = np.flatnonzero(keyed.updates.weights)
        cells = self.cells.assign(keys[at], np.zeros(len(at), np.int64))
        self.array.reserve(self.cells.capacity)
        self.array.update(cells, keyed.updates.take(at))

    def shed(self, share: float) -> None:
        """Merge this share of the keys into the overflow key, those unseen for longest first. Totals stay whole."""
        overflow = self.keys.admit_overflow()
        keys = self.keys.ids()
        keys = keys[keys != overflow]
        keys = np.sort(keys[np.argsort(self.keys.seen_ms[keys], kind="stable")[: math.ceil(share * len(keys))]])
        cells, _ = self.cells.of(keys, NO_TIME, -NO_TIME)
        into, panes = np.full(len(cells), overflow), self.cells.pane[cells]
        self.keys.touch(into, np.full(len(cells), self._clock.now_ms), panes, NEVER_IDLE)
        targets = self.cells.assign(into, panes)
        self.array.reserve(self.cells.capacity)
        self.array.merge(targets, self.array, cells)
        self._drop(keys)
        self.array.compact()
        self._shed += len(keys)

    def take_over(self, old: "KeyedSketch", *, share: bool) -> None:
        """Go on from a sketch of equal definition: with its very arrays if `share` allows, or else with a copy."""
        if share and old.plan.method == self.plan.method:
            self.keys, self.cells, self.array = old.keys, old.cells, old.array
            self.keys.changed[:] = True
        else:
            self.load(old.save())
        self.since_ms, self.joined_late = old.since_ms, old.joined_late

    def keep_counters(self, old: "KeyedSketch") -> None:
        self.skipped, self._overflowed, self._shed = old.skipped, old._overflowed, old._shed

    def window_cells(self, keys: Ints) -> tuple[Ints, Ints, int]:
        """Return the cells in each of these ascending keys' windows, as the groups that a SketchArray takes."""
        window, now_ms = self._window, self._clock.now_ms
        panes = (window.first(now_ms), window.last(now_ms)) if window else (0, 0)
        return *self.cells.of(keys, *panes), len(keys)

    def view(self) -> SketchView:
        """Return the present view. It estimates anew only the keys that have changed."""
        changed = self.keys.changed
        if changed.any():
            fresh = self._estimate_changed()
            answers = Answers.gather([self._estimates.answers.without(changed), fresh])
            labels = self.keys.labels(np.arange(self.keys.ids().max(initial=-1) + 1))
            self._estimates = Estimates(self.plan, answers, labels, self._held(answers, labels))
            changed[:] = False
        skipped = {reason: self.skipped[reason] for reason in Skip}
        overflowed = {limit: self._overflowed[limit] for limit in KEY_LIMITS}
        counters = skipped, overflowed, self._shed
        return SketchView(self._estimates, len(self.keys), self.cost_bytes, self.since_ms, self.joined_late, *counters)

    @property
    def newest_pane_ms(self) -> int:
        """The newest pane that has events starts at this time."""
        panes = self.cells.pane[self.cells.ids()]
        return int(panes.max()) * self._window.step_ms if self._window and len(panes) else NO_TIME

    def save(self) -> State:
        keys, cells = self.keys.ids(), self.cells.ids()
        of_cells = {"key": np.searchsorted(keys, self.cells.key[cells]), "pane": self.cells.pane[cells]}
        late = {"joined_late": np.array([self.joined_late], np.uint8)}
        tables = nest("keys", self.keys.save(keys)) | nest("cells", of_cells)
        return late | tables | nest(_ARRAY_PREFIX, self.array.save(cells))

    def load(self, state: State) -> None:
        """Load saved state into an empty sketch. Raises StateError if it does not fit."""
        self.joined_late = bool(stored(state, "joined_late", np.uint8, 1)[0])
        keys = self.keys.load(unnest("keys", state))
        key = stored(state, "cells/key", np.int64, None)
        require(((key >= 0) & (key < len(keys))).all(), "a cell belongs to no key")
        cells = self.cells.assign(keys[key], stored(state, "cells/pane", np.int64, len(key)))
        require(len(self.cells.ids()) == len(cells), "a cell is stored twice")
        self.array.reserve(self.cells.capacity)
        self.array.load(cells, unnest(_ARRAY_PREFIX, state))

    def _held(self, answers: Answers, labels: StringArray) -> Estimates | None:
        if not self.plan.is_sample:
            return None
        keys = self.keys.ids()
        draws = np.bincount(answers.sketch_index, minlength=len(self.keys.changed))[keys].astype(np.float64)
        return Estimates(self.plan, Answers.exact(draws, sketch_index=keys), labels)

    def _estimate_changed(self) -> Answers:
        keys = self.keys.changed_ids()
        return self.array.answers(*self.window_cells(keys)).renumbered(keys)

    def _admit(self, keyed: KeyedUpdates, groups: Groups, room: Mapping[str, int]) -> Ints:
        """Return each group's key, which is the overflow key where there is no room."""
        tightest = min(room, key=room.__getitem__)
        # A key that was admitted late would have its events in two keys in the first pass, and in one in the second.
        most = 0 if self.plan.method.passes > 1 and self._overflowed.total() else room[tightest]
        hashes = keyed.keys[groups.first]
        keys, refused = self.keys.admit(hashes, lambda at: keyed.labels_at(groups.first[at]), most)
        if refused.any():
            self._overflowed[tightest] += keyed.count(refused[groups.of_event])
        return keys

    def _touch(self, keys: Ints, groups: Groups, idle_ms: int) -> Mask:
        """Note the groups' times, and mark the groups that count. Those of a key that has since gone idle do not."""
        restarts = np.flatnonzero(self.keys.touch(keys, groups.arrival_ms, groups.pane, idle_ms))
        if not len(restarts):
            return np.ones(len(keys), np.bool_)
        self._empty(keys[restarts])
        last_restart = np.zeros(len(self.keys.changed), np.int64)
        np.maximum.at(last_restart, keys[restarts], restarts)
        counts: Mask = np.arange(len(keys)) >= last_restart[keys]
        return counts

    def _drop(self, keys: Ints) -> None:
        if len(keys):
            self._empty(keys)
            if self.plan.sketch.by:
                self.keys.release(keys)

    def _empty(self, keys: Ints) -> None:
        cells = self.cells.ids()
        self._clear(cells[np.isin(self.cells.key[cells], keys, kind="table")])

    def _clear(self, cells: Ints) -> None:
        self.keys.changed[self.cells.key[cells]] = True
        self.array.clear(cells)
        self.cells.release(cells)

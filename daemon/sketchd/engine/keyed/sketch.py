"""Holds one configured sketch, with a cell for each key and pane."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask, State, nest, require, stored, unnest
from sketchd.columnar.id_table import NO_ID
from sketchd.config.compile.plan import Plan
from sketchd.engine.gaps.below_zero import BelowZeroDetector
from sketchd.engine.gaps.completeness import Completeness
from sketchd.engine.gaps.gaps import Cause, Gap, Reason
from sketchd.engine.gaps.old_snapshots import infer_completeness
from sketchd.engine.gaps.sampling import sampling_reasons
from sketchd.engine.keyed.cells import Cells, hold_anything
from sketchd.engine.keyed.estimate_cache import EstimateCache
from sketchd.engine.keyed.groups import Groups, group
from sketchd.engine.keyed.keys import NEVER_IDLE, Keys
from sketchd.engine.saved_state import SavedSketch
from sketchd.engine.time.stream_clock import StreamClock, Timing
from sketchd.engine.time.window import Window
from sketchd.engine.updates.extract import KeyedUpdates, Skip
from sketchd.engine.updates.sample_rates import have_same_design, new_array
from sketchd.engine.view import KEY_LIMITS, SketchView
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.answers import Answers

Update = Callable[[], None]

_ARRAY_PREFIX = "bank"  # the stored name of the SketchArray


class KeyedSketch:
    """Updates, estimates and stores the cells of one sketch.

    Without a window, all events are in pane 0. Without `by`, there is one key, and it never leaves.
    """

    def __init__(self, plan: Plan, clock: StreamClock, since_ms: int, *, backfills: bool) -> None:
        """With `backfills`, its owner reads the history that it lacks."""
        self.plan = plan
        self.since_ms = since_ms
        self.joined_late = plan.stream.start == "latest"
        """This is true if its stream had events before those that it has counted."""
        self.skipped: Counter[Skip] = Counter()
        self.keys = Keys(len(plan.sketch.by), plan.method.seed)
        self.cells = Cells()
        self.array = new_array(plan)
        self.completeness = Completeness(plan, clock, backfills=backfills)
        self.went_below_zero = False
        """This is true if a count of a table's rows was negative in the last batch, even for a moment."""
        self._clock = clock
        self._window = Window.of(plan)
        self._last_panes: tuple[int, int] | None = None
        self._overflowed: Counter[str] = Counter()
        self._shed = 0
        self._below_zero = BelowZeroDetector(plan, self.completeness)
        self._cache = EstimateCache(plan)
        if not plan.sketch.by:
            self.keys.admit_overflow()

    @property
    def cost_bytes(self) -> int:
        """This counts towards `limits.memory`. It is the state, and what it takes to show it."""
        shown = len(self.keys) * self.plan.published_key_bytes
        return self.keys.nbytes + self.cells.nbytes + self.array.used_bytes + self.completeness.overflows.nbytes + shown

    @property
    def most_series(self) -> int:
        """This counts the series of the keys held, and of the overflow key, which must always find room."""
        return (self.keys.regular + 1) * self.plan.series_per_key

    @property
    def can_shed(self) -> bool:
        return self.plan.method.merges and self.keys.regular > 0

    def place(self, keyed: KeyedUpdates, timing: Timing, room: Mapping[str, int]) -> Update:
        """Find a batch's cells, once the window has slid to its end. `room` is how many new keys each limit allows.

        Returns the function that then updates them. Any thread may call that, before the sketch is used again.
        """
        self.completeness.note_weights(keyed.updates)
        # On the event clock a key can go idle within a batch, so each event must be looked at in its turn.
        idle_ms = self._idle_ms if self._clock.tells_idleness and not self.completeness.is_signed else None
        groups = group(keyed, timing, self._window, self._clock.settled_ms, singly=idle_ms is not None)
        self.skipped[Skip.LATE] += groups.late
        self.skipped[Skip.FUTURE] += groups.future
        keyed = keyed if groups.kept is None else keyed.take(groups.kept)
        keys = self._admit(keyed, groups, room)
        counts = self._touch(keys, groups, idle_ms or NEVER_IDLE)
        if self._window:
            counts &= groups.pane >= self._window.oldest_held(self._clock.settled_ms)
        cell_of_group = np.full(len(keys), NO_ID)
        cell_of_group[counts] = self.cells.assign(keys[counts], groups.pane[counts])
        cells, updates = cell_of_group[groups.of_event], keyed.updates
        if not (counts.all() and updates.integer.all()):
            # A sampled event of weight 0 still shows that others were dropped.
            matters = (updates.integer != 0) | (updates.fraction_e18 != 0) | self.plan.stream.is_sampled
            at = np.flatnonzero((cells != NO_ID) & matters)
            cells, updates = cells[at], updates.take(at)
        self.array.reserve(self.cells.capacity)
        if keyed.events is None:  # updates that were summed on their way are no longer in their order
            self.went_below_zero = self._below_zero.would_go_below_zero(
                self.keys, self.cells, self.array, cells, updates
            )
        return functools.partial(self.array.update, cells, updates)

    def slide(self) -> None:
        """Follow the clock: drop the panes and keys that the window has left behind."""
        window, settled_ms = self._window, self._clock.settled_ms
        self.completeness.follow_clock()
        if window is None or (panes := (window.last(settled_ms), window.last(self._clock.now_ms))) == self._last_panes:
            return
        self._last_panes = panes
        cells, keys = self.cells.ids(), self.keys.ids()
        self.keys.changed[self.cells.key[cells]] = True
        self._clear(cells[self.cells.pane[cells] < window.oldest_held(settled_ms)])
        self._drop(keys[self.keys.newest_pane[keys] < window.oldest_remembered(settled_ms)])
        self.completeness.overflows.forget_before(window.oldest_held(settled_ms))

    def drop_idle(self) -> None:
        """Drop the idle keys. Where a later event could retract an earlier one, only those that are empty go."""
        if self._idle_ms is None:
            return
        keys = self.keys.ids()
        keys = keys[self.keys.seen_ms[keys] < self._clock.settled_ms - self._idle_ms]
        if self.completeness.is_signed and len(keys := keys[~self.keys.is_known_nonempty[keys]]):
            cells, _ = self.cells.of(keys, NO_TIME, -NO_TIME)
            self.keys.is_known_nonempty[self.cells.key[cells[hold_anything(self.array, cells)]]] = True
            keys = keys[~self.keys.is_known_nonempty[keys]]
        self._drop(keys)

    def check_counts(self, wall_ms: int, *, is_timed: bool) -> int | None:
        """Look for counts below zero, as `BelowZeroDetector.check` does."""
        return self._below_zero.check(self.keys, self.cells, self.array, wall_ms, is_timed=is_timed)

    def join_late(self, gaps: Iterable[Gap], *, backfill: bool | None = None) -> None:
        """Note that the stream had events before this sketch's first. `backfill` overrides the sketch's option."""
        for gap in gaps:
            self.completeness.add(gap, backfill=backfill)
            self.joined_late = True

    def end_backfill(self, gap_id: str, *, is_filled: bool) -> None:
        self.completeness.end_backfill(gap_id, is_filled=is_filled)
        self.keys.changed[self.keys.ids()] = True
        if is_filled:
            self.follow_gaps()

    def follow_gaps(self) -> None:
        """Update `joined_late` from the gaps that are open now."""
        self.joined_late = any(gap.cause in (Cause.LATE_START, Cause.TRIMMED) for gap in self.completeness.open_gaps())

    def empty(self) -> None:
        """Forget all events, and with them those that were missing."""
        self._drop(self.keys.ids())
        self.completeness.clear()

    def discard(self) -> None:
        """Free the arrays without writing to them, as a forked child needs. The sketch must not be used afterwards."""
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
        self.completeness.overflows.add(self.keys.hashes(self.cells.key[cells]), panes)
        self.keys.touch(into, np.full(len(cells), self._clock.settled_ms), panes, NEVER_IDLE)
        targets = self.cells.assign(into, panes)
        self.array.reserve(self.cells.capacity)
        self.array.merge(targets, self.array, cells)
        self._drop(keys)
        self.array.compact()
        self._shed += len(keys)

    def take_over(self, old: "KeyedSketch", *, share: bool) -> None:
        """Go on from a sketch of equal definition: with the same arrays if `share` allows, or else with a copy."""
        if share and old.plan.method == self.plan.method and have_same_design(old.plan, self.plan):
            self.keys, self.cells, self.array = old.keys, old.cells, old.array
            self.keys.changed[:] = True
            self.completeness.load(old.completeness.save())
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

    def own_reasons(self) -> Bytes:
        """Return by key id why each key is incomplete, beside the reasons that all keys share."""
        reasons = np.zeros(len(self.keys.changed), np.uint8)
        keys = self.keys.ids()
        reasons[keys[self.keys.overflowed_pane[keys] >= self.completeness.oldest_pane]] = Reason.OVERFLOWED.value
        reasons[list(self._below_zero.since_ms)] |= Reason.UNMATCHED.value
        if self.plan.stream.is_sampled:
            reasons[keys] |= self._sampling_reasons(keys)
        return reasons

    def view(self) -> SketchView:
        """Return the present view. It estimates anew only the keys that have changed."""
        if self.keys.changed.any():
            self._cache.update(self.keys, self._estimate_changed())
        keys = self._shown_keys()
        estimates, incomplete = self._cache.publish(self.completeness, self.own_reasons(), keys)
        return SketchView(
            estimates=estimates,
            keys=len(keys),
            memory_bytes=self.cost_bytes,
            since_ms=self.since_ms,
            joined_late=self.joined_late,
            skipped={reason: self.skipped[reason] for reason in Skip},
            overflowed={limit: self._overflowed[limit] for limit in KEY_LIMITS},
            shed=self._shed,
            incomplete=incomplete,
            gaps=self.completeness.shown_gaps(),
        )

    @property
    def newest_pane_ms(self) -> int:
        """The newest pane that has events starts at this time."""
        panes = self.cells.pane[self.cells.ids()]
        return self._window.start_ms(int(panes.max())) if self._window and len(panes) else NO_TIME

    def save(self) -> State:
        keys, cells = self.keys.ids(), self.cells.ids()
        of_cells = {"key": np.searchsorted(keys, self.cells.key[cells]), "pane": self.cells.pane[cells]}
        late = {"joined_late": np.array([self.joined_late], np.uint8)}
        tables = (
            nest("keys", self.keys.save(keys)) | nest("cells", of_cells) | nest("missing", self.completeness.save())
        )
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
        if missing := unnest("missing", state):
            self.completeness.load(missing)
        else:
            infer_completeness(self.plan, self.keys, self.completeness, self.since_ms, joined_late=self.joined_late)

    def restore(self, saved: SavedSketch) -> None:
        self.since_ms = saved.since_ms
        self.load(saved.arrays)

    @property
    def _idle_ms(self) -> int | None:
        """While a backfill runs, a key's newest event may be among those not read yet."""
        return None if self.completeness.is_backfilling else self.plan.sketch.idle_ms

    def _sampling_reasons(self, keys: Ints) -> Bytes:
        """Look at each key's window, and at the one before it where the two are compared."""
        reasons = sampling_reasons(self.array, *self.window_cells(keys))
        if (window := self._window) and window.panes_before:
            before = self.cells.of(keys, self.completeness.oldest_pane, window.first(self._clock.now_ms) - 1)
            reasons |= sampling_reasons(self.array, *before, len(keys))
        return reasons

    def _shown_keys(self) -> Ints:
        """Leave out the keys that an unsettled jump of the clock has left behind. They return if it was false."""
        keys, now_ms = self.keys.ids(), self._clock.now_ms
        if now_ms == self._clock.settled_ms or not self.plan.sketch.by:
            return keys
        if self._window:
            keys = keys[self.keys.newest_pane[keys] >= self._window.oldest_remembered(now_ms)]
        if self._idle_ms is not None and self._clock.tells_idleness and not self.completeness.is_signed:
            keys = keys[self.keys.seen_ms[keys] >= now_ms - self._idle_ms]
        return keys

    def _estimate_changed(self) -> Answers:
        keys = self.keys.changed_ids()
        return self.array.answers(*self.window_cells(keys)).renumbered(keys)

    def _admit(self, keyed: KeyedUpdates, groups: Groups, room: Mapping[str, int]) -> Ints:
        """Return each group's key, which is the overflow key where there is no room."""
        tightest = min(room, key=room.__getitem__)
        # A key that was admitted late would have its events in two keys in the first pass, and in one in the second.
        most = 0 if self.plan.method.passes > 1 and self._overflowed.total() else room[tightest]
        hashes, overflows = keyed.keys[groups.first], self.completeness.overflows
        keys, refused = self.keys.admit(hashes, lambda at: keyed.labels_at(groups.first[at]), most)
        if overflows.nbytes:
            new = np.flatnonzero((self.keys.newest_pane[keys] == NO_TIME) & ~refused)
            self.keys.overflowed_pane[keys[new]] = overflows.newest_panes(hashes[new])
        if refused.any():
            self._overflowed[tightest] += keyed.count(refused[groups.of_event])
            overflows.add(hashes[refused], groups.pane[refused])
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
        self.keys.is_known_nonempty[self.cells.key[cells]] = False
        self.array.clear(cells)
        self.cells.release(cells)


class SketchChange(NamedTuple):
    """Says what one step of the input does to one sketch."""

    sketch: KeyedSketch
    truncates: bool
    """If this is true, the sketch is emptied before the updates."""
    updates: Iterable[tuple[KeyedUpdates, Timing]]

"""Holds one sketch, with a cell for each key and pane."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, State
from sketchd.columnar.id_table import NO_ID
from sketchd.config.compile.plan import Plan
from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.engine.gaps.below_zero import BelowZeroDetector
from sketchd.engine.gaps.completeness import Completeness
from sketchd.engine.gaps.gaps import Reason
from sketchd.engine.gaps.sampling import sampling_reasons
from sketchd.engine.keyed.cells import Cells
from sketchd.engine.keyed.estimate_cache import EstimateCache
from sketchd.engine.keyed.groups import Groups, group
from sketchd.engine.keyed.keys import NEVER_IDLE, Keys
from sketchd.engine.keyed.store import CellStore
from sketchd.engine.time.stream_clock import Timing
from sketchd.engine.updates.extract import KeyedUpdates, Skip
from sketchd.engine.updates.sample_rates import have_same_design
from sketchd.engine.view import KEY_LIMITS, SketchView
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.sketch_array import SketchArray

Update = Callable[[], None]


@dataclass(slots=True)
class SketchCounters:
    """Counts what the process has done for the sketch of one name. It is not stored, and outlasts reloads."""

    skipped: Counter[Skip] = field(default_factory=Counter)
    overflowed: Counter[str] = field(default_factory=Counter)
    shed: int = 0


class KeyedSketch:
    """Places updates in the cells of a store, lets those follow the clock, and estimates from them."""

    def __init__(self, spec: SketchSpec, completeness: Completeness, since_ms: int) -> None:
        self.spec = spec
        self.completeness = completeness
        self.since_ms = since_ms
        self.window = completeness.window
        self.store = CellStore(spec)
        self.counters = SketchCounters()
        self.below_zero = BelowZeroDetector(spec, completeness)
        self._clock = self.window.clock
        self._last_panes: tuple[int, int] | None = None
        self._cache = EstimateCache()

    @property
    def plan(self) -> Plan:
        """Only a sketch of this process's own config has a plan, and only such a sketch is shown."""
        assert isinstance(self.spec, Plan)
        return self.spec

    @property
    def keys(self) -> Keys:
        return self.store.keys

    @property
    def cells(self) -> Cells:
        return self.store.cells

    @property
    def array(self) -> SketchArray:
        return self.store.array

    @property
    def cost_bytes(self) -> int:
        """This counts towards `limits.memory`. It is the state, and what it takes to show it."""
        return self.store.nbytes + len(self.keys) * self.spec.published_key_bytes

    # Counting

    def place(self, keyed: KeyedUpdates, timing: Timing, room: Mapping[str, int]) -> Update:
        """Find a batch's cells, once the window has slid to its end. `room` is how many new keys each limit allows.

        Returns the function that then updates them. Any thread may call that, before the sketch is used again.
        """
        self.completeness.note_weights(keyed.updates)
        idle_ms = self._idle_by_events_ms  # a key can then go idle within a batch, so each event has its turn
        groups = group(keyed, timing, self.window.shape, self._clock.confirmed_ms, singly=idle_ms is not None)
        self.counters.skipped[Skip.LATE] += groups.late
        self.counters.skipped[Skip.FUTURE] += groups.future
        keyed = keyed if groups.kept is None else keyed.take(groups.kept)
        keys = self._admit(keyed, groups, room)
        counts = self.store.touch(keys, groups.arrival_ms, groups.pane, idle_ms or NEVER_IDLE)
        counts &= groups.pane >= self.window.oldest_kept
        cell_of_group = np.full(len(keys), NO_ID)
        cell_of_group[counts] = self.store.assign(keys[counts], groups.pane[counts])
        cells, updates = cell_of_group[groups.of_event], keyed.updates
        if not (counts.all() and updates.integer.all()):
            # A sampled event of weight 0 still shows that others were dropped.
            matters = (updates.integer != 0) | (updates.fraction_e18 != 0) | self.spec.stream.is_sampled
            at = np.flatnonzero((cells != NO_ID) & matters)
            cells, updates = cells[at], updates.take(at)
        if keyed.events is None:  # updates that were summed on their way are no longer in their order
            self.below_zero.follow(self.store, cells, updates)
        return functools.partial(self.array.update, cells, updates)

    def count_again(self, keyed: KeyedUpdates) -> None:
        """Add a batch in the second pass. The first pass has admitted the keys, and there is no window."""
        keys, _ = self.keys.admit(keyed.keys, keyed.labels_at, room=0)
        self.keys.changed[keys] = True
        at = np.flatnonzero(keyed.updates.weights)
        self.array.update(self.store.assign(keys[at], np.zeros(len(at), np.int64)), keyed.updates.take(at))

    def slide(self) -> None:
        """Follow the clock: drop the panes and keys that the window has left behind."""
        shape, confirmed_ms = self.window.shape, self._clock.confirmed_ms
        if shape is None:
            return
        panes = shape.last(confirmed_ms), shape.last(self._clock.now_ms)
        if panes != self._last_panes:
            self._last_panes = panes
            self.store.expire(shape.oldest_held(confirmed_ms), shape.oldest_remembered(confirmed_ms))

    def drop_idle(self) -> None:
        """Drop the idle keys. Where a later event could retract an earlier one, only those that are empty go."""
        if idle_ms := self._idle_ms:
            self.store.drop_unseen(self._clock.confirmed_ms - idle_ms, only_if_empty=self.completeness.is_signed)

    def shed(self, share: float) -> None:
        """Merge this share of the keys into the overflow key. Totals stay whole."""
        self.counters.shed += self.store.shed(share, self._clock.confirmed_ms)

    # Estimating

    def window_cells(self, keys: Ints) -> tuple[Ints, Ints, int]:
        """Return the cells in each of these ascending keys' windows, as the groups that a SketchArray takes."""
        return *self.cells.of(keys, *self.window.panes), len(keys)

    def own_reasons(self) -> Bytes:
        """Return by key id why each key is incomplete, beside the reasons that all keys share."""
        reasons = np.zeros(len(self.keys.changed), np.uint8)
        keys = self.keys.ids()
        reasons[keys[self.keys.overflowed_pane[keys] >= self.window.oldest_read]] = Reason.OVERFLOWED.value
        reasons[list(self.below_zero.since_ms)] |= Reason.UNMATCHED.value
        if self.spec.stream.is_sampled:
            reasons[keys] |= self._sampling_reasons(keys)
        return reasons

    def view(self) -> SketchView:
        """Return the present view. It estimates anew only the keys that have changed."""
        if self.keys.changed.any():
            self._cache.update(self.keys, self._estimate_changed())
        keys = self._shown_keys()
        lack = self.completeness.lack_of(self.own_reasons())
        return SketchView(
            estimates=self._cache.publish(self.plan, lack, keys),
            keys=len(keys),
            memory_bytes=self.cost_bytes,
            since_ms=self.since_ms,
            joined_late=self.completeness.joined_late,
            skipped={reason: self.counters.skipped[reason] for reason in Skip},
            overflowed={limit: self.counters.overflowed[limit] for limit in KEY_LIMITS},
            shed=self.counters.shed,
            incomplete={reason: int(np.count_nonzero(lack.reasons[keys] & reason.value)) for reason in Reason},
            gaps=self.completeness.shown_gaps(),
        )

    # Storing

    def save(self) -> State:
        return self.store.save()

    def load(self, state: State) -> None:
        """Load saved state into an empty sketch. Raises StateError if it does not fit."""
        self.store.load(state)

    def take_over(self, old: "KeyedSketch", *, share: bool) -> None:
        """Go on from a sketch of equal definition: with the same arrays if `share` allows, or else with a copy."""
        if share and old.spec.method == self.spec.method and have_same_design(old.spec, self.spec):
            self.store.take_over(old.store)
        else:
            self.store.load(old.store.save())

    def discard(self) -> None:
        """Free the arrays without writing to them, as a forked child needs. The sketch must not be used afterwards."""
        del self.store

    @property
    def _idle_ms(self) -> int | None:
        """While a backfill runs, no key is idle, because its newest event may be among those not read yet."""
        idle_ms = self.spec.sketch.idle_ms
        return None if idle_ms is None or self.completeness.is_backfilling else idle_ms

    @property
    def _idle_by_events_ms(self) -> int | None:
        """A pause of this length between two of a key's events empties the key."""
        return self._idle_ms if self._clock.tells_idleness and not self.completeness.is_signed else None

    def _admit(self, keyed: KeyedUpdates, groups: Groups, room: Mapping[str, int]) -> Ints:
        """Return each group's key, which is the overflow key where there is no room."""
        tightest = min(room, key=room.__getitem__)
        # A key that was admitted late would have its events in two keys in the first pass, and in one in the second.
        most = 0 if self.spec.method.passes > 1 and self.counters.overflowed.total() else room[tightest]
        hashes = keyed.keys[groups.first]
        keys, refused = self.store.admit(hashes, groups.pane, lambda at: keyed.labels_at(groups.first[at]), most)
        if refused.any():
            self.counters.overflowed[tightest] += keyed.count(refused[groups.of_event])
        return keys

    def _estimate_changed(self) -> Answers:
        keys = self.keys.changed_ids()
        return self.array.answers(*self.window_cells(keys)).renumbered(keys)

    def _sampling_reasons(self, keys: Ints) -> Bytes:
        """Look at each key's window, and at the one before it where the two are compared."""
        reasons = sampling_reasons(self.array, *self.window_cells(keys))
        first, _ = self.window.panes
        if self.window.oldest_read < first:
            before = self.cells.of(keys, self.window.oldest_read, first - 1)
            reasons |= sampling_reasons(self.array, *before, len(keys))
        return reasons

    def _shown_keys(self) -> Ints:
        """Leave out the keys that a provisional jump of the clock has left behind. They return if it was false."""
        keys, now_ms = self.keys.ids(), self._clock.now_ms
        if now_ms == self._clock.confirmed_ms or not self.spec.sketch.by:
            return keys
        if self.window.shape:
            keys = keys[self.keys.newest_pane[keys] >= self.window.shape.oldest_remembered(now_ms)]
        if idle_ms := self._idle_by_events_ms:
            keys = keys[self.keys.seen_ms[keys] >= now_ms - idle_ms]
        return keys


class SketchChange(NamedTuple):
    """Has the updates that one step of the input gives one sketch."""

    sketch: KeyedSketch
    updates: Iterable[tuple[KeyedUpdates, Timing]]

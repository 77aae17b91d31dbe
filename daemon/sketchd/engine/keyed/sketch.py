"""Holds one sketch, with a cell for each key and pane."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, State
from sketchd.columnar.id_table import NO_ID
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.plan import Plan
from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.engine.gaps.below_zero import BelowZeroDetector
from sketchd.engine.gaps.bounds import Counted
from sketchd.engine.gaps.charges import LATE, Charges, events_in, summed
from sketchd.engine.gaps.completeness import Completeness, KeyCharges, Lack
from sketchd.engine.gaps.gaps import NO_REASON, Reason, Reasons
from sketchd.engine.gaps.sampling import sampling_reasons
from sketchd.engine.keyed.bracket import Bracket, SpanReader
from sketchd.engine.keyed.cells import Cells
from sketchd.engine.keyed.estimate_cache import EstimateCache, estimates_of
from sketchd.engine.keyed.exported_keys import ExportedKeys
from sketchd.engine.keyed.groups import Groups, group
from sketchd.engine.keyed.idle_keys import IdleKeys
from sketchd.engine.keyed.keys import NEVER_IDLE, Keys
from sketchd.engine.keyed.overflow_cause import OverflowCause
from sketchd.engine.keyed.span_cells import SpanCells
from sketchd.engine.keyed.store import CellStore
from sketchd.engine.keyed.tallies import EVENTS, WEIGHT
from sketchd.engine.keyed.window_motion import WindowMotion
from sketchd.engine.time.timing import Timing
from sketchd.engine.time.window import Span
from sketchd.engine.updates.extract import KeyedUpdates, Skip
from sketchd.engine.updates.sample_rates import have_same_design
from sketchd.engine.view import KEY_LIMITS, Estimates, SketchView
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.sketch_array import SketchArray
from sketchd.sketches.core.updates import Updates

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
        self.motion = WindowMotion(self.window, self.store)
        self.idle = IdleKeys(spec, completeness, self.store)
        self._cache = EstimateCache()
        self._shared_by_keys = b""
        self.exported = ExportedKeys(spec, self.window, self.store)
        self._overflow_cause = OverflowCause(spec)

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

    @property
    def series(self) -> int:
        """This counts towards `limits.series`."""
        return self.spec.series_of(self.exported.cap or self.keys.regular)

    @property
    def clock_ms(self) -> int | None:
        """The answers have the events up to this time."""
        clock_ms = self._clock.known_ms if self.window.shape else self._clock.time_ms
        return None if clock_ms == NO_TIME else clock_ms

    # Counting

    def place(self, keyed: KeyedUpdates, timing: Timing, room: Mapping[str, int]) -> Update:
        """Find a batch's cells, once the window has slid to its end. `room` is how many new keys each limit allows.

        Returns the function that then updates them. Any thread may call that, before the sketch is used again.
        """
        self.completeness.note_weights(keyed.updates)
        idle_ms = self.idle.by_events_ms  # a key can then go idle within a batch, so each event has its turn
        groups = group(keyed, timing, self.window.shape, self._clock.kept_ms, singly=idle_ms is not None)
        self.counters.skipped[Skip.LATE] += groups.late
        self.counters.skipped[Skip.FUTURE] += groups.future
        keyed = keyed if groups.kept is None else keyed.take(groups.kept)
        keys = self._admit(keyed, groups, room)
        if idle_ms is None:
            self.keys.touch(keys, self.idle.seen_ms(groups), groups.pane, NEVER_IDLE)
            counts, panes = groups.pane >= self.window.oldest_kept, groups.pane
        else:
            counts, panes = self.idle.touch(keys, groups.arrival_ms, idle_ms)
        cell_of_group = np.full(len(keys), NO_ID)
        cell_of_group[counts] = self.store.assign(keys[counts], panes[counts])
        if self.window.shape:
            self.cells.note_times(cell_of_group[counts], groups.oldest_ms[counts], groups.newest_ms[counts])
        cells, updates, events = cell_of_group[groups.of_event], keyed.updates, keyed.events
        if not (counts.all() and updates.integer.all()):
            at = effective_updates(self.spec, cells, updates)
            cells, updates, events = cells[at], updates.take(at), None if events is None else events[at]
        if keyed.events is None:  # updates that were summed on their way are no longer in their order
            self.below_zero.follow(self.store, cells, updates)
        return functools.partial(self.store.update, cells, updates, events, keyed.weight_range)

    def charge(self, charges: Charges, room: Mapping[str, int]) -> None:
        """Note unreadable or late events. The former admit their key if it is new, so that its bounds show.

        So do the latter if the next are due in a distant pane, because a flush may begin with events that are too old
        to admit the key. They take only the first half of the room for keys, and leave the rest to prompt ones.
        """
        at = np.flatnonzero(charges.panes >= self.window.oldest_kept)
        panes, amounts, labels = charges.panes[at], charges.amounts[at], charges.labels
        if charges.keys is None or labels is None:
            self.store.tallies.charge_all(panes, amounts)
        elif not events_in(amounts).any() and not amounts.min(initial=0):
            hashes, _ = self.keys.apart_from_overflow(charges.keys[at], labels.take(at).take)
            expected = at[(panes >= self.window.first_distant) & (self.keys.find(hashes) == NO_ID)]
            if len(expected := expected[: max(self._most_new_keys(room) - len(self.keys), 0) // 2]):
                present = np.full(len(expected), self.window.span.last_pane)
                self._admit_charged(charges.keys[expected], present, labels.take(expected), room)
            keys = self.keys.find(hashes)
            held = keys != NO_ID
            self.keys.changed[keys[held]] = True
            self.store.tallies.charge(self.store.assign(keys[held], panes[held]), amounts[held])
        else:
            keys = self._admit_charged(charges.keys[at], panes, labels.take(at), room)
            self.store.tallies.charge(self.store.assign(keys, panes), amounts)

    def _admit_charged(self, hashes: Hashes, panes: Ints, labels: StringArray, room: Mapping[str, int]) -> Ints:
        keys, _ = self.store.admit(hashes, panes, labels.take, self._most_new_keys(room))
        self.keys.touch(keys, np.full(len(keys), self._clock.present.confirmed_ms), panes, NEVER_IDLE)
        return keys

    def count_again(self, keyed: KeyedUpdates) -> None:
        """Add a batch in the second pass. The first pass has admitted the keys, and there is no window."""
        keys, _ = self.keys.admit(*self.keys.apart_from_overflow(keyed.keys, keyed.labels_at), room=0)
        self.keys.changed[keys] = True
        at = np.flatnonzero(keyed.updates.weights)
        self.array.update(self.store.assign(keys[at], np.zeros(len(at), np.int64)), keyed.updates.take(at))

    def slide(self) -> None:
        """Follow the clock: drop the panes and keys that the window has left behind."""
        self.motion.slide()
        if not self.window.shape:
            self.idle.follow_present()

    def make_room(self, keyed: KeyedUpdates, timing: Timing, room: int) -> None:
        """Drop the keys that stay only because of a backlog, if a batch's new keys would not fit beside them."""
        if len(keyed.keys) <= room:
            return
        passed, idle = self.motion.lingering_keys(), self.idle.in_backlog(timing)
        if not (len(passed) or len(idle)):
            return
        held = self.keys.find(keyed.keys)
        lacking = len(np.unique(keyed.keys[held == NO_ID])) - room
        if lacking > 0:
            self.store.drop(passed)
        if lacking > len(passed) and len(idle):
            self.idle.drop_early(idle, spared=held)

    def shrink(self) -> None:
        """Give memory back if most keys or cells have left. The keys then get new ids."""
        if not self.store.is_mostly_empty:
            return
        since_ms = self.below_zero.since_ms
        hashes = self.keys.hashes(np.array([*since_ms], np.int64))
        self.store.compact()
        self._cache, new_ids = EstimateCache(), self.keys.find(hashes).tolist()
        self.below_zero.since_ms = {key: ms for key, ms in zip(new_ids, since_ms.values(), strict=True) if key != NO_ID}

    def shed(self, share: float) -> None:
        """Merge this share of the keys into the overflow key. Totals stay whole."""
        self.counters.shed += self.store.shed(share, self._clock.present.confirmed_ms)
        self.shrink()

    # Estimating

    @property
    def reader(self) -> SpanReader:
        return SpanReader(self.spec, self.store, self.completeness.is_signed)

    def window_cells(self, keys: Ints) -> tuple[Ints, Ints, int]:
        """Return the cells that have events in each of these ascending keys' windows."""
        return self.store.cells_in(keys, self.window.span).outer

    def bracket(self, cells: SpanCells) -> Bracket:
        """Answer the sketch's own question for each group of cells."""
        return self.reader.bracket([cells], lambda chosen, pick: self.array.answers(*pick(cells.take(chosen))))

    def own_reasons(self) -> Reasons:
        """Return by key id why each key is incomplete, beside the reasons that all keys share."""
        reasons = np.zeros(len(self.keys.changed), np.uint16)
        keys = self.keys.ids()
        reasons[keys[self.keys.overflowed_pane[keys] >= self.window.oldest_read]] = Reason.OVERFLOWED.value
        reasons[list(self.below_zero.since_ms)] |= Reason.UNMATCHED.value
        if self.spec.stream.is_sampled:
            reasons[keys] |= self._sampling_reasons(keys)
        return reasons

    def charges(self) -> KeyCharges:
        """Return the unreadable and late events that the answers depend on, by key id."""
        tallies, window, own = self.store.tallies, self.window, None
        due = window.newest_charged + 1, window.newest_due
        if len(tallies.charged):
            later = self._sum_of_panes(tallies.charged, window.newest_read + 1, window.newest_charged)
            later[:, LATE:] += self._sum_of_panes(tallies.charged[:, LATE:], *due)
            own = self._by_key(tallies.charged).sum(axis=0) + self._with_references(later).sum(axis=0)
        shared = tallies.shared_between(window.oldest_read, window.newest_charged)
        shared[LATE:] += tallies.shared_between(*due)[LATE:]
        return KeyCharges(own, shared)

    def counted(self) -> Counted:
        """Return what the keys have counted, by key id."""
        sides = self._by_key(self.store.tallies.counted)
        lowest_weight, highest_weight = self.store.tallies.weight_range.tolist()
        return Counted(
            events=sides[:, :, EVENTS].sum(axis=0),
            weights=sides[:, :, WEIGHT].min(axis=0),
            all_events=float(sides[0, :, EVENTS].sum()),
            lowest_weight=lowest_weight,
            highest_weight=highest_weight,
            array=self.array,
            cells_of=lambda keys: self.reader.cut(self.store.cells_in(keys, self.window.span)),
        )

    def view(self, ignoring: Reason = NO_REASON) -> SketchView:
        """Return the present view, whose bounds allow for all but some reasons. It estimates only changed keys."""
        if self._shared_by_keys != (shared := self.array.shared_by_cells):
            self._shared_by_keys = shared
            self.store.mark_changed()
        span, keys = self.window.span, self._shown_keys()
        if self._cache.span != span or self.keys.changed.any():
            self._follow(self._cache.span, span)
            fresh = self._estimate(self._changed_keys(), span) if self.keys.changed.any() else None
            self._cache.update(self.spec, self.keys, span, fresh, lambda: self._shares(span))
        charges = self.charges()
        lack = self.completeness.lack_of(self.own_reasons(), charges, ignoring)
        estimates = self._cache.publish(self.plan, lack, self.counted, keys)
        present = self._bounds_for_the_present(estimates, lack, keys) if self._clock.is_behind else None
        estimates, present = self.exported.mark(estimates, present)
        return SketchView(
            estimates=estimates,
            present=present,
            clock_ms=self.clock_ms,
            keys=len(keys),
            memory_bytes=self.cost_bytes,
            since_ms=self.since_ms,
            joined_late=self.completeness.joined_late,
            skipped={reason: self.counters.skipped[reason] for reason in Skip},
            overflowed={limit: self.counters.overflowed[limit] for limit in KEY_LIMITS},
            shed=self.counters.shed,
            incomplete={reason: int(np.count_nonzero(lack.reasons[keys] & reason.value)) for reason in Reason},
            gaps=self.completeness.shown_gaps(),
            overflow_cause=self._overflow_cause.describe(self.keys),
            lacks_unreadable=bool(events_in(charges.shared)),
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
        self.exported.take_over(old.exported)

    def discard(self) -> None:
        """Free the arrays without writing to them, as a forked child needs. The sketch must not be used afterwards."""
        del self.store, self.motion, self.idle, self.exported

    def _admit(self, keyed: KeyedUpdates, groups: Groups, room: Mapping[str, int]) -> Ints:
        """Return each group's key, which is the overflow key where there is no room."""
        hashes, most = keyed.keys[groups.first], self._most_new_keys(room)
        keys, refused = self.store.admit(hashes, groups.pane, lambda at: keyed.labels_at(groups.first[at]), most)
        if refused.any():
            self.counters.overflowed[min(room, key=room.__getitem__)] += keyed.count(refused[groups.of_event])
            self._overflow_cause.note_refused(groups.first[refused], keyed.labels_at)
        return keys

    def _most_new_keys(self, room: Mapping[str, int]) -> int:
        # A key that was admitted late would have its events in two keys in the first pass, and in one in the second.
        return 0 if self.spec.method.passes > 1 and self.counters.overflowed.total() else min(room.values())

    def _by_key(self, by_cell: Floats) -> Floats:
        """Add up the rows of each key's cells. The result has a table by key id for each side of a comparison."""
        return self._with_references(self._sum_of_panes(by_cell, self._first_pane_read, self.window.newest_read))

    def _with_references(self, by_key: Floats) -> Floats:
        """Stack a table by key id with that of the keys' references, if they are compared with other keys."""
        return by_key[None]

    @property
    def _first_pane_read(self) -> int:
        return self.window.oldest_read + self.spec.sketch.panes_before

    def _sum_of_panes(self, by_cell: Floats, first: int, last: int) -> Floats:
        cells = self.cells.ids()
        cells = cells[(self.cells.pane[cells] >= first) & (self.cells.pane[cells] <= last)]
        return summed(self.cells.key[cells], by_cell[cells], len(self.keys.changed))

    def _follow(self, before: Span | None, span: Span) -> None:
        """Mark the keys whose answers the window's move has outdated."""
        self.motion.mark_passed(before, span)

    def _changed_keys(self) -> Ints:
        return self.keys.changed_ids()

    def _estimate(self, keys: Ints, span: Span) -> Bracket:
        """Answer for these ascending keys in a span."""
        return self.bracket(self._summed_cells(keys, span)).renumbered(keys)

    def _shares(self, span: Span) -> Floats:
        """Return by key id the share of its straddling events that is likely to lie in the span."""
        return self.reader.shares([self.motion.straddling(span)])

    def _summed_cells(self, keys: Ints, span: Span) -> SpanCells:
        """Return the keys' cells in a span. If it is the window's, those that seldom change are kept added up."""
        if self.window.shape and span == self.window.span:
            ends = int(self.window.shape.slides)
            self.store.sum_up(keys, span.first_pane + ends, span.last_pane - ends)
        return self.store.cells_in(keys, span)

    def _bounds_for_the_present(self, last_known: Estimates, lack: Lack, keys: Ints) -> Estimates:
        """Answer for a window that ends now, from the events that have been read of it."""
        span = self.window.span_at(self._clock.unhindered_ms)
        if span == self.window.span:
            return last_known
        answers = self._estimate(keys, span).at(self.spec, self._shares(span))
        return estimates_of(self.plan, answers, last_known.key_labels, lack, self.counted, keys)

    def _sampling_reasons(self, keys: Ints) -> Reasons:
        """Look at each key's window, and at the one before it where the two are compared."""
        reasons = sampling_reasons(self.array, *self.window_cells(keys))
        if self.spec.sketch.panes_before:
            first = self.window.span.first_pane
            before = self.cells.of(keys, self.window.oldest_read, first - 1)
            reasons |= sampling_reasons(self.array, *before, len(keys))
        return reasons

    def _shown_keys(self) -> Ints:
        """Leave out the keys that a provisional jump of the clock has left behind. They return if it was false."""
        keys, now_ms = self.keys.ids(), self._clock.present.now_ms
        if now_ms == self._clock.present.confirmed_ms or self._clock.is_behind or not self.spec.sketch.by:
            return keys
        if self.window.shape:
            keys = keys[self.keys.newest_pane[keys] >= self.window.shape.oldest_remembered(self._clock.end_ms)]
        if idle_ms := self.idle.by_events_ms:
            keys = keys[self.keys.seen_ms[keys] >= now_ms - idle_ms]
        return keys


def effective_updates(spec: SketchSpec, cells: Ints, updates: Updates) -> Ints:
    """Return the positions of the updates that have a cell and would change it."""
    # A sampled event of weight 0 still shows that others were dropped.
    matters = (updates.integer != 0) | (updates.fraction_e18 != 0) | spec.stream.is_sampled
    return np.flatnonzero((cells != NO_ID) & matters)


class SketchChange(NamedTuple):
    """Has the updates that one step of the input gives one sketch."""

    sketch: KeyedSketch
    updates: Iterable[tuple[KeyedUpdates, Timing]]
    charges: Sequence[Charges] = ()
    recording: Update | None = None
    """This gives the same events to the sketch's history."""

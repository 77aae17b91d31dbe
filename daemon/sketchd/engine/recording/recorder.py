"""Counts a sketch's events a second time, in panes that no window takes away."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from sketchd.columnar.arrays import Hashes, Ints, State, nest, unnest
from sketchd.columnar.id_table import NO_ID
from sketchd.config.compile.plan import Plan
from sketchd.config.model.retention import HOUR_MS, MINUTE_MS, MINUTES_KEPT_MS
from sketchd.engine.gaps.charges import UNWEIGHED, Charges
from sketchd.engine.gaps.entries import SketchScope
from sketchd.engine.gaps.gaps import BEFORE_FIRST_RECORD, FOREVER, Cause, Gap, GapReport
from sketchd.engine.gaps.ledger import GapLedger
from sketchd.engine.gaps.stored import as_array, from_array
from sketchd.engine.ingest import StreamBatch
from sketchd.engine.keyed.groups import group
from sketchd.engine.keyed.keys import NEVER_IDLE
from sketchd.engine.keyed.sketch import KeyedSketch, Update, effective_updates
from sketchd.engine.keyed.store import CellStore
from sketchd.engine.recording.bookmark import Bookmark, Hole, Why
from sketchd.engine.recording.coverage import Coverage, TopicIds
from sketchd.engine.time.timing import Timing
from sketchd.engine.updates.accounting import MINUTES, of_history
from sketchd.engine.updates.extract import Extracted, KeyedUpdates
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.updates import TextSource

_BOOKMARK_ARRAY, _PANES_PREFIX = "history/bookmark", "history/panes"
_OF_WINDOW = "window_ms", "step_ms"
_OF_SKETCH_ONLY = Cause.DROPPED, Cause.BELOW_ZERO
"""A history has the events that are too old for a window, and the net weight of a range may well be negative."""


def windowed(plan: Plan) -> Plan:
    """Return a plan that treats time as a range does, whatever window the sketch has, if any."""
    window = {"window_ms": HOUR_MS, "step_ms": None, "calendar": None, "closed": False}
    return replace(plan, sketch=plan.sketch.model_copy(update=window))


def new_store(plan: Plan) -> CellStore:
    """Return an empty store whose cells know the times of their events."""
    return CellStore(windowed(plan))


def pane_at(time_ms: int) -> int:
    """Return the pane of a time's minute. It is even, and the odd one after it is for an hour that starts then."""
    return 2 * (time_ms // MINUTE_MS)


def period_of(pane: int) -> tuple[int, int]:
    """Return the start and the length of a pane."""
    return pane // 2 * MINUTE_MS, HOUR_MS if pane % 2 else MINUTE_MS


class Recorder:
    """Holds the panes of one sketch that the history file does not have yet. Snapshots store them with the bookmark.

    It has keys of its own, so nothing that a window, `idle` or a lack of memory does to the sketch's keys touches it.
    """

    def __init__(self, sketch: KeyedSketch, ledger: GapLedger) -> None:
        self.sketch = sketch
        self.plan = sketch.plan
        self.clock = sketch.window.clock
        self.definition = {key: one for key, one in windowed(self.plan).definition.items() if key not in _OF_WINDOW}
        """This has all that gives the panes their meaning."""
        self.topic_ids: TopicIds = lambda topic: None
        self.store = new_store(self.plan)
        self.panes: set[int] = set()
        self.bookmark = Bookmark()
        self.most_bytes = math.inf
        """Beyond this much memory, new keys go to the overflow key."""
        self._ledger = ledger
        ledger.retained_from_ms[self.plan.name] = NO_TIME

    @property
    def latest_ms(self) -> int:
        """The age of a pane counts from here. Neither a wrong wall clock nor a misdated event can move it alone."""
        return min(self.clock.kept_ms, self.bookmark.newest_ms)

    @property
    def is_behind(self) -> bool:
        return self.clock.is_behind or self.clock.time_ms == NO_TIME

    @property
    def has_left_topics(self) -> bool:
        """The history then has events of topics that the stream no longer reads."""
        return bool(self._ledger.topics_read[SketchScope.named(self.plan.name)].left_at)

    @property
    def is_catching_up(self) -> bool:
        """This is true while the offsets that have been read do not say which records the history has."""
        is_backfilling = any(entry.is_backfilling for entry in self._ledger.entries_of(self.plan.name))
        return is_backfilling or self.bookmark.rereads_until_ms is not None

    def record(self, batch: StreamBatch, extracted: Extracted, timing: Timing, *, is_backfill: bool) -> Update | None:
        """Find the cells for the sketch's events of a batch. Those without a believable time are charged instead.

        Returns the function that then updates them. Any thread may call that, before the recorder is used again.
        """
        for charges in batch.charges.get(of_history(self.plan.name), ()):
            self._charge(charges)
        keyed, events, inherited = extracted.keyed, batch.decoded.events, self.bookmark.inherited
        left_out = events.untimed
        if inherited and (is_backfill or self.bookmark.rereads_until_ms) and timing.oldest_ms < inherited.before_ms:
            is_covered = inherited.has(events, timing.times_ms, self.topic_ids)
            left_out = is_covered if left_out is None else left_out | is_covered
        return self._place(keyed if left_out is None else keyed.take(np.flatnonzero(~left_out[keyed.rows])), timing)

    def inherit(self, bookmark: Bookmark, coverage: Coverage, wall_ms: int) -> None:
        """Go on with a history that has some events already, in the place of what this one has before their end."""
        own, self.bookmark = self.bookmark, bookmark
        bookmark.inherited, bookmark.rereads_until_ms = coverage, wall_ms
        bookmark.newest_ms = max(bookmark.newest_ms, own.newest_ms)
        for name, hole in own.holes.items():
            if hole.until_ms >= coverage.before_ms:
                bookmark.put_hole(f"own {name}", self._after_inherited(hole))
        self.forget_before(pane_at(coverage.before_ms))

    def follow_gaps(self, report: GapReport) -> None:
        """Remember since when the gaps last that have just opened, which the ledger does not know."""
        opened = {gap.id for gap in report.opened}
        for gap in self._gaps():
            if (name := _hole_name(gap)) is None or gap.until_ms < self.bookmark.kept_from_ms:
                continue
            if name in self.bookmark.holes:
                from_ms = self.bookmark.holes[name].from_ms
            elif gap.cause == Cause.LOST:
                from_ms = self._unread_from_ms(self.clock.time_ms) if gap.id in opened else NO_TIME
                from_ms = NO_TIME if gap.was_found_by_backfill else from_ms
            else:
                from_ms = self.bookmark.counted_ms if gap.only_adds and gap.until_ms == FOREVER else NO_TIME
            self.bookmark.put_hole(name, self._hole(gap, min(from_ms, gap.until_ms)))

    def lasting_holes(self) -> list[Hole]:
        """List what the history lacks of the records that the stream has passed."""
        own = self.bookmark.holes
        holes = [*own.values(), *(self._hole(gap, NO_TIME) for gap in self._gaps() if _hole_name(gap) not in own)]
        return [hole for hole in holes if hole.from_ms <= hole.until_ms]

    def holes(self) -> list[Hole]:
        """List all that the history lacks, apart from what only the file knows."""
        holes = self.lasting_holes()
        if self.is_behind and set(self.plan.stream.topics) <= set(self.bookmark.topics):
            holes.append(self._after_inherited(Hole(Why.BEHIND, self._unread_from_ms(self.clock.time_ms + 1), FOREVER)))
        elif self.is_behind:
            holes.append(Hole(Why.BEHIND, NO_TIME, FOREVER))
        elif self.clock.is_often_late:
            holes += self._still_to_come()
        return [*holes, Hole(Why.NOT_KEPT, NO_TIME, self.bookmark.kept_from_ms - 1)]

    def follow_clock(self) -> None:
        """Let go of the time that has aged out, and of its gaps."""
        mark = self.bookmark
        mark.topics = mark.topics if self.is_behind else self.plan.stream.topics
        if mark.rereads_until_ms and self.clock.read and self.clock.read.until_ms > mark.rereads_until_ms:
            mark.rereads_until_ms = None
        mark.kept_from_ms = max(mark.kept_from_ms, self.latest_ms - (self.plan.sketch.retain_ms or 0))
        mark.holes = {name: hole for name, hole in mark.holes.items() if hole.until_ms >= mark.kept_from_ms}
        self._ledger.retained_from_ms[self.plan.name] = mark.kept_from_ms

    def forget_before(self, pane: int) -> None:
        self.panes = {own for own in self.panes if own >= pane}
        if self.panes:
            self.store.expire(pane, range(0))
            self.store.drop(self.store.keys_unseen_since(pane))
        else:
            self.store = new_store(self.plan)

    def give_up(self) -> None:
        """Drop all panes, because they cannot be written, and leave a hole."""
        periods = [period_of(pane) for pane in self.panes]
        hole = Hole(Why.FILE, min(periods)[0], max(map(sum, periods)) - 1)
        name = f"not written after {self.bookmark.writes}"
        self.bookmark.put_hole(name, hole.joined_with(self.bookmark.holes.get(name, hole)))
        self.forget_before(-NO_TIME)

    def save(self) -> State:
        return {_BOOKMARK_ARRAY: as_array(self.bookmark), **nest(_PANES_PREFIX, self.store.save())}

    def load(self, state: State, wall_ms: int) -> None:
        """Go on with a sketch that has counted before. If that had no history, one begins now. Raises StateError."""
        if _BOOKMARK_ARRAY not in state:
            cells, present = self.sketch.cells, self.clock.present
            is_dated = present.follows_events and present.now_ms != NO_TIME
            now_ms = present.now_ms if is_dated else wall_ms + present.lead_ms
            newest_ms = int(cells.newest_ms[cells.ids()].max(initial=now_ms))
            self.bookmark.put_hole("start", Hole(Why.NOT_KEPT, NO_TIME, newest_ms))
            return
        self.bookmark = from_array(state, _BOOKMARK_ARRAY, Bookmark)
        self.store.load(unnest(_PANES_PREFIX, state))
        self.panes = {*self.store.cells.pane[self.store.cells.ids()].tolist(), *self.store.tallies.charged_to_all}

    def _place(self, keyed: KeyedUpdates, timing: Timing) -> Update | None:
        groups = group(keyed, timing, MINUTES, MINUTES.length_ms, singly=False)
        keyed = keyed if groups.kept is None else keyed.take(groups.kept)
        at = np.flatnonzero(groups.newest_ms >= self.bookmark.kept_from_ms)
        if not len(at):
            return None
        firsts, panes, store = groups.first[at], self._open(groups.pane[at]), self.store
        cell_of_group = np.full(len(groups.first), NO_ID)
        cell_of_group[at] = self._cells(keyed.keys[firsts], panes, lambda inner: keyed.labels_at(firsts[inner]))
        store.cells.note_times(cell_of_group[at], groups.oldest_ms[at], groups.newest_ms[at])
        cells, updates = cell_of_group[groups.of_event], keyed.updates
        if len(at) < len(cell_of_group) or not updates.integer.all():
            counts = effective_updates(self.plan, cells, updates)
            cells, updates = cells[counts], updates.take(counts)
        self.bookmark.newest_ms = max(self.bookmark.newest_ms, int(groups.newest_ms.max()))
        self.bookmark.counted_ms = min(self.clock.time_ms, timing.oldest_ms)
        return functools.partial(store.update, cells, updates, None, None)

    def _charge(self, charges: Charges) -> None:
        """Charges of events that came before an event clock had any time go to the wall clock's pane."""
        panes = self._open(np.where(charges.panes < 0, self.clock.present.wall_ms // MINUTE_MS, charges.panes))
        if charges.keys is None or charges.labels is None:
            self.store.tallies.charge_all(panes, charges.amounts)
        else:
            self.store.tallies.charge(self._cells(charges.keys, panes, charges.labels.take), charges.amounts)

    def _cells(self, hashes: Hashes, panes: Ints, labels_at: TextSource) -> Ints:
        """Return the cell of each key and pane. Most batches have only cells that are there already."""
        store = self.store
        keys = store.keys.find(hashes)
        if (keys != NO_ID).all() and not (self.plan.sketch.by and store.keys.overflow_id() != NO_ID):
            cells = store.cells.find(keys, panes)
            if (cells != NO_ID).all():
                return cells
        keys, _ = store.admit(hashes, panes, labels_at, self._room)
        store.keys.touch(keys, np.zeros_like(panes), panes, NEVER_IDLE)
        return store.assign(keys, panes)

    def _open(self, minutes: Ints) -> Ints:
        """Return the pane for each minute. One that is too old to be kept by itself goes straight into its hour."""
        hours = minutes - minutes % (HOUR_MS // MINUTE_MS)
        is_old = hours * MINUTE_MS + HOUR_MS < self.clock.kept_ms - MINUTES_KEPT_MS
        panes = np.where(is_old, 2 * hours + 1, 2 * minutes)
        self.panes.update(np.unique(panes).tolist())
        return panes

    @property
    def _room(self) -> int:
        """Return how many new keys may be admitted. A backlog has many panes open, and each may have other keys."""
        by_keys = self.plan.sketch.max_keys * len(self.panes) - self.store.keys.regular
        return int(max(min(by_keys, (self.most_bytes - self.store.nbytes) / self.plan.new_key_bytes), 0))

    def _unread_from_ms(self, clock_ms: int) -> int:
        """Return the oldest date of the records after a time of the clock. A retraction may bear any."""
        return NO_TIME if self.plan.stream.retracts and self.plan.stream.time else clock_ms

    def _after_inherited(self, hole: Hole) -> Hole:
        """Leave out the time that an inherited history has, and whose holes it has brought along."""
        inherited = self.bookmark.inherited
        from_ms = self._unread_from_ms(inherited.whole_before_ms) if inherited else NO_TIME
        return msgspec.structs.replace(hole, from_ms=max(hole.from_ms, from_ms))

    def _still_to_come(self) -> list[Hole]:
        """Return the time that a written delay does not wait for. A sliding window answers for its own part of that."""
        clock, window = self.clock, self.sketch.window
        from_ms = clock.time_ms + clock.holdback.delay_ms - clock.delays.delay_ms
        until_ms = window.span.start_ms if window.shape and window.shape.slides else clock.time_ms
        is_import = from_ms < clock.time_ms - HOUR_MS  # old events that are sent now say nothing of those to come
        return [] if is_import or from_ms >= until_ms else [Hole(Why.DELAYED, from_ms, until_ms)]

    def _gaps(self) -> Sequence[Gap]:
        """List the ledger's gaps that can matter to a range."""
        return [
            entry.gap for entry in self._ledger.entries_of(self.plan.name) if entry.gap.cause not in _OF_SKETCH_ONLY
        ]

    def _hole(self, gap: Gap, from_ms: int) -> Hole:
        events, inherited = self.sketch.completeness.amounts_of(gap)[UNWEIGHED], self.bookmark.inherited
        hole = Hole(
            why=Why.FIELD if gap.field else Why.UNREAD if gap.cause in BEFORE_FIRST_RECORD else Why.KAFKA,
            from_ms=from_ms,
            until_ms=gap.until_ms,
            events=None if math.isinf(events) else int(events),
            only_adds=gap.only_adds or not gap.field,
        )
        return self._after_inherited(hole) if inherited and gap.topic in ("", *inherited.topics) else hole


def _hole_name(gap: Gap) -> str | None:
    """Name the gaps that began at some moment and never close. That of a field gets another id when it ends."""
    if gap.cause == Cause.VANISHED_FIELD:
        return f"{gap.field} vanished {gap.noticed_ms}"
    return gap.id if gap.cause == Cause.LOST else None

"""Holds all that one sketch knows about the events that it lacks."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence

import msgspec
import numpy as np

from sketchd.columnar.arrays import State, StateError, nest, stored, unnest
from sketchd.config.compile.plan import Plan
from sketchd.config.model.conditions import compile_regex
from sketchd.config.model.stream import Stream, is_pattern
from sketchd.engine.gaps.gaps import FOREVER, Cause, Gap, GapNews, Reason, ShownGap, sum_if_known
from sketchd.engine.gaps.overflow_filter import OverflowFilter
from sketchd.engine.gaps.topic_edits import TopicsRead
from sketchd.engine.time.stream_clock import StreamClock
from sketchd.engine.time.window import Window
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.updates import Updates

_MOST_GAPS = 32
_MOST_DECLINED = 10_000


class _Stored(msgspec.Struct):
    gaps: list[Gap]
    has_negative_weights: bool
    read: TopicsRead
    declined: list[Gap]
    has_batches: bool = False


class Completeness:
    """Holds one sketch's gaps, and which of its keys have overflowed.

    A gap concerns every key. It is kept until the window has passed it, and for good if there is no window.
    """

    def __init__(self, plan: Plan, clock: StreamClock, *, backfills: bool) -> None:
        """Without `backfills`, nobody will read the history that the sketch lacks."""
        self.gaps: list[Gap] = []
        self.table_gaps: Callable[[], list[Gap]] = list
        """On a stream with `table`, this gives what the rows lack."""
        self.overflows = OverflowFilter(plan.sketch.max_keys)
        self.has_negative_weights = False
        self._has_batches = False
        self._read = TopicsRead(plan.stream.topics)
        self._declined: list[Gap] = []  # the late starts that are not backfilled, because of the sketch's option
        self._stream_before: Stream | None = None  # the stream as it was when it last read its topics
        self._plan = plan
        self._clock = clock
        self._window = Window.of(plan)
        self._backfills = backfills

    @property
    def is_signed(self) -> bool:
        """This is true if an event that the sketch has not seen may have a negative weight."""
        return self._plan.takes_retractions or self.has_negative_weights

    @property
    def lacks_retractions(self) -> bool:
        """This is true if the missing events could lower an answer. Rows that a table lacks can only raise a count."""
        weight = self._plan.sketch.weight
        counts_rows = self._plan.stream.table and not isinstance(weight, str) and weight > 0
        return self.is_signed and not (counts_rows and all(gap.only_adds for gap in self.open_gaps()))

    @property
    def is_backfilling(self) -> bool:
        return any(gap.history for gap in (*self.gaps, *self.table_gaps()))

    @property
    def oldest_pane(self) -> int:
        """The answers depend on the panes from this one on."""
        return self._window.oldest_held(self._clock.now_ms) if self._window else 0

    def note_weights(self, updates: Updates) -> None:
        if not self.is_signed and self._plan.method.follows_deletions and len(updates):
            self.has_negative_weights = bool(updates.integer.min() < 0 or updates.fraction_e18.min() < 0)

    def learn(self, news: GapNews) -> None:
        self._has_batches |= news.has_batches
        for gap in news.opened:
            self.add(gap)
        for gap in self.gaps:
            gap.follow_dating(news)

    def add(self, gap: Gap, *, backfill: bool | None = None) -> None:
        """Note a gap, if it matters to this sketch. `backfill` overrides the sketch's option."""
        gap = copy.deepcopy(gap)
        if any(gap.id == other.id for other in self.gaps):
            return
        gap.awaits_clock = gap.cause == Cause.LATE_START and self._clock.follows_events and not gap.is_foreign
        self._date_by_clock(gap)
        if gap.history and not (self._backfills and (self._wants(gap) if backfill is None else backfill)):
            self._decline(gap)
        if self.reason_of(gap):
            self.gaps.append(gap)
            self.follow_clock()
            self._keep_bounded()

    def share_gaps_of(self, others: Iterable["Completeness"]) -> None:
        """Extend each late start to the dates of the gaps in the stream's other sketches.

        This sketch lacks those records too, and they may be newer than the event clock by which its late start is
        dated.
        """
        gaps = [gap for other in others for gap in other.gaps if gap.cause in (Cause.LOST, Cause.TRIMMED)]
        for gap in self.gaps:
            if gap.cause == Cause.LATE_START and not gap.awaits_clock:
                gap.until_ms = max([gap.until_ms, *(other.until_ms for other in gaps)])

    def follow_clock(self) -> None:
        """Date the late starts by the clock, and drop what the window has left behind for good."""
        clock = self._clock
        for gap in (gap for gap in self.gaps if gap.cause == Cause.LATE_START):
            if not clock.follows_events:
                gap.until_ms = max(gap.until_ms, gap.noticed_ms + clock.lead_ms)
            elif not gap.history:  # its backfill may be what moves the clock
                self._date_by_clock(gap)
        if self._window:
            oldest = self._window.oldest_held(clock.settled_ms)
            self.gaps = [gap for gap in self.gaps if self._window.pane(gap.until_ms) >= oldest]

    def reason_of(self, gap: Gap) -> Reason:
        """Return why a gap makes this sketch incomplete, or no reason if it does not."""
        if gap.cause == Cause.LOST:
            return Reason.LOST
        if gap.history:
            return Reason.FILLING
        if self._plan.takes_retractions:
            return Reason.UNMATCHED
        # Without a window or retractions, the question is about the events since the sketch's start.
        return Reason.FILLING if self._window and gap.cause in (Cause.LATE_START, Cause.TRIMMED) else Reason(0)

    def open_gaps(self) -> list[Gap]:
        """Return the gaps that the answers depend on now."""
        window, oldest = self._window, self.oldest_pane
        gaps = (*self.gaps, *self.table_gaps())
        return [gap for gap in gaps if window is None or gap.until_ms == FOREVER or window.pane(gap.until_ms) >= oldest]

    def shown_gaps(self) -> tuple[ShownGap, ...]:
        """Describe the open gaps in a form that does not change afterwards."""
        return tuple(
            ShownGap(self.reason_of(gap), gap.cause, gap.topic, gap.records, gap.history is not None, gap.id)
            for gap in self.open_gaps()
        )

    def lacking(self) -> tuple[Reason, float]:
        """Return why every key is incomplete, and how many events each may lack."""
        reasons, events = Reason(0), 0.0
        stream = self._plan.stream
        # A lost record may have held any number of events or elements, and a lost change may have been a truncate.
        is_unbounded = self._has_batches or stream.expects_batches or self._plan.sketch.array or stream.follows_table
        is_unbounded = is_unbounded or stream.is_sampled  # and a lost event may have stood for any number
        for gap in self.open_gaps():
            reasons |= self.reason_of(gap)
            events += math.inf if gap.records is None or is_unbounded else gap.records
        return reasons, events

    def follow_topics(self, read: Sequence[Gap]) -> list[Gap]:
        """Return what the sketch lacks of topics that its stream has gained, and stop filling those it has lost."""
        for gap in self.gaps[:]:
            if gap.history and not self._plan.stream.reads(gap.topic):
                self.end_backfill(gap.id, is_filled=False)
        before = self._plan.stream.model_copy(update={"topics": self._read.topics})
        self._stream_before = before if any(before.reads(gap.topic) for gap in read) else self._stream_before
        return self._read.follow_edit(self._plan.stream, read)

    def end_backfill(self, gap_id: str, *, is_filled: bool) -> None:
        """Close a late start whose history has been read, or else leave it open without a backfill."""
        for gap in self.gaps:
            gap.history = None if gap.id == gap_id else gap.history
        self.gaps = [gap for gap in self.gaps if self.reason_of(gap) and not (is_filled and gap.id == gap_id)]

    def clear(self) -> None:
        """Forget what was missing, because the sketch is now rightly empty."""
        self.gaps, self._declined = [], []
        self.overflows.clear()

    def save(self) -> State:
        text = msgspec.json.encode(
            _Stored(self.gaps, self.has_negative_weights, self._read, self._declined, self._has_batches)
        )
        return {"gaps": np.frombuffer(text, np.uint8), **nest("overflows", self.overflows.save())}

    def load(self, state: State) -> None:
        """Load saved state. Raises StateError if it does not fit."""
        try:
            found = msgspec.json.decode(stored(state, "gaps", np.uint8, None).tobytes(), type=_Stored)
            for pattern in filter(is_pattern, found.read.topics):
                compile_regex(pattern)
        except ValueError as error:
            raise StateError(f"its list of missing events is unreadable: {error}") from None
        self.gaps, self.has_negative_weights, self._read = found.gaps, found.has_negative_weights, found.read
        self.overflows.load(unnest("overflows", state))
        self._declined, self._has_batches = found.declined, found.has_batches
        self._follow_option()

    def _wants(self, gap: Gap) -> bool:
        """Return whether to backfill a gap.

        Even a sketch that needs no history needs the records since its start. Those are in a topic that it has read
        before, and in one that has come to match its pattern while the daemon was stopped.
        """
        is_new_match = (
            self._stream_before and self._stream_before.reads(gap.topic) and gap.topic not in self._stream_before.topics
        )
        is_since_start = bool(gap.history and gap.history.reached) or bool(is_new_match)
        return self._plan.backfills or (is_since_start and self._plan.sketch.backfill is not False)

    def _decline(self, gap: Gap) -> None:
        """Do not backfill a gap, but remember its offsets in case the sketch's `backfill` is switched on later."""
        if self._backfills:
            self._declined = [*self._declined[1 - _MOST_DECLINED :], copy.deepcopy(gap)]
        gap.history = None

    def _follow_option(self) -> None:
        """Stop or begin backfills, because the sketch's `backfill` may have been edited."""
        if not self._backfills or self._plan.sketch.backfill is False:
            for gap in (gap for gap in self.gaps if gap.history):
                self._decline(gap)
            self.gaps = [gap for gap in self.gaps if self.reason_of(gap)]
        elif self._plan.backfills:
            ids = {gap.id for gap in self._declined}
            self.gaps, self._declined = [gap for gap in self.gaps if gap.id not in ids] + self._declined, []

    def _date_by_clock(self, gap: Gap) -> None:
        if gap.awaits_clock and self._clock.settled_ms != NO_TIME:
            newest_ms = max([self._clock.settled_ms, *self._clock.unsettled_ms])
            gap.until_ms, gap.awaits_clock = min(newest_ms, gap.noticed_ms + self._plan.stream.max_ahead_ms), False

    def _keep_bounded(self) -> None:
        """Join the two oldest gaps of a cause that has too many. That can only make the bounds wider."""
        for cause in Cause:
            alike = [gap for gap in self.gaps if gap.cause == cause and not gap.history]
            if len(alike) > _MOST_GAPS:
                first, second = alike[:2]
                self.gaps.remove(second)
                first.id, first.until_ms = f"{second.id} and earlier", max(first.until_ms, second.until_ms)
                first.dating, first.records = None, sum_if_known([first.records, second.records])

"""Works out how new the events can be that a sketch has missed by starting late. Only the stream's clock tells that."""

from collections.abc import Iterable

from msgspec.structs import replace

from sketchd.engine.gaps.gaps import DELETED_BY_KAFKA, Gap
from sketchd.engine.time.stream_clock import StreamClock
from sketchd.events.records import NO_TIME


class LateStartDates:
    def __init__(self, clock: StreamClock, max_ahead_ms: int) -> None:
        self._clock = clock
        self._max_ahead_ms = max_ahead_ms

    def first(self, gap: Gap, others: Iterable[Gap]) -> Gap:
        """Date a new late start as well as can be done at once. `others` are the gaps of its stream."""
        awaits_clock = self._clock.follows_events and not gap.was_read_elsewhere
        gap = self._by_event_clock(replace(gap, awaits_clock=awaits_clock))
        if gap.awaits_clock:
            return gap
        # The sketch also lacks the records that the others have lost, and those may be newer than an event clock.
        lost_until_ms = [other.until_ms for other in others if other.cause in DELETED_BY_KAFKA]
        return replace(gap, until_ms=max([gap.until_ms, *lost_until_ms]))

    def again(self, gap: Gap, *, is_backfilling: bool) -> Gap:
        """Date a late start by what the clock has learned since."""
        if self._clock.follows_events:
            return gap if is_backfilling else self._by_event_clock(gap)  # the backfill may be what moves the clock
        newest_ms = gap.noticed_ms + self._clock.lead_ms
        return replace(gap, until_ms=newest_ms) if newest_ms > gap.until_ms else gap

    def _by_event_clock(self, gap: Gap) -> Gap:
        if not gap.awaits_clock or self._clock.confirmed_ms == NO_TIME:
            return gap
        newest_ms = max([self._clock.confirmed_ms, *self._clock.provisional_ms])
        return replace(gap, until_ms=min(newest_ms, gap.noticed_ms + self._max_ahead_ms), awaits_clock=False)

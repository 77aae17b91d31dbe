"""Says which panes a window covers. Pane n starts n steps after the Unix epoch, unless it follows a calendar."""

import datetime
import functools
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.config.model.reading_values import CALENDAR_MS, parse_zone
from sketchd.engine.time.stream_clock import StreamClock
from sketchd.events.records import NO_TIME

Times = TypeVar("Times", int, Ints)

_SKEW_MS = 5000
_FIRST_DAY = datetime.date(1970, 1, 1)
_TIMES_MS = -60_000_000_000_000, 253_000_000_000_000  # the years 68 to 9987; any other time counts as the nearest


@dataclass(frozen=True, slots=True)
class CalendarPanes:
    """Numbers the days, weeks or months of a time zone. Weeks begin on Monday, and pane 0 holds 1 January 1970."""

    unit: str
    zone: str

    def of(self, times_ms: Ints) -> Ints:
        """Return each time's pane. A pane's mean length gives a guess that is at most one off."""
        times_ms = np.clip(times_ms, *_TIMES_MS)
        guesses = times_ms // CALENDAR_MS[self.unit]
        if len(guesses) and np.ptp(guesses) < 8:
            guesses = np.arange(guesses.min(), guesses.max() + 1)
        panes = np.unique(np.add.outer(np.unique(guesses), np.arange(-1, 2)))
        starts_ms = np.array([self.start_ms(pane) for pane in panes.tolist()], np.int64)
        found: Ints = panes[np.searchsorted(starts_ms, times_ms, side="right") - 1]
        return found

    def start_ms(self, pane: int) -> int:
        return _start_ms(self.unit, self.zone, pane)


@functools.lru_cache(maxsize=4096)
def _start_ms(unit: str, zone: str, pane: int) -> int:
    """Return the first moment of a pane's first day. Where the clocks skip midnight, that is when they change."""
    if unit == "month":
        day = datetime.date(1970 + pane // 12, pane % 12 + 1, 1)
    else:
        day = _FIRST_DAY + datetime.timedelta(pane if unit == "day" else 7 * pane - _FIRST_DAY.weekday())
    return 1000 * round(datetime.datetime.combine(day, datetime.time(), parse_zone(zone)).timestamp())


class Span(NamedTuple):
    """Names a stretch of time by its first and its last millisecond, and by the panes that those are in."""

    start_ms: int
    end_ms: int
    first_pane: int
    last_pane: int


ALL_TIME = Span(start_ms=NO_TIME, end_ms=-NO_TIME, first_pane=0, last_pane=0)
"""Without a window, all events are in pane 0."""


@dataclass(frozen=True, slots=True)
class Window:
    step_ms: int
    """With a calendar, this is only the mean."""
    panes: int
    closed: bool
    panes_before: int
    """So many earlier panes are held as well, to compare the window with."""
    calendar: CalendarPanes | None = None

    @classmethod
    def of(cls, spec: SketchSpec) -> "Window | None":
        sketch, step_ms = spec.sketch, spec.sketch.mean_pane_ms
        calendar = CalendarPanes(sketch.calendar, spec.stream.timezone or "UTC") if sketch.calendar else None
        return cls(step_ms, sketch.panes, spec.has_closed_window, sketch.panes_before, calendar) if step_ms else None

    @property
    def length_ms(self) -> int:
        return self.step_ms * self.panes

    @property
    def slides(self) -> bool:
        """This is true if the window ends at the clock itself. Otherwise it consists of whole panes."""
        return not (self.closed or self.calendar)

    def span(self, now_ms: int) -> Span:
        if self.slides:
            return Span(now_ms - self.length_ms + 1, now_ms, self.first(now_ms), self.last(now_ms))
        return self.span_of_panes(self.first(now_ms), self.last(now_ms))

    def span_of_panes(self, first: int, last: int) -> Span:
        return Span(self.start_ms(first), self.start_ms(last + 1) - 1, first, last)

    def pane(self, time_ms: Times) -> Times:
        if self.calendar is None:
            return time_ms // self.step_ms
        if isinstance(time_ms, np.ndarray):
            return self.calendar.of(time_ms)
        return int(self.calendar.of(np.array([time_ms]))[0])

    def start_ms(self, pane: int) -> int:
        return self.calendar.start_ms(pane) if self.calendar else pane * self.step_ms

    def last(self, now_ms: Times) -> Times:
        return self.pane(now_ms) - self.closed

    def first(self, now_ms: Times) -> Times:
        return self.pane(now_ms - (self.length_ms - 1)) if self.slides else self.last(now_ms) - (self.panes - 1)

    def oldest_held(self, now_ms: Times) -> Times:
        """Return the oldest pane that will still be read."""
        return self.first(now_ms) - self.panes_before

    def oldest_remembered(self, now_ms: Times) -> Times:
        """Return the oldest pane that keeps a key. A key with none so new has read 0 for a whole window."""
        return self.oldest_held(now_ms) - self.panes


class ClockedWindow:
    """Says where a sketch's window stands by its stream's clock."""

    def __init__(self, spec: SketchSpec, clock: StreamClock) -> None:
        self.shape = Window.of(spec)
        self.clock = clock

    @property
    def span(self) -> Span:
        return self.span_at(self.clock.end_ms)

    def span_at(self, end_ms: int) -> Span:
        return self.shape.span(end_ms) if self.shape else ALL_TIME

    @property
    def oldest_read(self) -> int:
        """The answers depend on the panes from this one on."""
        return self.shape.oldest_held(self._earliest_end_ms) if self.shape else 0

    @property
    def newest_read(self) -> int:
        """They depend on those up to this one. While the stream is behind, that includes the bounds for the present."""
        return self.span_at(self.clock.unhindered_ms).last_pane if self.clock.is_behind else self.span.last_pane

    @property
    def newest_charged(self) -> int:
        """Charges up to this pane count. An unreadable event is dated by its record, so it may be older by a delay."""
        if self.shape and self.shape.slides and self.clock.present.follows_events:
            return -NO_TIME  # a lone shipper's delay does not show on an event clock
        return max(self.span_at(self.clock.end_ms + self.clock.holdback.delay_ms).last_pane, self.newest_read)

    @property
    def newest_due(self) -> int:
        """Late events are charged to panes up to this one, and count already. Later ones are from a wrong clock."""
        if self.shape is None:
            return 0
        return self.shape.pane(self.clock.unhindered_ms + 2 * max(self.clock.longest_held_ms, self.shape.length_ms))

    @property
    def first_distant(self) -> int:
        """This pane is the first that is more than a window ahead of the present, by a router's clock too."""
        return self.shape.pane(self.clock.present.now_ms + _SKEW_MS) + self.shape.panes + 1 if self.shape else -NO_TIME

    @property
    def oldest_kept(self) -> int:
        """No later answer will depend on an earlier pane, even if the clock's last jump proves false."""
        return self.shape.oldest_held(self.clock.kept_ms) if self.shape else 0

    @property
    def kept_from_ms(self) -> int:
        """That pane starts at this time. It is NO_TIME for as long as all panes are kept."""
        return self.shape.start_ms(self.oldest_kept) if self.shape and self.clock.kept_ms != NO_TIME else NO_TIME

    @property
    def read_from_ms(self) -> int:
        """The answers depend on the events from this time on, or on all if it is NO_TIME."""
        if self.shape is None or self._earliest_end_ms == NO_TIME:
            return NO_TIME
        if self.shape.slides:
            return self.shape.span(self._earliest_end_ms).start_ms
        return self.shape.start_ms(self.oldest_read)

    @property
    def _earliest_end_ms(self) -> int:
        return min(self.clock.end_ms, self.clock.kept_ms) if self.clock.is_behind else self.clock.end_ms

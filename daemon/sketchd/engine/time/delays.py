"""Measures the delay with which a stream's events reach Kafka."""

from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Mask, sum_by
from sketchd.events.records import NO_TIME

ARRIVAL, DELAY, EVENTS = range(3)
"""A row of delays says when how many events arrived, and after how long. Rows are stored and sent in this form."""

BEYOND_MEDIAN_MS = 120_000
"""The measured delay is at most this much more than that of the median event."""

RECENT_MS = 600_000
"""Events are recent for this long, and until so many newer ones have come."""
_RECENT_EVENTS = 1000

_SHARE_LEFT_OUT = 0.001
_FEW_EVENTS = 5  # so many may always come later than the delay, however few events there are
_MARGIN_MS = 1000  # an arrival is known only to within one poll of the partitions' ends
_FIRST_WAIT_MS, _WAIT_GROWTH = 10_000, 10  # see `is_history`
_COARSE_MS = 30_000  # arrivals are kept to within this
_SAMPLED_EVENTS = 512
_MOST_ROWS = 4096
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class _Measure(NamedTuple):
    fastest_ms: int
    delay_ms: int
    """So much is needed by the recent events."""


def no_delays() -> Ints:
    return np.zeros((0, 3), np.int64)


def sampled_delays(arrivals_ms: Ints, delays_ms: Ints, events: Ints | None = None) -> Ints:
    """Describe a batch in a few rows. Each entry is one event, unless `events` counts them."""
    if events is None:
        at, stride = _sampled_places(len(delays_ms))
        arrivals_ms, delays_ms, events = arrivals_ms[at], delays_ms[at], np.full(len(at), stride)
    unit_ms = np.where(delays_ms <= 1000, 10, np.where(delays_ms <= 10_000, 250, 1000))
    rounded_ms = -(-np.maximum(delays_ms, 0) // unit_ms) * unit_ms
    return joined_delays(np.column_stack([arrivals_ms // 1000 * 1000, rounded_ms, events]))


def no_times() -> Ints:
    return np.zeros((0, 2), np.int64)


def sampled_times(times_ms: Ints, events: Ints | None = None) -> Ints:
    """Return a few rows of a time and the number of events that it stands for. A router sends those to the shards."""
    ends = np.arange(1, len(times_ms) + 1) if events is None else np.cumsum(events)
    at, stride = _sampled_places(int(ends[-1]) if len(ends) else 0)
    times_ms, counts = np.unique(times_ms[np.searchsorted(ends, at, side="right")], return_counts=True)
    return np.column_stack([times_ms, counts * stride])


def _sampled_places(events: int) -> tuple[Ints, int]:
    """Choose some of so many events, and say for how many each stands."""
    stride = max(events // _SAMPLED_EVENTS, 1)
    places = np.arange(events // stride)
    return places * stride + (places * _GOLDEN_RATIO % 1 * stride).astype(np.int64), stride  # producers may take turns


def joined_delays(rows: Ints) -> Ints:
    """Join equal rows, order them by their arrival, and keep only the last if there are too many."""
    if not len(rows):
        return rows
    rows = rows[np.lexsort((rows[:, DELAY], rows[:, ARRIVAL]))]
    firsts = np.flatnonzero(np.append(True, (rows[1:, :EVENTS] != rows[:-1, :EVENTS]).any(axis=1)))
    joined = rows[firsts]
    joined[:, EVENTS] = np.add.reduceat(rows[:, EVENTS], firsts)
    return joined[-_MOST_ROWS:]


class DelayMeter:
    """Finds what 999 in 1,000 recent events need, but at most two minutes more than their median.

    Events that come so long after the fastest that no such delay would bring them into a window have no say.
    """

    def __init__(self, longest_window_ms: int, trifle_ms: int) -> None:
        """A delay of up to `trifle_ms` counts as none."""
        self.first_arrival_ms = NO_TIME
        self._reach_ms = BEYOND_MEDIAN_MS + longest_window_ms
        self._trifle_ms = trifle_ms
        self._rows = no_delays()
        self._measure = _Measure(fastest_ms=0, delay_ms=0)

    @property
    def has_measured(self) -> bool:
        """This is false while the events are so few that all could be stragglers."""
        return bool(self._rows[:, EVENTS].sum() > _FEW_EVENTS)

    @property
    def newest_event_ms(self) -> int:
        """No event that has been measured is dated later than this."""
        times_ms = self._rows[:, ARRIVAL] + _COARSE_MS - self._rows[:, DELAY]
        return int(times_ms.max(initial=NO_TIME))

    @property
    def fastest_ms(self) -> int:
        return self._measure.fastest_ms

    @property
    def delay_ms(self) -> int:
        needed_ms = self._measure.delay_ms
        return 0 if needed_ms <= self._trifle_ms else needed_ms + min(needed_ms, _MARGIN_MS)

    def share_later_than(self, delay_ms: int) -> float:
        later, events = self._count_later_than(delay_ms)
        return later / max(events, 1)

    def is_often_later_than(self, delay_ms: int, usually_later: float) -> bool:
        """Return whether more recent events have come later, or usually do, than a measured delay would leave out."""
        later, events = self._count_later_than(delay_ms)
        return max(later, usually_later) > _left_out(events)

    def is_history(self, arrivals_ms: Ints, delays_ms: Ints) -> Mask:
        """Mark the events that are far older than the stream itself, as when a new shipper sends an old log.

        Their delay says nothing of the events to come, unless such events are still arriving after a while.
        """
        longest_ms = _FIRST_WAIT_MS + _WAIT_GROWTH * np.clip(arrivals_ms - self.first_arrival_ms, 0, 1 << 50)
        is_old: Mask = delays_ms - self._measure.fastest_ms > longest_ms
        return is_old

    def note_arrival(self, arrival_ms: int) -> None:
        if self.first_arrival_ms == NO_TIME:
            self.first_arrival_ms = arrival_ms

    def add(self, rows: Ints) -> None:
        if not len(rows):
            return
        self.note_arrival(int(rows[:, ARRIVAL].min()))
        rows = np.concatenate([self._rows, rows])
        is_coarse = rows[:, ARRIVAL] >= self.first_arrival_ms + _COARSE_MS  # `is_history` needs the first seconds apart
        rows[is_coarse, ARRIVAL] -= (rows[is_coarse, ARRIVAL] - self.first_arrival_ms) % _COARSE_MS
        self._rows = _recent(joined_delays(rows))
        if self.has_measured:
            self._measure_anew()

    def save(self) -> list[tuple[int, int]]:
        """List each delay with its number of recent events."""
        rows = joined_delays(self._counted_rows() * np.array([0, 1, 1], np.int64))
        return [(delay_ms, events) for _, delay_ms, events in rows.tolist()]

    def load(self, delays: list[tuple[int, int]], wall_ms: int) -> None:
        """Go on from saved delays. They count as new, because those of a backlog may be unknown."""
        if delays:
            self.first_arrival_ms, self._rows = 0, no_delays()
            self.add(np.array([(wall_ms, *delay) for delay in delays], np.int64))

    def take_over(self, old: "DelayMeter") -> None:
        self.first_arrival_ms = old.first_arrival_ms
        self.add(old._rows)

    def _count_later_than(self, delay_ms: int) -> tuple[int, int]:
        """Return how many of the recent events were later, and how many there were."""
        rows = self._counted_rows()
        return int(rows[rows[:, DELAY] > delay_ms + self._trifle_ms, EVENTS].sum()), int(rows[:, EVENTS].sum())

    def _counted_rows(self) -> Ints:
        return self._rows[~self.is_history(self._rows[:, ARRIVAL], self._rows[:, DELAY])]

    def _measure_anew(self) -> None:
        delays_ms, ranks = _ranked(self._rows)
        fastest_ms = int(delays_ms[np.searchsorted(ranks, ranks[-1] * _SHARE_LEFT_OUT)])
        self._measure = _Measure(fastest_ms, fastest_ms)
        rows = self._counted_rows()
        delays_ms, ranks = _ranked(rows[rows[:, DELAY] <= fastest_ms + self._reach_ms])
        left_out = _left_out(ranks[-1])
        median_ms, needed_ms = delays_ms[np.searchsorted(ranks, [ranks[-1] / 2, ranks[-1] - left_out])].tolist()
        self._measure = _Measure(fastest_ms, min(needed_ms, median_ms + BEYOND_MEDIAN_MS))


def _left_out(events: float) -> float:
    return max(events * _SHARE_LEFT_OUT, _FEW_EVENTS)


def _recent(rows: Ints) -> Ints:
    """Drop the old rows of some that are ordered by their arrival."""
    from_each_on = np.cumsum(rows[::-1, EVENTS])[::-1]
    enough_ms = rows[max(int(np.count_nonzero(from_each_on >= _RECENT_EVENTS)) - 1, 0), ARRIVAL]
    recent: Ints = rows[rows[:, ARRIVAL] >= min(rows[-1, ARRIVAL] - RECENT_MS, enough_ms)]
    return recent


def _ranked(rows: Ints) -> tuple[Ints, Floats]:
    """Return the distinct delays in ascending order, and for each the number of events that needed no more."""
    delays_ms, group = np.unique(rows[:, DELAY], return_inverse=True)
    return delays_ms, np.cumsum(sum_by(group, rows[:, EVENTS], len(delays_ms)))

"""Tells the flushes of a slow shipper, which will come again, from old events that come once, as after an outage."""

import numpy as np

from sketchd.columnar.arrays import Floats, Ints
from sketchd.engine.time.delays import ARRIVAL, DELAY, EVENTS, RECENT_MS, joined_delays, no_delays

_SHORTEST_MS = RECENT_MS // 2
_MOST_OCTAVES = 24
_ARRIVALS_IN_A_DELAY = 4
_DELAYS_REMEMBERED = 8
_GROWTH = 2  # a flush may be so many times as large as those before


class Flushes:
    """Remembers when events with long delays have arrived. Delays within the same octave count as alike.

    The longer a delay, the more coarsely and the longer its arrivals are kept, so each octave has only a few rows.
    """

    def __init__(self, rows: Ints | None = None) -> None:
        self.rows = no_delays() if rows is None else rows
        """The array is never changed in place."""

    @property
    def longest_ms(self) -> int:
        """No remembered event had a longer delay."""
        return 2 * int(self.rows[:, DELAY].max(initial=0))

    @property
    def recurring_events(self) -> float:
        """So many events come with a recurring delay in a stretch of RECENT_MS, on average."""
        events = 0.0
        for octave_ms in np.unique(self.rows[:, DELAY]).tolist():
            rows = self.rows[self.rows[:, DELAY] == octave_ms]
            if (span_ms := np.ptp(rows[:, ARRIVAL])) >= octave_ms:
                events += rows[1:, EVENTS].sum() * RECENT_MS / span_ms
        return float(events)

    def add(self, rows: Ints, awaited_ms: int) -> None:
        """Note rows of delays. The clock waits for those up to `awaited_ms`, so they are left out."""
        rows = rows[rows[:, DELAY] > max(awaited_ms, _SHORTEST_MS)]
        if len(rows):
            rows[:, DELAY] = _octaves_ms(rows[:, DELAY])
            rows[:, ARRIVAL] -= rows[:, ARRIVAL] % (rows[:, DELAY] // _ARRIVALS_IN_A_DELAY)
            self.rows = joined_delays(np.concatenate([self.rows, rows]))

    def tick(self, wall_ms: int) -> None:
        if len(self.rows):
            self.rows = self.rows[np.abs(wall_ms - self.rows[:, ARRIVAL]) < _DELAYS_REMEMBERED * self.rows[:, DELAY]]

    def recurring_shares(self, arrival_ms: int, delays_ms: Ints) -> Floats:
        """Return for each delay what share of its events repeats earlier ones, which came at least that long ago."""
        shares = np.zeros(len(delays_ms))
        is_earlier = self.rows[:, ARRIVAL] <= arrival_ms - self.rows[:, DELAY]
        if is_earlier.any():
            octaves_ms = _octaves_ms(delays_ms)
            for octave_ms in np.unique(self.rows[is_earlier, DELAY]).tolist():
                events = np.where(self.rows[:, DELAY] == octave_ms, self.rows[:, EVENTS], 0)
                share = _GROWTH * events[is_earlier].sum() / max(events[~is_earlier].sum(), 1)
                shares[(octaves_ms == octave_ms) & (delays_ms > _SHORTEST_MS)] = min(share, 1)
        return shares


def _octaves_ms(delays_ms: Ints) -> Ints:
    """Round delays down to the shortest of their octave."""
    octaves = np.log2(np.clip(delays_ms / _SHORTEST_MS, 1, 1 << _MOST_OCTAVES)).astype(np.int64)
    shortest_ms: Ints = _SHORTEST_MS << octaves
    return shortest_ms

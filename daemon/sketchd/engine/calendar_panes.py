"""Numbers the days, weeks or months of a time zone. Weeks begin on Monday, and pane 0 holds 1 January 1970."""

import datetime
import functools
from dataclasses import dataclass

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.config.reading_values import CALENDAR_MS, parse_zone

_FIRST_DAY = datetime.date(1970, 1, 1)
_TIMES_MS = -60_000_000_000_000, 253_000_000_000_000  # the years 68 to 9987; any other time counts as the nearest


@dataclass(frozen=True, slots=True)
class CalendarPanes:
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

"""Remembers where the present of an event clock stood at recent moments of the wall clock."""

import bisect

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.engine.time.delays import BEYOND_MEDIAN_MS
from sketchd.events.records import NO_TIME

_RESOLUTION_MS = 100
_MOST_MOMENTS = 4096


class EventHistory:
    """Translates between the two kinds of time, which need not run at the same speed."""

    def __init__(self, *, is_whole: bool = True) -> None:
        """The history is whole if the present has never been anywhere before its first moment."""
        self._walls_ms: list[int] = []
        self._presents_ms: list[int] = []
        self._is_whole = is_whole

    def note(self, wall_ms: int, present_ms: int) -> None:
        if self._walls_ms and wall_ms < self._walls_ms[-1]:  # the wall clock has been set back
            back_ms = self._walls_ms[-1] - wall_ms
            self._walls_ms = [earlier_ms - back_ms for earlier_ms in self._walls_ms]
        self.take_back(present_ms)
        if present_ms == NO_TIME or (self._presents_ms and present_ms == self._presents_ms[-1]):
            return
        if len(self._walls_ms) > 1 and wall_ms // _RESOLUTION_MS == self._walls_ms[-1] // _RESOLUTION_MS:
            self._walls_ms.pop()
            self._presents_ms.pop()
        self._walls_ms.append(wall_ms)
        self._presents_ms.append(present_ms)
        if len(self._walls_ms) > _MOST_MOMENTS:
            del self._walls_ms[: _MOST_MOMENTS // 2], self._presents_ms[: _MOST_MOMENTS // 2]
            self._is_whole = False

    def take_back(self, present_ms: int) -> None:
        """Forget the moments at which the present was later than this. Their jump has proved false."""
        kept = bisect.bisect_right(self._presents_ms, present_ms)
        del self._walls_ms[kept:], self._presents_ms[kept:]

    def present_at(self, wall_ms: int) -> int:
        """Return a time that the present had reached by then, or NO_TIME."""
        at = bisect.bisect_right(self._walls_ms, wall_ms)
        return self._presents_ms[at - 1] if at else NO_TIME

    def delays_ms(self, times_ms: Ints, wall_ms: int) -> Ints:
        """Return how long ago the present passed each time.

        Of a long pause in the stream, that includes no more than two minutes, or than the present has moved on since.
        """
        delays_ms = np.zeros(len(times_ms), np.int64)
        at = np.flatnonzero(times_ms < self._presents_ms[-1]) if self._presents_ms else ()
        if len(at):
            moments = np.searchsorted(self._presents_ms, times_ms[at], side="right")
            disorder_ms = self._presents_ms[-1] - times_ms[at]
            waited_ms = np.minimum(wall_ms - np.array(self._walls_ms)[moments], disorder_ms.clip(BEYOND_MEDIAN_MS))
            delays_ms[at] = waited_ms if self._is_whole else np.where(moments > 0, waited_ms, disorder_ms)
        return delays_ms

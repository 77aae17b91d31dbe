"""Notices when one event takes an event clock far ahead of the rest of its stream."""

import logging
from typing import NamedTuple

import numpy as np

from sketchd.engine.stream_clock import Timing
from sketchd.events.batch import Events
from sketchd.events.records import NO_TIME

_WITNESSES = 10
_MOST_WARNINGS = 10

log = logging.getLogger(__name__)


class _Jump(NamedTuple):
    origin: str
    to_ms: int
    from_nowhere: bool


class ClockJumpDetector:
    """A quiet spell looks the same at first, so a leap is judged by whether the next events follow it."""

    def __init__(self, stream: str, window_ms: int) -> None:
        self._stream = stream
        self._window_ms = window_ms
        self._leap: _Jump | None = None
        self._followed: list[bool] = []
        self._warnings = 0

    def observe(self, events: Events, timing: Timing, before_ms: int) -> None:
        """`before_ms` is the clock before the batch."""
        first = 0
        if len(events) and timing.arrivals_ms[-1] - before_ms > self._window_ms:
            steps_ms = np.diff(timing.arrivals_ms, prepend=before_ms)
            for at in np.flatnonzero(steps_ms > self._window_ms)[-1:].tolist():
                origin, to_ms = events.records.envelope.origin(int(events.rows[at])), int(timing.arrivals_ms[at])
                self._leap, self._followed, first = _Jump(origin, to_ms, to_ms - steps_ms[at] == NO_TIME), [], at + 1
        if self._leap is not None:
            next_ms = timing.times_ms[first : first + _WITNESSES - len(self._followed)]
            self._followed += (next_ms > self._leap.to_ms - self._window_ms).tolist()
            if len(self._followed) == _WITNESSES:
                self.judge()

    def judge(self) -> None:
        """At the end of a replay, this need not wait for more events."""
        leap, self._leap = self._leap, None
        if leap is None or any(self._followed) or (leap.from_nowhere and not self._followed):
            return
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            log.warning(
                "stream %s: %s is dated %sZ, more than a window after the events around it. "
                "Windows now end there, and what is older has left them or is skipped as late.",
                self._stream,
                leap.origin,
                np.datetime64(leap.to_ms // 1000, "s"),
            )

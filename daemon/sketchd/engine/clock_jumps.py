"""Notices when one event takes an event clock far ahead of the rest of its stream."""

import logging
from typing import NamedTuple

import numpy as np

from sketchd.engine.stream_clock import Timing
from sketchd.events.batch import Events
from sketchd.events.records import NO_TIME

_EVENTS_TO_JUDGE = 10
_MOST_WARNINGS = 10

log = logging.getLogger(__name__)


class _Jump(NamedTuple):
    origin: str
    to_ms: int
    from_nowhere: bool


class ClockJumpDetector:
    """A quiet spell looks the same at first, so a jump is judged by whether the next events follow it."""

    def __init__(self, stream: str, window_ms: int) -> None:
        self._stream = stream
        self._window_ms = window_ms
        self._jump: _Jump | None = None
        self._followed: list[bool] = []
        self._warnings = 0

    def observe(self, events: Events, timing: Timing, before_ms: int) -> None:
        """Look for a jump in a batch. `before_ms` is the clock before the batch."""
        first = 0
        if len(events) and timing.arrivals_ms[-1] - before_ms > self._window_ms:
            steps_ms = np.diff(timing.arrivals_ms, prepend=before_ms)
            for at in np.flatnonzero(steps_ms > self._window_ms)[-1:].tolist():
                origin, to_ms = events.records.envelope.origin(int(events.rows[at])), int(timing.arrivals_ms[at])
                self._jump, self._followed, first = _Jump(origin, to_ms, to_ms - steps_ms[at] == NO_TIME), [], at + 1
        if self._jump is not None:
            next_ms = timing.times_ms[first : first + _EVENTS_TO_JUDGE - len(self._followed)]
            self._followed += (next_ms > self._jump.to_ms - self._window_ms).tolist()
            if len(self._followed) == _EVENTS_TO_JUDGE:
                self.judge()

    def judge(self) -> None:
        """Warn of a jump that no event has followed. At the end of a replay, this need not wait for more events."""
        jump, self._jump = self._jump, None
        if jump is None or any(self._followed) or (jump.from_nowhere and not self._followed):
            return
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            log.warning(
                "stream %s: %s is dated %sZ, more than a window after the events around it. "
                "Windows now end there, and what is older has left them or is skipped as late.",
                self._stream,
                jump.origin,
                np.datetime64(jump.to_ms // 1000, "s"),
            )

"""Keeps the clock that a stream's windows follow."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.events.records import NO_TIME


@dataclass(frozen=True, slots=True)
class Timing:
    """Holds the times of each event of a batch."""

    times_ms: Ints
    arrivals_ms: Ints
    """This is the stream's clock when the event arrived. Deciding by this makes batch boundaries irrelevant."""
    ahead: Mask
    """This marks the events that are dated too far into the future to be believed."""
    shared: dict[Hashable, Any] = field(default_factory=dict)
    """One sketch leaves here what it has worked out from these times, for the others."""


class StreamClock:
    """Follows the wall clock, or the newest believable event time."""

    def __init__(self, *, follows_events: bool, max_ahead_ms: int) -> None:
        self.follows_events = follows_events
        self.now_ms = NO_TIME
        self.is_behind = False
        self._max_ahead_ms = max_ahead_ms

    @property
    def tells_idleness(self) -> bool:
        """This is true if a gap between a key's events shows it idle. In a backlog, one partition can run ahead."""
        return self.follows_events and not self.is_behind

    def tick(self, wall_ms: int) -> None:
        # Panes that have expired cannot come back, so a small step back is waited out. A large one means that the
        # clock was wrong before, and waiting would make every event late.
        if not self.follows_events and not 0 < self.now_ms - wall_ms <= self._max_ahead_ms:
            self.now_ms = wall_ms

    def observe(self, times_ms: Ints, wall_ms: int) -> Timing:
        """Move the clock past a batch, and return its timing. An event without a time happens now."""
        self.tick(wall_ms)
        ahead = times_ms > wall_ms + self._max_ahead_ms
        if self.follows_events:
            arrivals_ms = np.maximum.accumulate(np.maximum(np.where(ahead, NO_TIME, times_ms), self.now_ms))
            self.now_ms = int(arrivals_ms.max(initial=self.now_ms))
        else:
            arrivals_ms = np.full(len(times_ms), self.now_ms)
        return Timing(np.where(times_ms == NO_TIME, arrivals_ms, times_ms), arrivals_ms, ahead)

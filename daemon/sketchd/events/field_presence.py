"""Follows how often the events of one topic have a field, to notice when it vanishes."""

import enum
from collections.abc import Iterator

import numpy as np

from sketchd.columnar.arrays import Mask

ABSENT_RUN = 1000
"""A field has vanished if it was in most events, and then in none of so many."""
_LEAST_PRESENT = 100
_REMEMBERED_EVENTS = 10_000


class Presence(enum.StrEnum):
    """Says whether events have a field. Shuffle messages store the values."""

    PRESENT = enum.auto()
    UNSEEN = enum.auto()
    VANISHED = enum.auto()


class FieldCounts:
    """Counts the events up to the last one with the field, old ones for less, and the run without it since."""

    def __init__(self) -> None:
        self._present = 0.0
        self._events = 0.0
        self._run = 0

    @property
    def has_vanished(self) -> bool:
        return self._run >= ABSENT_RUN and self._is_common

    def add_present(self, events: int) -> None:
        """Count events that all have the field."""
        if events:
            self._count(events, events)

    def add(self, is_present: Mask) -> Iterator[int]:
        """Count events in their order. Yields the last position of each run in which the field vanishes."""
        at = np.flatnonzero(is_present)
        ends = np.append(at, len(is_present))  # a run ends before each of these
        runs = np.diff(ends, prepend=-1 - self._run) - 1
        counted, position = 0, 0
        for run in [*np.flatnonzero(runs[:-1] >= ABSENT_RUN).tolist(), len(at)]:
            if run > counted:
                self._count(run - counted, int(at[run - 1]) + 1 - position)
                counted, position = run, int(at[run - 1]) + 1
            had_vanished = self.has_vanished
            self._run, position = int(runs[run]), int(ends[run])
            if self.has_vanished and not had_vanished:
                yield position - 1

    @property
    def _is_common(self) -> bool:
        return self._present >= _LEAST_PRESENT and 2 * self._present > self._events

    def _count(self, present: int, events: int) -> None:
        """Count events of which the last has the field."""
        share = min(_REMEMBERED_EVENTS / max(self._events, 1), 1)
        self._present = self._present * share + present
        self._events = self._events * share + self._run + events
        self._run = 0

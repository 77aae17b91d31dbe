"""Keeps a message that could come with every batch or retry from flooding the log."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from sketchd.clock import Clock

MOST_SUBJECTS = 1000


class _Period(NamedTuple):
    ends_s: float
    lines_left: int


class LogLimit:
    """Allows a number of lines about each subject in each period. By default, that is one line for ever.

    It belongs to the object that logs, so a new engine or client warns anew. It remembers up to MOST_SUBJECTS
    subjects, and allows no line about another until one of their periods has ended. Threads may share it, at the
    risk of a line too many.
    """

    def __init__(self, *, lines: int = 1, period_s: float = math.inf, clock: Clock | None = None) -> None:
        """Create the limit. A period starts with a subject's first line, and ends only if there is a `clock`."""
        self._lines = lines
        self._period_s = period_s
        self._now_s = clock.monotonic_s if clock else lambda: 0.0
        self._periods: dict[Hashable, _Period] = {}

    def allows(self, subject: Hashable = None) -> bool:
        """Return whether a line about this subject may be logged now, and count it if so."""
        now_s = self._now_s()
        period = self._periods.get(subject)
        if period is None and not self._make_room(now_s):
            return False
        if period is None or now_s >= period.ends_s:
            period = _Period(ends_s=now_s + self._period_s, lines_left=self._lines)
        if period.lines_left == 0:
            return False
        self._periods[subject] = period._replace(lines_left=period.lines_left - 1)
        return True

    def is_used_up(self, subject: Hashable = None) -> bool:
        """Return whether the subject has had the last line of its period."""
        period = self._periods.get(subject)
        return period is not None and period.lines_left == 0 and self._now_s() < period.ends_s

    def reset(self) -> None:
        """Forget all subjects, so that a fault that has ended is logged at once if it comes back."""
        self._periods = {}

    def _make_room(self, now_s: float) -> bool:
        """Forget the periods that have ended if there are too many, and return whether another fits."""
        if len(self._periods) >= MOST_SUBJECTS:
            periods = self._periods.copy()  # another thread may add one
            self._periods = {subject: period for subject, period in periods.items() if now_s < period.ends_s}
        return len(self._periods) < MOST_SUBJECTS

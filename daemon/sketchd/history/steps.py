"""Relates times to the steps of a question, which may overlap or leave time out."""

import bisect

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.events.records import NO_TIME
from sketchd.history.panes import Period


class Steps:
    """The starts and the ends of the steps, which both ascend, cut time into slots.

    A *stretch* is a pair of a first and a last slot. Events of one stretch lie alike to every step: inside it, outside
    it or across an end. So they can be added up once, however many steps they are in.
    """

    def __init__(self, starts_ms: Ints, ends_ms: Ints) -> None:
        self._starts_ms, self._ends_ms = starts_ms, ends_ms
        self._slots_ms = np.append(NO_TIME, np.union1d(starts_ms, ends_ms))  # the start of each
        self._listed = starts_ms.tolist(), ends_ms.tolist(), self._slots_ms.tolist()  # for one time, lists are faster

    def overlapping(self, first_ms: int, last_ms: int) -> slice:
        """Return the steps that have some of the time from one moment to another."""
        starts_ms, ends_ms, _ = self._listed
        return slice(bisect.bisect(ends_ms, first_ms), bisect.bisect(starts_ms, last_ms))

    def overlap(self, period: Period) -> bool:
        steps = self.overlapping(period.start_ms, period.end_ms - 1)
        return bool(steps.start < steps.stop)

    def cut(self, period: Period) -> bool:
        """Return whether a step starts or ends within a period."""
        *_, slots_ms = self._listed
        return bisect.bisect(slots_ms, period.start_ms) != bisect.bisect(slots_ms, period.end_ms - 1)

    def overlap_any(self, first_ms: Ints, last_ms: Ints) -> Mask:
        return self._between(first_ms, last_ms)[1] > 0

    def stretch(self, first_ms: Ints, last_ms: Ints) -> Ints:
        """Number the stretches of some pairs of times. The numbers ascend with the first time."""
        first, last = np.searchsorted(self._slots_ms[1:], [first_ms, last_ms], side="right")
        stretches: Ints = first * len(self._slots_ms) + last
        return stretches

    def of_stretches(self, stretches: Ints) -> tuple[Ints, Ints]:
        """Return the first step that each stretch overlaps, and how many it does."""
        first, last = np.divmod(stretches, len(self._slots_ms))
        return self._between(self._slots_ms[first], self._slots_ms[last])

    def _between(self, first_ms: Ints, last_ms: Ints) -> tuple[Ints, Ints]:
        firsts = np.searchsorted(self._ends_ms, first_ms, side="right")
        return firsts, np.searchsorted(self._starts_ms, last_ms, side="right") - firsts

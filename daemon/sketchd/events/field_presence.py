"""Follows how often events have a field that a sketch needs, to notice when it vanishes."""

import enum
from collections.abc import Iterator, Mapping

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.config.model.expected_fields import ExpectedField
from sketchd.events.columns import Column
from sketchd.events.conditions import judge

ABSENT_RUN = 1000
"""A field has vanished if it was in most events, and then in none of so many."""
_LEAST_PRESENT = 100
_REMEMBERED_EVENTS = 10_000
_MOST_TOPICS = 1000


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


class FieldWatch:
    """Counts one expected field. It keeps the topics apart, because a backlog brings long runs of each."""

    def __init__(self, expected: ExpectedField) -> None:
        self.id = expected.id
        self.field = expected.field
        self.is_needed = False
        """This is true once an event has met the guard."""
        self._guard = expected.guard
        self._counts: dict[str, FieldCounts] = {}

    @property
    def has_vanished(self) -> bool:
        return any(counts.has_vanished for counts in self._counts.values())

    def observe(self, columns: Mapping[str, Column], topics: Mapping[str, slice]) -> Iterator[tuple[str, Ints]]:
        """Count a batch. For each time that the field vanishes, yield the topic and the events up to that run's end."""
        count = len(columns[self.field].kinds)
        owners, is_present = _values_of(columns[self.field])
        if owners is None and is_present.all():  # the usual case needs no look at the guard
            self.is_needed |= count > 0
            for topic, span in topics.items():
                self._counts_of(topic).add_present(span.stop - span.start)
            return
        owners = np.arange(count) if owners is None else owners
        if self._guard:
            is_concerned = judge(self._guard, columns, count).holds[owners]
            owners, is_present = owners[is_concerned], is_present[is_concerned]
        self.is_needed |= len(owners) > 0
        for topic, span in topics.items():
            own = slice(*np.searchsorted(owners, [span.start, span.stop]))
            for last in self._counts_of(topic).add(is_present[own]):
                yield topic, owners[own][: last + 1]

    def forget(self, topic: str) -> None:
        self._counts.pop(topic, None)

    def _counts_of(self, topic: str) -> FieldCounts:
        if topic not in self._counts and len(self._counts) < _MOST_TOPICS:
            self._counts[topic] = FieldCounts()
        return self._counts.get(topic) or FieldCounts()


def _values_of(column: Column) -> tuple[Ints | None, Mask]:
    """Mark the events that have a value. For a path into arrays, mark the elements, and give the event of each."""
    if column.listed is None:
        return None, column.kinds != 0
    inner, is_present = _values_of(column.listed.values)
    return column.listed.owners if inner is None else column.listed.owners[inner], is_present

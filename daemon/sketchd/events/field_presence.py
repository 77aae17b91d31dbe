"""Follows how often events have a field that a sketch needs, to notice when it vanishes."""

import enum
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.config.model.expected_fields import ExpectedField
from sketchd.config.model.paths import EACH
from sketchd.events.columns import Column
from sketchd.events.conditions import judge
from sketchd.events.field_renames import PathsAt, RenameWatch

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
    ESTABLISHED = enum.auto()
    """It is present in most events, and the others have no similar name."""
    REPLACED = enum.auto()
    """Many events have had a similar name in its place ever since the start. It has vanished if it was established."""


class FieldCounts:
    """Counts the events up to the last one with the field, old ones for less, and the run without it since."""

    def __init__(self) -> None:
        self._present = 0.0
        self._events = 0.0
        self._run = 0

    @property
    def has_vanished(self) -> bool:
        return self._run >= ABSENT_RUN and self._is_common

    @property
    def has_vanished_early(self) -> bool:
        """This is true if it has vanished, however few events have had it. That alone could be chance."""
        return self._run >= ABSENT_RUN and 2 * self._present > self._events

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


class Loss(NamedTuple):
    """Tells of a field that has vanished from a topic, or from many of its events."""

    topic: str
    events: Ints
    """These are the batch's events that should have had the field, up to the last one without it."""
    new_name: str | None = None
    """If this is set, it is the evidence. Otherwise the evidence is a long run of events without the field."""


class _TopicWatch(NamedTuple):
    counts: FieldCounts
    renames: RenameWatch

    @property
    def is_renamed(self) -> bool:
        return self.renames.new_name is not None and (self.renames.is_established or self.counts.has_vanished_early)


class FieldWatch:
    """Counts one expected field. It keeps the topics apart, because a backlog brings long runs of each."""

    def __init__(self, expected: ExpectedField) -> None:
        self.id = expected.id
        self.field = expected.field
        self.is_needed = False
        """This is true once an event has met the guard."""
        self._guard = expected.guard
        self._topics: dict[str, _TopicWatch] = {}

    @property
    def has_vanished(self) -> bool:
        return any(topic.counts.has_vanished or topic.is_renamed for topic in self._topics.values())

    @property
    def is_established(self) -> bool:
        return any(topic.renames.is_established for topic in self._topics.values())

    @property
    def is_replaced(self) -> bool:
        return any(topic.renames.new_name for topic in self._topics.values())

    def observe(self, columns: Mapping[str, Column], topics: Mapping[str, slice], paths_at: PathsAt) -> Iterator[Loss]:
        """Count a batch, and yield each time that the field vanishes in it."""
        count = len(columns[self.field].kinds)
        owners, is_present = _values_of(columns[self.field])
        is_everywhere = owners is None and bool(is_present.all())  # the usual case needs no look at the guard
        owners = np.arange(count) if owners is None else owners
        if self._guard and not is_everywhere:
            is_concerned = judge(self._guard, columns, count).holds[owners]
            owners, is_present = owners[is_concerned], is_present[is_concerned]
        self.is_needed |= len(owners) > 0
        for topic, span in topics.items():
            watch = self._topics.get(topic)
            if is_everywhere and watch and watch.renames.is_calm and not watch.counts.has_vanished_early:
                watch.counts.add_present(span.stop - span.start)
                watch.renames.add_present(span.stop - span.start)
            else:
                own = slice(*np.searchsorted(owners, [span.start, span.stop]))
                yield from self._observe_topic(topic, owners[own], is_present[own], paths_at)

    def forget(self, topic: str) -> None:
        if topic in self._topics:
            self._topics[topic] = self._topics[topic]._replace(counts=FieldCounts())

    def _observe_topic(self, topic: str, events: Ints, is_present: Mask, paths_at: PathsAt) -> Iterator[Loss]:
        if topic not in self._topics:
            if len(self._topics) >= _MOST_TOPICS:
                return
            self._topics[topic] = _TopicWatch(FieldCounts(), RenameWatch(self.field.replace(EACH, "[0]")))
        watch = self._topics[topic]
        was_renamed, was_in_none = watch.is_renamed, watch.counts.has_vanished_early
        if is_present.all():
            watch.counts.add_present(len(events))
        else:
            yield from (Loss(topic, events[: last + 1]) for last in watch.counts.add(is_present))
        new_name = watch.renames.add(is_present, lambda at: paths_at(events[at]))
        if new_name and not was_renamed and (watch.renames.is_established or watch.is_renamed):
            yield Loss(topic, events, new_name)
        if was_in_none and len(events) and is_present[-1]:
            watch.renames.note_return()


def _values_of(column: Column) -> tuple[Ints | None, Mask]:
    """Mark the events that have a value. For a path into arrays, mark the elements, and give the event of each."""
    if column.listed is None:
        return None, column.kinds != 0
    inner, is_present = _values_of(column.listed.values)
    return column.listed.owners if inner is None else column.listed.owners[inner], is_present

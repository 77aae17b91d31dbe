"""Holds a batch of readable events."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sketchd.columnar.arrays import Hashes, Ints, Mask
from sketchd.columnar.hashing import combine
from sketchd.config.model.conditions import Conditions
from sketchd.events.conditions import judge
from sketchd.events.expressions.truth import Truth, Undecided
from sketchd.events.paths import ElementColumns
from sketchd.events.records import NO_TIME, ElementEnvelope, Records

_IN_ARRAY = 1 << 40  # added to an index in an event's array, so that it differs from an index in a record


@dataclass
class Events:
    """Holds a batch of events as columns. What several sketches need is worked out once, and only if one needs it."""

    records: Records
    rows: Ints
    """Gives the position of each event's record."""
    columns: ElementColumns
    own_times_ms: Ints | None
    """Holds the events' own times, if they have any. Where a time is NO_TIME, Kafka's timestamp is used."""
    seed: int
    retracted: Mask | None = None
    """Marks the events that count with the opposite sign."""
    old_rows: Mask | None = None
    """Marks the events that are a table's row before a change. Such a row shares its record with the row after it."""
    unsigned: tuple[Undecided, ...] = ()
    """Marks the events for which `retract_when` is undecided. No sketch may count them."""
    within: "tuple[Events, Ints] | None" = None
    """If these events are the elements of an array, this holds the outer events and each element's position there."""
    unreported: Mask | None = None
    """Marks the events that retract a row of a `table`. If a sketch skips one, that skip is not reported."""
    untimed: Mask | None = None
    """Marks the events whose time field holds no readable time. No sketch with a window may count them."""
    committed_ms: Ints | None = None
    """If changes are dated by a field of their row, this holds when the database made each, or NO_TIME."""
    _keys: dict[tuple[str, ...], Hashes] = field(default_factory=dict)
    _keys_of_elements: dict[str, dict[tuple[str, ...], Hashes]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def times_ms(self) -> Ints:
        """Return each event's time, or NO_TIME where it has none."""
        own_ms = self.own_times_ms
        if own_ms is not None and (self.untimed is not None or (own_ms != NO_TIME).all()):
            return own_ms
        stamps_ms = self.records.envelope.timestamps_ms()[self.rows]
        return stamps_ms if own_ms is None else np.where(own_ms == NO_TIME, stamps_ms, own_ms)

    @cached_property
    def identities(self) -> Hashes:
        """Hash each event's topic, partition, offset and index in its record. Sampling uses this as a random number."""
        if self.within is not None:
            events, at = self.within
            return _with_places(events.identities[at], np.arange(len(at)) - np.searchsorted(at, at), _IN_ARRAY)
        names, epochs, which = self.records.topics()
        topic, offsets = names.hashes(self.seed)[which[self.rows]], self.records.offsets[self.rows]
        partitions = (self.records.partitions + (epochs << 32)[which])[self.rows]
        offsets = offsets if self.old_rows is None else np.where(self.old_rows, ~offsets, offsets)
        identities = combine(combine(topic, partitions.view(np.uint64)), offsets.view(np.uint64))
        if isinstance(envelope := self.records.envelope, ElementEnvelope):
            return _with_places(identities, envelope.indexes(self.rows), 0)
        return identities

    def of_elements(self, array: str) -> "Events":
        """Return an event for each element of an array such as `tags[]`, with the fields around that array."""
        at, columns = self.columns.of_elements(array)
        retracted = None if self.retracted is None else self.retracted[at]
        unsigned = tuple(one._replace(events=one.events[at]) for one in self.unsigned)
        unreported = None if self.unreported is None else self.unreported[at]
        return Events(
            records=self.records,
            rows=self.rows[at],
            columns=columns,
            own_times_ms=None,
            seed=self.seed,
            retracted=retracted,
            unsigned=unsigned,
            within=(self, at),
            unreported=unreported,
            untimed=None if self.untimed is None else self.untimed[at],
            _keys=self._keys_of_elements.setdefault(array, {}),
        )

    def keys(self, fields: tuple[str, ...]) -> Hashes:
        if fields not in self._keys:
            self._keys[fields] = key_hashes([self.columns[name].hashes for name in fields], len(self))
        return self._keys[fields]

    def forget_keys(self) -> None:
        self._keys.clear()
        self._keys_of_elements.clear()

    def judge(self, conditions: Conditions) -> Truth:
        return judge(conditions, self.columns, len(self))


def _with_places(identities: Hashes, places: Ints, offset: int) -> Hashes:
    """Mix each element's index into its identity. Index 0 keeps the identity, as an event without siblings does."""
    return np.where(places == 0, identities, combine(identities, (places + offset).view(np.uint64)))


def key_hashes(label_hashes: Sequence[Hashes], count: int) -> Hashes:
    """Combine the hashes of each key's labels into one hash per key."""
    keys = label_hashes[0] if label_hashes else np.ones(count, np.uint64)
    for hashes in label_hashes[1:]:
        keys = combine(keys, hashes)
    return keys

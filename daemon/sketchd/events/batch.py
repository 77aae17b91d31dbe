"""Holds a batch of readable events."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sketchd.columnar.arrays import Hashes, Ints, Mask
from sketchd.columnar.hashing import combine
from sketchd.columnar.strings import StringArray
from sketchd.config.conditions import Conditions
from sketchd.events.columns import Column
from sketchd.events.conditions import Undecided, Verdict, judge
from sketchd.events.records import Records


@dataclass
class Events:
    """Holds a batch of events as columns. What several sketches need is worked out once, and only if one needs it."""

    records: Records
    rows: Ints
    """Gives the position of each event's record."""
    columns: dict[str, Column]
    own_times_ms: Ints | None
    """Holds the values of the stream's time field, if it has one."""
    seed: int
    retracted: Mask | None = None
    """Marks the events that count with the opposite sign."""
    old_rows: Mask | None = None
    """Marks the events that are a table's row before a change. Such a row shares its record with the row after it."""
    unsigned: tuple[Undecided, ...] = ()
    """Marks the events for which `retract_when` is undecided. No sketch may count them."""
    _keys: dict[tuple[str, ...], Hashes] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def times_ms(self) -> Ints:
        """Return each event's time, or NO_TIME where it has none."""
        return self.records.envelope.timestamps_ms()[self.rows] if self.own_times_ms is None else self.own_times_ms

    @cached_property
    def identities(self) -> Hashes:
        """Hash each event's topic, partition and offset. That is its random draw, which is the same in every replay."""
        topic = np.repeat(StringArray.of([self.records.topic]).hashes(self.seed), len(self))
        partitions, offsets = self.records.partitions[self.rows], self.records.offsets[self.rows]
        partitions += self.records.epoch << 32
        offsets = offsets if self.old_rows is None else np.where(self.old_rows, ~offsets, offsets)
        return combine(combine(topic, partitions.view(np.uint64)), offsets.view(np.uint64))

    def keys(self, fields: tuple[str, ...]) -> Hashes:
        if fields not in self._keys:
            self._keys[fields] = key_hashes([self.columns[name].hashes for name in fields], len(self))
        return self._keys[fields]

    def judge(self, conditions: Conditions) -> Verdict:
        return judge(conditions, self.columns, len(self))


def key_hashes(label_hashes: Sequence[Hashes], count: int) -> Hashes:
    """Combine the hashes of each key's labels into one hash per key."""
    keys = label_hashes[0] if label_hashes else np.ones(count, np.uint64)
    for hashes in label_hashes[1:]:
        keys = combine(keys, hashes)
    return keys

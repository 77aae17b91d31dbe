"""Holds what a view has of a counter or a histogram for Prometheus."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.engine.counters.amounts import SUM
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.sparse import Entries

_NO_INTS = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Readings:
    """Holds the values of some keys. The first three arrays have an entry for each key."""

    labels: StringArray
    since_ms: Ints
    """In a replay, a key that came after the first readings has been there since this time."""
    sums: Floats
    """This is the counter, or the sum of a histogram's values."""
    key_index: Ints
    buckets: Ints
    counts: Floats
    """These three list a histogram's buckets that are above 0, by ascending key."""

    @classmethod
    def of(cls, labels: StringArray, amounts: Entries) -> "Readings":
        index, items, weights = amounts.sketch_index, amounts.updates.items, amounts.updates.weights
        is_sum, sums = items == SUM, np.zeros(len(labels))
        sums[index[is_sum]] = weights[is_sum]
        at = np.flatnonzero(~is_sum & (weights > 0))
        return cls(labels, np.full(len(labels), NO_TIME), sums, index[at], items[at].view(np.int64), weights[at])

    @classmethod
    def none(cls) -> "Readings":
        return cls(StringArray.blank(0), _NO_INTS, np.zeros(0), _NO_INTS, _NO_INTS, np.zeros(0))

    @classmethod
    def concatenate(cls, parts: Sequence["Readings"]) -> "Readings":
        if len(parts) == 1:
            return parts[0]
        firsts = np.cumsum([0, *map(len, parts[:-1])])
        return cls(
            labels=StringArray.concatenate([part.labels for part in parts]),
            since_ms=np.concatenate([part.since_ms for part in parts]),
            sums=np.concatenate([part.sums for part in parts]),
            key_index=np.concatenate([part.key_index + first for part, first in zip(parts, firsts, strict=True)]),
            buckets=np.concatenate([part.buckets for part in parts]),
            counts=np.concatenate([part.counts for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.sums)

    @property
    def bucket_bytes(self) -> int:
        return self.key_index.nbytes + self.buckets.nbytes + self.counts.nbytes

    def cut(self, keys: slice) -> "Readings":
        """Return the readings of a run of keys."""
        at = slice(*np.searchsorted(self.key_index, [keys.start, keys.stop]))
        labels = self.labels.take(np.arange(keys.start, keys.stop))
        key_index = self.key_index[at] - keys.start
        return Readings(labels, self.since_ms[keys], self.sums[keys], key_index, self.buckets[at], self.counts[at])

    def only(self, is_kept: Mask) -> "Readings":
        """Return the readings of the marked keys."""
        if is_kept.all():
            return self
        keys, at = np.flatnonzero(is_kept), np.flatnonzero(is_kept[self.key_index])
        by_key = self.labels.take(keys), self.since_ms[keys], self.sums[keys]
        return Readings(*by_key, np.searchsorted(keys, self.key_index[at]), self.buckets[at], self.counts[at])

    def zeroed(self, is_new: Mask) -> "Readings":
        """Return the readings with 0 for the marked keys."""
        if not is_new.any():
            return self
        at, sums = np.flatnonzero(~is_new[self.key_index]), np.where(is_new, 0, self.sums)
        return replace(self, sums=sums, key_index=self.key_index[at], buckets=self.buckets[at], counts=self.counts[at])

    def zeros_after(self, time_ms: int) -> "Readings":
        """Return only the keys that came after a time, each with 0."""
        at = np.flatnonzero(self.since_ms > time_ms)
        return Readings(self.labels.take(at), self.since_ms[at], np.zeros(len(at)), _NO_INTS, _NO_INTS, np.zeros(0))

"""Tells the events that a history has from those that it lacks, for a sketch that reads both again."""

from collections.abc import Callable

import msgspec
import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.engine.saved_state import Offsets, StoredInt
from sketchd.events.batch import Events

TopicIds = Callable[[str], str | None]
"""This gives Kafka's id of a topic that is being read, where the broker tells it."""


class TopicRead(msgspec.Struct, frozen=True):
    id: str | None
    offsets: Offsets
    """Each partition has been read up to just before this offset."""


class Coverage(msgspec.Struct, frozen=True):
    """Says which events a history has: those that are dated before a time, and are in records that had been read."""

    before_ms: StoredInt
    topics: dict[str, TopicRead]
    whole_before_ms: StoredInt
    """The other records have no event that is dated before this time, unless it came late."""

    def has(self, events: Events, times_ms: Ints, topic_ids: TopicIds) -> Mask:
        """Mark the events that it has. In another topic of the same name, offsets say nothing, so time decides."""
        was_read = np.zeros(len(events.records), np.bool_)
        for records, at in events.records.by_topic():
            if read := self.topics.get(records.topic):
                partitions, which = np.unique(records.partitions, return_inverse=True)
                ends = np.array([read.offsets.get(partition, 0) for partition in partitions.tolist()], np.int64)
                was_read[at] = (records.offsets < ends[which]) | (read.id != topic_ids(records.topic))
        marked: Mask = was_read[events.rows] & (times_ms < self.before_ms)
        return marked

"""Tracks the next offset of each partition, and decides where to go on when Kafka no longer has it."""

import copy
import logging
from collections import Counter

import numpy as np

from sketchd.engine.completeness.gaps import Cause, OffsetGap
from sketchd.events.records import Records
from sketchd.kafka.metadata import TopicMetadata
from sketchd.kafka.watermarks import Partition, Watermarks
from sketchd.snapshots.snapshot import Positions, TopicPosition

log = logging.getLogger(__name__)


class OffsetTracker:
    """Topics that are no longer read keep their offsets, so that reading one again counts nothing twice."""

    def __init__(self, positions: Positions) -> None:
        self._topics = copy.deepcopy(positions)
        self.lost: Counter[str] = Counter()
        self.gaps: list[OffsetGap] = []
        """These say which records were passed over. Whoever tells the sketches of them takes them from here."""
        self.jumps = 0
        """This counts the offsets that were not reached by reading. A start from an older snapshot might set others."""

    def positions(self) -> Positions:
        return copy.deepcopy(self._topics)

    def knows(self, topic: str) -> bool:
        return topic in self._topics

    def id(self, topic: str) -> str | None:
        return self._topics[topic].id

    def epoch(self, topic: str) -> int:
        return self._topics[topic].epoch

    def offset(self, partition: Partition) -> int | None:
        position = self._topics.get(partition.topic)
        return position.offsets.get(partition.number) if position else None

    def lag(self, partition: Partition, end: int) -> int:
        return max(end - (self.offset(partition) or 0), 0)

    def has_reached(self, metadata: TopicMetadata) -> bool:
        return not any(self.lag(partition, end) for partition, (_, end) in metadata.watermarks.items())

    def pass_records(self, records: Records) -> None:
        offsets = self._topics[records.topic].offsets
        for last in np.flatnonzero(np.diff(records.partitions, append=-1)):
            offsets[int(records.partitions[last])] = int(records.offsets[last]) + 1

    def pass_to(self, partition: Partition, offset: int) -> None:
        offsets = self._topics[partition.topic].offsets
        offsets[partition.number] = max(offsets[partition.number], offset)

    def resolve_start_offset(self, partition: Partition, watermarks: Watermarks, *, at_end: bool) -> int:
        """Return the offset to read from: ours if Kafka has it, or else the nearest.

        A partition without an offset is read from its start, or with `at_end` from its end.
        """
        position = self._topics.setdefault(partition.topic, TopicPosition({}))
        offset = position.offsets.get(partition.number, watermarks.end if at_end else watermarks.start)
        if partition.number not in position.offsets and offset:
            self.note_gap(Cause.LATE_START if at_end else Cause.TRIMMED, partition, offset)
        if offset < watermarks.start:
            log.error(
                "%s: offsets %d to %d were deleted before they were read", partition, offset, watermarks.start - 1
            )
            self.lost[partition.topic] += watermarks.start - offset
            self.note_gap(Cause.LOST, partition, watermarks.start, watermarks.start - offset)
        elif offset > watermarks.end:
            message = "%s: the log was cut back from offset %d to %d; records that Kafka has lost stay counted"
            log.error(message, partition, offset, watermarks.end)
            position.epoch += 1
            self.note_gap(Cause.LOST, partition, watermarks.end)
        offset = min(max(offset, watermarks.start), watermarks.end)
        self.jumps += position.offsets.get(partition.number) != offset
        position.offsets[partition.number] = offset
        return offset

    def note_gap(self, cause: Cause, partition: Partition, offset: int, records: int | None = None) -> None:
        """Note that reading goes on at an offset, without so many records before it."""
        self.gaps.append(OffsetGap(cause, *partition, offset, self.epoch(partition.topic), records))

    def take_gaps(self) -> list[OffsetGap]:
        gaps, self.gaps = self.gaps, []
        return gaps

    def is_replaced(self, topic: str, id_: str) -> bool:
        """Note the topic's id, and tell whether it has changed."""
        position = self._topics.get(topic)
        if position is None or position.id == id_:
            return False
        before, position.id = position.id, id_
        self.jumps += 1
        return before is not None

    def start_over(self, topic: str) -> None:
        log.error("topic %s was deleted and made again; reading the new one from its start", topic)
        self._topics[topic].offsets.clear()
        self._topics[topic].epoch += 1

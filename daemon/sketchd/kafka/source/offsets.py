"""Tracks the next offset of each partition, and decides where to go on when Kafka no longer has it."""

import logging
from collections import Counter
from collections.abc import Mapping

from sketchd.engine.gaps.gaps import Cause, OffsetGap
from sketchd.events.records import Records
from sketchd.kafka.client.metadata import TopicMetadata
from sketchd.kafka.client.watermarks import Partition, Watermarks
from sketchd.kafka.fetch.fetched import spans_by_partition
from sketchd.kafka.source.cuts import Refusal
from sketchd.snapshots.snapshot import LastRecord, Positions, TopicPosition

log = logging.getLogger(__name__)


class OffsetTracker:
    """Holds the position of each topic. One that is no longer read keeps it, so that no record is counted twice."""

    def __init__(self, positions: Positions) -> None:
        self._topics = {topic: position.copy() for topic, position in positions.items()}
        self._remade: set[str] = set()
        self.began_empty = not positions
        self.first_offsets: dict[Partition, int] = {}
        """Reading began at these offsets, in the partitions that had no position."""
        self.lost: Counter[str] = Counter()
        """This counts, by topic, the offsets that are known to have been deleted unread, or cut from the log."""
        self.gaps: list[OffsetGap] = []
        """These say which records were passed over. Whoever tells the sketches of them takes them from here."""
        self.jumps = 0
        """This counts the offsets that were not reached by reading. A start from an older snapshot might set others."""

    def positions(self) -> Positions:
        return {topic: position.copy() for topic, position in self._topics.items()}

    def knows(self, topic: str) -> bool:
        return topic in self._topics

    def id(self, topic: str) -> str | None:
        return self._topics[topic].id

    def epoch(self, topic: str) -> int:
        return self._topics[topic].epoch

    def offset(self, partition: Partition) -> int | None:
        position = self._topics.get(partition.topic)
        return position.offsets.get(partition.number) if position else None

    def last_record(self, partition: Partition) -> LastRecord | None:
        return self._topics[partition.topic].last_records.get(partition.number)

    def lag(self, partition: Partition, end: int) -> int:
        return max(end - (self.offset(partition) or 0), 0)

    def has_reached(self, metadata: TopicMetadata) -> bool:
        return self.is_at({partition: end for partition, (_, end) in metadata.watermarks.items()})

    def is_at(self, ends: Mapping[Partition, int]) -> bool:
        """Return whether every partition has been read up to its end, or further."""
        return not any(self.lag(partition, end) for partition, end in ends.items())

    def pass_records(self, records: Records, last_records: Mapping[int, LastRecord] | None = None) -> None:
        position = self._topics[records.topic]
        for number, (_, last) in spans_by_partition(records.partitions).items():
            position.offsets[number] = int(records.offsets[last]) + 1
            position.last_records.pop(number, None)
        position.last_records.update(last_records or {})

    def pass_to(self, partition: Partition, offset: int) -> None:
        offsets = self._topics[partition.topic].offsets
        offsets[partition.number] = max(offsets[partition.number], offset)

    def resolve_start_offset(self, partition: Partition, watermarks: Watermarks, *, at_end: bool) -> int:
        """Return the offset to read from: ours if Kafka has it, or else the nearest.

        A partition without an offset is read from its start, or with `at_end` from its end. An offset past the end
        stays if there is a last record, because checking that tells where the log was cut, if it was.
        """
        position, number = self._topics.setdefault(partition.topic, TopicPosition({})), partition.number
        before = position.offsets.get(number)
        if before is None:
            position.offsets[number] = self._first_offset(partition, watermarks, at_end=at_end)
            self.first_offsets[partition] = position.offsets[number]
        if (last := self.last_record(partition)) and last.offset + 1 < watermarks.start:
            del position.last_records[number]
        offset = position.offsets[number]
        if offset < watermarks.start:
            log.error(
                "%s: offsets %d to %d were deleted before they were read", partition, offset, watermarks.start - 1
            )
            self.lost[partition.topic] += watermarks.start - offset
            self.note_gap(Cause.LOST, partition, watermarks.start, watermarks.start - offset)
            position.offsets[number] = watermarks.start
        elif offset > watermarks.end and number not in position.last_records:
            self._cut_back(partition, watermarks.end, None)
        if position.offsets[number] != before:
            self.jumps += 1
        return position.offsets[number]

    def note_refusal(self, partition: Partition, refusal: Refusal, watermarks: Watermarks) -> None:
        """Go back to the cut, if a refusal shows one. The watermarks must be newer than the refusal."""
        if refusal.last_kept is not None:
            self._cut_back(partition, refusal.last_kept.offset + 1, refusal.last_kept)
        elif refusal.shows_cut(watermarks.start):
            self._cut_back(partition, watermarks.end, None)

    def note_unfinished(self, partition: Partition, unread: int = 0) -> None:
        """Report that a topic was deleted with at least so many offsets unread, and perhaps more."""
        log.error("topic %s may have had unread records when it was deleted (%d are known)", partition.topic, unread)
        self.lost[partition.topic] += unread
        self.note_gap(Cause.LOST, partition, 0)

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
        position = self._topics[topic]
        self._topics[topic] = TopicPosition({}, position.id, position.epoch + 1, unfinished=position.unfinished)
        self._remade.add(topic)
        self.note_gap(Cause.REMADE_TOPIC, Partition(topic, 0), 0)

    def _first_offset(self, partition: Partition, watermarks: Watermarks, *, at_end: bool) -> int:
        """Return where to begin a partition that has no offset. A topic that was made again is read from offset 0."""
        unfinished = self._topics[partition.topic].unfinished
        if partition.number in unfinished:
            unfinished.remove(partition.number)
            self.note_unfinished(partition)
            return 0
        if partition.topic in self._remade:
            return 0
        if offset := watermarks.end if at_end else watermarks.start:
            self.note_gap(Cause.LATE_START if at_end else Cause.TRIMMED, partition, offset)
        return offset

    def _cut_back(self, partition: Partition, end: int, last_kept: LastRecord | None) -> None:
        """Go on at `end` or before. Without `last_kept`, the log may have been cut further back, and refilled.

        How many records were cut before they were read cannot be known, so the gap has no size.
        """
        position, number = self._topics[partition.topic], partition.number
        reached, last = position.offsets[number], position.last_records.pop(number, None)
        offset = position.offsets[number] = min(reached, end)
        if last_kept is not None and last is not None and end:
            position.last_records[number] = last if last.offset < end else last_kept
        place = f"offset {end}" if last_kept else "an unknown offset"
        message = "%s: the log was cut back to %s, and had been read up to %d; going on at %d. %s"
        log.error(message, partition, place, reached, offset, "Records that Kafka has lost stay counted")
        position.epoch += 1
        self.jumps += 1
        self.lost[partition.topic] += max(reached - offset, 1)
        self.note_gap(Cause.LOST, partition, offset)

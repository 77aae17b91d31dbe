"""Finds the gaps of a stream, and works out how new their events can be.

A window is complete again as soon as it has passed a gap. When a gap is noticed, all that is known is that its events
are older than that moment. The first records after it in each partition tell more: the missing events are no newer
than they are, give or take the disorder among them.
"""

from collections import defaultdict, deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.config.model.stream import Stream
from sketchd.engine.gaps.change_gaps import ChangeGaps
from sketchd.engine.gaps.gaps import (
    BackfillCursor,
    Cause,
    Dating,
    Gap,
    GapReport,
    OffsetGap,
    gap_until,
    late_start,
    sum_if_known,
)
from sketchd.engine.time.timing import Timing
from sketchd.events.changes.repeats import PartitionPast
from sketchd.events.decoder import Decoded
from sketchd.events.records import NO_TIME, Records

_SAMPLE_EVENTS = 1000
_MOST_UNDATED = 64
_MOST_REMEMBERED = 10_000


class _Remembered(NamedTuple):
    number: int
    """The source had reported so many gaps before this one."""
    parts: list[OffsetGap]
    report: GapReport


class GapFinder:
    """Opens and dates the gaps of one stream. A gap that it cannot date keeps the time when it was noticed."""

    def __init__(self, stream: Stream, *, is_backfill: bool = False) -> None:
        """A backfill dates the gaps that it has found itself, and the live reader all others."""
        self.reported = 0
        """This counts the gaps that the source has reported."""
        self._stream = stream
        self._is_backfill = is_backfill
        self._change_gaps = ChangeGaps(stream)
        self._undated: dict[str, tuple[str, Dating]] = {}  # by the gap's id, with its topic
        self._recent: deque[_Remembered] = deque(maxlen=_MOST_REMEMBERED)

    def resume(self, gaps: Iterable[Gap]) -> None:
        """Go on dating gaps, which may have been opened before a restart."""
        own = (gap for gap in gaps if gap.was_found_by_backfill == self._is_backfill)
        self._undated |= {gap.id: (gap.topic, gap.dating) for gap in own if gap.dating}
        self._undated = dict(list(self._undated.items())[-_MOST_UNDATED:])

    def resume_changes(self, pasts: Iterable[PartitionPast]) -> None:
        """Go on looking for changes that come again, which may first have come before a restart."""
        self._change_gaps.repeats.resume(pasts)

    def take_over(self, old: "GapFinder") -> None:
        """Keep the places in line of the gaps that an earlier finder has opened. Batches may wait across a reload."""
        self.reported = old.reported
        self._change_gaps.repeats = old._change_gaps.repeats
        self._recent.extend(one for one in old._recent if self._stream.reads(one.parts[0].topic))

    def open(self, offset_gaps: Iterable[OffsetGap], wall_ms: int) -> GapReport:
        """Turn a source's gaps into one for each topic and cause."""
        reports = []
        own = (gap for gap in offset_gaps if self._stream.reads(gap.topic))
        for parts in _grouped(self._change_gaps.reported_by_source(own)):
            reports.append(self._open(parts, wall_ms))
            self._recent.append(_Remembered(self.reported, parts, reports[-1]))
            self.reported += 1
        return _joined(reports)

    def following(self, records: Records, reported_before: int) -> GapReport:
        """Return the gaps that stand behind these records in line, though they have been opened already.

        Those are the gaps after the first `reported_before`, and those that lie after a record in its partition.
        """
        return _joined(
            remembered.report
            for remembered in self._recent
            if remembered.number >= reported_before or any(_lies_after(part, records) for part in remembered.parts)
        )

    def observe(self, decoded: Decoded, timing: Timing, wall_ms: int) -> GapReport:
        """Open gaps if the batch has changes that only a table could follow, and date the gaps that it comes after."""
        shown, pasts = self._change_gaps.shown_by(decoded)
        report = _joined(self._open(parts, wall_ms) for parts in _grouped(shown))
        report.fields = decoded.fields
        report.pasts = pasts
        until_ms, report.is_in_utc = decoded.zone_doubt
        if until_ms != NO_TIME:  # whole minutes keep the gaps few
            report.opened.append(gap_until(Cause.DOUBTFUL_ZONE, "", -(-until_ms // 60_000) * 60_000))
        report.has_batches = decoded.events.records.is_split
        places = {records.topic: at for records, at in decoded.events.records.by_topic()} if self._undated else {}
        for id_, (topic, before) in list(self._undated.items()):
            dating = self._date(before, decoded, timing, places[topic]) if topic in places else before
            if dating != before:
                report.dated[id_] = dating
                self._undated[id_] = topic, dating
                if not dating.offsets:
                    del self._undated[id_]
        return report

    def _open(self, parts: list[OffsetGap], wall_ms: int) -> GapReport:
        first = parts[0]
        offsets = {part.partition: part.offset for part in parts}
        if first.cause == Cause.LATE_START:
            gap = late_start(first.topic, wall_ms)
            return GapReport(opened=[gap], unread={gap.id: BackfillCursor(first.epoch, offsets)})
        place = f"{first.cause} {first.topic} {first.epoch} {first.partition} {first.offset}"
        gap = Gap(
            id=f"{place} in the history" if self._is_backfill else place,  # ids are stored, so their wording stays
            cause=first.cause,
            topic=first.topic,
            noticed_ms=wall_ms,
            until_ms=wall_ms,
            records=sum_if_known([part.records for part in parts]),
            partitions=list(offsets),
            dating=Dating(offsets, is_sought=first.is_sought) if self._stream.needs_time else None,
            was_found_by_backfill=self._is_backfill,
        )
        self.resume([gap])
        return GapReport(opened=[gap])

    def _date(self, dating: Dating, decoded: Decoded, timing: Timing, of_topic: slice) -> Dating:
        records, rows = decoded.events.records, decoded.events.rows
        is_usable = (rows >= of_topic.start) & (rows < of_topic.stop) & (timing.times_ms != NO_TIME) & ~timing.ahead
        if decoded.events.untimed is not None:  # those go by the clock, which may be far behind
            is_usable &= ~decoded.events.untimed
        partitions, offsets = records.partitions[rows], records.offsets[rows]
        undated, until_ms = dict(dating.offsets), dating.until_ms
        for number in undated.keys() & set(np.flatnonzero(np.bincount(partitions)).tolist()):
            after = (partitions == number) & (offsets >= undated[number]) & is_usable
            if len(at := np.flatnonzero(after)[:_SAMPLE_EVENTS]):
                del undated[number]
                at = at[:1] if dating.is_sought else at  # the seek has passed over only older timestamps
                until_ms = max(until_ms, self._newest_before(timing.times_ms[at], timing.arrivals_ms[at]))
        return Dating(undated, until_ms, dating.is_sought)

    def _newest_before(self, times_ms: Ints, arrivals_ms: Ints) -> int:
        """Return the latest time that an event just before these can have."""
        if self._stream.retracts and self._stream.time:  # a retraction may bear the date of a row of any age
            return int(max(arrivals_ms.max(), times_ms.max()))
        return int(times_ms[0] + (np.maximum.accumulate(times_ms) - times_ms).max())


def _grouped(offset_gaps: Iterable[OffsetGap]) -> list[list[OffsetGap]]:
    """Group the gaps that differ only in their places."""
    alike = defaultdict(list)
    for gap in sorted(offset_gaps, key=lambda gap: (gap.cause, gap.topic, gap.partition, gap.offset, gap.epoch)):
        alike[gap.cause, gap.topic, gap.is_sought].append(gap)
    return list(alike.values())


def _joined(reports: Iterable[GapReport]) -> GapReport:
    joined = GapReport()
    for report in reports:
        joined.opened += report.opened
        joined.unread |= report.unread
    return joined


def _lies_after(gap: OffsetGap, batch: Records) -> bool:
    """Return whether records were lost after one of a batch's. Gaps of other causes lie before all that is read."""
    for records, _ in batch.by_topic():
        if gap.cause == Cause.LOST and records.topic == gap.topic and records.epoch <= gap.epoch:
            offsets = records.offsets[records.partitions == gap.partition]
            return records.epoch < gap.epoch or bool((offsets < gap.offset).any())
    return False

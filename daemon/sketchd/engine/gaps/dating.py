"""Works out how new the events in a gap can be, so that a window is complete again as soon as it has passed them.

When a gap is noticed, all that is known is that its events are older than that moment. The first records after it in
each partition tell more: the missing events are no newer than they are, give or take the disorder among them.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.config.model.stream import Stream
from sketchd.engine.gaps.gaps import Cause, Dating, Gap, GapNews, OffsetGap, Unread, late_start, sum_if_known
from sketchd.engine.time.stream_clock import Timing
from sketchd.events.decoder import Decoded
from sketchd.events.records import NO_TIME, Reject

_SAMPLE_EVENTS = 1000
_MOST_UNDATED = 64
_NOT_RETRACTED = [reason for reason in Reject if reason.name in ("CANNOT_RETRACT", "CANNOT_TRUNCATE")]


class GapDating:
    """Opens and dates the gaps of one stream. A gap that it cannot date keeps the time when it was noticed."""

    def __init__(self, stream: Stream, *, in_history: bool = False) -> None:
        """A backfill dates the gaps `in_history`, and the live reader all others."""
        self._stream = stream
        self._in_history = in_history
        self._undated: dict[str, tuple[str, Dating]] = {}  # by the gap's id, with its topic

    def resume(self, gaps: Iterable[Gap]) -> None:
        """Go on dating gaps, which may have been opened before a restart."""
        own = (gap for gap in gaps if gap.is_in_history == self._in_history)
        self._undated |= {gap.id: (gap.topic, gap.dating) for gap in own if gap.dating}
        self._undated = dict(list(self._undated.items())[-_MOST_UNDATED:])

    def open(self, offset_gaps: Iterable[OffsetGap], wall_ms: int) -> GapNews:
        """Turn a source's gaps into one for each topic and cause."""
        alike = defaultdict(list)
        for gap in sorted(offset_gaps, key=lambda gap: gap[:5]):
            if self._stream.reads(gap.topic):
                alike[gap.cause, gap.topic, gap.is_sought].append(gap)
        return GapNews([self._open(parts, wall_ms) for parts in alike.values()])

    def observe(self, decoded: Decoded, timing: Timing, wall_ms: int) -> GapNews:
        """Open a gap if the batch has changes that cannot be retracted, and date the gaps that it follows."""
        news = self.open(_not_retracted(decoded), wall_ms) if self._stream.retracts else GapNews()
        news.has_batches = decoded.events.records.is_split
        places = {records.topic: at for records, at in decoded.events.records.by_topic()} if self._undated else {}
        for id_, (topic, before) in list(self._undated.items()):
            if topic in places and (dating := self._date(before, decoded, timing, places[topic])) != before:
                news.dated[id_], self._undated[id_] = dating, (topic, dating)
                if not dating.offsets:
                    del self._undated[id_]
        return news

    def _open(self, parts: list[OffsetGap], wall_ms: int) -> Gap:
        cause, topic, partition, offset, epoch, _, is_sought = parts[0]
        offsets = {part.partition: part.offset for part in parts}
        if cause == Cause.LATE_START:
            return late_start(topic, Unread(epoch, offsets), wall_ms)
        records = sum_if_known([part.records for part in parts])
        id_ = f"{cause} {topic} {epoch} {partition} {offset}{' in the history' * self._in_history}"
        gap = Gap(id_, cause, topic, wall_ms, wall_ms, records, is_in_history=self._in_history, partitions=[*offsets])
        if self._stream.needs_time:
            gap.dating = Dating(offsets, is_sought=is_sought)
            self.resume([gap])
        return gap

    def _date(self, dating: Dating, decoded: Decoded, timing: Timing, of_topic: slice) -> Dating:
        records, rows = decoded.events.records, decoded.events.rows
        is_usable = (rows >= of_topic.start) & (rows < of_topic.stop) & (timing.times_ms != NO_TIME) & ~timing.ahead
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


def _not_retracted(decoded: Decoded) -> list[OffsetGap]:
    """Return a gap at the last change in each partition that did not say what to retract."""
    if not decoded.reject_codes.any():
        return []
    records, at = decoded.events.records, np.flatnonzero(np.isin(decoded.reject_codes, _NOT_RETRACTED))[::-1]
    at = at[at >= decoded.void_records]
    numbers, lasts = np.unique(records.partitions[at], return_index=True)
    places = zip(numbers.tolist(), records.offsets[at[lasts]].tolist(), strict=True)
    return [OffsetGap(Cause.NOT_RETRACTED, records.topic, number, offset, records.epoch) for number, offset in places]

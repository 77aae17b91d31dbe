"""Works out when the events of a record happened, if the record itself does not say."""

import statistics
from collections import deque

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.config.model.stream import Stream
from sketchd.engine.time.present import Present
from sketchd.engine.time.timing import Timing
from sketchd.events.batch import Events
from sketchd.events.records import NO_TIME, Records

_DELAYS_KEPT = 15
_MOST_RUNS = 256  # of a batch, in each of which the events are from one partition
_MOST_PARTITIONS = 16_384


class RecordTimes:
    """Dates records by Kafka's timestamps, less the delay with which readable events have reached Kafka.

    A record without a timestamp, as in a file, takes the time of the events beside it, or else that of the clock.
    Where the evidence differs, the later time is taken, because that keeps a window marked for longer.
    """

    def __init__(self, stream: Stream, present: Present) -> None:
        self._present = present
        self._is_needed = stream.needs_time
        self._tells_delay = stream.dates_events and not stream.retracts  # a retraction may bear any date
        self._delays_ms: deque[int] = deque(maxlen=_DELAYS_KEPT)
        self._last_delays_ms: dict[tuple[str, int], int] = {}  # by topic and partition, the longest silent first

    def observe(self, events: Events, timing: Timing) -> None:
        """Remember the delays of a batch's last events, also in each partition, for a later batch."""
        if not (self._is_needed and self._tells_delay and len(events)):
            return
        records = events.records
        partitions = records.partitions[events.rows]
        ends = np.flatnonzero(partitions[1:] != partitions[:-1])[-_MOST_RUNS:]
        at = np.union1d(ends, np.arange(max(len(events) - _DELAYS_KEPT, 0), len(events)))
        stamps_ms, times_ms = records.envelope.timestamps_ms()[events.rows[at]], events.times_ms[at]
        is_dated = (stamps_ms != NO_TIME) & (times_ms != NO_TIME) & ~timing.ahead[at]
        delays_ms = (stamps_ms[is_dated] - times_ms[is_dated]).tolist()
        self._delays_ms.extend(delays_ms)
        for partition, delay_ms in zip(partitions[at[is_dated]].tolist(), delays_ms, strict=True):
            self._last_delays_ms.pop((records.topic, partition), None)
            self._last_delays_ms[records.topic, partition] = delay_ms
        while len(self._last_delays_ms) > _MOST_PARTITIONS:
            del self._last_delays_ms[next(iter(self._last_delays_ms))]

    def _least_delays_ms(self, records: Records, at: Ints) -> Ints:
        """Return the delay of the fastest shipper that each record may be from. An event dated ahead shows none."""
        usual_ms = statistics.median_low(self._delays_ms) if self._delays_ms else 0
        least_ms = min(self._delays_ms, default=0)
        partitions, which = np.unique(records.partitions[at], return_inverse=True)
        own_ms = [self._last_delays_ms.get((records.topic, partition), least_ms) for partition in partitions.tolist()]
        delays_ms: Ints = np.clip(own_ms, min(usual_ms, 0), max(least_ms, min(usual_ms, 0)))[which]
        return delays_ms

    def of(self, events: Events, timing: Timing, at: Ints) -> Ints:
        """Return the times of the records at these positions, in a batch that the clock has moved past."""
        if not (len(at) and self._is_needed) or self._present.now_ms == NO_TIME:  # no window has a place yet
            return np.full(len(at), self._present.now_ms)
        stamps_ms = events.records.envelope.timestamps_ms()
        has_stamp = stamps_ms[at] != NO_TIME
        by_stamp_ms = stamps_ms[at] - self._least_delays_ms(events.records, at)
        times_ms = np.where(has_stamp, by_stamp_ms, self._present.now_ms)
        dated = np.flatnonzero((events.times_ms != NO_TIME) & ~timing.ahead) if self._tells_delay else ()
        if len(dated):
            rows, own_ms = events.rows[dated], events.times_ms[dated]
            after = np.searchsorted(rows, at)
            beside = np.clip([after - 1, after], 0, len(rows) - 1)
            later_by_ms = np.where(has_stamp, stamps_ms[at] - stamps_ms[rows[beside]], 0)
            by_neighbours_ms = (own_ms[beside] + later_by_ms).max(axis=0)
            times_ms = np.where(has_stamp, np.maximum(by_stamp_ms, by_neighbours_ms), by_neighbours_ms)
            # The events of an element's own record are the best evidence, and the same however batches are cut.
            is_sibling = events.records.owners[rows[beside]] == events.records.owners[at]
            by_siblings_ms = np.where(is_sibling, own_ms[beside], NO_TIME).max(axis=0)
            times_ms = np.where(is_sibling.any(axis=0), by_siblings_ms, times_ms)
        return np.minimum(times_ms, self._present.wall_ms)

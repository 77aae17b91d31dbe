"""Works out when the events of a record happened, if the record itself does not say."""

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.config.model.stream import Stream
from sketchd.engine.time.stream_clock import StreamClock
from sketchd.events.batch import Events
from sketchd.events.records import NO_TIME


class RecordTimes:
    """Dates records by Kafka's timestamps, less the delay with which the readable events around them reached Kafka.

    A record without a timestamp, as in a file, takes the time of those events, or else that of the clock.
    """

    def __init__(self, stream: Stream, clock: StreamClock) -> None:
        self._clock = clock
        self._is_needed = stream.needs_time
        self._tells_delay = stream.dates_events and not stream.retracts  # a retraction may bear any date
        self._delay_ms = 0

    def observe(self, events: Events) -> None:
        """Remember the delay of a batch's last event, for a later batch that has no readable one."""
        if self._is_needed and self._tells_delay and len(events):
            stamp_ms, time_ms = events.records.envelope.timestamps_ms()[events.rows[-1]], events.times_ms[-1]
            if stamp_ms != NO_TIME and NO_TIME < time_ms <= self._clock.wall_ms:
                self._delay_ms = int(stamp_ms - time_ms)

    def of(self, events: Events, at: Ints) -> Ints:
        """Return the times of the records at these positions, in a batch that the clock has moved past."""
        if not (len(at) and self._is_needed):
            return np.full(len(at), self._clock.now_ms)
        stamps_ms = events.records.envelope.timestamps_ms()
        has_stamp = stamps_ms[at] != NO_TIME
        times_ms = np.where(has_stamp, stamps_ms[at] - self._delay_ms, self._clock.now_ms)
        dated = np.flatnonzero(events.times_ms != NO_TIME) if self._tells_delay else ()
        if len(dated):
            rows, own_ms = events.rows[dated], events.times_ms[dated]
            after = np.searchsorted(rows, at)
            beside = np.clip([after - 1, after], 0, len(rows) - 1)
            later_by_ms = np.where(has_stamp, stamps_ms[at] - stamps_ms[rows[beside]], 0)
            times_ms = (own_ms[beside] + later_by_ms).max(axis=0)
        return np.minimum(times_ms, self._clock.wall_ms)

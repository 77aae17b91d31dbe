"""Keeps a stream's clock, which is the time up to which sketchd has the stream's events. Windows end there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.config.compile.sketch_spec import StreamSpec
from sketchd.config.model.reading_values import CALENDAR_MS
from sketchd.engine.saved_state import SavedClock
from sketchd.engine.time.delays import ARRIVAL, BEYOND_MEDIAN_MS, RECENT_MS, DelayMeter
from sketchd.engine.time.event_history import EventHistory
from sketchd.engine.time.flushes import Flushes
from sketchd.engine.time.present import Present
from sketchd.engine.time.read_progress import ReadProgress
from sketchd.engine.time.timing import HELD_DELAYS
from sketchd.events.records import NO_TIME

BEHIND_AFTER_MS = 60_000
SLOWED_BY = 10
"""While the delay grows, the clock runs so many times as slowly as the present."""
_TRIFLE_MS, _TRIFLES_IN_A_WINDOW = 1000, 300


class Holdback(NamedTuple):
    """Says how far a clock stays behind the present although all records are read."""

    delay_ms: int
    transactions_ms: int


class ClockFace(NamedTuple):
    """Has what a clock showed at one moment."""

    time_ms: int
    """This is NO_TIME after a start, for as long as the process before may have shown a later clock."""
    holdback: Holdback
    late_share: float
    """This share of the recent events has come later than the delay."""
    is_behind: bool
    flushes: Ints


class StreamClock:
    """Holds a stream's present back by its unread records, by transactions that habitually stay open, and by its delay.

    The clock does not turn back, because the panes that it has left are gone. When the delay grows, it runs slowly
    until it is far enough behind. In a replay, nothing holds it back.
    """

    def __init__(self, stream: StreamSpec, *, replay: bool = False) -> None:
        self.present = Present(stream, replay=replay)
        self.read: ReadProgress | None = None
        """Without this, all records are taken to be read."""
        self.is_of_router = False
        lengths_ms = [one.window_ms or CALENDAR_MS[one.calendar or ""] for one in stream.sketches if one.has_window]
        self.trifle_ms = min([_TRIFLE_MS, *(length_ms // _TRIFLES_IN_A_WINDOW for length_ms in lengths_ms)])
        """A delay of up to this counts as none."""
        self.delays = DelayMeter(max(lengths_ms, default=0), self.trifle_ms)
        self.flushes = Flushes()
        self.measures = any(one.has_window or one.retain_ms for one in stream.sketches) and not replay
        self._is_replay = replay
        self.written_delay_ms = stream.delay_ms
        self._max_ahead_ms = stream.max_ahead_ms
        self.history = EventHistory()
        self._holdback_of_shard: Holdback | None = None
        self._time_ms = self._kept_ms = self._known_ms = self._read_until_ms = NO_TIME
        self._reached_ms = NO_TIME  # on an event clock, the present that all of the records have reached
        self._first_read_ms: int | None = None  # the present when all that the topics held at the start had been read
        self._loaded_ms = NO_TIME  # on the wall clock; the process or owner before has read no further
        self._unmeasured_ms = NO_TIME  # on the wall clock, when a backlog last hid how late its events were
        self._has_caught_up = False
        self._is_new = True  # nothing rests on the clock yet
        self.skipped_until_ms = NO_TIME
        """If the clock has begun anew, the few events before may have been skipped, and are no newer than this."""

    # Reading

    @property
    def time_ms(self) -> int:
        """This is the clock, or NO_TIME. It follows a provisional jump of the present, until that proves false."""
        if self._is_replay:
            return self.present.now_ms
        if self.present.now_ms == self.present.confirmed_ms or self.is_behind:
            return self._time_ms
        return max(min(self._reached_ms, self.present.now_ms) - self._event_delay_ms, self._time_ms)

    @property
    def confirmed_ms(self) -> int:
        """This is the clock as it would be without a provisional jump."""
        return self._time_ms

    @property
    def face(self) -> ClockFace:
        late_share = self.delays.share_later_than(self._awaited_ms)
        time_ms = self.time_ms if self._has_resumed else NO_TIME
        return ClockFace(time_ms, self.holdback, late_share, self.is_behind, self.flushes.rows)

    @property
    def is_behind(self) -> bool:
        if self.read is None or self._is_replay:
            return False
        unread_ms = self.present.wall_ms - self.read.transactions_ms - self.read.until_ms
        return unread_ms > BEHIND_AFTER_MS or not self._has_caught_up

    @property
    def end_ms(self) -> int:
        """Windows end here. While the stream is behind, that is where they were last known, if they ever were."""
        if not self.is_behind or self._kept_ms == NO_TIME:
            return self.time_ms
        return self.unhindered_ms if self._known_ms == NO_TIME else self._known_ms

    @property
    def known_ms(self) -> int:
        """This is `end_ms`, or NO_TIME if the windows have never been known."""
        return self._known_ms if self.is_behind else self.time_ms

    @property
    def read_until_ms(self) -> int:
        """The records that are still unread have reached Kafka after this time. It may be NO_TIME."""
        return self._read_until_ms

    @property
    def unhindered_ms(self) -> int:
        """The clock would be here if all records were read. Those may be as new as the wall clock."""
        return max(max(self.present.confirmed_ms, self.present.wall_ms) - sum(self.holdback), self._kept_ms)

    @property
    def kept_ms(self) -> int:
        """No later window will end before this time, so events that are too old for it are skipped.

        It stays within a minute of the present, however much is unread, so that a backlog takes no more memory.
        """
        return self.present.confirmed_ms if self._is_replay else self._kept_ms

    @property
    def kept_by_shards_ms(self) -> int:
        """A router's answer to `kept_ms`, which no shard's is earlier than, although the delay may yet grow."""
        if self.present.confirmed_ms == NO_TIME:
            return NO_TIME
        longest_ms = max(sum(self.holdback), self.delays.delay_ms)
        return min(self.present.confirmed_ms, self.present.wall_ms) - longest_ms - BEHIND_AFTER_MS - BEYOND_MEDIAN_MS

    @property
    def holdback(self) -> Holdback:
        if self._holdback_of_shard is not None:
            return self._holdback_of_shard
        delay_ms = self.delays.delay_ms if self.written_delay_ms is None else self.written_delay_ms
        return Holdback(0 if self._is_replay else delay_ms, self.read.transactions_ms if self.read else 0)

    @property
    def longest_held_ms(self) -> int:
        """No late event makes a key expect the next for longer than this, unless for just a window."""
        return max(RECENT_MS + BEHIND_AFTER_MS, HELD_DELAYS * self.flushes.longest_ms)

    @property
    def is_often_late(self) -> bool:
        """This is true if more than a few stragglers have recently come later than the delay, or are due."""
        return self.delays.is_often_later_than(self._awaited_ms, self.flushes.recurring_events)

    @property
    def may_lack_late_events(self) -> bool:
        """This is true after a backlog that hid its late events, until those since have shown which keys have any."""
        lacking_ms = self.delays.delay_ms - self._awaited_ms
        return self.present.wall_ms - lacking_ms < self._unmeasured_ms and lacking_ms > 0 and self.is_often_late

    # Moving

    def tick(self, wall_ms: int) -> None:
        """Move the present to a time of the wall clock, and the clock as far as it may follow."""
        self.present.tick(wall_ms)
        self.flushes.tick(wall_ms)
        present_ms, (delay_ms, transactions_ms) = self.present.confirmed_ms, self.holdback
        if self._is_replay:
            return
        if self.present.follows_events:
            self._follow_events(wall_ms, self._read_until(wall_ms, transactions_ms), delay_ms)
        else:
            if self._kept_ms > present_ms + self._max_ahead_ms:  # the wall clock was wrong, and has been set back
                self._forget_time()
            self._follow_wall(self._read_until(present_ms, transactions_ms), delay_ms)
        if self.read and not self._has_caught_up:
            self._follow_start(self.read, wall_ms)
        if present_ms != NO_TIME:
            oldest_ms = present_ms - delay_ms - transactions_ms - BEHIND_AFTER_MS
            self._kept_ms = max(self._kept_ms, self._time_ms, oldest_ms)
        if not self.is_behind:
            self._time_ms = self._known_ms = self._kept_ms

    def note_read(self, read: ReadProgress) -> None:
        """Note how far the records have been read. That never goes back, unless the wall clock has."""
        if self.read and read.until_ms < self.read.until_ms <= self.present.wall_ms:
            read = replace(read, until_ms=self.read.until_ms)
        self.read = read

    def follow_shard(self, face: ClockFace | None) -> None:
        """Run a router's clock as that of a shard, which knows of all partitions. Without one, it goes by its own."""
        if face and self._holdback_of_shard is None and not self.present.follows_events:
            self._time_ms = self._kept_ms = self._known_ms = face.time_ms
        if face:
            self.flushes = Flushes(face.flushes)
        self._holdback_of_shard = face.holdback if face else None

    def note_delays(self, rows: Ints) -> None:
        """Measure the delay. The first events may show it to be so long that the clock must begin anew."""
        is_first = self._is_new and not self.delays.has_measured
        earlier_until_ms = self.delays.newest_event_ms if is_first else NO_TIME
        self.add_delays(rows)
        if not (is_first and self.delays.has_measured and self.written_delay_ms is None):
            return
        if self.delays.delay_ms > (0 if self._known_ms == NO_TIME else BEYOND_MEDIAN_MS):
            self.skipped_until_ms = earlier_until_ms if self.delays.delay_ms > BEHIND_AFTER_MS else NO_TIME
            self._forget_time()

    def add_delays(self, rows: Ints) -> None:
        """Measure the delay, and leave the clock where it is."""
        # During the flush of a lone shipper, the measured delay jumps. At a first start, so does the clock.
        awaited_ms = min(self._awaited_ms, self.present.confirmed_ms - self._time_ms)
        self.delays.add(rows)
        is_starting = rows[:, ARRIVAL].min(initial=-NO_TIME) < self.delays.first_arrival_ms + BEHIND_AFTER_MS
        self.flushes.add(rows, 0 if is_starting else awaited_ms)

    def note_unmeasured(self, wall_ms: int) -> None:
        """Note events of a backlog, whose delays are not known."""
        self._unmeasured_ms = wall_ms

    def settle(self) -> None:
        """Say that some state rests on the clock, although it has measured nothing."""
        self._is_new = False

    def rewind(self) -> None:
        """Forget the events that have moved the present, because they will be read again."""
        self.present.resume(NO_TIME)
        self.history, self._reached_ms = EventHistory(), NO_TIME
        self._forget_time()

    # Storing

    def save(self) -> SavedClock:
        return SavedClock(
            follows_events=self.present.follows_events,
            time_ms=self._time_ms,
            kept_ms=self._kept_ms,
            known_ms=self._known_ms,
            read_until_ms=self._read_until_ms,
            delays=self.delays.save(),
            flushes=[tuple(row) for row in self.flushes.rows.tolist()],
        )

    def load(self, saved: SavedClock | None, wall_ms: int) -> None:
        """Go on from a stored clock, once the present has. Releases up to 0.2.0 stored none, and held none back."""
        self.settle()
        self._loaded_ms = wall_ms
        if saved is None:
            self._time_ms = self._kept_ms = self._known_ms = self.present.confirmed_ms
        elif saved.follows_events == self.present.follows_events:
            self._time_ms, self._kept_ms, self._known_ms = saved.time_ms, saved.kept_ms, saved.known_ms
            self._read_until_ms = saved.read_until_ms
            self.history = EventHistory(is_whole=not saved.flushes)  # the next flush may reach back before the start
            self.delays.load(saved.delays if self.measures else [], wall_ms)
            self.flushes = Flushes(np.array(saved.flushes, np.int64).reshape(-1, 3))

    def take_over(self, old: "StreamClock") -> None:
        """Go on from the stream's clock under the config before."""
        if old is self:
            return
        self.present.lead_ms = old.present.lead_ms
        self.read, self._has_caught_up, self._is_new = old.read, old._has_caught_up, old._is_new
        if self.present.follows_events == old.present.follows_events:
            self.present.resume(old.present.confirmed_ms, old.present.provisional_ms)
            self._time_ms, self._kept_ms, self._known_ms = old._time_ms, old._kept_ms, old._known_ms
            self._read_until_ms, self._loaded_ms = old._read_until_ms, old._loaded_ms
            self._unmeasured_ms, self.flushes = old._unmeasured_ms, Flushes(old.flushes.rows)
            self.history, self._reached_ms, self._first_read_ms = old.history, old._reached_ms, old._first_read_ms
            if self.measures:
                self.delays.take_over(old.delays)

    @property
    def _has_resumed(self) -> bool:
        if self.read is None or self._has_caught_up:
            return True
        if self._first_read_ms is None:
            return False
        return self._reached_ms >= self._first_read_ms or not (self.present.follows_events and self.measures)

    @property
    def _awaited_ms(self) -> int:
        """The clock waits for events of up to this delay. An event clock measures a transaction as part of it."""
        return sum(self.holdback) if self.present.follows_events else self.holdback.delay_ms

    @property
    def _event_delay_ms(self) -> int:
        """A written delay is in the events' own time. A measured one passes on the wall clock, and so has an end."""
        return self.written_delay_ms or 0

    def _read_until(self, wall_ms: int, transactions_ms: int) -> int:
        return wall_ms if self.read is None else min(self.read.until_ms, wall_ms - transactions_ms)

    def _follow_start(self, read: ReadProgress, wall_ms: int) -> None:
        self._loaded_ms = min(self._loaded_ms, wall_ms)  # the wall clock may have been set back
        if read.until_ms != NO_TIME and read.until_ms + read.transactions_ms >= self._loaded_ms:
            first_ms = self.present.now_ms if self._first_read_ms is None else self._first_read_ms
            self._first_read_ms = min(first_ms, self.present.now_ms)  # a jump may have proved false
            self._has_caught_up = read.is_caught_up and self._has_resumed

    def _follow_wall(self, read_until_ms: int, delay_ms: int) -> None:
        if NO_TIME < self._read_until_ms < read_until_ms:
            slowed_ms = read_until_ms // SLOWED_BY - self._read_until_ms // SLOWED_BY
            self._time_ms = max(self._time_ms, min(self._time_ms + slowed_ms, read_until_ms))
        self._time_ms = max(self._time_ms, read_until_ms - delay_ms)
        self._read_until_ms = max(self._read_until_ms, read_until_ms)

    def _follow_events(self, wall_ms: int, read_until_ms: int, delay_ms: int) -> None:
        now_ms = self.present.now_ms
        self.history.note(wall_ms, now_ms)
        complete_at_ms = read_until_ms - (delay_ms if self.written_delay_ms is None else 0)
        self._reached_ms = now_ms if complete_at_ms >= wall_ms else self.history.present_at(complete_at_ms)
        self._time_ms = max(self._time_ms, min(self._reached_ms, self.present.confirmed_ms) - self._event_delay_ms)

    def _forget_time(self) -> None:
        self._time_ms = self._kept_ms = self._known_ms = self._read_until_ms = NO_TIME

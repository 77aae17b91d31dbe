"""Moves batches from a source into an ingest, and overlaps fetching, decoding and applying them."""

from collections import Counter, deque
from concurrent.futures import Executor
from dataclasses import replace
from typing import Protocol

import numpy as np

from sketchd.clock import Clock
from sketchd.engine.ingest import Ingest, StreamBatch
from sketchd.events.records import Records
from sketchd.kafka.offsets import OffsetTracker
from sketchd.kafka.source import SourceProgress
from sketchd.snapshots.snapshot import Positions, TopicPosition

HELPERS = 2  # threads: one fetches, and one decodes
OVERLAP_FROM_BYTES = 1 << 20  # few records may hold many events
OVERLAP_FROM_RECORDS = 2000
_SCHEMA_WAIT_S = 0.1


class Source(Protocol):
    """Gives the records of the configured topics, each partition's in order."""

    @property
    def tracker(self) -> OffsetTracker:
        """Its offsets are just past all that `poll` has returned."""

    def poll(self, timeout_s: float) -> list[Records]: ...

    def progress(self) -> SourceProgress: ...

    def commit(self, positions: Positions) -> None: ...

    def close(self) -> None: ...


class Intake:
    """Under load, the calling thread applies a batch while one helper decodes the next, and another fetches a third.

    All three are mostly kernels, which release the GIL. The helpers touch no sketch, and are idle again whenever a
    call returns.

    A batch also waits here for as long as its schema does.
    """

    def __init__(self, helpers: Executor, clock: Clock) -> None:
        self.last_poll_records = 0
        self._helpers = helpers
        self._clock = clock
        self._waiting: deque[Records] = deque()
        self._polled_from: deque[Positions] = deque()  # for each batch that waits, the positions before its poll
        self._first_prepared: list[StreamBatch] | None = None

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    def advance(self, ingest: Ingest, source: Source, timeout_s: float) -> None:
        """Move every batch one stage on, and wait this long for new records if there is room for them."""
        upcoming = int(self._first_prepared is not None)
        if len(self._waiting) > upcoming and _can_overlap(ingest, self._waiting[upcoming]):
            polling = self._helpers.submit(_poll, source, timeout_s) if len(self._waiting) == upcoming + 1 else None
            preparing = self._helpers.submit(ingest.prepare, self._waiting[upcoming])
            try:
                self._apply_prepared(ingest)
            finally:  # the source must not be closed in the middle of a poll
                if polling:
                    self._enqueue(*polling.result())
            self._first_prepared = preparing.result()
            self.note_gaps(ingest, source)
            return
        self.flush(ingest)
        if not self._waiting:
            self._enqueue(*_poll(source, timeout_s))
        self.note_gaps(ingest, source)
        if self._waiting and not _can_overlap(ingest, self._waiting[0]):
            self.flush(ingest, 0)

    def note_gaps(self, ingest: Ingest, source: Source) -> None:
        """Tell the sketches of records that the source has passed over. No offset beyond them may be stored before."""
        if source.tracker.gaps:
            ingest.note_gaps(source.tracker.take_gaps(), self._clock.wall_ms())

    def flush(self, ingest: Ingest, schema_wait_s: float = _SCHEMA_WAIT_S) -> None:
        """Apply all batches but those that wait for a schema."""
        self._apply_prepared(ingest)
        while self._waiting and ingest.is_ready(self._waiting[0], schema_wait_s):
            ingest.ingest(self._take_first(), self._clock.wall_ms())

    def discard(self) -> None:
        """Forget the batches that have not been applied. Their source must not be used again."""
        self._waiting.clear()
        self._polled_from.clear()
        self._first_prepared = None

    def applied(self, source: Source) -> Positions:
        """Return the source's positions, moved back to the first record that waits.

        If a topic was cut back or made again since that record was polled, its whole position is the one from before.
        A start from there finds the change again.
        """
        positions = source.tracker.positions()
        for records, polled_from in zip(reversed(self._waiting), reversed(self._polled_from), strict=True):
            position = positions[records.topic]
            before = polled_from.get(records.topic, TopicPosition({}, epoch=position.epoch))
            if before.epoch != position.epoch:
                position = positions[records.topic] = before.copy()
            if records.epoch == position.epoch:
                numbers, firsts = np.unique(records.partitions, return_index=True)
                for number, offset in zip(numbers.tolist(), records.offsets[firsts].tolist(), strict=True):
                    position.move_back(number, offset, before.last_records.get(number))
        return positions

    def progress(self, source: Source) -> SourceProgress:
        """Return the source's progress, with the records that wait here counted as unread."""
        progress = source.progress()
        lag = Counter(progress.lag)
        for records in self._waiting:
            numbers, counts = np.unique(records.partitions, return_counts=True)
            lag.update({(records.topic, n): count for n, count in zip(numbers.tolist(), counts.tolist(), strict=True)})
        return replace(progress, lag=lag, caught_up=False) if self._waiting else progress

    def _enqueue(self, polled_from: Positions, polled: list[Records]) -> None:
        self._waiting.extend(polled)
        self._polled_from.extend([polled_from] * len(polled))
        self.last_poll_records = sum(map(len, polled))

    def _take_first(self) -> Records:
        self._polled_from.popleft()
        return self._waiting.popleft()

    def _apply_prepared(self, ingest: Ingest) -> None:
        if self._first_prepared is not None:
            ingest.apply(self._first_prepared, self._clock.wall_ms())
            self._take_first()
            self._first_prepared = None


def _poll(source: Source, timeout_s: float) -> tuple[Positions, list[Records]]:
    return source.tracker.positions(), source.poll(timeout_s)


def _can_overlap(ingest: Ingest, records: Records) -> bool:
    is_large = len(records) >= OVERLAP_FROM_RECORDS or len(records.values.data) >= OVERLAP_FROM_BYTES
    return is_large and ingest.is_ready(records, 0)

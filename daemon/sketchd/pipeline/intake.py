"""The batches on their way from the source into the engine."""

from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from sketchd.clock import Clock
from sketchd.engine.engine import Engine
from sketchd.engine.stream import Prepared
from sketchd.events.records import Records
from sketchd.kafka.source import SourceProgress
from sketchd.snapshots.snapshot import Positions

OVERLAP_FROM_RECORDS = 2000
_SCHEMA_WAIT_S = 0.1

Poll = Callable[[float], list[Records]]


class Intake:
    """Under load, the ingest thread applies a batch while one helper decodes the next, and another fetches a third.

    Fetching mostly holds the GIL, and the rest is kernels that release it. The helpers touch no sketch, and are idle
    again whenever a call returns.

    A batch also waits here for as long as its schema does.
    """

    def __init__(self, helpers: Executor, clock: Clock) -> None:
        self._helpers = helpers
        self._clock = clock
        self._waiting: deque[Records] = deque()
        self._first_prepared: list[Prepared] | None = None

    def advance(self, engine: Engine, poll: Poll, timeout_s: float) -> None:
        upcoming = int(self._first_prepared is not None)
        if len(self._waiting) > upcoming and _can_overlap(engine, self._waiting[upcoming]):
            polling = self._helpers.submit(poll, timeout_s) if len(self._waiting) == upcoming + 1 else None
            preparing = self._helpers.submit(engine.prepare, self._waiting[upcoming])
            try:
                self._apply_prepared(engine)
            finally:  # the source must not be closed in the middle of a poll
                self._waiting.extend(polling.result() if polling else ())
            self._first_prepared = preparing.result()
            return
        self.flush(engine)
        if not self._waiting:
            self._waiting.extend(poll(timeout_s))
            if self._waiting and not _can_overlap(engine, self._waiting[0]):
                self.flush(engine)

    def flush(self, engine: Engine) -> None:
        """Apply all batches but those that wait for a schema."""
        self._apply_prepared(engine)
        while self._waiting and engine.is_ready(self._waiting[0], _SCHEMA_WAIT_S):
            engine.ingest(self._waiting.popleft(), self._clock.wall_ms())

    def applied(self, positions: Positions) -> Positions:
        """The source's positions, moved back to the first record that waits."""
        for records in reversed(self._waiting):
            if records.epoch == positions[records.topic].epoch:
                numbers, firsts = np.unique(records.partitions, return_index=True)
                offsets = zip(numbers.tolist(), records.offsets[firsts].tolist(), strict=True)
                positions[records.topic].offsets.update(offsets)
        return positions

    def with_waiting(self, progress: SourceProgress) -> SourceProgress:
        lag = Counter(progress.lag)
        for records in self._waiting:
            lag.update((records.topic, number) for number in records.partitions.tolist())
        return replace(progress, lag=lag, caught_up=False) if self._waiting else progress

    def _apply_prepared(self, engine: Engine) -> None:
        if self._first_prepared is not None:
            engine.apply(self._first_prepared, self._clock.wall_ms())
            self._waiting.popleft()
            self._first_prepared = None


def _can_overlap(engine: Engine, records: Records) -> bool:
    return len(records) >= OVERLAP_FROM_RECORDS and engine.is_ready(records, 0)

"""Moves panes from the recorders to the history file, and keeps that file in line with the snapshots.

A write comes first, and the snapshot that names it afterwards. So after a crash the file can only be ahead, and its
later writes are undone before their events are read again. Whatever goes wrong with the file, the sketches go on.
"""

import contextlib
import copy
import logging
import math
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from pathlib import Path

import sketchd.history.checked as checked
from sketchd.clock import Clock
from sketchd.columnar.arrays import StateError
from sketchd.config.compile.plan import Plan
from sketchd.config.model.retention import MINUTE_MS
from sketchd.config.model.settings import Limits
from sketchd.engine.recording.coverage import TopicIds
from sketchd.engine.recording.recorder import Recorder, pane_at, period_of
from sketchd.engine.shard import Shard
from sketchd.events.records import NO_TIME
from sketchd.history.file import FILE_ERRORS, FILE_NAME, HistoryFile, is_damage
from sketchd.history.handover import Handover
from sketchd.history.open_panes import open_panes
from sketchd.history.panes import Period, encoded
from sketchd.history.present import Present
from sketchd.history.question import Question, UnavailableError, format_time
from sketchd.history.ranges import MAX_SECONDS, read_range
from sketchd.history.sums import RangeSums
from sketchd.history.upkeep import Outcome, Series, tend
from sketchd.log_limit import LogLimit
from sketchd.snapshots.snapshot import Positions

_WRITE_EVERY_MS = 5 * MINUTE_MS  # late events make a further pane in the file at each write
_MOST_OPEN_PANES = 500
_WRITE_ABOVE, _WAIT_ABOVE = 0.5, 0.75
"""Above these shares of their memory, panes are written early, and reading waits for that."""
_RETRY_S = 10.0
_MOST_READERS = 2

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class HistoryStatus:
    size_bytes: int = 0
    evicted_panes: int = 0
    failures: int = 0


class Keeper:
    """Opens no file unless a sketch has `retain`.

    The thread that owns the shard calls it between batches. Any other may `read`.
    """

    def __init__(
        self, folder: Path, helpers: Executor, clock: Clock, applied: Callable[[], Positions], topic_ids: TopicIds
    ) -> None:
        """`applied` tells how far the topics have been read."""
        self._applied = applied
        self._topic_ids = topic_ids
        self._readings: dict[str, str] = {}
        self.path = folder / FILE_NAME
        self._helpers = helpers
        self._clock = clock
        self._file: HistoryFile | None = None
        self._status = HistoryStatus()
        self._recorders: list[Recorder] = []
        self._runs: dict[Recorder, str] = {}
        self._written_before: dict[Recorder, int] = {}
        self._upkeep: Future[Outcome] | None = None
        self._is_upkeep_due = False
        self._retry_due_s = clock.monotonic_s()
        self._snapshots: deque[dict[str, int]] = deque()
        self._under_way: dict[str, int] = {}
        self._log_limit = LogLimit()
        self._limits = Limits()
        self._readers = threading.BoundedSemaphore(_MOST_READERS)
        self._is_suspect = False

    @property
    def status(self) -> HistoryStatus | None:
        return self._status if self._recorders else None

    def present(self, plan: Plan, question: Question) -> Present:
        """Copy what `read` needs of a sketch. Raises RangeError and UnavailableError."""
        for recorder in self._recorders:
            if recorder.plan.sketch == plan.sketch and recorder.plan.method == plan.method:
                return Present.of(recorder, question)
        raise UnavailableError("the config was reloaded meanwhile. Try again.")

    def read(self, present: Present, question: Question) -> RangeSums:
        """Add up what a question asks for. Raises RangeError and UnavailableError."""
        if not self._readers.acquire(timeout=MAX_SECONDS):
            raise UnavailableError("sketchd is busy with other ranges. Try again shortly.")
        try:
            return read_range(self.path, present, question, self._limits.history_memory_bytes, self._clock)
        except FILE_ERRORS as error:
            self._is_suspect = is_damage(error) or isinstance(error, FileNotFoundError)
            raise UnavailableError(f"the history file cannot be read: {error}.") from None
        finally:
            self._readers.release()

    def follow(self, shard: Shard, rebuilt: str | None = None) -> None:
        """Go on with a shard's recorders. Call this after each start, reload and rebuild, before any batch."""
        self.close()
        self._limits = shard.settings.limits
        self._snapshots = deque(self._snapshots, shard.settings.snapshots.keep)
        self._readings = {name: state.reading.fingerprint for name, state in shard.streams.items() if state.reading}
        before = {recorder.plan.name for recorder in self._recorders if recorder.bookmark.writes}
        self._recorders = [recorder for state in shard.streams.values() for recorder in state.recorders.values()]
        self._written_before = dict.fromkeys(self._recorders, NO_TIME)
        self._runs = {recorder: uuid.uuid4().hex for recorder in self._recorders}
        if self._recorders:
            with self._surviving_faults():
                self._file = HistoryFile(self.path, writes=True)
                self._hand_over(self._file, [one for one in self._recorders if one.plan.name != rebuilt])
        taken = {""}
        for recorder in sorted(self._recorders, key=lambda one: one.bookmark.sketch != one.plan.name):
            bookmark = recorder.bookmark
            if bookmark.series in taken:  # it is new, or a copy of a sketch that goes on too
                bookmark.series, bookmark.runs = uuid.uuid4().hex, []
                if recorder.plan.name in before:
                    log.warning("sketch %s begins a new history, with the records that Kafka has", recorder.plan.name)
            bookmark.sketch = recorder.plan.name
            taken.add(bookmark.series)
            recorder.most_bytes = self._limits.history_memory_bytes
            recorder.topic_ids = self._topic_ids
        if self._recorders:
            with self._surviving_faults():
                self._open()

    def step(self) -> None:
        """Write the panes that are due, and see to the upkeep."""
        if not self._recorders:
            return
        for recorder in self._recorders:
            recorder.follow_clock()
        with self._surviving_faults():
            if self._collect_upkeep(wait=self._fullest(_WAIT_ABOVE) is not None):
                self._use_file()
        while self._file is None and (fullest := self._fullest(_WAIT_ABOVE)):
            fullest.give_up()
        spare_bytes = self._limits.history_memory_bytes - self._used_bytes
        for recorder in self._recorders:
            recorder.most_bytes = recorder.store.nbytes + spare_bytes

    def note_snapshot_begun(self) -> None:
        self._under_way = {recorder.bookmark.series: recorder.bookmark.writes for recorder in self._recorders}

    def note_snapshot_stored(self) -> None:
        self._snapshots.append(self._under_way)
        self._is_upkeep_due = True

    def close(self) -> None:
        """Upkeep that is under way is broken off. It is done again once the file is open."""
        if self._file and self._upkeep and not self._upkeep.cancel():
            self._file.interrupt()
            with contextlib.suppress(*FILE_ERRORS):
                self._count(self._upkeep.result())
        if self._file:
            self._file.close()
        self._file = self._upkeep = None

    @property
    def _used_bytes(self) -> int:
        return sum(recorder.store.nbytes for recorder in self._recorders)

    def _fullest(self, share: float, most_panes: float = math.inf) -> Recorder | None:
        """Return the largest recorder if all take more than a share of their memory, or else one with many panes."""
        if self._used_bytes > share * self._limits.history_memory_bytes:
            return max((one for one in self._recorders if one.panes), key=lambda one: one.store.nbytes, default=None)
        return next((one for one in self._recorders if len(one.panes) > most_panes), None)

    def _use_file(self) -> None:
        if self._file and (self._is_suspect or self._is_upkeep_due) and not self._file.is_at(self.path):
            self.close()
        if self._file is None and self._clock.monotonic_s() >= self._retry_due_s:
            self._open()
        if self._file is None:
            return
        for recorder in self._recorders:
            closed = pane_at(recorder.clock.time_ms - recorder.clock.time_ms % _WRITE_EVERY_MS)
            waits = recorder.bookmark.inherited and recorder.is_catching_up  # until a write can have a handover
            if closed != self._written_before[recorder] and not waits:
                self._write(self._file, recorder, before=closed)
                self._written_before[recorder] = closed
        while fullest := self._fullest(_WRITE_ABOVE, _MOST_OPEN_PANES):
            closed = pane_at(fullest.clock.time_ms)  # the pane that is filling is split only as a last resort
            self._write(self._file, fullest, before=closed if min(fullest.panes) < closed else -NO_TIME)
        if self._is_upkeep_due or self._is_suspect:
            series, wall_ms = [self._series(recorder) for recorder in self._recorders], self._clock.wall_ms()
            self._upkeep = self._helpers.submit(tend, self._file, series, self._limits, wall_ms, self._is_suspect)
            self._is_upkeep_due = self._is_suspect = False

    def _hand_over(self, file: HistoryFile, recorders: list[Recorder]) -> None:
        for recorder in recorders:
            if not (content := file.newest_handover(recorder.plan.name, recorder.definition)):
                continue
            try:
                handover = checked.decode(content, Handover)
            except StateError as error:
                log.error("sketch %s cannot take over its earlier history: %s", recorder.plan.name, error)
                continue
            in_use = {other.bookmark.series for other in self._recorders if other is not recorder}
            if handover.suits(recorder, self._reading_of(recorder)) and handover.bookmark.series not in in_use:
                recorder.inherit(handover.bookmark, handover.coverage, self._clock.wall_ms())
                until = format_time(handover.coverage.before_ms)
                log.info("sketch %s goes on with its history, which reaches up to %s", recorder.plan.name, until)

    def _reading_of(self, recorder: Recorder) -> str:
        return self._readings[recorder.plan.stream.name]

    def _open(self) -> None:
        file = self._file = self._file or HistoryFile(self.path, writes=True)
        for recorder in self._recorders:
            run = self._runs[recorder]
            with file.transaction():
                hole = file.begin_run(recorder.bookmark, run)
                self._note_use(file, recorder)
            recorder.bookmark.begin_run(run)
            if hole:
                log.error("%s lacks a part of the history of sketch %s, which is marked", self.path, recorder.plan.name)
        self._is_upkeep_due = True

    def _write(self, file: HistoryFile, recorder: Recorder, before: int) -> None:
        """Write the panes before one, and those whose time the file has a part of. So one time divides the two."""
        if not any(pane < before for pane in recorder.panes):
            return
        before = max(before, pane_at(recorder.bookmark.written_until_ms + 1))
        ends_ms = [sum(period_of(pane)) for pane in recorder.panes if pane < before]
        before = max(before, pane_at(max(ends_ms)))
        panes = {pane for pane in recorder.panes if pane < before}
        bookmark = copy.deepcopy(recorder.bookmark)  # the recorder's own must stay as it is if the write fails
        periods = [Period(*period_of(pane)) for pane in panes]
        bookmark.note_write(min(periods).start_ms, max(period.end_ms for period in periods) - 1)
        with file.transaction():
            for summary, cells, spared in open_panes(recorder, panes):
                chunks = encoded(recorder.plan, recorder.store, cells, spared, summary.period)
                file.add_pane(bookmark.series, summary.period, [bookmark.writes], summary.to_bytes(), chunks)
            file.note_write(*bookmark.runs[-1])
            self._note_use(file, recorder)
            if recorder.has_left_topics:
                file.remove_handovers(bookmark.series)
            elif not recorder.is_catching_up:
                handover = Handover.of(recorder, bookmark, before, self._reading_of(recorder), self._applied())
                file.add_handover(bookmark.series, bookmark.writes, checked.encode(handover))
        recorder.bookmark = bookmark
        recorder.forget_before(before)
        self._is_upkeep_due = True

    def _note_use(self, file: HistoryFile, recorder: Recorder) -> None:
        until_ms = self._clock.wall_ms() + (recorder.plan.sketch.retain_ms or 0)
        file.note_use(recorder.bookmark.series, recorder.plan.name, recorder.definition, until_ms)

    def _series(self, recorder: Recorder) -> Series:
        """The snapshots of an earlier process may have any write, until this one has replaced them all."""
        name, are_known = recorder.bookmark.series, len(self._snapshots) == self._snapshots.maxlen
        settled = min((writes[name] for writes in self._snapshots if name in writes and are_known), default=0)
        return Series(name, recorder.plan, recorder.latest_ms, recorder.bookmark.kept_from_ms, settled)

    def _collect_upkeep(self, *, wait: bool) -> bool:
        """Return whether the helper has let go of the file."""
        if self._upkeep is None:
            return True
        if not (wait or self._upkeep.done()):
            return False
        upkeep, self._upkeep = self._upkeep, None
        self._count(upkeep.result())
        return True

    def _count(self, outcome: Outcome) -> None:
        self._is_upkeep_due |= not outcome.is_done
        self._status = HistoryStatus(
            size_bytes=outcome.size_bytes,
            evicted_panes=self._status.evicted_panes + outcome.evicted_panes,
            failures=self._status.failures + outcome.damaged_panes,
        )
        if outcome.evicted_panes and self._log_limit.allows("evicted"):
            log.warning("%s has reached limits.history, so its oldest panes go early", self.path)

    @contextlib.contextmanager
    def _surviving_faults(self) -> Iterator[None]:
        """Close the file after a fault. Opening it again undoes a write that may have been made after all."""
        try:
            yield
        except FILE_ERRORS as error:
            self._status = replace(self._status, failures=self._status.failures + 1)
            self._retry_due_s = self._clock.monotonic_s() + _RETRY_S
            if self._file:
                self._file.close()
            self._file = None
            if is_damage(error):
                self._move_away(error)
            elif self._log_limit.allows(str(error)):
                log.error("cannot write %s: %s. New panes wait in memory for as long as they fit", self.path, error)

    def _move_away(self, damage: Exception) -> None:
        damaged = self.path.with_name(f"{FILE_NAME}.damaged")
        log.error("%s is damaged: %s. It is kept as %s, and history begins anew", self.path, damage, damaged.name)
        with contextlib.suppress(OSError):  # the next try finds the same damage
            for ending in ("-wal", "-shm"):
                Path(f"{self.path}{ending}").unlink(missing_ok=True)
            self.path.replace(damaged)
            self._retry_due_s = self._clock.monotonic_s()

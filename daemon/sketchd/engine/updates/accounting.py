"""Accounts for the events of a stream that its sketches cannot count, by charging them to those sketches."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Ints
from sketchd.config.compile.plan import Plan
from sketchd.config.model.retention import MINUTE_MS
from sketchd.config.model.stream import Stream
from sketchd.engine.gaps.charges import AMONG, Charges, unweighed
from sketchd.engine.time.record_times import RecordTimes
from sketchd.engine.time.stream_clock import StreamClock
from sketchd.engine.time.timing import Timing
from sketchd.engine.time.window import Window
from sketchd.engine.updates.extract import Extracted
from sketchd.engine.updates.latecomers import late_charges
from sketchd.engine.updates.record_sizes import RecordSizes
from sketchd.engine.updates.unusable import UnusableEvents, amounts_of
from sketchd.events.batch import Events
from sketchd.events.decoder import Decoded
from sketchd.events.records import NO_TIME
from sketchd.log_limit import LogLimit
from sketchd.sketches.sample_rate.design import MAX_RATE

MINUTES = Window(MINUTE_MS, panes=1 << 20, closed=False, panes_before=0)
"""This window puts the events of a history into minutes.

A recorder passes its length as the clock, so that it starts in 1970 and no event is too old for it.
"""

_LEAST_MISDATED = 10
_RECENT_EVENTS = 1000
_USUAL_DELAY_MS = 15 * 60_000  # at midnight, the last events of a calendar window come late without any fault
_MISDATED_ADVICE = {
    "older than the window": 'Check the producer\'s clock, "time" and "timezone", or lengthen the window.',
    "dated ahead of the wall clock": 'Check the producer\'s clock, "timezone" and "max_ahead".',
}

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _RecentDates:
    """Counts the last events of one sketch. The counts are halved from time to time, so older events weigh less."""

    events: float = 0
    misdated: float = 0
    uncharged: float = 0

    def add(self, events: int, misdated: int) -> float:
        """Count more events. Returns how many misdated ones are now to be charged, which is none unless most are."""
        if self.events > _RECENT_EVENTS:
            share = _RECENT_EVENTS / 2 / self.events
            self.events, self.misdated, self.uncharged = (
                n * share for n in (self.events, self.misdated, self.uncharged)
            )
        self.events += events
        self.misdated += misdated
        self.uncharged += misdated
        if self.misdated < _LEAST_MISDATED or 2 * self.misdated <= self.events:
            return 0
        due, self.uncharged = float(np.ceil(self.uncharged)), 0
        return due


@dataclass(slots=True)
class _Books:
    """Holds what is remembered of one sketch."""

    window: Window | None
    since_ms: int
    events: int = 0
    """The stream has had so many events since `since_ms`, when all keys were last charged."""
    dates: _RecentDates = field(default_factory=_RecentDates)

    def among(self, now_ms: int) -> float:
        """Return among how many of the stream's events those came that are now charged to all keys."""
        length_ms = self.window.length_ms if self.window else np.inf
        events = self.events * min(1, length_ms / max(now_ms - self.since_ms, 1))
        self.events, self.since_ms = 0, now_ms
        return events


class _Unreadable(NamedTuple):
    """Describes what one sketch cannot read of a batch, whichever panes that is charged to."""

    times_ms: Ints
    events: Floats
    """The rejected records have these times, and may have had so many events for the sketch."""
    unusable: UnusableEvents | None
    dated: Timing
    rate: float

    def charges(self, window: Window | None, among: float = 0) -> list[Charges]:
        rejected = [_to_all_keys(self.times_ms, self.events, window, among)] if len(self.events) else []
        return rejected + ([] if self.unusable is None else self.unusable.charges(self.dated, window, self.rate))


def of_history(name: str) -> str:
    """Return the name under which a batch has the charges to a sketch's history. No sketch can have it."""
    return f"history of {name}"


def _to_all_keys(times_ms: Ints, events: Floats, window: Window | None, among: float) -> Charges:
    amounts = unweighed(events)
    amounts[-1, AMONG] = among
    return Charges.to_all_keys(window.pane(times_ms) if window else np.zeros(len(events), np.int64), amounts)


class Accountant:
    """Finds the unreadable events of each batch: in rejected records, in unusable values, and under wrong dates."""

    def __init__(self, stream: Stream, clock: StreamClock, *, is_live: bool) -> None:
        """Only where `is_live` is an event that is older than a window a sign of a wrong date."""
        self.misdated = 0
        """This counts the fresh events that some window has skipped for their date."""
        self.sizes = RecordSizes(stream)
        self._misdated_before = 0  # `misdated` as it was before the current batch
        self._stream = stream
        self._clock = clock
        self._is_live = is_live
        self._record_times = RecordTimes(stream, clock.present)
        self._books: dict[str, _Books] = {}
        self._log_limit = LogLimit()

    def charges(
        self, decoded: Decoded, timing: Timing, updates: Sequence[Extracted], *, is_continued: bool = False
    ) -> dict[str, list[Charges]]:
        """Return the charges of a batch that the clock has moved past, by the name of each sketch that has any.

        If it `is_continued`, the last call was for other sketches of the same batch.
        """
        events, now_ms = decoded.events, self._clock.present.now_ms
        self.sizes.observe(events)
        if self._stream.table:  # its rows are charged when they are counted
            return {}
        if not is_continued:
            self._record_times.observe(events, timing)
            self._misdated_before = self.misdated
        at, counts = self.sizes.rejected(decoded)
        times_ms, dated = self._record_times.of(events, timing, at), self._dated(events, timing)
        charges: dict[str, list[Charges]] = {}
        for extracted in updates:
            plan, rows = extracted.plan, extracted.keyed.rows
            books = self._books.get(plan.name) or self._books.setdefault(plan.name, _Books(Window.of(plan), now_ms))
            books.events += len(events)
            # The weights that a sketch has seen are scaled by their rates already.
            rate = 1 if isinstance(plan.sketch.weight, str) and plan.is_scaled else self.sizes.rate
            most_events = counts * self.sizes.most_updates(extracted) * rate
            unreadable = _Unreadable(times_ms, most_events, extracted.unusable, dated, min(self.sizes.rate, MAX_RATE))
            own = unreadable.charges(books.window, books.among(now_ms) if len(at) else 0)
            if plan.sketch.retain_ms:
                charges[of_history(plan.name)] = unreadable.charges(MINUTES) + self._undated(events, timing, extracted)
            if books.window:
                misdated = sum(self._misdated(plan, books.window, timing, rows))
                self.misdated = max(self.misdated, self._misdated_before + misdated)
                if timing.latecomers and not (self._stream.follows_table and self._stream.time):
                    own += late_charges(extracted.keyed, timing, books.window)
                if due := books.dates.add(len(rows), misdated):
                    at_clock_ms = now_ms if self._clock.time_ms == NO_TIME else self._clock.time_ms
                    misdated_at = np.array([at_clock_ms]), np.array([due * rate])
                    own.append(_to_all_keys(*misdated_at, books.window, books.among(now_ms)))
            if own:
                charges[plan.name] = own
        return charges

    def _undated(self, events: Events, timing: Timing, extracted: Extracted) -> list[Charges]:
        """Charge a history with the events that have no believable time. A sketch without a window can count those."""
        is_undated = timing.ahead if events.untimed is None else timing.ahead | events.untimed
        if not (is_undated.any() and len(at := np.flatnonzero(is_undated[extracted.keyed.rows]))):
            return []
        keyed = extracted.keyed.take(at)
        times_ms = np.minimum(
            self._record_times.of(events, timing, events.rows[keyed.rows]), self._clock.present.wall_ms
        )
        amounts = amounts_of(keyed.updates.weights, np.zeros(len(at), np.bool_))
        return [Charges.to_keys(MINUTES.pane(times_ms), amounts, keyed.keys, keyed.labels_at)]

    def _dated(self, events: Events, timing: Timing) -> Timing:
        """Give the events that have no readable time that of their records."""
        if events.untimed is None:
            return timing
        times_ms = timing.times_ms.copy()
        times_ms[events.untimed] = self._record_times.of(events, timing, events.rows[events.untimed])
        return Timing(times_ms, timing.arrivals_ms, timing.ahead)

    def _misdated(self, plan: Plan, window: Window, timing: Timing, rows: Ints) -> Iterator[int]:
        """Count and log a sketch's events that are too new, and those that are too old although they are fresh."""
        if timing.ahead.any():
            yield self._logged(plan, "dated ahead of the wall clock", int(np.count_nonzero(timing.ahead[rows])))
        are_fresh = (
            self._is_live and not self._clock.present.has_backlog and not (self._stream.retracts and self._stream.time)
        )
        if are_fresh and len(rows) and window.pane(timing.oldest_ms) < window.oldest_held(self._clock.time_ms):
            times_ms, arrivals_ms = timing.times_ms[rows], timing.arrivals_ms[rows]
            is_late = window.pane(times_ms) < window.oldest_held(np.minimum(arrivals_ms, self._clock.time_ms))
            is_late &= arrivals_ms - times_ms > min(window.length_ms, _USUAL_DELAY_MS)
            yield self._logged(plan, "older than the window", int(np.count_nonzero(is_late)))

    def _logged(self, plan: Plan, fault: str, events: int) -> int:
        if events and self._log_limit.allows(fault):
            log.warning(
                "sketch %s: new events are skipped, because they are %s. %s", plan.name, fault, _MISDATED_ADVICE[fault]
            )
        return events

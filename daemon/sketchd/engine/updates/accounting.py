"""Accounts for the events of a stream that its sketches cannot count, by charging them to those sketches."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sketchd.columnar.arrays import Floats, Ints
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.plan import Plan
from sketchd.config.model.stream import Stream
from sketchd.engine.gaps.charges import Charges, unweighed
from sketchd.engine.time.record_times import RecordTimes
from sketchd.engine.time.stream_clock import StreamClock, Timing
from sketchd.engine.time.window import Window
from sketchd.engine.updates.extract import Extracted
from sketchd.events.batch import Events
from sketchd.events.decoder import Decoded
from sketchd.events.records import MAX_EVENTS_PER_RECORD, Reject
from sketchd.log_limit import LogLimit
from sketchd.sketches.sample_rate.design import MAX_RATE

_HOLD_NO_EVENT = [Reject.EMPTY, Reject["NOT_A_CHANGE"]]  # tombstones and heartbeats
_HAVE_THEIR_OWN_GAP = [Reject["CANNOT_RETRACT"], Reject["CANNOT_TRUNCATE"]]
_ANY_NUMBER = 1e15
_LEAST_MISDATED = 10
_RECENT_EVENTS = 1000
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


class Accountant:
    """Finds the unreadable events of each batch: in rejected records, in unusable values, and under wrong dates.

    A rejected record is taken to have held no more events than the largest record that was read.
    """

    def __init__(self, stream: Stream, clock: StreamClock, *, is_live: bool) -> None:
        """Only where `is_live` is an event that is older than a window a sign of a wrong date."""
        self.misdated = 0
        """This counts the fresh events that some window has skipped for their date."""
        self._stream = stream
        self._clock = clock
        self._is_live = is_live
        self._record_times = RecordTimes(stream, clock)
        self._largest_record = 0 if stream.expects_batches else 1
        self._longest_arrays: dict[str, int] = {}
        self._highest_rate = 0.0
        self._dates: dict[str, _RecentDates] = {}
        self._log_limit = LogLimit()

    def observe(self, decoded: Decoded) -> None:
        """Note how many events the records of a batch stand for."""
        events, rate = decoded.events, self._stream.sample_rate
        self._record_times.observe(events)
        if events.records.is_split and len(events):
            self._largest_record = max(self._largest_record, int(np.bincount(events.records.owners).max()))
        elif len(events):
            self._largest_record = max(self._largest_record, 1)
        if isinstance(rate, str) and rate in events.columns:
            rates = events.columns[rate].numbers
            self._highest_rate = float(rates.max(initial=self._highest_rate, where=(rates >= 1) & (rates <= MAX_RATE)))

    def rejected(self, decoded: Decoded) -> tuple[Ints, Floats]:
        """Return the positions of the rejected records that may have held events, and how many each may have held."""
        codes, records = decoded.reject_codes, decoded.events.records
        at = np.flatnonzero(codes)
        at = at[(at >= decoded.void_records) & ~np.isin(codes[at], [*_HOLD_NO_EVENT, *_HAVE_THEIR_OWN_GAP])]
        is_keyless_tombstone = (codes[at] == Reject.NO_KEY) & (records.values.lengths[at] == 0)
        is_null = (codes[at] == Reject.NOT_AN_OBJECT) & (
            records.values.take(at).hashes(0) == StringArray.of(["null"]).hashes(0)
        )
        at = at[~(is_keyless_tombstone | is_null)]
        # One element among several is one event. A record that is rejected as a whole may have been a batch.
        is_whole = np.bincount(records.owners)[records.owners[at]] == 1
        most = np.where(codes[at] == Reject.TOO_MANY_EVENTS, _ANY_NUMBER, self._largest_record or _ANY_NUMBER)
        return at, np.where(is_whole, most, 1.0)

    def charges(self, decoded: Decoded, timing: Timing, updates: Sequence[Extracted]) -> dict[str, list[Charges]]:
        """Return the charges of a batch that the clock has moved past, by the name of each sketch that has any."""
        at, counts = self.rejected(decoded) if decoded.reject_codes.any() else (np.zeros(0, np.int64), np.zeros(0))
        times_ms, dated = self._record_times.of(decoded.events, at), self._dated(decoded.events, timing)
        charges: dict[str, list[Charges]] = {}
        most_misdated = 0
        for extracted in updates:
            plan, own = extracted.plan, list[Charges]()
            window, elements = Window.of(plan), self._most_elements(extracted)
            if len(at):
                own.append(_to_all_keys(window, times_ms, counts * elements * self._rate))
            if extracted.unusable is not None:
                own += extracted.unusable.charges(dated, window, self._rate)
            if window:
                misdated = sum(self._misdated(plan, window, timing, extracted.keyed.rows))
                most_misdated = max(most_misdated, misdated)
                if due := self._dates.setdefault(plan.name, _RecentDates()).add(len(extracted.keyed.rows), misdated):
                    own.append(_to_all_keys(window, np.array([self._clock.now_ms]), np.array([due * self._rate])))
            if own:
                charges[plan.name] = own
        self.misdated += most_misdated
        return charges

    @property
    def _rate(self) -> float:
        """An event stands for at most so many."""
        rate = self._stream.sample_rate
        return (self._highest_rate or MAX_RATE) if isinstance(rate, str) else rate or 1

    def _most_elements(self, extracted: Extracted) -> int:
        """Return the most updates that one event has given a sketch."""
        if not extracted.plan.sketch.array:
            return 1
        longest = max(
            int(np.bincount(extracted.keyed.rows).max(initial=0)), self._longest_arrays.get(extracted.plan.name, 0)
        )
        self._longest_arrays[extracted.plan.name] = longest
        return longest or MAX_EVENTS_PER_RECORD

    def _dated(self, events: Events, timing: Timing) -> Timing:
        """Give the events that have no readable time that of their records."""
        if events.untimed is None:
            return timing
        times_ms = timing.times_ms.copy()
        times_ms[events.untimed] = self._record_times.of(events, events.rows[events.untimed])
        return Timing(times_ms, timing.arrivals_ms, timing.ahead)

    def _misdated(self, plan: Plan, window: Window, timing: Timing, rows: Ints) -> Iterator[int]:
        """Count and log a sketch's events that are too new, and those that are too old although they are fresh."""
        if timing.ahead.any():
            yield self._logged(plan, "dated ahead of the wall clock", int(np.count_nonzero(timing.ahead[rows])))
        are_fresh = self._is_live and not self._clock.is_behind and not (self._stream.retracts and self._stream.time)
        if are_fresh and len(rows) and window.pane(timing.oldest_ms) < window.oldest_held(self._clock.now_ms):
            is_late = window.pane(timing.times_ms[rows]) < window.oldest_held(timing.arrivals_ms[rows])
            yield self._logged(plan, "older than the window", int(np.count_nonzero(is_late)))

    def _logged(self, plan: Plan, fault: str, events: int) -> int:
        if events and self._log_limit.allows((plan.name, fault)):
            log.warning(
                "sketch %s: new events are skipped, because they are %s. %s", plan.name, fault, _MISDATED_ADVICE[fault]
            )
        return events


def _to_all_keys(window: Window | None, times_ms: Ints, events: Floats) -> Charges:
    return Charges.to_all_keys(window.pane(times_ms) if window else np.zeros(len(events), np.int64), unweighed(events))

"""Does what is done once for a stream, however many sketches it has and wherever they are."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.config.model.settings import Settings
from sketchd.config.model.stream import Stream
from sketchd.engine.gaps.finder import GapFinder
from sketchd.engine.gaps.gaps import GapReport
from sketchd.engine.gaps.ledger import GapLedger
from sketchd.engine.time.arrivals import with_delays
from sketchd.engine.time.clock_jumps import ClockJumpLog
from sketchd.engine.time.stream_clock import StreamClock
from sketchd.engine.time.timing import Timing
from sketchd.engine.updates.accounting import Accountant
from sketchd.engine.updates.sample_rates import UnknownRateLog
from sketchd.engine.updates.traces import RecentTraces
from sketchd.engine.view import StreamView
from sketchd.events.batch import Events
from sketchd.events.decoder import Decoded, Decoder
from sketchd.events.field_presence import Presence
from sketchd.events.records import NO_TIME, Reject
from sketchd.events.registry.requests import REAL_REGISTRY, RegistryFactory
from sketchd.log_limit import LogLimit

_HALF_HOUR_MS = 1_800_000  # zones differ by multiples of this, with few exceptions
_NEAR_MS = 180_000

log = logging.getLogger(__name__)


class StreamReader:
    """Decodes a stream's records, counts them, and keeps its clock. `decoder` may work beside `observe`."""

    def __init__(
        self,
        settings: Settings,
        stream: Stream,
        *,
        replay: bool = False,
        is_backfill: bool = False,
        registries: RegistryFactory = REAL_REGISTRY,
    ) -> None:
        self.stream = stream
        self.decoder = Decoder(stream, settings.seed, settings.schema_registry, registries)
        self.clock = StreamClock(stream, replay=replay)
        self.gaps = GapFinder(stream, is_backfill=is_backfill)
        self.accountant = Accountant(stream, self.clock, is_live=not (replay or is_backfill))
        self.unknown_rates = UnknownRateLog(stream)
        self.traces = RecentTraces(stream)
        self._jumps = ClockJumpLog(stream.name, self.clock.present)
        self._log_limit = LogLimit()
        self._measures_delay = stream.needs_time and not (replay or is_backfill)
        self._is_replay = replay
        self._events = 0
        self._has_batches = False
        self._rejected: Counter[int] = Counter()

    def observe(self, decoded: Decoded, wall_ms: int) -> Timing:
        """Count a batch, and move the clock past it."""
        events = decoded.events
        self._events += len(events.records)
        self._has_batches |= events.records.is_split
        if decoded.reject_codes.any():
            self._rejected.update(dict(enumerate(np.bincount(decoded.reject_codes).tolist())))
        times_ms = events.times_ms if self.stream.needs_time else np.full(len(events), NO_TIME)
        timing = self.clock.present.observe(times_ms, wall_ms)
        if self._measures_delay:
            stamps_ms = events.records.envelope.timestamps_ms()[events.rows]
            timing = with_delays(self.clock, timing, self._sent_ms(events, stamps_ms), stamps_ms, wall_ms)
            self._advise_on_zone()
        self.clock.tick(wall_ms)
        self._jumps.observe(events, timing)
        return timing

    def find_gaps(self, decoded: Decoded, timing: Timing, wall_ms: int) -> GapReport:
        """Report the gaps that a batch shows."""
        report = self.gaps.observe(decoded, timing, wall_ms)
        report.largest_record = self.accountant.sizes.largest_record if report.has_batches else 0
        return report

    def resume(self, ledger: GapLedger) -> None:
        """Go on from what an earlier reader of the stream has found out."""
        self.gaps.resume(entry.gap for entry in ledger.entries)
        self.gaps.resume_changes(ledger.pasts.values())
        self.accountant.sizes.largest_record = max(self.accountant.sizes.largest_record, ledger.largest_record)

    def advise(self) -> list[tuple[str, Presence]]:
        """Log what looks like a mistake, and say which fields events have. A replay has no more events to wait for."""
        if self._is_replay:
            self._jumps.finish()
        return self.decoder.watch.remind(at_end=self._is_replay)

    def take_over(self, old: "StreamReader") -> None:
        """Go on from the stream's reader under the config before. Its counters go on too."""
        self.gaps.take_over(old.gaps)
        self._events, self._rejected = old._events, old._rejected
        self.accountant.misdated = old.accountant.misdated

    def view(self) -> StreamView:
        rejected = {reason: self._rejected[reason] for reason in Reject}
        view = StreamView(self.stream.name, self._events, rejected, None, self._has_batches)
        return replace(view.with_clocks([self.clock.face]), misdated=self.accountant.misdated)

    def _sent_ms(self, events: Events, stamps_ms: Ints) -> Ints:
        """Return the time from which each event's delay counts. A change may bear the date of a row of any age."""
        if not (self.stream.retracts and self.stream.time):
            return events.times_ms
        if not self.stream.follows_table:
            return events.times_ms if events.retracted is None else np.where(events.retracted, NO_TIME, events.times_ms)
        if self.clock.present.follows_events:
            return np.full(len(events), NO_TIME)
        committed_ms = events.committed_ms
        return stamps_ms if committed_ms is None else np.where(committed_ms == NO_TIME, stamps_ms, committed_ms)

    def _advise_on_zone(self) -> None:
        halves, rest_ms = divmod(self.clock.delays.fastest_ms + _NEAR_MS, _HALF_HOUR_MS)
        if halves > 1 and rest_ms <= 2 * _NEAR_MS and self.stream.time and self._log_limit.allows():
            log.warning(
                "stream %s: events reach Kafka %g hours after their time, so its windows end that long ago. If their "
                'times are local and name no zone, set "timezone".',
                self.stream.name,
                halves / 2,
            )

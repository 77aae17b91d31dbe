"""Does what is done once for a stream, however many sketches it has and wherever they are."""

from collections import Counter

import numpy as np

from sketchd.config.model.settings import Settings
from sketchd.config.model.stream import Stream
from sketchd.engine.gaps.finder import GapFinder
from sketchd.engine.gaps.gaps import Cause, GapReport, OffsetGap
from sketchd.engine.gaps.ledger import GapLedger
from sketchd.engine.time.clock_jumps import ClockJumpLog
from sketchd.engine.time.stream_clock import StreamClock, Timing
from sketchd.engine.updates.accounting import Accountant
from sketchd.engine.updates.sample_rates import UnknownRateLog
from sketchd.engine.view import StreamView
from sketchd.events.decoder import Decoded, Decoder
from sketchd.events.field_presence import Presence
from sketchd.events.records import NO_TIME, Reject


class StreamReader:
    """Decodes a stream's records, counts them, and keeps its clock. `decoder` may work beside `observe`."""

    def __init__(self, settings: Settings, stream: Stream, *, replay: bool = False, is_backfill: bool = False) -> None:
        self.stream = stream
        self.decoder = Decoder(stream, settings.seed, settings.schema_registry)
        self.clock = StreamClock(stream, replay=replay)
        self.gaps = GapFinder(stream, is_backfill=is_backfill)
        self.accountant = Accountant(stream, self.clock, is_live=not (replay or is_backfill))
        self.unknown_rates = UnknownRateLog(stream)
        self._jumps = ClockJumpLog(stream.name, self.clock)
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
        timing = self.clock.observe(times_ms, wall_ms)
        self._jumps.observe(events, timing)
        return timing

    def find_gaps(self, decoded: Decoded, timing: Timing, wall_ms: int) -> GapReport:
        """Report the gaps that a batch shows. A table's unreadable changes are gaps in its rows."""
        rejected = []
        if self.stream.table and decoded.reject_codes.any():
            records, (at, counts) = decoded.events.records, self.accountant.sizes.rejected(decoded)
            for partition in np.unique(records.partitions[at]).tolist():
                own = records.partitions[at] == partition
                offset, total = int(records.offsets[at[own][-1]]), counts[own].sum()
                changes = int(total) if np.isfinite(total) else None
                rejected.append(
                    OffsetGap(Cause.REJECTED_CHANGE, records.topic, partition, offset, records.epoch, changes)
                )
        report = self.gaps.observe(decoded, timing, wall_ms, rejected)
        report.largest_record = self.accountant.sizes.largest_record if report.has_batches else 0
        return report

    def resume(self, ledger: GapLedger) -> None:
        """Go on from what an earlier reader of the stream has found out."""
        self.gaps.resume(entry.gap for entry in ledger.entries)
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
        clock_ms = None if self.clock.now_ms == NO_TIME else self.clock.now_ms
        return StreamView(
            self.stream.name, self._events, rejected, clock_ms, self._has_batches, misdated=self.accountant.misdated
        )

"""Works out what one sketch's answers lack now. The metrics and the API both ask here."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Mask
from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.engine.gaps.charges import LATE, REMOVED, REMOVING, UNWEIGHED, no_amounts, with_late_to_come
from sketchd.engine.gaps.entries import GapEntry, reason_of
from sketchd.engine.gaps.gaps import NO_REASON, Cause, Gap, Reason, Reasons, ShownGap
from sketchd.engine.gaps.ledger import GapLedger
from sketchd.engine.time.window import ClockedWindow
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.updates import Updates

LeftOutRows = Callable[[bool], list[GapEntry]]
"""This describes the rows that a table has and a sketch cannot count. It is told whether a backfill is under way."""


class KeyCharges(NamedTuple):
    """Has the unreadable and the late events in the windows of some keys."""

    own: Floats | None
    shared: Floats


@dataclass(frozen=True, kw_only=True)
class Lack:
    """Says what each of some keys lacks, in the amounts of a charge. Those may be infinite."""

    reasons: Reasons
    """This has the value of each key's Reason."""
    shared: Floats
    """Any of the keys may lack these."""
    charged: Floats | None
    """This has a row for each key with what only that key lacks. It is None if all rows would be 0."""
    is_unbounded: Mask
    """This marks the keys that may also lack any number of events."""
    is_signed: bool
    """If this is true, an event of unknown weight could also lower an answer."""

    def own_amounts(self, keys: Ints) -> Floats:
        amounts = no_amounts(len(keys)) if self.charged is None else self.charged[keys]
        amounts[self.is_unbounded[keys], UNWEIGHED] = np.inf
        return amounts


class Completeness:
    """Reads one sketch's gaps from its stream's ledger. A gap concerns every key."""

    def __init__(
        self, name: str, spec: SketchSpec, window: ClockedWindow, ledger: GapLedger, left_out_rows: LeftOutRows | None
    ) -> None:
        self.name = name
        self.window = window
        self.has_negative_weights = False
        self.lookup_digest = ""
        """This identifies the content of the look-up files by which the sketch counts."""
        self._spec = spec
        self._ledger = ledger
        self._left_out_rows = left_out_rows

    @property
    def is_signed(self) -> bool:
        """This is true if an event that the sketch has not seen may have a negative weight."""
        return self._spec.takes_retractions or self.has_negative_weights

    @property
    def is_backfilling(self) -> bool:
        return any(entry.is_backfilling for entry in self._entries())

    @property
    def joined_late(self) -> bool:
        """This is true if the sketch began after its stream, and has not read the earlier events since."""
        for entry in self.open_entries():
            was_looked_for = self._spec.stream.has_table or entry.gap.was_found_by_backfill
            if entry.gap.cause == Cause.LATE_START or (entry.gap.cause == Cause.TRIMMED and was_looked_for):
                return True
        return self._ledger.has_late_start(self.name)

    def note_weights(self, updates: Updates) -> None:
        if not self.is_signed and self._spec.method.follows_deletions and len(updates):
            self.has_negative_weights = bool(updates.integer.min() < 0 or updates.fraction_e18.min() < 0)

    def open_entries(self) -> list[GapEntry]:
        """List the gaps that the answers depend on now."""
        entries = self._entries()
        from_ms = self.window.read_from_ms if entries else NO_TIME
        return [entry for entry in entries if entry.gap.until_ms >= from_ms and reason_of(entry, self._spec)]

    def shown_gaps(self) -> tuple[ShownGap, ...]:
        """Describe the open gaps in a form that does not change afterwards."""
        return tuple(
            ShownGap(
                reason=reason_of(entry, self._spec),
                cause=entry.gap.cause,
                topic=entry.gap.topic,
                records=entry.gap.records,
                is_backfilling=entry.is_backfilling,
                id=entry.gap.id,
                field=entry.gap.field,
            )
            for entry in self.open_entries()
        )

    def lack_of(self, own_reasons: Reasons, charges: KeyCharges, ignoring: Reason = NO_REASON) -> Lack:
        """Return all that some keys lack, given the reasons and the charges that each has apart from the gaps."""
        charged, shared = (None, no_amounts(1)[0]) if Reason.UNREADABLE in ignoring else charges
        shared, is_behind = shared.copy(), self.window.clock.is_behind
        entries = [entry for entry in self.open_entries() if reason_of(entry, self._spec) not in ignoring]
        only_lacks_rows = self._counts_rows_up and not (own_reasons.any() or shared.any() or is_behind)
        only_lacks_rows = only_lacks_rows and all(entry.gap.only_adds for entry in entries)
        reasons = own_reasons | reasons_of(shared[None])
        for entry in entries:
            reasons |= reason_of(entry, self._spec).value
            shared = shared + self.amounts_of(entry.gap)
        if is_behind:
            reasons |= Reason.BEHIND.value
            shared[UNWEIGHED] = math.inf
        elif self._may_lack_late_events and Reason.DELAYED not in ignoring:
            reasons |= Reason.DELAYED.value
            shared[UNWEIGHED] = math.inf
        if charged is not None:
            charged = with_late_to_come(charged, is_often_late=self.window.clock.is_often_late)
            reasons |= reasons_of(charged)
        return Lack(
            reasons=reasons,
            shared=shared,
            charged=charged,
            is_unbounded=own_reasons > 0,
            is_signed=self.is_signed and not only_lacks_rows,
        )

    def amounts_of(self, gap: Gap) -> Floats:
        amounts: Floats = no_amounts(1)[0]
        counts_rows = gap.cause in (Cause.REJECTED_CHANGE, Cause.UNREADABLE_TIMES)
        is_counted = self._counts_a_record_once or (counts_rows and not self._spec.sketch.array)
        amounts[UNWEIGHED] = gap.records if gap.records is not None and is_counted else math.inf
        if gap.field and not gap.only_adds:
            amounts[[REMOVING, REMOVED]] = math.inf
        return amounts

    @property
    def _may_lack_late_events(self) -> bool:
        shape = self.window.shape
        return shape is not None and (shape.slides or shape.closed) and self.window.clock.may_lack_late_events

    @property
    def _counts_a_record_once(self) -> bool:
        """This is false if a lost record may have been several events or elements, a truncate, or a sample of many."""
        stream = self._spec.stream
        has_batches = self._ledger.has_batches or stream.expects_batches
        return not (has_batches or self._spec.sketch.array or stream.follows_table or stream.is_sampled)

    @property
    def _counts_rows_up(self) -> bool:
        """This is true if the rows that a table lacks could only raise the sketch's counts."""
        weight = self._spec.sketch.weight
        return self._spec.stream.has_table and not isinstance(weight, str) and weight > 0

    def _entries(self) -> list[GapEntry]:
        entries = self._ledger.entries_of(self.name)
        if self._left_out_rows:
            entries += self._left_out_rows(any(entry.is_backfilling for entry in entries))
        return entries


def reasons_of(charged: Floats) -> Reasons:
    is_unreadable, is_delayed = charged[:, :LATE].any(axis=1), charged[:, LATE] > 0
    return (is_unreadable * Reason.UNREADABLE.value | is_delayed * Reason.DELAYED.value).astype(np.uint16)

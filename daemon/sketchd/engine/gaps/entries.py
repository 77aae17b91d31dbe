"""Defines the entries of a ledger of gaps. Each has a gap, who lacks its events, and the state of its backfill."""

from collections.abc import Collection
from dataclasses import dataclass

from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.engine.gaps.gaps import BEFORE_FIRST_RECORD, BackfillCursor, Cause, Gap, Reason

_OWN_REASONS = {
    Cause.LOST: Reason.LOST,
    Cause.DROPPED: Reason.FILLING,
    Cause.REJECTED_CHANGE: Reason.UNREADABLE,
    Cause.UNREADABLE_TIMES: Reason.UNREADABLE,
    Cause.DOUBTFUL_ZONE: Reason.UNREADABLE,
    Cause.UNSEEN_FIELD: Reason.MISSING_FIELD,
    Cause.VANISHED_FIELD: Reason.MISSING_FIELD,
}


@dataclass(frozen=True, slots=True)
class SketchScope:
    """This is the scope of a gap that the sketches named have."""

    names: frozenset[str]

    @classmethod
    def named(cls, *names: str) -> "SketchScope":
        return cls(frozenset(names))

    def includes(self, name: str, fields: Collection[str]) -> bool:
        return name in self.names


@dataclass(frozen=True, slots=True)
class RowScope:
    """This is the scope of a gap in a table, which every sketch that describes the table has too."""

    fields: frozenset[str] = frozenset()
    """Only the values of these fields are missing. If there are none, whole rows are."""

    def includes(self, name: str, fields: Collection[str]) -> bool:
        return not self.fields or not self.fields.isdisjoint(fields)


Scope = SketchScope | RowScope
"""A scope `includes` a sketch by the sketch's name, or by the stored fields that it reads."""

WHOLE_ROWS = RowScope()


@dataclass(eq=False, slots=True)
class GapEntry:
    gap: Gap
    scope: Scope
    cursor: BackfillCursor | None = None
    """Reading these records would close the gap. This is None if nothing can."""
    is_backfilling: bool = False
    """If this is true, those records are being read, or wait for their turn."""
    is_asked: bool = False
    """If this is true, they are read even for a sketch that by default needs no earlier records."""

    def equals_but_for_scope(self, other: "GapEntry") -> bool:
        return (
            self.gap == other.gap
            and self.cursor == other.cursor
            and self.is_backfilling == other.is_backfilling
            and self.is_asked == other.is_asked
        )

    @property
    def missing_fields(self) -> frozenset[str]:
        """These are the fields of a table whose values are missing, if its rows themselves are not."""
        return self.scope.fields if isinstance(self.scope, RowScope) else frozenset()


def reason_of(entry: GapEntry, spec: SketchSpec) -> Reason:
    """Return why a gap makes a sketch incomplete, or no reason if it does not."""
    if entry.gap.cause in _OWN_REASONS:
        return _OWN_REASONS[entry.gap.cause]
    if entry.is_backfilling:
        return Reason.FILLING
    if spec.takes_retractions:
        return Reason.UNMATCHED
    if entry.gap.cause == Cause.LATE_START and (spec.backfills or entry.gap.is_interruption):
        return Reason.FILLING
    # Without a window, retractions or a backfill, the question is about the events since the sketch's start.
    return Reason.FILLING if spec.sketch.has_window and entry.gap.cause in BEFORE_FIRST_RECORD else Reason(0)

"""Describes gaps: events that all keys of a sketch may lack. Snapshots and shuffle messages store these."""

import enum
from typing import NamedTuple, TypeAlias

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from sketchd.engine.saved_state import Offsets, StoredInt
from sketchd.events.changes.repeats import PartitionPast
from sketchd.events.field_presence import Presence
from sketchd.events.records import NO_TIME

FOREVER = 1 << 62
"""No window ever moves past a gap that lasts until this time."""


class Reason(enum.Flag):
    """Says why a key is incomplete. The names, in lower case, are the values of a metric's label."""

    FILLING = enum.auto()
    OVERFLOWED = enum.auto()
    LOST = enum.auto()
    UNMATCHED = enum.auto()
    SAMPLED = enum.auto()
    UNKNOWN_RATE = enum.auto()
    UNREADABLE = enum.auto()
    MISSING_FIELD = enum.auto()
    DELAYED = enum.auto()
    BEHIND = enum.auto()

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(str(reason.name).lower() for reason in self)


BAD_INPUT = Reason.UNREADABLE | Reason.MISSING_FIELD
"""For these reasons the events have arrived, but do not fit the config."""
NO_REASON = Reason(0)
KEEPS_VARIANCE = Reason.UNREADABLE | Reason.DELAYED
"""For these reasons, a few events may be missing without changing what is known of the estimate."""

Reasons: TypeAlias = NDArray[np.uint16]
"""This has the value of a Reason for each of some keys."""


class Cause(enum.StrEnum):
    """Says how a gap came about. What it means to a sketch depends on the sketch's window and retractions."""

    LATE_START = enum.auto()
    """The sketch began after these records, which Kafka may still have."""
    TRIMMED = enum.auto()
    """The topic's oldest records were gone when it was first read."""
    LOST = enum.auto()
    """Records that were due to be read were deleted, or cut from the log."""
    DROPPED = enum.auto()
    """Events were dropped as too old, by a release up to 0.2.0 or before the stream's delay was known."""
    NOT_RETRACTED = enum.auto()
    """A change to a table did not say what to retract."""
    BELOW_ZERO = enum.auto()
    """More was retracted than had been counted."""
    TABLE_FULL = enum.auto()
    """A table had no room for a row."""
    UNKNOWN_ROW = enum.auto()
    """A delete did not tell which row of a table is gone."""
    UNKNOWN_VALUES = enum.auto()
    """Some rows of a table have values that have not been read."""
    UNORDERED = enum.auto()
    """Changes to one row of a table were in several partitions, and their order is not known."""
    UNMENTIONED_ROWS = enum.auto()
    """A new snapshot of a database's table has not mentioned some rows, which may have been deleted unseen."""
    EXPIRED_DELETES = enum.auto()
    """A table was behind for so long that compaction may have removed tombstones before they were read."""
    REJECTED_CHANGE = enum.auto()
    """A record with a change to a table was unreadable."""
    UNREADABLE_TIMES = enum.auto()
    """Some rows of a table have a time that cannot be read, and may belong in any window."""
    DOUBTFUL_ZONE = enum.auto()
    """Some times were read as UTC, but may be local. That matters only to windows."""
    SHARED_KEY = enum.auto()
    """Different rows had one key, and a table has kept only one of them."""
    RENAMED_TABLE = enum.auto()
    """A table may hold its rows twice, under an old name of their database and under a new one."""
    REMADE_TOPIC = enum.auto()
    """A table has rows from a topic that was deleted and made again."""
    MISJUDGED_VERSIONS = enum.auto()
    """A backfill has found that a table applied or ignored a live change wrongly, for want of earlier versions."""
    SECOND_SNAPSHOT = enum.auto()
    """A stream without a table has had a snapshot of rows that it had counted already."""
    REPEATED_CHANGE = enum.auto()
    """A stream without a table has had a change twice."""
    LOOKED_UP_DOCUMENT = enum.auto()
    """MongoDB has sent a later document than that of an update, and the stream has no table."""
    MISSING_OLD_VALUE = enum.auto()
    """SQL Server has left a value out of an old row, and the stream has no table."""
    CHANGED_LOOKUP = enum.auto()
    """A look-up file has changed, so a stream without a table may retract other values than it has counted."""
    UNSEEN_FIELD = enum.auto()
    """No event has had a field yet. The gap closes as soon as one has, because the field is then only rare."""
    VANISHED_FIELD = enum.auto()
    """A field was in most events, and then in none for a long time."""


BEFORE_FIRST_RECORD = (Cause.LATE_START, Cause.TRIMMED)
SHOWN_BY_CHANGES = (
    Cause.NOT_RETRACTED,
    Cause.SECOND_SNAPSHOT,
    Cause.REPEATED_CHANGE,
    Cause.LOOKED_UP_DOCUMENT,
    Cause.MISSING_OLD_VALUE,
)
"""The records of a change stream without a table show these gaps whenever they are read."""
DELETED_BY_KAFKA = (Cause.LOST, Cause.TRIMMED)
"""The id of such a gap names its offset, so two with one id are the same."""


class OffsetGap(NamedTuple):
    """Says that a source goes on at an offset without having read what comes before it."""

    cause: Cause
    topic: str
    partition: int
    offset: int
    epoch: int
    records: int | None = None
    """At most so many records are missing, if that is known."""
    is_sought: bool = False
    """If this is true, the records were passed over on purpose, because their timestamps are too old to matter."""


class BackfillCursor(msgspec.Struct, frozen=True):
    """Says which records of a topic a late start has left unread, and how far a backfill has come in them."""

    epoch: StoredInt
    ends: Offsets
    """Each partition has been counted from this offset on."""
    reached: Offsets = {}
    """The backfill goes on at these offsets. It has not begun in a partition that is absent here."""


class Dating(msgspec.Struct, frozen=True):
    """Holds the progress of dating a gap, which takes the first events after it in each partition."""

    offsets: Offsets
    """These partitions have had no event since the gap. In each, the gap ends at the offset given."""
    until_ms: StoredInt = NO_TIME
    """This is the latest date that the other partitions have given."""
    is_sought: bool = False


_STORED_NAMES = {"was_read_elsewhere": "is_foreign", "was_found_by_backfill": "is_in_history"}


class Gap(msgspec.Struct, frozen=True, kw_only=True, rename=_STORED_NAMES):
    """Says what is known of some missing events. The ledger says who lacks them."""

    id: str
    cause: Cause
    topic: str
    noticed_ms: StoredInt
    until_ms: StoredInt
    """No missing event is dated later than this."""
    records: StoredInt | None = None
    """At most so many records are missing, if that is known."""
    partitions: list[StoredInt] = []
    """The missing records are in these partitions. The list is empty if that is not known."""
    only_adds: bool = False
    """If this is true, events or rows are missing, but none is counted that should not be."""
    field: str = ""
    """The events lack this field, if that is the cause."""
    dating: Dating | None = None
    """This is set while `until_ms` may yet come down to the dates of the records after the gap."""
    awaits_clock: bool = False
    """If this is true, `until_ms` comes down to the event clock as soon as that is known."""
    was_read_elsewhere: bool = False
    """If this is true, only another stream has read the records, so they may be newer than this stream's clock."""
    was_found_by_backfill: bool = False
    is_interruption: bool = False
    """If this is true, the sketch has counted the records before these, so every answer depends on them."""

    def dated(self, dating: Dating) -> "Gap":
        """Return the gap with this progress in its dating. Once each partition has given a date, that is final."""
        if dating.offsets:
            return replace(self, dating=dating)
        return replace(self, until_ms=min(self.until_ms, dating.until_ms), dating=None)

    def joined_with(self, earlier: "Gap") -> "Gap":
        """Return one gap that allows for the events of both."""
        are_placed = self.partitions and earlier.partitions
        return replace(
            self,
            until_ms=max(self.until_ms, earlier.until_ms),
            records=sum_if_known([self.records, earlier.records]),
            partitions=sorted({*self.partitions, *earlier.partitions}) if are_placed else [],
            only_adds=self.only_adds and earlier.only_adds,
            dating=None,
        )


class GapReport(msgspec.Struct):
    """Carries what a stream's reader has found out about gaps to the ledgers of the stream."""

    opened: list[Gap] = []
    dated: dict[str, Dating] = {}
    """This has the progress in dating gaps, by their ids."""
    has_batches: bool = False
    """If this is true, a record has held several events, so the number of lost records does not bound them."""
    largest_record: StoredInt = 0
    """If so, a record has held up to this many events."""
    unread: dict[str, BackfillCursor] = {}
    """This has the records that a backfill could read for each late start, by the gap's id."""
    fields: list[tuple[str, Presence]] = []
    """This says, in order, what has become known of whether events have each `ExpectedField`, by its id."""
    pasts: list[PartitionPast] = []
    """This has what some partitions of a change stream have had. A cluster does not pass it on."""
    is_in_utc: bool = False
    """If this is true, a new row has shown that the times of a doubtful zone were read rightly."""

    def __bool__(self) -> bool:
        return bool(self.opened or self.dated or self.has_batches or self.fields or self.pasts or self.is_in_utc)


class ShownGap(NamedTuple):
    """Describes a gap to those who read a sketch's answers."""

    reason: Reason
    cause: Cause
    topic: str
    records: int | None
    is_backfilling: bool
    id: str
    """This is the same on every shard that knows of the gap."""
    field: str = ""


def sum_if_known(counts: list[int | None]) -> int | None:
    return None if None in counts else sum(count or 0 for count in counts)


def late_start(topic: str, wall_ms: int, *, was_read_elsewhere: bool = False) -> Gap:
    """Describe the records of a topic that come before a sketch's start."""
    return replace(gap_until(Cause.LATE_START, topic, wall_ms), was_read_elsewhere=was_read_elsewhere)


def gap_until(cause: Cause, topic: str, until_ms: int) -> Gap:
    """Describe a gap of which only the latest time is known."""
    return Gap(id=f"{cause} {topic} {until_ms}", cause=cause, topic=topic, noticed_ms=until_ms, until_ms=until_ms)

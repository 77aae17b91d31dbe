"""Describes events that all keys of a sketch may lack. Snapshots and shuffle messages store these descriptions."""

import enum
from typing import NamedTuple

import msgspec

from sketchd.engine.saved_state import Offsets, StoredInt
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

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(str(reason.name).lower() for reason in self)


class Cause(enum.StrEnum):
    """Says how a gap came about. What it means to a sketch depends on the sketch's window and retractions."""

    LATE_START = enum.auto()
    """The sketch began after these records, which Kafka may still have."""
    TRIMMED = enum.auto()
    """The topic's oldest records were gone when it was first read."""
    LOST = enum.auto()
    """Records that were due to be read were deleted, or cut from the log."""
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


class Unread(msgspec.Struct):
    """Says which records of a topic a sketch lacks because it started late, and how far a backfill has read them."""

    epoch: StoredInt
    ends: Offsets
    """The sketch has counted each partition from this offset on."""
    reached: Offsets = {}
    """The backfill goes on at these offsets. It has not begun in a partition that is absent here."""


class Dating(msgspec.Struct, frozen=True):
    """Holds the progress of dating a gap, which takes the first events after it in each partition."""

    offsets: Offsets
    """These partitions have had no event since the gap. In each, the gap ends at the offset given."""
    until_ms: StoredInt = NO_TIME
    """This is the latest date that the other partitions have given."""
    is_sought: bool = False


class Gap(msgspec.Struct):
    id: str
    cause: Cause
    topic: str
    noticed_ms: StoredInt
    until_ms: StoredInt
    """No missing event is dated later than this."""
    records: StoredInt | None = None
    """At most so many records are missing, if that is known."""
    history: Unread | None = None
    """A backfill is to read these records. This is None if there will be no backfill."""
    awaits_clock: bool = False
    """If this is true, `until_ms` comes down to the event clock as soon as that is known."""
    is_foreign: bool = False
    """If this is true, another stream read these records, so the clock of the sketch's own has not seen them."""
    dating: Dating | None = None
    is_in_history: bool = False
    """If this is true, a backfill found the gap, and reads the records after it."""
    partitions: list[StoredInt] = []
    """The missing records are in these partitions. The list is empty if that is not known."""
    only_adds: bool = False
    """If this is true, a table lacks rows, but has none that it should not have."""

    def follow_dating(self, news: "GapNews") -> None:
        self.dating = news.dated.get(self.id, self.dating)
        if self.dating and not self.dating.offsets:
            self.until_ms, self.dating = min(self.until_ms, self.dating.until_ms), None


class GapNews(msgspec.Struct):
    """Holds the new gaps and dates that a stream's reader has yet to pass on to its sketches."""

    opened: list[Gap] = []
    dated: dict[str, Dating] = {}
    """This has the progress in dating gaps that were opened before, by their ids."""
    has_batches: bool = False
    """If this is true, a record has held several events, so the number of lost records does not bound them."""

    def __bool__(self) -> bool:
        return bool(self.opened or self.dated or self.has_batches)


class ShownGap(NamedTuple):
    """Describes a gap to those who read a sketch's answers."""

    reason: Reason
    cause: Cause
    topic: str
    records: int | None
    is_backfilling: bool
    id: str
    """This is the same on every shard that knows of the gap."""


def sum_if_known(counts: list[int | None]) -> int | None:
    return None if None in counts else sum(count or 0 for count in counts)


def late_start(topic: str, history: Unread | None, wall_ms: int, *, is_foreign: bool = False) -> Gap:
    """Describe the records of a topic that come before a sketch's start."""
    id_ = f"{Cause.LATE_START} {topic} {wall_ms}"
    return Gap(id_, Cause.LATE_START, topic, wall_ms, wall_ms, history=history, is_foreign=is_foreign)


def unknown_gap(cause: Cause, topic: str, until_ms: int) -> Gap:
    """Describe a gap that has no known offsets."""
    return Gap(f"{cause} {topic} {until_ms}", cause, topic, until_ms, until_ms)

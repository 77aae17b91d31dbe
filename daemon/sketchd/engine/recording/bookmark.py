"""Defines what a snapshot remembers of a sketch's history, to bring the history file into line with it."""

import enum

import msgspec

from sketchd.engine.gaps.gaps import sum_if_known
from sketchd.engine.recording.coverage import Coverage
from sketchd.engine.saved_state import StoredInt
from sketchd.events.records import NO_TIME

MOST_RUNS = 200
_MOST_STAIRS = 256
_MOST_HOLES = 256


class Why(enum.StrEnum):
    """Says why a history lacks events. The values are stored."""

    NOT_KEPT = enum.auto()
    """They are from before the history's start, or have aged out of it."""
    UNREAD = enum.auto()
    """They are in records from before those that the sketch has read."""
    BEHIND = enum.auto()
    DELAYED = enum.auto()
    """They may still be on their way to Kafka."""
    KAFKA = enum.auto()
    """Their records were deleted or passed over."""
    FIELD = enum.auto()
    FILE = enum.auto()
    """The history file could not take them, or has lost them."""


class Hole(msgspec.Struct, frozen=True):
    """Is a gap with a start as well as an end. Both are included."""

    why: Why
    from_ms: StoredInt
    until_ms: StoredInt
    events: StoredInt | None = None
    """At most so many events are missing, if that is known."""
    only_adds: bool = True
    """If this is false, events may also have been counted under the wrong key."""

    def joined_with(self, other: "Hole") -> "Hole":
        times_ms = min(self.from_ms, other.from_ms), max(self.until_ms, other.until_ms)
        return Hole(self.why, *times_ms, sum_if_known([self.events, other.events]), self.only_adds and other.only_adds)


class Bookmark(msgspec.Struct, kw_only=True):
    """Names the writes to the file that belong with a sketch's state. Any later ones have events that are read again.

    Writes are numbered. After a start from an older snapshot the numbers repeat, so each start or reload begins a
    *run* with a random name, and a write is known by its run and its number.
    """

    series: str = ""
    """The file has the sketch's history under this random name. It is empty until the file has been opened."""
    sketch: str = ""
    writes: StoredInt = 0
    runs: list[tuple[str, StoredInt]] = []
    """This lists the latest runs in order, each with the number of its last write."""
    stairs: list[tuple[StoredInt, StoredInt]] = []
    """This lists some writes in order, each with the oldest time that was written since the one before it.

    The times ascend, so a file that lacks the later writes has a hole from the first such write's time on.
    """
    written_until_ms: StoredInt = NO_TIME
    newest_ms: StoredInt = NO_TIME
    """This is the time of the newest event."""
    counted_ms: StoredInt = NO_TIME
    """The stream's clock stood here when the sketch last had an event."""
    kept_from_ms: StoredInt = 0
    holes: dict[str, Hole] = {}
    topics: tuple[str, ...] = ()
    """The stream had these topics when it was last caught up. The backlog of another may have events of any time."""
    inherited: Coverage | None = None
    """The history had these events when the sketch took it over. They are not recorded again."""
    rereads_until_ms: StoredInt | None = None
    """The live stream may have some of those, until it has been read up to this time of the wall clock."""

    def begin_run(self, name: str) -> None:
        if (name, self.writes) not in self.runs:
            self.runs = [*self.runs[1 - MOST_RUNS :], (name, self.writes)]

    def note_write(self, from_ms: int, until_ms: int) -> None:
        self.writes += 1
        self.runs[-1] = self.runs[-1][0], self.writes
        self.written_until_ms = max(self.written_until_ms, until_ms)
        self.stairs = [*(stair for stair in self.stairs if stair[1] < from_ms), (self.writes, from_ms)]
        if len(self.stairs) > _MOST_STAIRS:  # the older half is thinned out, which can only make a hole start sooner
            older = self.stairs[: _MOST_STAIRS // 2]
            pairs = zip(older[::2], older[1::2], strict=True)
            self.stairs[: len(older)] = [(second[0], first[1]) for first, second in pairs]

    def written_after(self, write: int) -> Hole | None:
        """Return the hole that a file has if it lacks the writes after this one."""
        from_ms = next((from_ms for number, from_ms in self.stairs if number > write), None)
        return None if from_ms is None else Hole(Why.FILE, from_ms, self.written_until_ms)

    def put_hole(self, name: str, hole: Hole) -> None:
        self.holes[name] = hole
        if len(self.holes) > _MOST_HOLES:
            first, second = sorted(self.holes, key=lambda name: self.holes[name].until_ms)[:2]
            self.holes[f"{first.removesuffix(' and more')} and more"] = self.holes.pop(first).joined_with(
                self.holes.pop(second)
            )

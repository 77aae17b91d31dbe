"""Defines the saved form of a shard's sketches and tables, which a snapshot holds."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import msgspec
import numpy as np

from sketchd.columnar.arrays import Bytes, State
from sketchd.config.compile.stored_options import Sizing, StoredOptions
from sketchd.events.records import NO_TIME, Reject

# These bound the numbers in snapshots and shuffle messages, so that a damaged one cannot overflow an int64.
StoredInt = Annotated[int, msgspec.Meta(ge=-(1 << 62), le=1 << 62)]
Int32 = Annotated[int, msgspec.Meta(ge=0, lt=1 << 31)]
"""This is the number of a partition or of an epoch, which is never negative."""
Offset = Annotated[int, msgspec.Meta(ge=0, le=1 << 62)]
StoredAmount = Annotated[int, msgspec.Meta(ge=0, le=1 << 50)]
Offsets = dict[Int32, Offset]
"""This has an offset for each of a topic's partitions."""

GAPS_ARRAY = "missing/gaps"
"""A saved sketch has its gaps in the array of this name."""


@dataclass(frozen=True, slots=True)
class SavedSketch:
    definition: dict[str, Any]
    since_ms: int
    """The sketch began to count at this time."""
    arrays: State
    sizing: Sizing | None = None
    """Releases up to 0.2.0 did not store this."""


@dataclass(frozen=True, slots=True)
class TableLayout:
    """Says what a table's rows mean."""

    definition: dict[str, Any]
    fields: dict[str, dict[str, Any]]
    """This has the definition of each stored field, in the order in which rows have them."""


@dataclass(frozen=True, slots=True)
class SavedTable:
    layout: TableLayout
    arrays: State


class SavedClock(msgspec.Struct, frozen=True, kw_only=True):
    """Holds what a `StreamClock` goes on from."""

    follows_events: bool
    time_ms: StoredInt
    kept_ms: StoredInt
    known_ms: StoredInt
    delays: list[tuple[StoredAmount, StoredAmount]]
    """This lists recent delays in milliseconds, each with the number of events that had it."""
    read_until_ms: StoredInt = NO_TIME
    """The records were read up to this time. A clock that has slowed down goes on slowly from there."""
    flushes: list[tuple[StoredInt, StoredAmount, StoredAmount]] = []
    """This lists when events with long delays have arrived, with the delay in milliseconds and their number."""


class Reading(msgspec.Struct, frozen=True, kw_only=True):
    """Says how a stream has fared since the last edit of how it reads its records. Backfills count too."""

    fingerprint: str
    since_ms: StoredInt
    accepted: StoredAmount = 0
    rejected: StoredAmount = 0

    @property
    def has_failed(self) -> bool:
        return self.rejected > self.accepted

    def after(self, reject_codes: Bytes) -> "Reading":
        """Return this reading after a batch. A tombstone says nothing of how well records are read."""
        refused = int(np.count_nonzero(reject_codes))
        tombstones = int(np.count_nonzero(reject_codes == Reject.EMPTY)) if refused else 0
        accepted, rejected = self.accepted + len(reject_codes) - refused, self.rejected + refused - tombstones
        return msgspec.structs.replace(self, accepted=accepted, rejected=rejected)


@dataclass(frozen=True, slots=True)
class SavedState:
    event_clocks_ms: dict[str, int] = field(default_factory=dict)
    """This has the present of each stream that follows its events."""
    sketches: dict[str, SavedSketch] = field(default_factory=dict)
    provisional_ms: dict[str, list[int]] = field(default_factory=dict)
    """For each such clock, this has the times of the recent events that lie far beyond it. See `Present`."""
    read_topics: list[str] | None = field(default_factory=list)
    """A shard of a cluster has had events from these topics. Release 0.1.0 did not store them."""
    tables: dict[str, SavedTable] = field(default_factory=dict)
    """This has the rows of each stream with `table`."""
    clocks: dict[str, SavedClock] = field(default_factory=dict)
    """This has each stream's clock. Releases up to 0.2.0 stored only the present of those that follow their events."""
    readings: dict[str, Reading] = field(default_factory=dict)
    """This has each stream's reading. Neither a cluster nor a release up to 0.2.0 stores it."""

    def only(self, names: Collection[str], streams: Collection[str]) -> "SavedState":
        """Return this state with only the sketches named, and the tables of `streams`."""
        sketches = {name: sketch for name, sketch in self.sketches.items() if name in names}
        tables = {stream: table for stream, table in self.tables.items() if stream in streams}
        return replace(self, sketches=sketches, tables=tables)

    @property
    def layouts(self) -> dict[str, TableLayout]:
        return {stream: table.layout for stream, table in self.tables.items()}

    @property
    def options(self) -> list[StoredOptions]:
        return [StoredOptions.of_definition(name, one.definition, one.sizing) for name, one in self.sketches.items()]

    @property
    def definitions(self) -> dict[str, dict[str, Any]]:
        return {name: sketch.definition for name, sketch in self.sketches.items()}

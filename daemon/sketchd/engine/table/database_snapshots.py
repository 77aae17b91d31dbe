"""Finds the rows that a new snapshot of the database's table has not mentioned.

A connector that has lost its place reads the table anew, and never tells of the rows that were deleted meanwhile. But a
snapshot may also cover only some rows, and its events do not say so. Only the option `whole_snapshots` does.
"""

import msgspec
import numpy as np

from sketchd.columnar.arrays import Mask
from sketchd.engine.saved_state import StoredInt
from sketchd.engine.table.row_store import RowHeaders, TableRows
from sketchd.engine.table.sources import RowSource, RowSources
from sketchd.events.records import NO_TIME

FINAL_AFTER_MS = 10_000
"""If a stream is caught up this long after a snapshot's last row, it has read the rows in all other partitions too."""
_BEFORE_ALL_US = NO_TIME - 1


class DatabaseSnapshot(msgspec.Struct, rename={"is_final": "is_settled"}):
    """Describes the last snapshot of one table. Its first and last rows may be read in either order."""

    topic: str
    table: int
    first_us: int | None = None
    last_us: int | None = None
    seen_ms: StoredInt = NO_TIME
    """The later of the two was read at this time."""
    unmentioned: int = 0
    """So many rows were older than the snapshot when they were last counted."""
    is_counted: bool = False
    is_final: bool = False
    """This is true once those rows have been counted or removed, after the whole snapshot was read."""

    @property
    def has_ended(self) -> bool:
        return self.first_us is not None and self.last_us is not None and self.first_us <= self.last_us

    def begin(self, stamp_us: int, wall_ms: int) -> None:
        if self.first_us is None or stamp_us >= self.first_us:
            if self.has_ended and self.last_us is not None and self.last_us <= stamp_us:
                self.last_us = None  # that was the end of the snapshot before
            self.first_us = stamp_us
            self._note_seen(wall_ms)

    def end(self, stamp_us: int, wall_ms: int) -> None:
        if self.last_us is None or stamp_us >= self.last_us:
            self.last_us = stamp_us
            self._note_seen(wall_ms)

    def omits(self, sources: RowSources, headers: RowHeaders) -> Mask:
        """Mark the rows of its table that have not been written since it began."""
        assert self.first_us is not None
        is_old: Mask = sources.are_of(self.topic, self.table, headers.sources) & (headers.stamps_us < self.first_us)
        return is_old

    def count(self, sources: RowSources, rows: TableRows) -> None:
        self.unmentioned = sum(int(np.count_nonzero(self.omits(sources, some))) for some in rows.all_headers())
        self.is_counted = True

    def _note_seen(self, wall_ms: int) -> None:
        self.seen_ms = wall_ms
        self.is_counted = False
        self.is_final = False


def backdate_partition(rows: TableRows, sources: RowSources, source: RowSource) -> None:
    """Mark a partition's rows as older than a snapshot that begins there. Their own times may be too coarse to tell."""
    rows.restamp(sources.number_of(source), _BEFORE_ALL_US)

"""Holds a batch of changes to a table, with all that applying it takes."""

from dataclasses import dataclass

from sketchd.engine.skip_hints import SkipCause
from sketchd.engine.stream_clock import Timing
from sketchd.engine.table.table_gaps import TableGap
from sketchd.events.changes.changes import Changes


@dataclass(frozen=True, slots=True)
class TableBatch:
    changes: Changes
    timing: Timing
    """This has the times of the changes' dated upserts."""
    wall_ms: int
    causes: list[SkipCause]
    """The reasons for which sketches skip rows are added to this."""
    history: TableGap | None = None
    """If the changes are a topic's history, this is the gap that they are read for."""

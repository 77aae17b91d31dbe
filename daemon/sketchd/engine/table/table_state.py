"""Holds all that a snapshot stores of a table, and carries it over to an edited config."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import msgspec
import numpy as np

from sketchd.columnar.arrays import StateError, require, stored
from sketchd.config.table_plan import TablePlan
from sketchd.engine.completeness.gaps import FOREVER, Cause, Gap, Offsets, Unread, Whole
from sketchd.engine.completeness.topic_edits import TopicsRead
from sketchd.engine.state import SavedTable, TableLayout
from sketchd.engine.table.row_heap import NOWHERE
from sketchd.engine.table.row_store import KEY_SPACE, RowStore
from sketchd.engine.table.sources import Sources, Truncate
from sketchd.engine.table.table_gaps import TableGap, TableGaps
from sketchd.events.records import NO_TIME


class Marks(msgspec.Struct):
    """Holds what a table's changes have shown about its topics."""

    is_keyed_otherwise: bool = False
    has_deletes: bool = False
    is_disordered: bool = False
    """A change was read after a newer one to its row, from another partition."""
    unknown_until_ms: Whole = NO_TIME
    """No row with an unknown value is dated later than this."""
    caught_up_ms: Whole = NO_TIME
    """The stream had no backlog at this time, or else began at it."""
    next_offsets: dict[str, Offsets] = {}
    """These follow the last records of each topic."""


class _Stored(msgspec.Struct):
    gaps: TableGaps
    sources: Sources
    marks: Marks
    filled: dict[str, Annotated[int, msgspec.Meta(ge=0)]]


@dataclass
class TableState:
    definition: dict[str, Any]
    fields: dict[str, dict[str, Any]]
    """This has the definition of each stored field, in the order in which rows have them."""
    rows: RowStore
    gaps: TableGaps
    sources: Sources = field(default_factory=Sources)
    marks: Marks = field(default_factory=Marks)
    filled: dict[str, int] = field(default_factory=dict)
    """A sketch that is named here is being filled, and has the rows whose keys are below this."""

    @classmethod
    def empty(cls, plan: TablePlan, read: Sequence[Gap] = ()) -> "TableState":
        """Make the state of a table that lacks what has been `read` of its topics."""
        state = cls(plan.definition, plan.fields, RowStore(len(plan.fields)), TableGaps(TopicsRead(plan.stream.topics)))
        state.gaps.begin([gap for gap in read if plan.stream.reads(gap.topic)], plan)
        return state

    @property
    def layout(self) -> TableLayout:
        return TableLayout(self.definition, self.fields)

    def gaps_of(self, name: str, fields: Collection[str]) -> list[Gap]:
        """Return what a sketch of these fields lacks."""
        gaps = self.gaps.of_fields(fields)
        is_unknown = any(count and field in fields for field, count in zip(self.fields, self.rows.unknown, strict=True))
        if is_unknown and not any(gap.history for gap in gaps):
            gaps.append(_left_out(Cause.UNKNOWN_VALUES, self.marks.unknown_until_ms, None))
        return [*gaps, _left_out(Cause.LATE_START, FOREVER, Unread(0, {}))] if name in self.filled else gaps

    def follow_edit(self, plan: TablePlan, sources: Mapping[str, str], read: Sequence[Gap], wall_ms: int) -> None:
        """Go on under a plan of equal definition. `sources` names the sketch that each one with state comes from."""
        kept = {name: number for number, name in enumerate(self.fields) if self.fields[name] == plan.fields.get(name)}
        new = [name for name in plan.fields if name not in kept]
        self.rows.keeps_deleted = self.gaps.is_adding_rows()
        if new or len(kept) < len(self.fields):
            self.rows = self.rows.with_fields([*kept.values(), *[NOWHERE] * len(new)])
            self.fields = {name: plan.fields[name] for name in (*kept, *new)}
        if new:
            self.marks.unknown_until_ms = wall_ms + plan.stream.max_ahead_ms
        self.gaps.resume(read, new, plan)
        self.rows.keeps_deleted = self.gaps.is_adding_rows()
        earlier, self.filled = self.filled, {}
        for name, fields in plan.fields_by_sketch.items():
            if name not in sources and len(self.rows) and not set(fields) & set(new):
                self.filled[name] = 0
            elif sources.get(name) in earlier:
                self.filled[name] = earlier[sources[name]]

    def end_backfill(self, entry: TableGap, *, is_filled: bool) -> None:
        if is_filled:
            self._close([entry])
        else:
            self.gaps.stop(entry)

    def close_gaps_before(self, truncate: Truncate) -> None:
        """Forget what was missing from a topic, where a truncate of its only table is known to come after that."""
        topic, table, partition = truncate.source
        if self.sources.tables_of(topic) - {0, table}:
            return
        closed = [
            entry
            for entry in self.gaps.entries
            if entry.gap.topic == topic
            and (entry.gap.partitions == [partition] or not NO_TIME < truncate.stamp_us < 1000 * entry.gap.noticed_ms)
        ]
        self._close(closed)
        self.marks.has_deletes = self.marks.is_disordered = False

    def _close(self, closed: list[TableGap]) -> None:
        self.gaps.entries = [entry for entry in self.gaps.entries if entry not in closed]
        self.rows.keeps_deleted = self.gaps.is_adding_rows()
        if any(entry.is_in_history for entry in closed) and not any(entry.is_in_history for entry in self.gaps.entries):
            self.rows.settle()

    def save(self) -> SavedTable:
        text = msgspec.json.encode(_Stored(self.gaps, self.sources, self.marks, self.filled))
        return SavedTable(self.layout, {"notes": np.frombuffer(text, np.uint8), **self.rows.save()})

    @classmethod
    def load(cls, saved: SavedTable) -> "TableState":
        """Raises StateError if the saved state is damaged."""
        try:
            found = msgspec.json.decode(stored(saved.arrays, "notes", np.uint8, None).tobytes(), type=_Stored)
        except ValueError as error:
            raise StateError(f"the notes on a table are unreadable: {error}") from None
        require(all(key < KEY_SPACE for key in found.filled.values()), "a sketch is filled beyond its table's end")
        rows = RowStore.load(saved.arrays, len(saved.layout.fields), len(found.sources.known))
        definition, fields = saved.layout.definition, saved.layout.fields
        return cls(definition, fields, rows, found.gaps, found.sources, found.marks, found.filled)


def _left_out(cause: Cause, until_ms: int, history: Unread | None) -> Gap:
    """Describe rows that the table has, and that a sketch leaves out."""
    return Gap(f"{cause} of rows", cause, "", until_ms, until_ms, history=history, only_adds=True)

"""Holds all that a snapshot stores of a table, and carries it over to an edited config."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import msgspec
import numpy as np

from sketchd.columnar.arrays import StateError, require, stored
from sketchd.config.compile.table_plan import TablePlan
from sketchd.engine.gaps.gaps import FOREVER, Cause, Gap, Unread, unknown_gap
from sketchd.engine.gaps.topic_edits import TopicsRead
from sketchd.engine.saved_state import Offsets, SavedTable, StoredInt, TableLayout
from sketchd.engine.table.database_snapshots import DatabaseSnapshot
from sketchd.engine.table.row_heap import NOWHERE
from sketchd.engine.table.row_store import KEY_SPACE, TableRows
from sketchd.engine.table.sources import Source, Sources, Truncate
from sketchd.engine.table.table_gaps import TableGap, TableGaps
from sketchd.events.records import NO_TIME


class TopicEvidence(msgspec.Struct):
    """Holds what a table's changes have shown about its topics."""

    mismatches: Annotated[int, msgspec.Meta(ge=0, le=255)] = 0
    """These bits are the kinds of `Doubt` that have proved right, because some record's key was not its row's."""
    has_forgotten: bool = False
    """This is true once a row was deleted whose key may not be remembered."""
    is_disordered: bool = False
    """This is true once a change was read after a newer one to its row, from another partition."""
    unknown_until_ms: StoredInt = NO_TIME
    """No row with an unknown value is dated later than this."""
    caught_up_ms: StoredInt = NO_TIME
    """The stream last had no backlog at this time. If it has always had one, this is when it began."""
    next_offsets: dict[str, Offsets] = {}
    """These are the offsets after the last live records, by topic."""


class _Stored(msgspec.Struct, rename={"evidence": "marks"}):
    gaps: TableGaps
    sources: Sources
    evidence: TopicEvidence
    filled: dict[str, Annotated[int, msgspec.Meta(ge=0)]]
    snapshots: list[DatabaseSnapshot]


@dataclass
class TableState:
    definition: dict[str, Any]
    fields: dict[str, dict[str, Any]]
    """This has the definition of each stored field, in the order in which rows have them."""
    rows: TableRows
    gaps: TableGaps
    sources: Sources = field(default_factory=Sources)
    evidence: TopicEvidence = field(default_factory=TopicEvidence)
    filled: dict[str, int] = field(default_factory=dict)
    """A sketch that is named here is being filled, and has the rows whose keys are below this."""
    snapshots: list[DatabaseSnapshot] = field(default_factory=list)

    @classmethod
    def empty(cls, plan: TablePlan, read: Sequence[Gap] = ()) -> "TableState":
        """Make the state of a table that lacks what has been `read` of its topics."""
        state = cls(
            plan.definition, plan.fields, TableRows(len(plan.fields)), TableGaps(TopicsRead(plan.stream.topics))
        )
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
            gaps.append(_left_out(Cause.UNKNOWN_VALUES, self.evidence.unknown_until_ms, None))
        for one in (one for one in self.snapshots if one.unmentioned):
            gaps.append(unknown_gap(Cause.UNMENTIONED_ROWS, one.topic, one.seen_ms))
        return [*gaps, _left_out(Cause.LATE_START, FOREVER, Unread(0, {}))] if name in self.filled else gaps

    def follow_edit(self, plan: TablePlan, sources: Mapping[str, str], read: Sequence[Gap], wall_ms: int) -> None:
        """Go on under a plan of equal definition. `sources` names the sketch that each one with state comes from."""
        kept = {name: number for number, name in enumerate(self.fields) if self.fields[name] == plan.fields.get(name)}
        new = [name for name in plan.fields if name not in kept]
        if new or len(kept) < len(self.fields):
            self.rows = self.rows.with_fields([*kept.values(), *[NOWHERE] * len(new)])
            self.fields = {name: plan.fields[name] for name in (*kept, *new)}
        if new:
            self.evidence.unknown_until_ms = wall_ms + plan.stream.max_ahead_ms
        self.gaps.resume(read, new, plan)
        for snapshot in self.snapshots:  # `whole_snapshots` may have been edited
            snapshot.is_settled = False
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

        def is_before(gap: Gap) -> bool:
            was_noticed_before = truncate.stamp_us == NO_TIME or 1000 * gap.noticed_ms <= truncate.stamp_us
            return gap.topic == topic and not gap.history and (gap.partitions == [partition] or was_noticed_before)

        if self.sources.tables_of(topic) <= {0, table}:
            self._close([entry for entry in self.gaps.entries if is_before(entry.gap)])

    def snapshot_of(self, source: Source) -> DatabaseSnapshot:
        own = next((one for one in self.snapshots if (one.topic, one.table) == source[:2]), None)
        self.snapshots += [] if own else [DatabaseSnapshot(*source[:2])]
        return own or self.snapshots[-1]

    def _close(self, closed: list[TableGap]) -> None:
        self.gaps.entries = [entry for entry in self.gaps.entries if entry not in closed]

    def save(self, *, copies: bool = True) -> SavedTable:
        text = msgspec.json.encode(_Stored(self.gaps, self.sources, self.evidence, self.filled, self.snapshots))
        return SavedTable(self.layout, {"notes": np.frombuffer(text, np.uint8), **self.rows.save(copies=copies)})

    @classmethod
    def load(cls, saved: SavedTable) -> "TableState":
        """Load a saved table. Raises StateError if it is damaged."""
        try:
            found = msgspec.json.decode(stored(saved.arrays, "notes", np.uint8, None).tobytes(), type=_Stored)
        except ValueError as error:
            raise StateError(f"the notes on a table are unreadable: {error}") from None
        require(all(key < KEY_SPACE for key in found.filled.values()), "a sketch is filled beyond its table's end")
        rows = TableRows.load(saved.arrays, len(saved.layout.fields), len(found.sources.known))
        definition, fields = saved.layout.definition, saved.layout.fields
        return cls(definition, fields, rows, found.gaps, found.sources, found.evidence, found.filled, found.snapshots)


def _left_out(cause: Cause, until_ms: int, history: Unread | None) -> Gap:
    """Describe rows that the table has, and that a sketch leaves out."""
    return Gap(f"{cause} of rows", cause, "", until_ms, until_ms, history=history, only_adds=True)

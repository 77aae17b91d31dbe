"""Holds all that a snapshot stores of a table, and carries it over to an edited config."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import msgspec

from sketchd.columnar.arrays import require
from sketchd.config.compile.table_plan import TablePlan
from sketchd.engine.gaps.entries import WHOLE_ROWS, GapEntry, SketchScope
from sketchd.engine.gaps.gaps import FOREVER, Cause, Gap, gap_until
from sketchd.engine.gaps.stored import RowGaps, as_array, from_array
from sketchd.engine.saved_state import Offsets, SavedTable, StoredInt, TableLayout
from sketchd.engine.table.database_snapshots import DatabaseSnapshot
from sketchd.engine.table.row_arena import NOWHERE
from sketchd.engine.table.row_store import KEY_SPACE, TableRows
from sketchd.engine.table.sources import RowSource, RowSources
from sketchd.events.records import NO_TIME


class TopicEvidence(msgspec.Struct):
    """Holds what a table's changes have shown about its topics."""

    mismatches: Annotated[int, msgspec.Meta(ge=0, le=255)] = 0
    """These bits are the `Assumption` flags that have proved false, because some record's key was not its row's."""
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
    gaps: RowGaps
    sources: RowSources
    evidence: TopicEvidence
    filled: dict[str, Annotated[int, msgspec.Meta(ge=0)]]
    snapshots: list[DatabaseSnapshot]


@dataclass
class TableState:
    definition: dict[str, Any]
    fields: dict[str, dict[str, Any]]
    """This has the definition of each stored field, in the order in which rows have them."""
    rows: TableRows
    sources: RowSources = field(default_factory=RowSources)
    evidence: TopicEvidence = field(default_factory=TopicEvidence)
    filled: dict[str, int] = field(default_factory=dict)
    """A sketch that is named here is being filled, and has the rows whose keys are below this."""
    snapshots: list[DatabaseSnapshot] = field(default_factory=list)

    @classmethod
    def empty(cls, plan: TablePlan) -> "TableState":
        return cls(plan.definition, plan.fields, TableRows(len(plan.fields)))

    @property
    def layout(self) -> TableLayout:
        return TableLayout(self.definition, self.fields)

    def left_out_of(self, name: str, fields: Collection[str], is_backfilling: bool) -> list[GapEntry]:
        """Describe the rows that a sketch of these fields cannot count, or may count wrongly."""
        entries = []
        is_unknown = any(count and field in fields for field, count in zip(self.fields, self.rows.unknown, strict=True))
        if is_unknown and not is_backfilling:
            entries.append(GapEntry(_left_out(Cause.UNKNOWN_VALUES, self.evidence.unknown_until_ms), WHOLE_ROWS))
        for snapshot in self.snapshots:
            if snapshot.unmentioned:
                entries.append(
                    GapEntry(gap_until(Cause.UNMENTIONED_ROWS, snapshot.topic, snapshot.seen_ms), WHOLE_ROWS)
                )
        if name in self.filled:
            entries.append(GapEntry(_left_out(Cause.LATE_START, FOREVER), SketchScope.named(name), is_backfilling=True))
        return entries

    def follow_edit(self, plan: TablePlan, sources: Mapping[str, str], wall_ms: int) -> set[str]:
        """Go on under a plan of equal definition, and return the fields that are new.

        `sources` names the sketch that each one with state comes from.
        """
        kept = {name: number for number, name in enumerate(self.fields) if self.fields[name] == plan.fields.get(name)}
        new = [name for name in plan.fields if name not in kept]
        if new or len(kept) < len(self.fields):
            self.rows = self.rows.with_fields([*kept.values(), *(NOWHERE for _ in new)])
            self.fields = {name: plan.fields[name] for name in (*kept, *new)}
        if new:
            self.evidence.unknown_until_ms = wall_ms + plan.stream.max_ahead_ms
        for snapshot in self.snapshots:  # `whole_snapshots` may have been edited
            snapshot.is_final = False
        earlier, self.filled = self.filled, {}
        for name, fields in plan.fields_by_sketch.items():
            if name not in sources and len(self.rows) and not set(fields) & set(new):
                self.filled[name] = 0
            elif sources.get(name) in earlier:
                self.filled[name] = earlier[sources[name]]
        return set(new)

    def snapshot_of(self, source: RowSource) -> DatabaseSnapshot:
        for snapshot in self.snapshots:
            if snapshot.topic == source.topic and snapshot.table == source.table:
                return snapshot
        self.snapshots.append(DatabaseSnapshot(source.topic, source.table))
        return self.snapshots[-1]

    def save(self, gaps: RowGaps, *, copies: bool = True) -> SavedTable:
        notes = _Stored(gaps, self.sources, self.evidence, self.filled, self.snapshots)
        return SavedTable(self.layout, {"notes": as_array(notes), **self.rows.save(copies=copies)})

    @classmethod
    def load(cls, saved: SavedTable) -> tuple["TableState", RowGaps]:
        """Load a saved table, with the gaps of its rows. Raises StateError if it is damaged."""
        notes = from_array(saved.arrays, "notes", _Stored)
        require(all(key < KEY_SPACE for key in notes.filled.values()), "a sketch is filled beyond its table's end")
        state = cls(
            definition=saved.layout.definition,
            fields=saved.layout.fields,
            rows=TableRows.load(saved.arrays, len(saved.layout.fields), len(notes.sources.known)),
            sources=notes.sources,
            evidence=notes.evidence,
            filled=notes.filled,
            snapshots=notes.snapshots,
        )
        return state, notes.gaps


def _left_out(cause: Cause, until_ms: int) -> Gap:
    """Describe rows that the table has, and that a sketch leaves out."""
    return Gap(id=f"{cause} of rows", cause=cause, topic="", noticed_ms=until_ms, until_ms=until_ms, only_adds=True)

"""The saved form of a shard's sketches and tables, which a snapshot holds."""

from dataclasses import dataclass, field
from typing import Any

from sketchd.columnar.arrays import State


@dataclass(frozen=True, slots=True)
class SavedSketch:
    definition: dict[str, Any]
    since_ms: int
    """The sketch began to count at this time."""
    arrays: State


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


@dataclass(frozen=True, slots=True)
class SavedState:
    event_clocks_ms: dict[str, int] = field(default_factory=dict)
    """This has the clock of each stream that follows its events."""
    sketches: dict[str, SavedSketch] = field(default_factory=dict)
    unsettled_ms: dict[str, list[int]] = field(default_factory=dict)
    """This has the times of the events that would make such a clock jump, where its stream has ended with some."""
    read_topics: list[str] | None = field(default_factory=list)
    """A shard of a cluster has had events from these topics. Release 0.1.0 did not store them."""
    tables: dict[str, SavedTable] = field(default_factory=dict)
    """This has the rows of each stream with `table`."""

    @property
    def layouts(self) -> dict[str, TableLayout]:
        return {stream: table.layout for stream, table in self.tables.items()}

    @property
    def definitions(self) -> dict[str, dict[str, Any]]:
        return {name: sketch.definition for name, sketch in self.sketches.items()}

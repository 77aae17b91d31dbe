"""What every format is read into."""

from dataclasses import dataclass
from typing import Any, Protocol

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.events.columns import Column
from sketchd.events.records import Records


@dataclass(frozen=True, slots=True)
class Rows:
    """Most records give one row. A rejected record's rows mean nothing."""

    reject_codes: Bytes
    """For each record its Reject, or 0."""
    records: Ints
    """For each row, the position of its record. They ascend."""
    columns: dict[str, Column]
    retracted: Mask | None = None
    """The rows that are taken back."""
    truncated_at: int | None = None
    """The position of the last record that voids all before it."""


class RowReader(Protocol):
    def read(self, records: Records) -> Rows: ...

    def examples(self, records: Records, at: Ints) -> list[dict[str, Any]]:
        """Some readable records with all their fields, as Python objects. For advice, not for the hot path."""

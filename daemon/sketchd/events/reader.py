"""Defines the rows that every format is read into, and the interface of a reader."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from sketchd.columnar.arrays import Bytes, Hashes, Ints, Mask
from sketchd.events.columns import Column
from sketchd.events.records import Records


def _none() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, slots=True)
class ChangeDetails:
    """Holds what change events say beside their rows, for a stream with `table`."""

    tables: Hashes
    """Names each record's table in its database."""
    stamps_us: Ints
    """Says when the connector made each record, or has NO_TIME. That is finer than Kafka's timestamp."""
    is_update: Mask
    """Marks the new rows of updates."""
    is_blank: Mask
    """Marks the rows that are known to have changed, but not to what."""
    truncates: Ints = field(default_factory=_none)
    """Gives the positions of the records that truncate their table."""
    owns_topic: bool = False
    """This is true if the topic is named after the table of each of those."""
    snapshot_firsts: Ints = field(default_factory=_none)
    """Gives the positions of the records with the first row of a snapshot of their table."""
    snapshot_lasts: Ints = field(default_factory=_none)


@dataclass(frozen=True, slots=True)
class Rows:
    """Holds the rows of a batch of records. Most records give one row, and those of a rejected record mean nothing."""

    reject_codes: Bytes
    """Holds each record's Reject, or 0."""
    records: Ints
    """Gives the position of each row's record. The positions ascend."""
    columns: dict[str, Column]
    retracted: Mask | None = None
    """Marks the rows that are taken back."""
    truncated_at: int | None = None
    """This is the position of the last record that truncates the table, and so cancels all before it."""
    elements: Records | None = None
    """A reader that splits records gives the result here. All positions then refer to these."""
    times_ms: Ints | None = None
    """A format whose events have a time of their own gives each row's, or NO_TIME."""
    details: ChangeDetails | None = None


class RowReader(Protocol):
    def read(self, records: Records) -> Rows: ...

    def examples(self, records: Records, at: Ints) -> list[dict[str, Any]]:
        """Return some readable records with all their fields, as Python objects. This is too slow for the hot path."""

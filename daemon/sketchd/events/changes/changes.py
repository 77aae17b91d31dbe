"""Holds a batch of changes to the rows of a table."""

import enum
from dataclasses import dataclass

from sketchd.columnar.arrays import Bytes, Hashes, Ints, Mask
from sketchd.events.columns import Column
from sketchd.events.records import Records


class Action(enum.IntEnum):
    """Says what a change does. TRUNCATE and the later actions concern a whole table."""

    UPSERT = 0
    DELETE = 1
    TOMBSTONE = 2
    """This is the tombstone that follows a change event's delete. Unlike that event, it names no table."""
    BLIND_DELETE = 3
    """This is a delete whose key is missing or unreadable, so its row is unknown."""
    TRUNCATE = 4
    """This deletes all rows of a table."""
    SNAPSHOT_BEGINS = 5
    """This comes before the first row of a snapshot of the database's table."""
    SNAPSHOT_ENDS = 6


class Assumption(enum.IntFlag):
    """Names an assumption under which a change's key was found. If it is false, the change may miss its row."""

    RECORD_KEY = 1
    """The change has no key of its own, so its record's key is assumed to be the row's key."""
    KEY_COLUMNS = 2
    """The change gives old values only for the columns of its record's key, which is assumed to be the row's key."""


@dataclass(frozen=True, slots=True)
class TableChanges:
    """Holds the changes in the order of their records."""

    records: Records
    actions: Bytes
    assumptions: Bytes
    keys: Hashes
    tables: Hashes
    """Holds a hash of the table that each change event names, or 0 if the format names none."""
    owners: Ints
    """Gives the position of each change's record in the batch, before any record was split."""
    partitions: Ints
    offsets: Ints
    stamps_us: Ints
    """Holds the time at which each change was written, or NO_TIME."""
    mismatches: int
    """Holds the Assumption flags whose assumptions this batch has shown to be false."""
    owns_topic: bool
    """This is true if the topic is named after every truncated table, and so holds no other table."""

    upserts: Ints
    """Gives the positions of the upserts among the changes. The next five attributes have one entry per upsert."""
    rows: Ints
    """Gives each upsert's position among the rows that the format's reader returned."""
    columns: dict[str, Column]
    """Holds the fields that were read from the records."""
    own_columns: dict[str, Column]
    """Holds the fields that the stream's own options name, such as `time`. They may be derived."""
    unchanged: dict[str, Mask]
    """Marks, by field, the large values that the database did not send because they did not change."""
    is_blank: Mask
    """This marks the rows whose values are all unknown."""
    dated: Ints
    """Gives the positions, among the upserts, of those that have a time."""

"""Holds a batch of changes to the rows of a table."""

import enum
from dataclasses import dataclass

from sketchd.columnar.arrays import Bytes, Hashes, Ints, Mask
from sketchd.events.columns import Column
from sketchd.events.records import Records


class Action(enum.IntEnum):
    UPSERT = 0
    DELETE = 1
    TOMBSTONE = 2
    """It follows a change event that deletes, and does not name a table as that one does."""
    BLIND_DELETE = 3
    """It does not say which row is gone."""
    TRUNCATE = 4
    """This and those after it concern a whole table."""
    SNAPSHOT_BEGINS = 5
    """This comes before the first row of a snapshot of the database's table."""
    SNAPSHOT_ENDS = 6


class Doubt(enum.IntFlag):
    """Says what a change relies on, beside its own fields, to name its row."""

    RECORD_KEY = 1
    """It takes the row's key from its record's."""
    KEY_COLUMNS = 2
    """It tells the old values of only the columns in its record's key."""


@dataclass(frozen=True, slots=True)
class Changes:
    """Holds the changes in the order of their records."""

    records: Records
    actions: Bytes
    doubts: Bytes
    keys: Hashes
    tables: Hashes
    """Where change events name their table, this has a hash of that name, and otherwise 0."""
    owners: Ints
    """This has the position of each change's record, before any was split."""
    partitions: Ints
    offsets: Ints
    stamps_us: Ints
    """This says when each change was written, or has NO_TIME."""
    mismatches: int
    """These Doubts have proved right, because some record's key is not its row's."""
    owns_topic: bool
    """This is true if the topic is named after the table of each truncate, and so has no other."""

    upserts: Ints
    """These are the positions of the upserts. All that follows has one entry for each of them."""
    rows: Ints
    """This has the position of each among the rows that the format's reader gave."""
    columns: dict[str, Column]
    """These are the fields as the records have them."""
    own_columns: dict[str, Column]
    """These are the fields that the stream itself names, which may be derived."""
    unchanged: dict[str, Mask]
    """This marks, by field, the large values that the database did not send because they stay as they are."""
    is_blank: Mask
    """This marks the rows whose values are all unknown."""
    dated: Ints
    """These are the positions among the upserts of those that have a time."""

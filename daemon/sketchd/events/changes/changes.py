"""Holds a batch of changes to the rows of a table."""

import enum
from dataclasses import dataclass

from sketchd.columnar.arrays import Bytes, Hashes, Ints, Mask
from sketchd.events.columns import Column
from sketchd.events.records import Records


class Action(enum.IntEnum):
    UPSERT = 0
    DELETE = 1
    DOUBTFUL_DELETE = 2
    """It names its row rightly only if the topic's records are keyed as the table is."""
    TOMBSTONE = 3
    """It follows a change event that deletes, and does not name a table as that one does."""
    BLIND_DELETE = 4
    """It does not say which row is gone."""
    TRUNCATE = 5


@dataclass(frozen=True, slots=True)
class Changes:
    """Holds the changes in the order of their records."""

    records: Records
    actions: Bytes
    keys: Hashes
    tables: Hashes
    """Where change events name their table, this has a hash of that name, and otherwise 0."""
    owners: Ints
    """This has the position of each change's record, before any was split."""
    partitions: Ints
    offsets: Ints
    stamps_us: Ints
    """This says when each change was written, or has NO_TIME."""
    is_keyed_otherwise: bool
    """This is true if some record's key is not its row's."""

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

"""Compares the keys of some records with those of their rows. Where they differ, a delete may miss its row."""

import re
from collections.abc import Mapping

import numpy as np

from sketchd.columnar.arrays import Hashes
from sketchd.events.changes.changes import Assumption
from sketchd.events.changes.row_keys import FoundKeys, is_named
from sketchd.events.columns import Column
from sketchd.events.formats.debezium.key_columns import key_columns
from sketchd.events.record_keys import ParsedKeys

_BINARY_KEYS_COMPARED = 2  # per batch, because each is compared in Python


def mismatches(
    keys: ParsedKeys, found: FoundKeys, of_rows: Hashes, columns: Mapping[str, Column], *, is_envelope: bool
) -> int:
    """Return the Assumption flags whose assumptions these upserts show to be false.

    `found` has the hashes of their records' keys, and `of_rows` those of the rows' own keys. `columns` has the fields
    that the rows' keys are made from.
    """
    differs = (keys.raw.lengths > 0) & (~found.is_whole | (found.hashes != of_rows))
    if not differs.any():
        return 0
    has_other_columns = (differs & is_named(keys.column)).any()
    if is_envelope:  # a change event's key always holds columns, even if it is binary and does not name them
        at = np.flatnonzero(differs & ~is_named(keys.column))[:_BINARY_KEYS_COMPARED]
        rows = Column.as_objects({name: column.take(at) for name, column in columns.items()}, len(at))
        has_other_columns |= not all(map(_consists_of, keys.raw.take(at).to_bytes(), rows))
    return Assumption.RECORD_KEY | (Assumption.KEY_COLUMNS if has_other_columns else 0)


def _consists_of(key: bytes, row: dict[str, object]) -> bool:
    """Return whether a key holds exactly these values. A text of digits may stand for a number."""
    as_numbers = {
        name: int(text) for name, text in row.items() if isinstance(text, str) and re.fullmatch(r"-?\d{1,19}", text)
    }
    return any(len(key_columns(key, values)) == len(row) for values in (row, row | as_numbers))

"""Holds the content of a CSV look-up file: an index of its first column, and the values of the columns in use."""

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.columnar.hashing import combine
from sketchd.config.problems import quoted
from sketchd.events.columns import Column
from sketchd.events.formats.csv.reader import with_lower_case_booleans
from sketchd.events.kinds import SCALAR
from sketchd.events.lookups.csv_rows import Rows
from sketchd.events.lookups.keys import KeyIndex
from sketchd.events.lookups.networks import NetworkIndex, Networks

_BYTES_PER_VALUE = 33  # its kind, span, hash and number


class CsvContent:
    def __init__(self, rows: Rows, label: str, *, ends_with_line: bool) -> None:
        """Index the rows. Raises LookupFileError. `label` begins a warning about them."""
        self.count = len(rows.lines)
        self.key_name = rows.key_name
        self.ends_with_line = ends_with_line
        self._index = _index_of(rows, label)
        self._values: dict[str, _Values] = {}
        self.digests: dict[str, str] = {}
        first_rows = self._index.first_rows
        is_first = first_rows == np.arange(self.count)
        for name, column in rows.values.items():
            column = with_lower_case_booleans(column)
            if len(differing := np.flatnonzero(column.hashes != column.hashes[first_rows])):
                earlier = f"as line {rows.lines[first_rows[differing[0]]]} does, but with another {quoted(name)}"
                raise rows.fault(differing[0], rows.keys, f"{earlier}. Keep one of the two")
            self._values[name] = _Values(column)
            # A sum does not depend on the rows' order.
            self.digests[name] = f"{combine(self._index.hashes, column.hashes)[is_first].sum():016x}"
        self.nbytes = self._index.nbytes + sum(values.nbytes for values in self._values.values())

    def has_last_key_of(self, other: "CsvContent") -> bool:
        return bool(np.isin(other._index.hashes[-1:], self._index.hashes).all())

    def find(self, keys: Column, column: str) -> Column:
        rows, is_wrong = self._index.rows_of(keys)
        return marking_wrong(self._values[column].of_rows(rows), keys, is_wrong)


class _Values:
    """Holds each different value of a column once. The row -1 has an absent one."""

    def __init__(self, column: Column) -> None:
        texts, which = column.different_texts()
        texts = texts.compact().placed(np.arange(len(texts)), len(texts) + 1)
        self._different = Column.where(texts.lengths > 0, texts, column.seed)
        self._which = np.append(which, len(texts) - 1)
        self.nbytes = self._which.nbytes + texts.data.nbytes + _BYTES_PER_VALUE * len(texts)

    def of_rows(self, rows: Ints) -> Column:
        which = self._which[rows]
        if len(self._different.kinds) <= len(rows):
            return self._different.spread(which)
        taken = self._different.take(which)  # later steps may take time for all of a shared buffer
        return Column(taken.kinds, taken.texts.compact(), taken.seed)


def marking_wrong(values: Column, keys: Column, is_wrong: Mask) -> Column:
    """Mark the values as not computed whose keys are of the wrong kind, or were not computed themselves."""
    invalid = is_wrong if keys.invalid is None else is_wrong | keys.invalid
    return Column.where(values.kinds == SCALAR, values.texts, values.seed, invalid) if invalid.any() else values


def _index_of(rows: Rows, label: str) -> KeyIndex | NetworkIndex:
    networks = Networks(rows.keys.texts)
    if not networks.are_meant:
        return KeyIndex(rows.keys, rows.key_name, label)
    if len(wrong := np.flatnonzero(~networks.is_valid)):
        raise rows.fault(wrong[0], rows.keys, "which is no network such as 192.0.2.0/24, though other keys are")
    return NetworkIndex(networks)

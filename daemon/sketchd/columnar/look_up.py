"""Looks numbers up by the hashes of their names."""

from sketchd.columnar.arrays import Floats, Hashes, sum_by
from sketchd.columnar.id_table import IdTable


def sums_of(wanted: Hashes, *, names: Hashes, values: Floats) -> Floats:
    """Return for each wanted name the sum of the values that have it, or 0."""
    table = IdTable()
    ids, _ = table.assign(wanted)
    sums: Floats = sum_by(table.find(names) + 1, values, table.capacity + 1)[ids + 1]  # NO_ID is −1
    return sums

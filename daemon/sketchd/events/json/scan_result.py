"""Holds where a scan has found the fields of each record."""

from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.intrinsics import u64
from sketchd.columnar.jit import inline
from sketchd.events.json.field_graph import NOWHERE
from sketchd.events.kinds import ABSENT


class ScanResult(NamedTuple):
    """Holds each value's kind and span, by field and record. A null has a start, and a missing field has 0 there."""

    kinds: Bytes
    starts: Ints
    ends: Ints

    @classmethod
    def empty(cls, fields: int, records: int) -> "ScanResult":
        shape = fields, records
        return cls(np.zeros(shape, np.uint8), np.zeros(shape, np.int64), np.zeros(shape, np.int64))


@inline
def set_field(found: ScanResult, column: int, record: int, kind: int, start: int, end: int) -> None:
    if column != NOWHERE:
        cell = u64(column), u64(record)
        found.kinds[cell], found.starts[cell], found.ends[cell] = kind, start, end


@inline
def clear_fields(found: ScanResult, record: int) -> None:
    for column in range(len(found.kinds)):
        set_field(found, column, record, ABSENT, 0, 0)

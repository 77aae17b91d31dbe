"""Splits records of text into their lines."""

from collections.abc import Sequence

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.intrinsics import u64
from sketchd.columnar.jit import kernel
from sketchd.columnar.spans import cut, note_part
from sketchd.events.kinds import LINE_FEED, RETURN, SPACE
from sketchd.events.records import MAX_RECORD_BYTES, Records, Reject
from sketchd.events.text.encodings import as_utf8


def split_lines(records: Records) -> Records:
    """Return the lines that are not blank, without line endings. A record with no such line is refused as empty."""
    too_large = np.where(records.values.lengths > MAX_RECORD_BYTES, Reject.TOO_LARGE, 0).astype(np.uint8)
    lines = records.refusing(too_large).split(*cut(records.values.emptied(too_large > 0), _lines))[0]
    return lines.refusing(np.where(lines.values.lengths == 0, Reject.EMPTY, 0).astype(np.uint8))


def first_lines(values: Sequence[bytes]) -> list[bytes]:
    """Return a few lines of each value as UTF-8, by which to recognise a format."""
    return [line for value in values for line in as_utf8(value[: 1 << 16]).splitlines()[:20] if line.strip()]


@kernel
def _lines(data: Bytes, starts: Ints, ends: Ints, found: Ints) -> int:
    count = 0
    for record in range(len(starts)):
        at, end, first = starts[record], ends[record], count
        while at < end:
            start, is_filled = at, False
            while at < end and data[u64(at)] != LINE_FEED:
                is_filled |= data[u64(at)] > SPACE
                at += 1
            if is_filled:
                count = note_part(found, count, record, start, at - (data[u64(at - 1)] == RETURN))
            at += 1
        if count == first:
            count = note_part(found, count, record, end, end)
    return count

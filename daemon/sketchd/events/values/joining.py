"""Joins arrays of text element by element."""

from collections.abc import Sequence

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.intrinsics import u64
from sketchd.columnar.jit import kernel
from sketchd.columnar.strings import StringArray, copy_bytes
from sketchd.events.kinds import COMMA, LINE_FEED, QUOTE, RETURN


def concatenated(parts: Sequence[StringArray]) -> StringArray:
    joined = _empty(sum((part.lengths for part in parts[1:]), parts[0].lengths))
    for part in parts:
        _append(part.data, part.starts, part.ends, joined.data, joined.ends)
    return joined


def csv_rows(cells: Sequence[StringArray]) -> StringArray:
    """Join cells with commas. One with a comma, a quote or a line's end is quoted, so that different rows differ."""
    rows = _empty(sum((2 * cell.lengths + 3 for cell in cells[1:]), 2 * cells[0].lengths + 2))
    for number, cell in enumerate(cells):
        _append_cells(cell.data, cell.starts, cell.ends, number > 0, rows.data, rows.ends)
    return rows


def _empty(room: Ints) -> StringArray:
    full = StringArray.laid_out(np.empty(room.sum(), np.uint8), room)
    return StringArray(full.data, full.starts, full.starts.copy())


@kernel
def _append(data: Bytes, starts: Ints, ends: Ints, out: Bytes, cursors: Ints) -> None:
    for i in range(len(starts)):
        cursors[i] = copy_bytes(data, starts[i], ends[i], out, cursors[i])


@kernel
def _append_cells(data: Bytes, starts: Ints, ends: Ints, after_comma: bool, out: Bytes, cursors: Ints) -> None:
    for i in range(len(starts)):
        to, is_quoted = cursors[i], False
        for at in range(starts[i], ends[i]):
            is_quoted |= data[u64(at)] in (COMMA, QUOTE, LINE_FEED, RETURN)
        out[to] = COMMA
        to += after_comma
        if not is_quoted:
            cursors[i] = copy_bytes(data, starts[i], ends[i], out, to)
            continue
        out[to] = QUOTE
        for at in range(starts[i], ends[i]):
            out[to + 1] = out[to + 2] = data[at]
            to += 1 + (data[at] == QUOTE)
        out[to + 1] = QUOTE
        cursors[i] = to + 2

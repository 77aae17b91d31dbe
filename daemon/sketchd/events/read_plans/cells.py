"""Writes the tokens of a tape into cells. A cell is the text of one field in one record.

A field that holds a record, an array or a map is written as JSON that only the JSON scanner will read. Its scalars are
all written as strings, since a column does not tell strings from numbers. Only quotes and backslashes are escaped.
"""

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.intrinsics import store_word, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import StringArray
from sketchd.events.json.scan_result import ScanResult
from sketchd.events.kinds import (
    BACKSLASH,
    CLOSE_ARRAY,
    CLOSE_OBJECT,
    COMMA,
    COMPOSITE,
    OPEN_ARRAY,
    OPEN_OBJECT,
    QUOTE,
    SCALAR,
)
from sketchd.events.read_plans import nodes as n
from sketchd.events.read_plans.plan import ReadPlan
from sketchd.events.read_plans.spelling import NO_SPELLING, NO_VALUE, NUMBER_BYTES, spell, spell_common
from sketchd.events.read_plans.tape import OPENS, UNDECIDED, Walker, new_stack
from sketchd.events.values.writing import write_bytes

_NULL = u64(int.from_bytes(b"null", "little"))
_USUAL_CELL_BYTES = 16


class Cells:
    """Collects the fields of a batch. The cells of a record are valid only if its verdict is ACCEPTED.

    The span of a composite covers all of its JSON.
    """

    def __init__(self, fields: int, records: int) -> None:
        self.found = ScanResult.empty(fields, records)
        self.verdicts = np.full(records, UNDECIDED, np.uint8)
        self._out = np.empty(_USUAL_CELL_BYTES * fields * records + NUMBER_BYTES, np.uint8)
        self._used_bytes = 0

    @property
    def data(self) -> Bytes:
        return self._out[: self._used_bytes]

    def read(self, walk: Walker, plan: ReadPlan, bodies: StringArray, records: Ints, tape: Ints) -> None:
        """Read the bodies of the records at some positions, and give each its verdict."""
        spans, stack, first = (bodies.data, bodies.starts, bodies.ends), new_stack(), 0
        while first < len(records):
            walked, tokens = walk(plan.nodes, *spans, records[first:], stack, tape, self.verdicts)
            self._write(plan, bodies.data, tape[:tokens])
            first += walked

    def _write(self, plan: ReadPlan, data: Bytes, tape: Ints) -> None:
        kinds, starts, ends = self.found
        while True:
            written, self._used_bytes = _write_tokens(
                *plan, data, tape, kinds, starts, ends, self.verdicts, self._out, self._used_bytes
            )
            if not len(tape := tape[written:]):
                return
            used, self._out = self.data, np.empty(2 * len(self._out), np.uint8)
            self._out[: len(used)] = used


@kernel
def _escape(out: Bytes, start: int, end: int) -> int:
    """Put a backslash before each quote and backslash of out[start:end], and return the new end."""
    extra = 0
    for at in range(start, end):
        extra += (out[u64(at)] == QUOTE) | (out[u64(at)] == BACKSLASH)
    at, new_end = end, end + extra
    while extra:
        at -= 1
        byte = out[u64(at + extra)] = out[u64(at)]
        if byte in (QUOTE, BACKSLASH):
            extra -= 1
            out[u64(at + extra)] = BACKSLASH
    return new_end


@inline
def _finish_string(spelling: int, out: Bytes, start: int, end: int) -> int:
    """Quote out[start:end] as a JSON string, or write null if `end` is negative. out[start - 1] must be free."""
    if end < 0:
        store_word(out, start - 1, _NULL)
        return start + 3
    end = _escape(out, start, end) if spelling <= n.PLAIN_KEY else end
    out[u64(start - 1)] = out[u64(end)] = QUOTE
    return end + 1


@inline
def _write_bracket(is_array: bool, opens: bool, out: Bytes, to: int) -> int:
    if opens:
        out[u64(to)] = OPEN_ARRAY if is_array else OPEN_OBJECT
    else:
        to -= out[u64(to - 1)] == COMMA
        out[u64(to)] = CLOSE_ARRAY if is_array else CLOSE_OBJECT
    return to + 1


@inline
def _write_token(
    nodes: Ints, labels: Bytes, data: Bytes, token: Ints, kinds: Bytes, starts: Ints, ends: Ints, verdicts: Bytes,
    out: Bytes, to: int,
) -> int:  # fmt: skip
    """Write any token, as a field's value or as a part of its JSON, and return where that ends."""
    record, node, value, end = token[0], token[1], token[2], token[3]
    row = nodes[u64(node)]
    spelling, after, cell = row[n.SPELLING], row[n.AFTER], (u64(row[n.FIELD]), u64(record))
    is_bracket = spelling <= n.MAP
    if after and (value == OPENS or not is_bracket):
        to = write_bytes(labels, row[n.LABEL_AT], row[n.LABEL_END], out, to)
    if is_bracket:
        start, to = to, _write_bracket(spelling == n.ARRAY, value == OPENS, out, to)
        if not after:
            kinds[cell], starts[cell], ends[cell] = COMPOSITE, start if value == OPENS else starts[cell], to
    else:
        start = to + (after != 0)
        text_end = spell(nodes, labels, node, data, value, end, out, start)
        if text_end == NO_SPELLING:
            verdicts[u64(record)] = UNDECIDED
        elif after:
            to = _finish_string(spelling, out, start, text_end)
        elif text_end != NO_VALUE:
            kinds[cell], starts[cell], ends[cell], to = SCALAR, start, text_end, text_end
    out[u64(to)] = after
    return to + (after != 0 and (value != OPENS or not is_bracket))


@kernel
def _write_tokens(
    nodes: Ints, labels: Bytes, data: Bytes, tape: Ints, kinds: Bytes, starts: Ints, ends: Ints, verdicts: Bytes,
    out: Bytes, to: int,
) -> tuple[int, int]:  # fmt: skip
    """Write tokens while `out` has room. Returns how many it wrote, and where their texts end."""
    for place in range(len(tape)):
        token = tape[u64(place)]
        row, value, end = nodes[u64(token[1])], token[2], token[3]
        spelling, room = row[n.SPELLING], len(out) - NUMBER_BYTES - to
        if not row[n.AFTER] and room >= 0:  # a fast path, with the same result as _write_token
            text_end = spell_common(spelling, data, value, end, out, to, room)
            if text_end != NO_SPELLING:
                cell = u64(row[n.FIELD]), u64(token[0])
                kinds[cell], starts[cell], ends[cell], to = SCALAR, to, text_end, text_end
                continue
        span_bytes = end - value if n.TEXT <= spelling <= n.DECIMAL else 0
        if row[n.JSON_BYTES] + row[n.LABEL_END] - row[n.LABEL_AT] + 2 * span_bytes > room:
            return place, to
        to = _write_token(nodes, labels, data, token, kinds, starts, ends, verdicts, out, to)
    return len(tape), to

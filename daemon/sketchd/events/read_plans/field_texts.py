"""Turns a walker's tokens into the text of each field in each record.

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
from sketchd.events.read_plans.formatting import NO_TEXT, NO_VALUE, NUMBER_BYTES, format_common, format_scalar
from sketchd.events.read_plans.plan import ReadPlan
from sketchd.events.read_plans.token_buffer import OPENS, UNDECIDED, Walker, new_stack
from sketchd.events.values.writing import write_bytes

_NULL = u64(int.from_bytes(b"null", "little"))
_USUAL_CELL_BYTES = 16


class FieldTexts:
    """Collects the fields of a batch. The texts of a record are valid only if its status is ACCEPTED.

    The span of a composite covers all of its JSON.
    """

    def __init__(self, fields: int, records: int) -> None:
        self.found = ScanResult.empty(fields, records)
        self.statuses = np.full(records, UNDECIDED, np.uint8)
        self._out = np.empty(_USUAL_CELL_BYTES * fields * records + NUMBER_BYTES, np.uint8)
        self._used_bytes = 0

    @property
    def data(self) -> Bytes:
        return self._out[: self._used_bytes]

    def read(self, walk: Walker, plan: ReadPlan, bodies: StringArray, records: Ints, buffer: Ints) -> None:
        """Read the bodies of the records at some positions, and give each its status."""
        spans, stack, first = (bodies.data, bodies.starts, bodies.ends), new_stack(), 0
        while first < len(records):
            walked, tokens = walk(plan.nodes, *spans, records[first:], stack, buffer, self.statuses)
            self._write(plan, bodies.data, buffer[:tokens])
            first += walked

    def _write(self, plan: ReadPlan, data: Bytes, buffer: Ints) -> None:
        kinds, starts, ends = self.found
        while True:
            written, self._used_bytes = _write_tokens(
                *plan, data, buffer, kinds, starts, ends, self.statuses, self._out, self._used_bytes
            )
            if not len(buffer := buffer[written:]):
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
def _finish_string(text_format: int, out: Bytes, start: int, end: int) -> int:
    """Quote out[start:end] as a JSON string, or write null if `end` is negative. out[start - 1] must be free."""
    if end < 0:
        store_word(out, start - 1, _NULL)
        return start + 3
    end = _escape(out, start, end) if text_format <= n.PLAIN_KEY else end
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
    nodes: Ints, labels: Bytes, data: Bytes, token: Ints, kinds: Bytes, starts: Ints, ends: Ints, statuses: Bytes,
    out: Bytes, to: int,
) -> int:  # fmt: skip
    """Write any token, as a field's value or as a part of its JSON, and return where that ends."""
    record, node, value, end = token[0], token[1], token[2], token[3]
    row = nodes[u64(node)]
    text_format, after, cell = row[n.TEXT_FORMAT], row[n.AFTER], (u64(row[n.FIELD]), u64(record))
    is_bracket = text_format <= n.MAP
    if after and (value == OPENS or not is_bracket):
        to = write_bytes(labels, row[n.LABEL_AT], row[n.LABEL_END], out, to)
    if is_bracket:
        start, to = to, _write_bracket(text_format == n.ARRAY, value == OPENS, out, to)
        if not after:
            kinds[cell], starts[cell], ends[cell] = COMPOSITE, start if value == OPENS else starts[cell], to
    else:
        start = to + (after != 0)
        text_end = format_scalar(nodes, labels, node, data, value, end, out, start)
        if text_end == NO_TEXT:
            statuses[u64(record)] = UNDECIDED
        elif after:
            to = _finish_string(text_format, out, start, text_end)
        elif text_end != NO_VALUE:
            kinds[cell], starts[cell], ends[cell], to = SCALAR, start, text_end, text_end
    out[u64(to)] = after
    return to + (after != 0 and (value != OPENS or not is_bracket))


@kernel
def _write_tokens(
    nodes: Ints, labels: Bytes, data: Bytes, buffer: Ints, kinds: Bytes, starts: Ints, ends: Ints, statuses: Bytes,
    out: Bytes, to: int,
) -> tuple[int, int]:  # fmt: skip
    """Write tokens while `out` has room. Returns how many it wrote, and where their texts end."""
    for place in range(len(buffer)):
        token = buffer[u64(place)]
        row, value, end = nodes[u64(token[1])], token[2], token[3]
        text_format, room = row[n.TEXT_FORMAT], len(out) - NUMBER_BYTES - to
        if not row[n.AFTER] and room >= 0:  # a fast path, with the same result as _write_token
            text_end = format_common(text_format, data, value, end, out, to, room)
            if text_end != NO_TEXT:
                cell = u64(row[n.FIELD]), u64(token[0])
                kinds[cell], starts[cell], ends[cell], to = SCALAR, to, text_end, text_end
                continue
        span_bytes = end - value if n.TEXT <= text_format <= n.DECIMAL else 0
        if row[n.JSON_BYTES] + row[n.LABEL_END] - row[n.LABEL_AT] + 2 * span_bytes > room:
            return place, to
        to = _write_token(nodes, labels, data, token, kinds, starts, ends, statuses, out, to)
    return len(buffer), to

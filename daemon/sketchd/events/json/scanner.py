"""Checks JSON records and finds the fields in use, in one compiled pass that builds no objects.

A JSON library makes a Python object per value, holds the GIL, and rounds long numbers; and one bad record spoils a
batch decoded in one call. Here a field is a span of the record's own bytes, and a bad record costs only itself. Where a
record has a field twice, the last one counts, and nothing inside the earlier one does. Most records are not scanned in
full, but compared with a template that earlier ones have left.
"""

from collections.abc import Sequence

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.hashing import mix
from sketchd.columnar.intrinsics import i64, load_bytes, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import StringArray
from sketchd.events.columns import Column
from sketchd.events.json.field_graph import (
    CHILD,
    FIRST_WORD,
    INDEX,
    LENGTH,
    NAME_AT,
    NOWHERE,
    FieldGraph,
    field_graph,
)
from sketchd.events.json.scan_result import ScanResult, clear_fields, set_field
from sketchd.events.json.template import (
    COLUMN,
    HOLDERS,
    LEADS_TO,
    MOST_TRACE_STEPS,
    STATE,
    TEXT_AT,
    TEXT_BYTES,
    TO_COMPOSITE,
    TO_END,
    TO_SCALAR,
    Template,
    learn,
    read_matching,
)
from sketchd.events.json.tokens import BROKEN, skip_space, string_end, value, value_end
from sketchd.events.kinds import (
    ABSENT,
    CLOSE_ARRAY,
    CLOSE_OBJECT,
    COLON,
    COMMA,
    COMPOSITE,
    OPEN_ARRAY,
    OPEN_OBJECT,
    QUOTE,
    SCALAR,
)
from sketchd.events.records import MAX_RECORD_BYTES, Reject
from sketchd.events.values.canonicalize import write_text

MAX_DEPTH = 256
VALUE = "value"
"""For a scanner with `any_value`, this path names the whole value, and all other paths begin with it."""
_LONG_RUN = 8  # If fewer records in a row match the template, it is tried less often.
_MOST_BACKOFF = 64

_ACCEPTED = 0
_EMPTY, _TOO_LARGE, _TOO_DEEP = int(Reject.EMPTY), int(Reject.TOO_LARGE), int(Reject.TOO_DEEP)
_INVALID, _NOT_AN_OBJECT = int(Reject.INVALID_JSON), int(Reject.NOT_AN_OBJECT)
_IN_OBJECT = -1  # in the place of an array's index
_RECORD, _OPENED_AT = range(2)  # the columns of `entered`, which has each node's latest composite


class JsonScanner:
    def __init__(self, fields: Sequence[str], seed: int, *, any_value: bool = False) -> None:
        """Create a scanner of `fields`.

        Without `any_value`, it rejects every value that is no object. It does not check an array of objects before
        rejecting it, since the caller splits that and scans the elements.
        """
        self._fields = fields
        self._graph = field_graph(fields, VALUE if any_value else "")
        self._none_entered = np.full((len(self._graph.column), 2), NOWHERE)
        self._seed = seed

    def find(self, values: StringArray) -> tuple[Bytes, ScanResult]:
        """Return each record's Reject or 0, and where its fields are. In a rejected record all are ABSENT."""
        found = ScanResult.empty(len(self._fields), len(values))
        reject_codes = np.full(len(values), _ACCEPTED, np.uint8)
        trace, stack = np.empty((MOST_TRACE_STEPS, STATE + 1), np.int64), np.empty((MAX_DEPTH, 2), np.int64)
        scratch = np.empty(24 * len(self._graph.names) + 8, np.uint8)
        spans, entered = (values.data, values.starts, values.ends), self._none_entered.copy()
        _scan(self._graph, *spans, found, reject_codes, Template.empty(), trace, stack, scratch, entered)
        return reject_codes, found

    def read(self, values: StringArray) -> dict[str, Column]:
        """Scan the values and return a column for each field. In a value that is not valid, all are absent."""
        return self.columns(values, self.find(values)[1])

    def columns(self, values: StringArray, found: ScanResult) -> dict[str, Column]:
        """Turn what `find` has found in these values into a column for each field."""
        columns, (kinds, starts, ends) = {}, found
        is_plain = (kinds.max(axis=1, initial=ABSENT) <= SCALAR).tolist()
        for i, field in enumerate(self._fields):
            raw = kinds[i], StringArray(values.data, starts[i], ends[i])
            columns[field] = Column(*raw, self._seed) if is_plain[i] else Column.from_json(*raw, self._seed)
        return columns


@inline
def _member(graph: FieldGraph, node: int, data: Bytes, start: int, end: int) -> int:
    """Return the node that the member with the name data[start:end] leads to, or NOWHERE."""
    length, word = end - start, load_bytes(data, start, min(end - start, 8))
    for edge in range(graph.first_edge[u64(node)], graph.first_edge[u64(node + 1)]):
        row = graph.edges[u64(edge)]
        if row[FIRST_WORD] == i64(word) and row[LENGTH] == length:
            same = 8
            while same < length and graph.names[u64(row[NAME_AT] + same)] == data[u64(start + same)]:
                same += 1
            if same >= length:
                return int(row[CHILD])
    return NOWHERE


@kernel
def _escaped_member(graph: FieldGraph, node: int, data: Bytes, start: int, end: int, scratch: Bytes) -> int:
    if 4 * (end - start) > len(scratch):  # even if it is all escapes, it is longer than any name that we know
        return NOWHERE
    return _member(graph, node, scratch, 0, write_text(data, start, end, True, scratch, 0))


@inline
def _element(graph: FieldGraph, node: int, index: int) -> int:
    for edge in range(graph.first_edge[node], graph.first_edge[node + 1]):
        if graph.edges[edge, INDEX] == index:
            return int(graph.edges[edge, CHILD])
    return NOWHERE


@inline
def _name(graph: FieldGraph, parent: int, data: Bytes, at: int, end: int, scratch: Bytes) -> tuple[int, int]:
    """Read `"name":`. Returns where it ends, and the node that it leads to."""
    at, byte = skip_space(data, at, end)
    if byte != QUOTE:
        return BROKEN, NOWHERE
    close, kind = string_end(data, at + 1, end)
    if close == BROKEN:
        return BROKEN, NOWHERE
    node = NOWHERE
    if parent != NOWHERE and kind == SCALAR:
        node = _member(graph, parent, data, at + 1, close)
    elif parent != NOWHERE:
        node = _escaped_member(graph, parent, data, at + 1, close, scratch)
    at, byte = skip_space(data, close + 1, end)
    return (at + 1 if byte == COLON else BROKEN), node


@kernel
def _clear_inside(found: ScanResult, record: int, data: Bytes, opened_at: int, end: int) -> None:
    """Forget the fields that were found inside a composite."""
    closed_at = value_end(data, opened_at, end, False)
    for column in range(len(found.kinds)):
        if opened_at < found.starts[column, record] < closed_at:
            set_field(found, column, record, ABSENT, 0, 0)


@inline
def _set_step(row: Ints, start: int, end: int, column: int, leads_to: int, holders: int, state: int) -> None:
    row[TEXT_AT], row[TEXT_BYTES], row[COLUMN] = start, end - start, column
    row[LEADS_TO], row[HOLDERS], row[STATE] = leads_to, holders, state


@kernel
def _state(stack: Ints, depth: int, parent: int, index: int) -> int:
    """Hash the scanner's state, which decides how the rest of a record is read.

    The index in an array that holds no field is left out.
    """
    state = u64(0)
    for level in range(depth + 1):
        node, place = (parent, index) if level == depth else (stack[level, 0], stack[level, 1])
        state = mix(mix(state + u64(node + 2)) + u64(2 + (min(place, 0) if node == NOWHERE else place)))
    return i64(state)


@inline
def _scan_record(
    graph: FieldGraph, data: Bytes, at: int, end: int, found: ScanResult, record: int,
    trace: Ints, stack: Ints, scratch: Bytes, entered: Ints,
) -> tuple[int, int]:  # fmt: skip
    """Scan one record in full, and write its steps to `trace` while that has room.

    Returns the record's reject code and its number of steps. Each turn of the loop reads one value, and `parent` and
    `index` describe the composite that holds it.
    """
    depth, node, parent, index, steps, covered_to = 0, graph.root, NOWHERE, 0, 0, at
    has_entered, holders = False, 0
    while True:
        start = skip_space(data, at, end)[0]
        at, kind, text_start, text_end = value(data, start, end)
        if at == BROKEN:
            return _INVALID, 0
        column, opened = NOWHERE if node == NOWHERE else graph.column[u64(node)], kind == COMPOSITE
        if has_entered and node != NOWHERE and entered[u64(node), _RECORD] == record:
            _clear_inside(found, record, data, entered[u64(node), _OPENED_AT], end)
            entered[u64(node), _RECORD] = NOWHERE
            steps += MOST_TRACE_STEPS  # A template cannot clear fields, so make the trace too long to learn.
        set_field(found, column, record, kind, text_start, text_end)
        holders |= 0 if node == NOWHERE else graph.holder_bit[u64(node)]
        if not opened or column != NOWHERE:
            if steps < len(trace):
                leads_to, state = TO_COMPOSITE if opened else TO_SCALAR, _state(stack, depth, parent, index)
                _set_step(trace[steps], covered_to, start, column, leads_to, holders, state)
            steps, covered_to, holders = steps + 1, start if opened else at, 0
        if opened:
            if depth == MAX_DEPTH:
                return _TOO_DEEP, 0
            if node > 0:
                entered[u64(node), _RECORD], entered[u64(node), _OPENED_AT], has_entered = record, start, True
            stack[depth, 0], stack[depth, 1] = parent, index
            depth, parent, index = depth + 1, node, _IN_OBJECT if data[u64(text_start)] == OPEN_OBJECT else 0
        at, byte = skip_space(data, at, end)
        while depth and byte == (CLOSE_OBJECT if index == _IN_OBJECT else CLOSE_ARRAY):
            depth, opened = depth - 1, False
            parent, index = stack[depth, 0], stack[depth, 1]
            at, byte = skip_space(data, at + 1, end)
        if depth == 0:
            if steps < len(trace):
                _set_step(trace[steps], covered_to, end, NOWHERE, TO_END, holders, 0)
            return (_ACCEPTED, steps + 1) if at == end else (_INVALID, 0)
        if not opened and byte != COMMA:
            return _INVALID, 0
        at += not opened
        if index == _IN_OBJECT:
            at, node = _name(graph, parent, data, at, end, scratch)
            if at == BROKEN:
                return _INVALID, 0
        else:
            index += not opened
            node = NOWHERE if parent == NOWHERE else _element(graph, parent, index)


@kernel
def _scan(
    graph: FieldGraph, data: Bytes, starts: Ints, ends: Ints, found: ScanResult, reject_codes: Bytes,
    template: Template, trace: Ints, stack: Ints, scratch: Bytes, entered: Ints,
) -> None:  # fmt: skip
    record = backoff = next_try = 0
    while record < len(starts):
        at, end = starts[record], ends[record]
        room = trace[: len(trace) if next_try <= record < len(starts) - 1 else 0]
        first_at, first = skip_space(data, at, end)
        if end - at > MAX_RECORD_BYTES:
            reject_code, steps = _TOO_LARGE, 0
        elif first_at == end:
            reject_code, steps = _EMPTY, 0
        elif first == OPEN_ARRAY and not graph.root and skip_space(data, first_at + 1, end)[1] == OPEN_OBJECT:
            reject_code, steps = _NOT_AN_OBJECT, 0  # it is a batch, whose elements are scanned once it is split
        else:
            reject_code, steps = _scan_record(graph, data, at, end, found, record, room, stack, scratch, entered)
        reject_codes[record] = reject_code if reject_code or first == OPEN_OBJECT or graph.root else _NOT_AN_OBJECT
        record += 1
        if reject_codes[record - 1] != _ACCEPTED:
            clear_fields(found, record - 1)
        elif steps <= len(room):
            learn(template, trace[:steps], data)
            mismatch = read_matching(template, data, starts, ends, found, record)
            backoff = 0 if mismatch - record >= _LONG_RUN else min(backoff + 2, _MOST_BACKOFF)
            record, next_try = mismatch, mismatch + backoff

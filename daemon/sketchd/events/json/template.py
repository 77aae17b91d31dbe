"""Reads JSON records by comparing them with the text of earlier ones, in under half the time of a full scan.

Most records differ from earlier ones only in their scalars, and in which members they have. A step is the text from one
value up to the next, such as `},"user":{"id":`. A trace is the list of a record's steps, which a full scan writes. A
template is a graph of the steps of all traces so far, in which each step points to those that have followed it.

Two steps of equal text share a node only if they leave the scanner in the same state. So every path through the graph
is valid JSON, even a path that no record has taken.
"""

from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Hashes, Ints
from sketchd.columnar.hashing import hash_bytes, mix
from sketchd.columnar.intrinsics import i64, load_bytes, load_word, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.events.json.scan_result import ScanResult, clear_fields, set_field
from sketchd.events.json.tokens import BROKEN, value
from sketchd.events.kinds import COMPOSITE
from sketchd.events.records import MAX_RECORD_BYTES

TEXT_AT, TEXT_BYTES, COLUMN, LEADS_TO, HOLDERS, STATE = range(6)
"""These are the columns of a trace. HOLDERS has the `holder_bit` of each member that the step names."""
TO_SCALAR, TO_COMPOSITE, TO_END = range(3)
"""A step leads to a scalar, to a composite that is a field, or to the end of the record."""
MOST_TRACE_STEPS = 1024

_FIRST_NEXT, _STEP_WORDS = STATE, 16  # in place of its state, a template's step lists those that may follow it
_START = 0  # this step has no text and follows none, so its number also ends those lists
_MOST_STEPS = 2 * MOST_TRACE_STEPS
_SLOTS = 2 * _MOST_STEPS


class Template(NamedTuple):
    """Holds the graph of steps. Their texts are spans of the batch's own bytes, so it is valid for one batch only."""

    steps: Ints
    used: Ints
    """Holds one number, the count of steps in use."""
    hashes: Hashes
    """This and `numbers` are a hash table of the steps."""
    numbers: Ints

    @classmethod
    def empty(cls) -> "Template":
        steps, used = np.empty((_MOST_STEPS, _STEP_WORDS), np.int64), np.zeros(1, np.int64)
        return cls(steps, used, np.empty(_SLOTS, np.uint64), np.empty(_SLOTS, np.int64))


@kernel
def learn(template: Template, trace: Ints, data: Bytes) -> None:
    """Add the steps of an accepted record. A template that has no room for them starts anew."""
    if not 0 < template.used[0] <= _MOST_STEPS - len(trace):
        for slot in range(_SLOTS):
            template.hashes[slot] = 0
        _clear_successors(template.steps[_START])
        template.used[0] = 1
    before = _START
    for at in range(len(trace)):
        step, following = _step_number(template, trace[at], data), template.steps[before]
        place = _FIRST_NEXT
        while place < _STEP_WORDS - 1 and following[place] != step and following[place] != _START:
            place += 1
        following[place], before = step, step  # in a full list, the last place goes to the newest


@inline
def _step_number(template: Template, traced: Ints, data: Bytes) -> int:
    """Find a traced step in the template, or add it."""
    seed = u64(0)
    for column in range(COLUMN, STATE + 1):
        seed = mix(seed + u64(traced[column]) + u64(column))
    hashed = hash_bytes(data, traced[TEXT_AT], traced[TEXT_AT] + traced[TEXT_BYTES], seed)
    slot = i64(hashed % u64(_SLOTS))
    while template.hashes[slot] != u64(0) and template.hashes[slot] != hashed:
        slot = (slot + 1) % _SLOTS
    if template.hashes[slot] != hashed:
        template.hashes[slot], template.numbers[slot] = hashed, template.used[0]
        row = template.steps[template.used[0]]
        for column in range(STATE):
            row[column] = traced[column]
        _clear_successors(row)
        template.used[0] += 1
    return i64(template.numbers[slot])


@inline
def _clear_successors(row: Ints) -> None:
    for place in range(_FIRST_NEXT, _STEP_WORDS):
        row[place] = _START


@kernel
def read_matching(template: Template, data: Bytes, starts: Ints, ends: Ints, found: ScanResult, first: int) -> int:
    """Read the records that fit the template, from `first` on. Returns the first that does not."""
    for record in range(first, len(starts)):
        at, end = starts[u64(record)], ends[u64(record)]
        if end - at > MAX_RECORD_BYTES or not _fits(template.steps, data, at, end, found, record):
            clear_fields(found, record)
            return record
    return len(starts)


@inline
def _fits(steps: Ints, data: Bytes, at: int, end: int, found: ScanResult, record: int) -> bool:
    """Return whether the record is a path through the template with well-formed scalars, and note its fields.

    A record does not fit if it repeats a member that holds fields. Only a full scan can clear the first one's fields.
    """
    before, place, holders = _START, _FIRST_NEXT, 0
    while place < _STEP_WORDS and steps[u64(before), u64(place)] != _START:
        step = steps[u64(before), u64(place)]
        row, place = steps[u64(step)], place + 1
        start = at + row[TEXT_BYTES]
        if start > end or not _is_same(data, at, row[TEXT_AT], row[TEXT_BYTES]):
            continue
        if holders & row[HOLDERS]:
            return False
        if row[LEADS_TO] == TO_END:
            if start == end:
                return True
            continue
        value_end, kind, text_start, text_end = value(data, start, end)
        if value_end == BROKEN or (kind == COMPOSITE) != (row[LEADS_TO] == TO_COMPOSITE):
            continue
        set_field(found, row[COLUMN], record, kind, text_start, text_end)
        at = start if kind == COMPOSITE else value_end
        before, place, holders = step, _FIRST_NEXT, holders | row[HOLDERS]
    return False


@inline
def _is_same(data: Bytes, this: int, that: int, length: int) -> bool:
    while length > 8:
        if load_word(data, this) != load_word(data, that):
            return False
        this, that, length = this + 8, that + 8, length - 8
    return load_bytes(data, this, length) == load_bytes(data, that, length)

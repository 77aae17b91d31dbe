"""Walks Avro's binary encoding by a read plan.

A record is MALFORMED_RECORD only if no Avro reader could read it. An irregular value that a lenient reader accepts,
such as a negative index, is read as that reader would. The record is then UNDECIDED, unless it proves malformed further
on.
"""

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.intrinsics import i64, load_bytes, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.events.formats.wire import MALFORMED, TOO_WIDE, read_varint_at, unzigzag
from sketchd.events.read_plans import nodes as n
from sketchd.events.read_plans.token_buffer import (
    ACCEPTED,
    CLOSES,
    MALFORMED_RECORD,
    MOST_DEPTH,
    OPENS,
    TOKENS_PER_TURN,
    UNDECIDED,
    finish_record,
    json_room,
    note_token,
)
from sketchd.events.values.canonicalize import is_utf8

# These are the encodings. The first six begin with a number, and the last two hold other values.
LONG, INT, SIZED, KEY, SYMBOL, UNION, WORD, FIXED, FIELDS, BLOCKS = range(10)


@inline
def _read_long(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Read a long. Returns where it ends (or MALFORMED or TOO_WIDE) and its value."""
    at, bits = read_varint_at(data, at, end)
    return at, unzigzag(bits)


@inline
def _read_block_count(data: Bytes, at: int, end: int) -> tuple[int, int]:
    at, count = _read_long(data, at, end)
    if count == -(1 << 63):
        return TOO_WIDE, 0
    if count < 0:  # the block's size follows
        return _read_long(data, at, end)[0], -count
    return at, count


@inline
def _read_scalar(row: Ints, data: Bytes, at: int, end: int) -> tuple[int, int, int, bool]:
    """Read a scalar or a union's index.

    Returns where it ends, the two numbers of its token, and whether every Avro reader would accept it.
    """
    encoding = row[n.ENCODING]
    if encoding >= WORD:
        size = row[n.SIZE_BYTES]
        if size > end - at:
            return MALFORMED, 0, 0, True
        return at + size, i64(load_bytes(data, at, size)) if encoding == WORD else at, at + size, True
    at, value = _read_long(data, at, end)
    if encoding <= INT or at < 0:
        return at, value, 0, encoding == LONG or -(1 << 31) <= value < 1 << 31
    if encoding <= KEY:
        if not 0 <= value <= end - at:
            return MALFORMED, 0, 0, True
        return at + value, at, at + value, encoding == SIZED or is_utf8(data, at, at + value)
    count = row[n.MEMBERS_END] - row[n.FIRST_MEMBER]
    return at if -count <= value < count else MALFORMED, value + count * (value < 0), 0, value >= 0


@inline
def _walk_scalars(
    nodes: Ints, member: int, last: int, data: Bytes, at: int, end: int, record: int, buffer: Ints, tokens: int
) -> tuple[int, int, int, int, bool]:
    """Read the members before `last`, and stop at the first that holds other values.

    Returns that member's node or NONE; the new `member`, `at` and `tokens`; and whether all values were regular.
    """
    node, is_sure = member, True
    while member < last:
        row = nodes[u64(node)]
        if row[n.ENCODING] >= FIELDS:
            return node, member + 1, at, tokens, is_sure
        at, value, value_end, is_usual = _read_scalar(row, data, at, end)
        is_sure &= is_usual
        if at < 0:
            break
        if row[n.ENCODING] == UNION:
            node = row[n.FIRST_MEMBER] + value
        else:
            tokens = note_token(nodes, buffer, tokens, record, node, value, value_end)
            node = member = member + 1
    return n.NONE, member, at, tokens, is_sure


@inline
def _walk_record(
    nodes: Ints, data: Bytes, at: int, end: int, record: int, stack: Ints, buffer: Ints, tokens: int
) -> tuple[int, int]:
    """Walk one record. Returns its status and the new number of tokens.

    `member` is the next member of `parent` to read. `repeats` counts the items left in the current block of an array or
    a map.
    """
    depth, parent, member, repeats = 0, i64(0), nodes[0, n.FIRST_MEMBER], 0
    room, is_sure = json_room(end - at) - nodes[0, n.JSON_BYTES], True
    while at >= 0 and room >= 0:
        row = nodes[u64(parent)]
        node, member, at, tokens, are_usual = _walk_scalars(
            nodes, member, row[n.MEMBERS_END], data, at, end, record, buffer, tokens
        )
        is_sure &= are_usual
        if node != n.NONE:
            if depth == MOST_DEPTH:
                break
            stack[u64(depth), 0], stack[u64(depth), 1], stack[u64(depth), 2] = parent, member, repeats
            tokens, depth, parent, repeats = (
                note_token(nodes, buffer, tokens, record, node, OPENS, 0),
                depth + 1,
                node,
                0,
            )
            member = nodes[u64(node), n.FIRST_MEMBER if nodes[u64(node), n.ENCODING] == FIELDS else n.MEMBERS_END]
            room -= nodes[u64(node), n.JSON_BYTES]
            continue
        if at >= 0 and repeats == 0 and row[n.ENCODING] == BLOCKS:
            at, repeats = _read_block_count(data, at, end)
        if repeats:
            member, repeats, room = row[n.FIRST_MEMBER], repeats - 1, room - row[n.JSON_BYTES]
        elif depth:
            tokens, depth = note_token(nodes, buffer, tokens, record, parent, CLOSES, 0), depth - 1
            parent, member, repeats = stack[u64(depth), 0], stack[u64(depth), 1], stack[u64(depth), 2]
        elif at >= 0:
            return MALFORMED_RECORD if at != end else ACCEPTED if is_sure else UNDECIDED, tokens
    return MALFORMED_RECORD if at == MALFORMED else UNDECIDED, tokens


@kernel
def walk(
    nodes: Ints, data: Bytes, starts: Ints, ends: Ints, records: Ints, stack: Ints, buffer: Ints, statuses: Bytes
) -> tuple[int, int]:
    """Implement `Walker`."""
    walked = tokens = i64(0)
    while walked < len(records) and tokens < TOKENS_PER_TURN:
        record = records[u64(walked)]
        status, more = _walk_record(nodes, data, starts[u64(record)], ends[u64(record)], record, stack, buffer, tokens)
        tokens, walked = finish_record(statuses, record, status, buffer, tokens, more), walked + 1
    return walked, tokens

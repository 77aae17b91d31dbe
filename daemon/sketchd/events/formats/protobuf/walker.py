"""Walks Protobuf's wire format by a read plan.

It accepts what the usual writers give, with fields in any order. A record stays UNDECIDED if a field in use would
have to be merged: it is set twice, or after another of its `oneof`, or it is repeated with other fields in between.
"""

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.intrinsics import i64, load_bytes, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.events.formats.wire import BYTES, FIXED32, FIXED64, MALFORMED, VARINT, read_varint_at, unzigzag
from sketchd.events.read_plans import nodes as n
from sketchd.events.read_plans.nodes import member_numbered
from sketchd.events.read_plans.token_buffer import (
    ACCEPTED,
    CLOSES,
    MOST_DEPTH,
    OPENS,
    TOKENS_PER_TURN,
    finish_record,
    json_room,
    note_token,
)
from sketchd.events.values.canonicalize import is_utf8

# These are the encodings. Each has its wire type in its lowest three bits.
INT64, INT32, UINT32, SINT64, SINT32 = range(VARINT, 40, 8)
WORD64, WORD32, SIGNED_WORD32 = FIXED64, FIXED32, FIXED32 + 8
BLOB, STRING, SECONDS, REPEATED, MESSAGE, CLOSED_MESSAGE = range(BYTES, 48, 8)
"""The last must have no unknown fields. It is a map's entry, or may have extensions."""
UNREADABLE = 7

_SECONDS_TAG, _NANOS_TAG = 1 << 3 | VARINT, 2 << 3 | VARINT
_GIVE_UP = 1 << 40  # as a number of tokens, which no buffer has room for


def short_tag(number: int, encoding: int) -> int:
    """Return the tag of a field that is a single scalar, if that is one byte, and otherwise NONE."""
    return number << 3 | encoding & 7 if number < 16 and encoding not in (REPEATED, MESSAGE, CLOSED_MESSAGE) else n.NONE


@inline
def _read_value(data: Bytes, start: int, end: int, wire_type: int) -> tuple[int, int]:
    """Return where a value ends, or a negative number, and the value. That of BYTES is where those begin."""
    if wire_type in (VARINT, BYTES):
        at, value = read_varint_at(data, start, end)
        if wire_type == VARINT or at < 0:
            return at, value
        return at + value if at - start <= 4 and value <= end - at else MALFORMED, at
    at = start
    size = 8 if wire_type == FIXED64 else 4
    if wire_type not in (FIXED64, FIXED32) or size > end - at:
        return MALFORMED, 0
    return at + size, i64(load_bytes(data, at, size))


@inline
def _integer(encoding: int, bits: int) -> int:
    if encoding < INT32:
        return bits
    if encoding in (INT32, SIGNED_WORD32):
        return bits << 32 >> 32
    bits = bits & 0xFFFFFFFF if encoding in (UINT32, SINT32) else bits
    return unzigzag(bits) if encoding in (SINT64, SINT32) else bits


@kernel
def _read_seconds(data: Bytes, at: int, end: int) -> tuple[bool, int, int]:
    """Read a Timestamp or a Duration. Returns whether it is usual, its seconds and its nanoseconds."""
    seconds = nanoseconds = 0
    if at < end and data[u64(at)] == _SECONDS_TAG:
        at, seconds = read_varint_at(data, at + 1, end)
    if MALFORMED < at < end and data[u64(at)] == _NANOS_TAG:
        at, nanoseconds = read_varint_at(data, at + 1, end)
    return at == end, seconds, _integer(INT32, nanoseconds)


@kernel
def _note_packed(
    nodes: Ints, node: int, data: Bytes, at: int, end: int, record: int, buffer: Ints, tokens: int
) -> tuple[int, int]:
    """Note the numbers of a packed field. Returns the new number of tokens, and how many numbers there are."""
    encoding, count = nodes[u64(node), n.ENCODING], 0
    while MALFORMED < at < end:
        at, bits = _read_value(data, at, end, encoding & 7)
        tokens, count = note_token(nodes, buffer, tokens, record, node, _integer(encoding, bits), 0), count + 1
    return tokens if at == end else _GIVE_UP, count


@inline
def _note_scalar(
    nodes: Ints, node: int, data: Bytes, value: int, end: int, record: int, buffer: Ints, tokens: int
) -> int:
    encoding, is_usual = nodes[u64(node), n.ENCODING], True
    if encoding == SECONDS:
        is_usual, value, end = _read_seconds(data, value, end)
    elif nodes[u64(node), n.TEXT_FORMAT] == n.UNUSED:  # a string in use is checked when it is formatted
        return tokens if encoding != STRING or is_utf8(data, value, end) else _GIVE_UP
    elif encoding & 7 != BYTES:
        value, end = _integer(encoding, value), 0
    return note_token(nodes, buffer, tokens, record, node, value, end) if is_usual else _GIVE_UP


@kernel
def _note_defaults(nodes: Ints, message: int, unset: int, record: int, buffer: Ints, tokens: int) -> int:
    """Note the values of a set of fields that a message has not set."""
    for node in range(nodes[u64(message), n.FIRST_MEMBER], nodes[u64(message), n.MEMBERS_END]):
        row = nodes[u64(node)]
        if not row[n.BIT] & unset:
            continue
        if row[n.WHEN_UNSET] == n.NEEDS_LIBRARY:
            return _GIVE_UP
        if row[n.WHEN_UNSET] == n.IS_EMPTY:
            tokens = note_token(nodes, buffer, tokens, record, node, OPENS, 0)
        value = CLOSES if row[n.WHEN_UNSET] == n.IS_EMPTY else row[n.DEFAULT]
        tokens = note_token(nodes, buffer, tokens, record, node, value, 0)
    return tokens


@inline
def _close_repeated(nodes: Ints, repeated: int, record: int, buffer: Ints, tokens: int) -> int:
    return tokens if repeated == n.NONE else note_token(nodes, buffer, tokens, record, repeated, CLOSES, 0)


@inline
def _close_message(nodes: Ints, message: int, seen: int, record: int, buffer: Ints, tokens: int) -> int:
    unset = nodes[u64(message), n.WITH_DEFAULTS] & ~seen
    if unset:
        tokens = _note_defaults(nodes, message, unset, record, buffer, tokens)
    return note_token(nodes, buffer, tokens, record, message, CLOSES, 0)


@inline
def _next_field(nodes: Ints, message: int, likely: int, data: Bytes, start: int, end: int) -> tuple[int, int, int, int]:
    """Read a field. Returns where it ends or a negative number, its node or NONE, its wire type and its value."""
    at, tag = read_varint_at(data, start, end)
    if not (start < at <= start + 5 and 8 <= tag < 1 << 32):
        return MALFORMED, n.NONE, 0, 0
    node = likely
    if likely >= nodes[u64(message), n.MEMBERS_END] or nodes[u64(likely), n.NUMBER] != tag >> 3:
        node = member_numbered(nodes, message, tag >> 3)
        if node == n.NONE and nodes[u64(message), n.ENCODING] == CLOSED_MESSAGE:
            return MALFORMED, n.NONE, 0, 0
    at, value = _read_value(data, at, end, tag & 7)
    return at, node, tag & 7, value


@inline
def _walk_in_order(
    nodes: Ints, node: int, last: int, seen: int, data: Bytes, at: int, end: int, record: int, buffer: Ints, tokens: int
) -> tuple[int, int, int, int]:
    """Read scalars for as long as each is the next of its message. Returns the new `node`, `seen`, `at` and `tokens`.

    This is only a shortcut, which takes half the time.
    """
    while node < last and at < end:
        row = nodes[u64(node)]
        if data[u64(at)] != row[n.TAG] or seen & row[n.RIVALS]:
            break
        after, value = _read_value(data, at + 1, end, row[n.TAG] & 7)
        if after < 0:
            break
        tokens = _note_scalar(nodes, node, data, value, after, record, buffer, tokens)
        node, seen, at = node + 1, seen | row[n.BIT], after
    return node, seen, at, tokens


@inline
def _walk_record(
    nodes: Ints, data: Bytes, at: int, end: int, record: int, stack: Ints, buffer: Ints, tokens: int
) -> int:
    """Walk one record. Returns the new number of tokens, which exceeds the buffer if the record is not accepted.

    Of the fields of `message`, those in the set `seen` have come, and `repeated` is the one that is open, or NONE.
    """
    depth, message, repeated, seen, likely = 0, i64(0), i64(n.NONE), i64(0), nodes[0, n.FIRST_MEMBER]
    room = json_room(end - at) - nodes[0, n.JSON_BYTES]
    while room >= 0:
        if repeated == n.NONE:
            last = nodes[u64(message), n.MEMBERS_END]
            likely, seen, at, tokens = _walk_in_order(nodes, likely, last, seen, data, at, end, record, buffer, tokens)
        if at == end:
            tokens = _close_repeated(nodes, repeated, record, buffer, tokens)
            tokens, depth = _close_message(nodes, message, seen, record, buffer, tokens), depth - 1
            if depth < 0:
                return tokens
            likely, frame = message + 1, stack[u64(depth)]
            message, repeated, seen, end = frame[0], frame[1], frame[2], frame[3]
            likely = likely if repeated == n.NONE else repeated
            continue
        at, node, wire_type, value = _next_field(nodes, message, likely, data, at, end)
        if at < 0:
            break
        if node == n.NONE:
            continue
        if node != repeated:
            tokens, repeated = _close_repeated(nodes, repeated, record, buffer, tokens), n.NONE
            if seen & nodes[u64(node), n.RIVALS]:
                break
            seen, likely = seen | nodes[u64(node), n.BIT], node + 1
            if nodes[u64(node), n.ENCODING] == REPEATED:
                tokens, repeated, likely = note_token(nodes, buffer, tokens, record, node, OPENS, 0), node, node
        node = node if repeated == n.NONE else nodes[u64(node), n.FIRST_MEMBER]
        encoding, count = nodes[u64(node), n.ENCODING], 1
        if wire_type == encoding & 7 and encoding < MESSAGE:
            tokens = _note_scalar(nodes, node, data, value, at, record, buffer, tokens)
        elif wire_type == encoding & 7 and depth < MOST_DEPTH:
            frame, tokens = stack[u64(depth)], note_token(nodes, buffer, tokens, record, node, OPENS, 0)
            frame[0], frame[1], frame[2], frame[3] = message, repeated, seen, end
            depth, message, repeated, seen, at, end = depth + 1, node, n.NONE, 0, value, at
            likely = nodes[u64(message), n.FIRST_MEMBER]
        elif wire_type == BYTES != encoding & 7 and repeated != n.NONE:
            tokens, count = _note_packed(nodes, node, data, value, at, record, buffer, tokens)
        else:
            break
        room -= count * nodes[u64(node), n.JSON_BYTES]
    return _GIVE_UP


@kernel
def walk(
    nodes: Ints, data: Bytes, starts: Ints, ends: Ints, records: Ints, stack: Ints, buffer: Ints, statuses: Bytes
) -> tuple[int, int]:
    """Implement `Walker`."""
    walked = tokens = i64(0)
    while walked < len(records) and tokens < TOKENS_PER_TURN:
        record = records[u64(walked)]
        more = _walk_record(nodes, data, starts[u64(record)], ends[u64(record)], record, stack, buffer, tokens)
        tokens, walked = finish_record(statuses, record, ACCEPTED, buffer, tokens, more), walked + 1
    return walked, tokens

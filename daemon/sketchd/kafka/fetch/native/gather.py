"""Has the kernels that take messages from librdkafka, copy what is needed of them, and destroy them.

Each message gets a place in the columns that are numbered below, and `table[column, place]` holds them all. Its value
and key follow each other in a buffer.
"""

from typing import NamedTuple

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.intrinsics import i64
from sketchd.columnar.jit import inline, kernel
from sketchd.kafka.fetch.native import pointers
from sketchd.kafka.fetch.native.library import CMessage
from sketchd.kafka.fetch.native.pointers import INT, LONG, POINTER, VOID, copy_from, read_int, read_long

CHUNK_MESSAGES = 1000  # these stay in the CPU's cache until they are destroyed
NULL = -1
"""This is the length of a value or a key that is missing."""

PARTITION, OFFSET, LEADER_EPOCH, START, VALUE_BYTES, STAMP_MS, KEY_BYTES, TOPIC, KEPT = range(9)
"""TOPIC is the address of a record's topic, or 0 for a notice. KEPT is that of a message that is not yet destroyed.

Notices are kept, and so is the first record of each run of one topic, because it keeps that topic's address valid. A
record is also kept if it may have headers that are wanted.
"""

NEXT, TAKEN, MESSAGES, USED_BYTES = range(4)
"""These are the cursors. The chunk's messages from NEXT to TAKEN are not in the table yet."""

_ERR, _RKT, _PARTITION, _OFFSET = (getattr(CMessage, name).offset for name in ("err", "rkt", "partition", "offset"))
_PAYLOAD, _LEN, _KEY, _KEY_LEN = (getattr(CMessage, name).offset for name in ("payload", "len", "key", "key_len"))

_consume_batch_queue = pointers.c_function(LONG, POINTER, INT, POINTER, LONG)
_message_timestamp = pointers.c_function(LONG, POINTER, POINTER)
_message_leader_epoch = pointers.c_function(INT, POINTER)
message_headers = pointers.c_function(INT, POINTER, POINTER)
_message_destroy = pointers.c_function(VOID, POINTER)


class Functions(NamedTuple):
    """Has the addresses of librdkafka's functions."""

    consume_batch_queue: int
    message_timestamp: int
    message_leader_epoch: int
    message_headers: int
    header_cnt: int
    header_get_all: int
    message_destroy: int


class BatchSpec(NamedTuple):
    """Says what to gather. No further chunk is taken once a limit is reached."""

    most_messages: int
    most_bytes: int
    timestamps: bool
    keys: bool
    headers: bool
    """The headers of every record will be read."""
    originals: bool
    """The headers of some records may be read."""

    @property
    def columns(self) -> int:
        """Return how many of the table's first columns hold what is asked for."""
        if self.keys:
            return KEY_BYTES + 1
        return STAMP_MS + 1 if self.timestamps else VALUE_BYTES + 1


class Workspace(NamedTuple):
    """Has the arrays that the kernels use again for every fetch."""

    table: Ints
    """It has a place for `most_messages` and one chunk more."""
    cursors: Ints
    chunk: Ints
    result: Ints
    """C functions write to this word."""


@kernel
def gather(c: Functions, queue: int, wait_ms: int, spec: BatchSpec, space: Workspace, data: Bytes) -> int:
    """Add messages until a limit is reached or the queue is empty. Only the first chunk is waited for.

    Returns 0, or the size that `data` must have for the next message. In that case, call again.
    """
    cursors, may_have_more = space.cursors, True
    while True:
        while cursors[NEXT] < cursors[TAKEN]:
            end = _add(c, space.chunk[cursors[NEXT]], spec, space, data)
            if end > len(data):
                return end
            cursors[NEXT] += 1
            cursors[MESSAGES] += 1
            cursors[USED_BYTES] = end
        if not may_have_more or cursors[MESSAGES] >= spec.most_messages or cursors[USED_BYTES] >= spec.most_bytes:
            return 0
        chunk = i64(space.chunk.ctypes.data)
        taken = _consume_batch_queue(c.consume_batch_queue, (queue, wait_ms, chunk, len(space.chunk)))
        cursors[NEXT], cursors[TAKEN] = 0, max(taken, 0)
        may_have_more, wait_ms = taken == len(space.chunk), 0


@kernel
def release(c: Functions, space: Workspace) -> None:
    """Destroy the messages that are left, and empty the workspace."""
    for place in range(space.cursors[MESSAGES]):
        if space.table[KEPT, place]:
            _message_destroy(c.message_destroy, (space.table[KEPT, place],))
    for index in range(space.cursors[NEXT], space.cursors[TAKEN]):
        _message_destroy(c.message_destroy, (space.chunk[index],))
    for cursor in range(len(space.cursors)):
        space.cursors[cursor] = 0


@kernel
def hand_over(space: Workspace, messages: Ints) -> None:
    """Move the addresses of the records to `messages`. No interrupt can leave one with two owners, or with none."""
    for place in range(len(messages)):
        if space.table[TOPIC, place]:
            messages[place], space.table[KEPT, place] = space.table[KEPT, place], 0


@kernel
def destroy(c: Functions, messages: Ints) -> None:
    """Destroy the messages at these addresses, and set each to 0."""
    for place in range(len(messages)):
        if messages[place]:
            _message_destroy(c.message_destroy, (messages[place],))
            messages[place] = 0


@inline
def _add(c: Functions, message: int, spec: BatchSpec, space: Workspace, data: Bytes) -> int:
    """Fill the next place, and return where its bytes end. If that is past `data`, the message stays as it is."""
    table, place, start = space.table, space.cursors[MESSAGES], space.cursors[USED_BYTES]
    result = i64(space.result.ctypes.data)
    if read_int(message + _ERR):
        table[TOPIC, place], table[KEPT, place] = 0, message
        return i64(start)
    end = _copy_parts(message, spec, space, data)
    if end > len(data):
        return end
    table[START, place] = start
    table[PARTITION, place], table[OFFSET, place] = read_int(message + _PARTITION), read_long(message + _OFFSET)
    table[LEADER_EPOCH, place] = _message_leader_epoch(c.message_leader_epoch, (message,))
    if spec.timestamps:
        table[STAMP_MS, place] = _message_timestamp(c.message_timestamp, (message, result))
    table[TOPIC, place], table[KEPT, place] = read_long(message + _RKT), message
    is_needed = message_headers(c.message_headers, (message, result)) == 0 if spec.headers else spec.originals
    if place and table[TOPIC, place] == table[TOPIC, place - 1] and not is_needed:
        table[KEPT, place] = 0
        _message_destroy(c.message_destroy, (message,))
    return end


@inline
def _copy_parts(message: int, spec: BatchSpec, space: Workspace, data: Bytes) -> int:
    table, place = space.table, space.cursors[MESSAGES]
    value, key = read_long(message + _PAYLOAD), read_long(message + _KEY)
    table[VALUE_BYTES, place] = read_long(message + _LEN) if value else NULL
    at = _put(value, table[VALUE_BYTES, place], data, space.cursors[USED_BYTES])
    if spec.keys:
        table[KEY_BYTES, place] = read_long(message + _KEY_LEN) if key else NULL
        at = _put(key, table[KEY_BYTES, place], data, at)
    return at


@inline
def _put(address: int, length: int, data: Bytes, at: int) -> int:
    """Copy bytes to data[at:] if they fit, and in any case return where they would end."""
    if length > 0 and at + length <= len(data):
        copy_from(address, length, data, at)
    return at + max(length, 0)

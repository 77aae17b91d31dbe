"""Defines the output of a format's walker: a status for each record, and a buffer of tokens for the values in use.

A token is a record's position, a node, and two numbers. For a value that is made of bytes, the numbers are
its span. For another scalar they are the value and 0. A record, an array or a map has two tokens, with the values OPENS
and CLOSES.
"""

from collections.abc import Callable

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.intrinsics import i64, u64
from sketchd.columnar.jit import inline
from sketchd.events.read_plans.nodes import TEXT_FORMAT, TRANSPARENT
from sketchd.events.records import MAX_RECORD_BYTES

UNDECIDED, ACCEPTED, MALFORMED_RECORD = range(3)
"""These are the statuses.

An UNDECIDED record is left to the format's library. MALFORMED_RECORD means that the library is certain to refuse it.
"""

OPENS, CLOSES = i64(0), i64(1)  # not plain constants, for each of which Numba would compile a callee anew
MOST_DEPTH = 48
"""A walker follows at most this many levels, which is well within the limits of the libraries and the JSON reader."""
TOKENS_PER_TURN = 1 << 12
"""A walker returns once it has this many tokens, so that they are still in the CPU's cache when they are written."""
_MOST_TOKENS = 1 << 16
_JSON_BYTES_PER_BYTE = 6  # as in \u0000

Walker = Callable[[Ints, Bytes, Ints, Ints, Ints, Ints, Ints, Bytes], tuple[int, int]]
"""A walker is called as `walk(nodes, data, starts, ends, records, stack, buffer, statuses)`.

`starts` and `ends` are the spans of all bodies, and `records` has the positions of those to walk. It returns how many
records it has walked, and how many tokens the accepted ones have put in the buffer.
"""


def new_token_buffer() -> Ints:
    return np.empty((_MOST_TOKENS, 4), np.int64)


def new_stack() -> Ints:
    return np.empty((MOST_DEPTH, 4), np.int64)


@inline
def json_room(body_bytes: int) -> int:
    """Return the largest sum of JSON_BYTES with which a record's JSON is sure to be within the size limit."""
    return MAX_RECORD_BYTES - _JSON_BYTES_PER_BYTE * body_bytes


@inline
def note_token(nodes: Ints, buffer: Ints, count: int, record: int, node: int, value: int, end: int) -> int:
    """Note a value after `count` tokens if it is in use, and return the new count. That may exceed the buffer."""
    if nodes[u64(node), TEXT_FORMAT] <= TRANSPARENT:
        return count
    if count < len(buffer):
        at = u64(count)
        buffer[at, 0], buffer[at, 1], buffer[at, 2], buffer[at, 3] = record, node, value, end
    return count + 1


@inline
def finish_record(statuses: Bytes, record: int, status: int, buffer: Ints, before: int, after: int) -> int:
    """Store a record's status, and return the new number of tokens.

    The record's tokens are dropped unless it is accepted and they all fit in the buffer.
    """
    statuses[u64(record)] = status if after <= len(buffer) else UNDECIDED
    return after if statuses[u64(record)] == ACCEPTED else before

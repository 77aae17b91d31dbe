"""Defines the table of a read plan. Each row is a node: a type at one place in the schema. Node 0 is the record."""

from sketchd.columnar.arrays import Ints
from sketchd.columnar.intrinsics import u64
from sketchd.columnar.jit import inline

NONE = -1

# These are the table's columns. Those without a comment are as in the node's `Type` or `Member`.
ENCODING, TEXT_FORMAT, SIZE_BYTES, SCALE, NUMBER, TAG, WHEN_UNSET, DEFAULT = range(8)
FIRST_MEMBER, MEMBERS_END = 8, 9  # the nodes of its members
FIELD = 10  # the position of the field that it is the value of, or NONE
LABEL_AT, LABEL_END = 11, 12  # the span in the plan's labels of a symbol, or of the `"name":` before a value in JSON
AFTER = 13  # the comma or colon after a value that is part of a field's JSON, and otherwise 0
JSON_BYTES = 14  # the most that it and its scalar members add to a record as JSON, beside their own bytes
BIT = 15  # its bit in a set of its parent's members, or 0 if it does not matter whether it is set
RIVALS = 16  # the set of the members that must not have been set before it
WITH_DEFAULTS = 17  # the set of its own members that are in use, and do not stay absent when they are not set
WIDTH = 18

# These are the text formats, which say how a value is written. UNUSED and TRANSPARENT values get no token.
UNUSED = 0
TRANSPARENT = 1
"""The value has no text of its own, but its members may be in use."""
RECORD, ARRAY, MAP = 2, 3, 4
TEXT, PLAIN_KEY, BASE64, DECIMAL = range(5, 9)
"""These are written from a span of bytes. A PLAIN_KEY is a map's key that must not contain `.` or `[`."""
NULL, BOOLEAN, SIGNED, UNSIGNED, FLOAT32, FLOAT64 = range(9, 15)
ENUM, OPEN_ENUM = 15, 16
"""A number without a symbol is written as a number in an OPEN_ENUM. In an ENUM it is left to the library."""
DATE, TIME, TIMESTAMP, LOCAL_TIMESTAMP = range(17, 21)
SECONDS_TIMESTAMP, SECONDS_DURATION = 21, 22
"""These are written from a pair of seconds and nanoseconds."""
RARE = 23
"""Only the format's library can write the value."""

# One of these happens to a member that a record does not set.
STAYS_ABSENT, TAKES_DEFAULT, IS_EMPTY, NEEDS_LIBRARY = range(4)


@inline
def member_numbered(nodes: Ints, parent: int, number: int) -> int:
    """Return the member of a node that has this number, or NONE.

    The binary search starts where the member would be if the numbers had no gaps, as they mostly have none.
    """
    low, high = nodes[u64(parent), FIRST_MEMBER], nodes[u64(parent), MEMBERS_END]
    guess = low + number - nodes[u64(low), NUMBER] if low < high else high
    while low < high:
        if not low <= guess < high:
            guess = (low + high) >> 1
        if nodes[u64(guess), NUMBER] == number:
            return int(guess)
        low, high = (guess + 1, high) if nodes[u64(guess), NUMBER] < number else (low, guess)
    return NONE

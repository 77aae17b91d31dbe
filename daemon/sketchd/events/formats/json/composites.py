"""Reads the objects and arrays that the scanner has checked and skipped. Their text must be well formed.

A composite is an object or an array. It is given as a span that begins at its opening bracket and reaches at least to
its closing one. An empty span stands for no composite.
"""

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.jit import kernel
from sketchd.columnar.strings import StringArray
from sketchd.events.json.tokens import bare_value, byte_at, skip_space, string_end
from sketchd.events.kinds import CLOSE_ARRAY, CLOSE_OBJECT, COMMA, COMPOSITE, OPEN_ARRAY, OPEN_OBJECT, QUOTE


def trimmed(composites: StringArray) -> StringArray:
    """End each span at its closing bracket."""
    ends = composites.ends.copy()
    _trim(composites.data, composites.starts, ends)
    return StringArray(composites.data, composites.starts, ends)


def elements_of(arrays: StringArray) -> tuple[Ints, Bytes, StringArray]:
    """List the elements of arrays, with those of nested arrays in their place.

    Returns the position of each element's array, its raw kind, and its text, which is empty for an object.
    """
    count = 0
    for _ in range(2):  # The first pass only counts.
        owners, starts, ends = np.empty((3, count), np.int64)
        kinds = np.empty(count, np.uint8)
        count = _list_elements(arrays.data, arrays.starts, arrays.ends, owners, kinds, starts, ends)
    return owners, kinds, StringArray(arrays.data, starts, ends)


@kernel
def composite_end(data: Bytes, at: int, limit: int) -> int:
    """Return the position after the bracket that closes the one at `at`."""
    depth = 0
    while 0 <= at < limit:
        byte = byte_at(data, at, limit)
        if byte == QUOTE:
            at = max(string_end(data, at + 1, limit)[0], at)
        elif byte in (OPEN_OBJECT, OPEN_ARRAY):
            depth += 1
        elif byte in (CLOSE_OBJECT, CLOSE_ARRAY):
            depth -= 1
            if depth == 0:
                return at + 1
        at += 1
    return limit


@kernel
def _trim(data: Bytes, starts: Ints, ends: Ints) -> None:
    for i in range(len(starts)):
        ends[i] = composite_end(data, starts[i], ends[i])


@kernel
def _list_elements(
    data: Bytes, firsts: Ints, limits: Ints, owners: Ints, kinds: Bytes, starts: Ints, ends: Ints
) -> int:
    """Count the elements, and write down as many as there is room for."""
    count = 0
    for array in range(len(firsts)):
        at, limit, depth = firsts[array] + 1, limits[array], 1
        while depth and 0 < at < limit:
            at, byte = skip_space(data, at, limit)
            if byte in (OPEN_ARRAY, CLOSE_ARRAY, COMMA):
                at, depth = at + 1, depth + (byte == OPEN_ARRAY) - (byte == CLOSE_ARRAY)
                continue
            if byte == QUOTE:
                end, kind = string_end(data, at + 1, limit)
                at, start = end + 1, at + 1
            elif byte == OPEN_OBJECT:
                at, kind, start, end = composite_end(data, at, limit), COMPOSITE, at, at
            else:
                at, kind, start, end = bare_value(data, at, limit)
            if count < len(owners):
                owners[count], kinds[count], starts[count], ends[count] = array, kind, start, end
            count += 1
    return count

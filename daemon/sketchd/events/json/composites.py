"""Reads the objects and arrays that the scanner has checked and skipped. Their text must be well formed.

A composite is an object or an array. It is given as a span that begins at its opening bracket and reaches at least to
its closing one. An empty span stands for no composite.
"""

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.jit import kernel
from sketchd.columnar.strings import StringArray
from sketchd.events.json.tokens import BROKEN, bare_value, skip_space, string_end, value_end
from sketchd.events.kinds import CLOSE_ARRAY, COMMA, COMPOSITE, OPEN_ARRAY, OPEN_OBJECT, QUOTE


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
def _trim(data: Bytes, starts: Ints, ends: Ints) -> None:
    for i in range(len(starts)):
        end = value_end(data, starts[i], ends[i], False)
        if end != BROKEN:
            ends[i] = end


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
                at, kind, start, end = value_end(data, at, limit, False), COMPOSITE, at, at
            else:
                at, kind, start, end = bare_value(data, at, limit)
            if count < len(owners):
                owners[count], kinds[count], starts[count], ends[count] = array, kind, start, end
            count += 1
    return count

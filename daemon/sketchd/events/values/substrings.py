"""Looks for a fixed text at the start of other texts, at their end, or anywhere in them."""

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.columnar.arrow import compute
from sketchd.columnar.intrinsics import u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import StringArray


def has_prefix(prefix: str, texts: StringArray) -> Mask:
    return _has_at_edge(prefix, texts, at_end=False)


def has_suffix(suffix: str, texts: StringArray) -> Mask:
    return _has_at_edge(suffix, texts, at_end=True)


def has_substring(part: str, texts: StringArray) -> Mask:
    return np.array(compute("match_substring", texts, pattern=part), np.bool_)


@inline
def same_bytes(data: Bytes, at: int, other: Bytes, start: int, end: int) -> bool:
    """Return whether `data` has other[start:end] at `at`. It must have room for that."""
    while start < end and data[u64(at)] == other[u64(start)]:
        at, start = at + 1, start + 1
    return start == end


@inline
def position_among(names: Bytes, starts: Ints, ends: Ints, data: Bytes, start: int, end: int) -> int:
    """Return which of some names data[start:end] is, or -1 if it is none of them."""
    for i in range(len(starts)):
        if ends[i] - starts[i] == end - start and same_bytes(data, start, names, starts[i], ends[i]):
            return i
    return -1


def _has_at_edge(part: str, texts: StringArray, *, at_end: bool) -> Mask:
    mask = np.empty(len(texts), np.bool_)
    _compare_edges(StringArray.of([part]).data, texts.data, texts.starts, texts.ends, at_end, mask)
    return mask


@kernel
def _compare_edges(part: Bytes, data: Bytes, starts: Ints, ends: Ints, at_end: bool, mask: Mask) -> None:
    for i in range(len(mask)):
        at = ends[i] - len(part) if at_end else starts[i]
        mask[i] = ends[i] - starts[i] >= len(part) and same_bytes(data, at, part, 0, len(part))

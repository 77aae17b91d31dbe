"""Formats arrays of integers and of truth values as text."""

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask, Words
from sketchd.columnar.intrinsics import u64
from sketchd.columnar.jit import kernel
from sketchd.columnar.strings import StringArray

_LONGEST = 21
_TRUTHS = StringArray.of(["false", "true"])


def truth_texts(truths: Mask) -> StringArray:
    return _TRUTHS.take(truths.astype(np.int64))


def integer_texts(integers: Ints | Words) -> StringArray:
    data = np.empty(_LONGEST * len(integers), np.uint8)
    ends = _LONGEST * np.arange(1, len(integers) + 1)
    starts = np.empty_like(ends)
    _write(np.abs(integers).view(np.uint64), integers < 0, data, starts)
    return StringArray(data, starts, ends)


@kernel
def _write(sizes: Words, negative: Mask, data: Bytes, starts: Ints) -> None:
    for i in range(len(sizes)):
        at, rest = _LONGEST * (i + 1), sizes[i]
        while True:
            at -= 1
            data[at] = u64(48) + rest % u64(10)
            rest //= u64(10)
            if not rest:
                break
        data[at - 1] = 45
        starts[i] = at - negative[i]

"""Runs Apache Arrow's kernels on arrays of strings. Arrow is large, so it is loaded when it is first needed."""

import functools
from typing import Any

import numpy as np

from sketchd.columnar.arrays import offsets_of
from sketchd.columnar.strings import StringArray


@functools.cache
def _arrow() -> Any:
    import pyarrow.compute

    pyarrow.set_memory_pool(pyarrow.system_memory_pool())  # its own allocator would keep what was freed
    return pyarrow


def compute(function: str, texts: StringArray, **options: object) -> Any:
    """Call one of Arrow's compute functions on texts that are valid UTF-8, and return Arrow's array."""
    arrow, compact = _arrow(), texts.compact()
    buffers = arrow.py_buffer(offsets_of(compact.lengths)), arrow.py_buffer(compact.data)
    return getattr(arrow.compute, function)(arrow.LargeStringArray.from_buffers(len(texts), *buffers), **options)


def strings_of(array: Any) -> StringArray:
    """Copy an array of Arrow's large strings."""
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int64)[array.offset : array.offset + len(array) + 1].copy()
    return StringArray(np.frombuffer(bytearray(data or b""), np.uint8), bounds[:-1], bounds[1:])

"""Recognises what Debezium writes for a large value that the database did not send."""

import base64
import json

import numpy as np

from sketchd.columnar.arrays import Mask
from sketchd.columnar.strings import StringArray
from sketchd.events.columns import Column

_PLACEHOLDER = "__debezium_unavailable_value"
_SCALARS = (_PLACEHOLDER, base64.b64encode(_PLACEHOLDER.encode()).decode())
_ARRAYS = [
    json.dumps(array, separators=(comma, ":"))
    for array in (*([text] for text in _SCALARS), list(_PLACEHOLDER.encode()))
    for comma in (",", ", ")
]


def is_unavailable(column: Column) -> Mask:
    """Mark the placeholders. That of an array is an array of the usual one, or of its bytes."""
    found = column.among(*_SCALARS)
    if column.composites is not None:
        found |= np.isin(column.composite_texts().hashes(0), StringArray.of(_ARRAYS).hashes(0))
    return found

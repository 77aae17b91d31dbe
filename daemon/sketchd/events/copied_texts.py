"""Measures the texts that are copied for each event. Many events can share one long text, as through `$parent`."""

from collections.abc import Mapping

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.config.model.conditions import fields_in
from sketchd.config.model.derived import lineage
from sketchd.config.model.paths import is_in_array
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.stream import Stream
from sketchd.events.columns import Column

MAX_COPIED_BYTES_PER_RECORD = 32 << 20


class CopiedTexts:
    """Gives upper bounds. A text that is only hashed, or is a whole key or a whole item, is not copied for each."""

    def __init__(self, stream: Stream) -> None:
        operands = [field for one in lineage(stream.fields, stream.derived).derived.values() for field in one.fields]
        copied = [field for sketch in stream.sketches for field in _copied_by(sketch)]
        beside_arrays = (field for sketch in stream.sketches if sketch.array for field in _copied_by(sketch))
        self._for_rows = lineage([*operands, *copied], stream.derived).sources
        self._for_elements = lineage((one for one in beside_arrays if not is_in_array(one)), stream.derived).sources

    def of_rows(self, columns: Mapping[str, Column], elements: Ints, *, is_split: bool) -> Ints | None:
        """Return the bytes of each row, which has so many elements in its arrays, or None if no text is shared."""
        if not (self._for_elements or (is_split and self._for_rows)):
            return None
        sizes = np.zeros(len(elements), np.int64)
        for field in self._for_rows.keys() & columns.keys():
            sizes += columns[field].texts.lengths * (np.maximum(elements, 1) if field in self._for_elements else 1)
        return sizes


def _copied_by(sketch: SketchOptions) -> list[str]:
    """List the fields that a sketch tests, or joins with others. An item is sent to a shard once for each key."""
    labels = list(sketch.by.values()) if len(sketch.by) > 1 else []
    items = () if isinstance(sketch.item, str) and not sketch.by else sketch.item_fields
    return [*labels, *items, *sketch.keep, *(field for tests in sketch.conditions for field in fields_in(tests))]

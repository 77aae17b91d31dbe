"""Provides the base of the sketches whose views have readings."""

from abc import ABC, abstractmethod

import numpy as np

from sketchd.columnar.arrays import Hashes, Mask
from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.engine.counters.readings import Readings
from sketchd.engine.gaps.completeness import Completeness
from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.engine.keyed.span_cells import SpanCells
from sketchd.engine.view import Estimates
from sketchd.sketches.core.sketch_array import chunks
from sketchd.sketches.core.sparse import Entries

_COPIES = 2  # the published view, and the next one


class ReadingSketch(KeyedSketch, ABC):
    """Reads all keys whenever the estimates have changed, a run of them at a time."""

    def __init__(self, spec: SketchSpec, completeness: Completeness, since_ms: int) -> None:
        super().__init__(spec, completeness, since_ms)
        self._last: tuple[Estimates, Hashes, Readings] | None = None
        self._reading_bytes = 0.0  # of one key, on average

    @property
    def cost_bytes(self) -> int:
        return super().cost_bytes + int(_COPIES * len(self.keys) * self._reading_bytes)

    @property
    def _is_reading_history(self) -> bool:
        """Readings have no bounds, so they are left out while this is true. A backlog counts as history."""
        return self.window.clock.is_behind or self.completeness.is_backfilling

    @abstractmethod
    def _amounts(self, hashes: Hashes, cells: SpanCells) -> Entries:
        """Return what Prometheus is to get of the keys with these hashes, whose windows have these cells."""

    def _is_exported(self, estimates: Estimates, hashes: Hashes) -> Mask:
        """Mark the keys that Prometheus gets. That is all, unless an edit has left too many for `limits.series`."""
        chosen = estimates.is_exported
        return np.ones(len(hashes), np.bool_) if chosen is None else chosen[self.keys.find(hashes)]

    def _readings(self, estimates: Estimates) -> tuple[Hashes, Readings]:
        """Return the hashes of the keys, and the readings that go with the present estimates."""
        if self._last is None or self._last[0] is not estimates:
            keys = self._shown_keys()
            hashes, cells = self.keys.hashes(keys), self.store.cells_in(keys, self.window.span)
            dense_bytes = self.array.dense_groups(*cells.outer) * self.spec.method.dense_bytes
            runs = chunks(np.arange(len(keys)), self.array.exact_bytes(*cells.outer) + dense_bytes)
            parts = [Readings.of(self.keys.labels(keys[at]), self._amounts(hashes[at], cells.take(at))) for at in runs]
            readings = Readings.concatenate(parts or [Readings.none()])
            self._last, self._reading_bytes = (estimates, hashes, readings), readings.bucket_bytes / max(len(keys), 1)
        return self._last[1:]

"""Holds a histogram whose counts may fall, because it has a window or follows retractions."""

from dataclasses import replace

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, offsets_of
from sketchd.engine.counters.amounts import SUM, amounts_in
from sketchd.engine.counters.reading_sketch import ReadingSketch
from sketchd.engine.gaps.gaps import NO_REASON, Reason
from sketchd.engine.keyed.span_cells import SpanCells
from sketchd.engine.view import SketchView
from sketchd.sketches.core.sparse import Entries, Vectors
from sketchd.sketches.core.updates import Updates


class GaugeHistogram(ReadingSketch):
    def view(self, ignoring: Reason = NO_REASON) -> SketchView:
        view = super().view(ignoring)
        if self._is_reading_history or not self.spec.sketch.export:
            return view
        hashes, readings = self._readings(view.estimates)
        return replace(view, readings=(readings.only(self._is_exported(view.estimates, hashes)),))

    def _amounts(self, hashes: Hashes, cells: SpanCells) -> Entries:
        """Add up the cells inside the window, and the share of the straddling ones that is likely to be inside."""
        inner = amounts_in(self.array.dense_sums(*cells.inner))
        if not len(cells.straddling[0]):
            return inner
        straddling, sums = amounts_in(self.array.dense_sums(*cells.straddling)), Vectors(len(hashes))
        sums.add(inner.sketch_index, inner.updates)
        sums.add(straddling.sketch_index, _part_of(straddling, self.reader.shares([cells])))
        return sums.entries(np.arange(len(hashes)))


def _part_of(amounts: Entries, shares: Floats) -> Updates:
    """Take a share of each key's amounts. Whole counts stay whole: what one bucket loses, the next one gains."""
    index, own = amounts.sketch_index, amounts.updates
    parts = own.weights * shares[index]
    is_whole = (own.items != SUM) & (own.fraction_e18 == 0)
    lost = np.append(0, np.cumsum(np.where(is_whole, parts % 1, 0)))
    before_key = lost[offsets_of(amounts.lengths)[index]]
    gained = np.rint(lost[1:] - before_key) - np.rint(lost[:-1] - before_key)
    return Updates.of(own.items, np.where(is_whole, np.floor(parts) + gained, parts))

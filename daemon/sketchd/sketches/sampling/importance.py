"""Estimates subset sums from events that are each kept or dropped independently."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sketchd.columnar.arrays import Floats, Words, sum_by
from sketchd.sketches.sampling.heap_sampler import CountingSampler
from sketchd.sketches.sampling.priority import Priority
from sketchd.sketches.structures.priority_heap import PriorityHeap

_SPARE_DEVIATIONS = 5


@dataclass(frozen=True, kw_only=True)
class Importance(Priority, CountingSampler):
    """Keeps each event independently, with chance q = min(1, |w|/τ), and counts it as w/q. That has no bias.

    Memory: 24 bytes and the kept fields for each of size + 5√size events. Update: two additions and one comparison,
    for all but the few events that are kept. Duffield, Lund and Thorup, "Learn more, sample less: control of volume
    and variance in network measurement" (2005).

    τ is the threshold at which the chances add up to `size`. It follows from Σ|w| and the events heavier than τ, which
    are all held. So it depends on the weights alone, not on their order or the draws, and samples merge exactly.
    Where more events are drawn than there is room for, about once in a million samples, τ rises until they fit.
    """

    name = "importance"

    @cached_property
    def kept(self) -> int:
        """Return the average number of events in the sample. That number varies, and so does the error."""
        fixed = super().kept
        return fixed if self.size or not self.error else fixed + math.ceil(3 * math.sqrt(fixed))

    @cached_property
    def _heap(self) -> PriorityHeap:
        return PriorityHeap(self.kept + math.ceil(_SPARE_DEVIATIONS * math.sqrt(self.kept)) + 4, by_weight=True)

    def thresholds(self, rows: Words) -> Floats:
        floor = self._heap.floor(rows)
        held = self._heap.above(rows, floor)
        sizes, gross = np.abs(held.weights), self._stats.weight(rows, 1) + self._stats.weight(rows, -1)
        threshold = gross / self.kept
        while True:  # an event above the threshold takes one place, however heavy, which leaves more for the rest
            heavy = sizes > threshold[held.sketch_index]
            places = np.maximum(self.kept - sum_by(held.sketch_index, heavy, len(rows)), 1)
            lower = np.maximum((gross - sum_by(held.sketch_index, sizes * heavy, len(rows))) / places, floor)
            if not (lower < threshold).any():
                return np.maximum(threshold, floor)
            threshold = np.minimum(threshold, lower)

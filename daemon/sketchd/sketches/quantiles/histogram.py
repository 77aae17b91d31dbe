"""Counts values in the buckets of a Prometheus histogram, and sums them exactly."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, State, nest, require, stored, unnest
from sketchd.sketches.core.decimal_products import products
from sketchd.sketches.core.fixed_point import MAX_WEIGHT, split
from sketchd.sketches.core.sparse import SLOT_BYTES
from sketchd.sketches.core.updates import Updates, item_values
from sketchd.sketches.quantiles.ddsketch import BucketStore, DDSketch
from sketchd.sketches.quantiles.histogram_grid import MOST_SCHEMA, Grid, grid_of, relative_error
from sketchd.sketches.total import Total

DEFAULT_ERROR = 0.05
DEFAULT_BUCKETS = (
    0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500,
    1e3, 2.5e3, 5e3, 1e4, 2.5e4, 5e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10,
)  # fmt: skip
"""These suit durations in seconds or in milliseconds, and give the magnitude of larger values."""
MOST_BUCKETS = 200
_USUAL_OCTAVES = 20


@dataclass(frozen=True, kw_only=True)
class Histogram(DDSketch):
    """Is a `DDSketch` on Prometheus's exponential grid, whose buckets also end at the classic edges in `buckets`.

    It gives any percentile to within `error` of its value, for certain, and keeps the sum of the values as a decimal.
    Memory: about 48 bytes per bucket in use, and 2^schema buckets per doubling of the values. Update: one bucket and
    one addition. The grid is that of Prometheus's specification "Native Histograms".
    """

    buckets: tuple[float, ...] = DEFAULT_BUCKETS

    name = "exponential"
    largest_value = MAX_WEIGHT
    default_error = DEFAULT_ERROR

    def __post_init__(self) -> None:
        if len(self.buckets) > MOST_BUCKETS or not all(map(math.isfinite, self.buckets)):
            raise ValueError(f"buckets must be at most {MOST_BUCKETS} finite numbers")
        if any(edge >= following for edge, following in itertools.pairwise(self.buckets)):
            raise ValueError("buckets must ascend")
        if self.error is not None and self.error < relative_error(MOST_SCHEMA):
            raise ValueError("Prometheus's finest grid has an error of 0.0014")
        super().__post_init__()

    @cached_property
    def schema(self) -> int:
        """Return Prometheus's number for the coarsest grid that keeps within the error."""
        return next(n for n in range(MOST_SCHEMA + 1) if relative_error(n) <= (self.error or DEFAULT_ERROR))

    @cached_property
    def grid(self) -> Grid:
        return grid_of(self.schema, tuple(self.buckets))

    @property
    def edge_labels(self) -> list[str]:
        """Return the values of the label `le`, which end with +Inf."""
        return [*(repr(edge + 0.0).removesuffix(".0") for edge in self.buckets), "+Inf"]

    @property
    def dense_bytes(self) -> int:
        """Return the size of a dense sketch whose values span six decades."""
        return 2 * SLOT_BYTES * ((_USUAL_OCTAVES << self.schema) + len(self.buckets))

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"schema": self.schema, "edges": " ".join(self.edge_labels)}

    def new_store(self) -> "HistogramStore":
        return HistogramStore(self)

    def bucket_edges(self, items: Hashes) -> tuple[Floats, Floats]:
        return self.grid.least[items.view(np.int64)], self.grid.greatest[items.view(np.int64)]


class HistogramStore(BucketStore):
    """Stores dense histograms as vectors whose items are the numbers of buckets, each with the sum of its values."""

    def __init__(self, method: Histogram) -> None:
        super().__init__(method)
        self._grid = method.grid
        self.sums = Total().new_store()

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.sums.nbytes

    def resize(self, slots: int) -> None:
        super().resize(slots)
        self.sums.resize(slots)

    def update(self, slots: Ints, updates: Updates) -> None:
        self._vectors.add(slots, replace(updates, items=self._grid.buckets_of(updates.items)))
        terms = products(*split(item_values(updates.items)), updates.integer, updates.fraction_e18)
        self.sums.update(slots, Updates(updates.items, *terms))

    def merge(self, slots: Ints, other: Self, other_slots: Ints) -> None:
        super().merge(slots, other, other_slots)
        self.sums.merge(slots, other.sums, other_slots)

    def clear(self, slots: Ints) -> None:
        super().clear(slots)
        self.sums.clear(slots)

    def save(self, slots: Ints) -> State:
        return super().save(slots) | nest("sums", self.sums.save(slots))

    def check(self, sketches: int, state: State) -> None:
        super().check(sketches, state)
        self.sums.check(sketches, unnest("sums", state))
        require((stored(state, "items", np.uint64, None) < len(self._grid)).all(), "a bucket is not on the grid")

    def load(self, slots: Ints, state: State) -> None:
        super().load(slots, state)
        self.sums.load(slots, unnest("sums", state))

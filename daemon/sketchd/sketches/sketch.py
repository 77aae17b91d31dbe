"""Provides `Sketch`, the library's interface to a single sketch."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

import sketchd.columnar.archive as archive
from sketchd.columnar.arrays import Floats, Ints, require
from sketchd.columnar.format_int import integer_texts
from sketchd.columnar.hashing import combine
from sketchd.columnar.strings import StringArray
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.comparison import Comparison, Side
from sketchd.sketches.core.fixed_point import MAX_WEIGHT
from sketchd.sketches.core.method import Method
from sketchd.sketches.core.sketch_array import SketchArray
from sketchd.sketches.core.updates import Updates, value_items
from sketchd.sketches.mean import Ratio
from sketchd.sketches.moments.distance import Distance
from sketchd.sketches.sampling.subset_sum import SubsetSum, event_records

_CELL = np.zeros(1, np.int64)
_BATCH = 1 << 16

Items = NDArray[Any] | Sequence[str | bytes | int | float]


@dataclass(frozen=True, slots=True)
class Estimate:
    """Holds an estimated value, its variance, and the bounds of its interval."""

    value: float
    variance: float
    lower: float
    upper: float


class Sketch:
    """Summarises a vector of item weights by one method, which sets the guarantee, the memory and the update cost."""

    def __init__(self, method: Method[Any]) -> None:
        self.method = method
        self._array = SketchArray(method)
        self._array.reserve(1)

    def update(
        self,
        items: Items,
        weights: ArrayLike = 1.0,
        *,
        subsets: Mapping[str, ArrayLike] | None = None,
        distinct: Items | None = None,
    ) -> None:
        """Add a weight to each item. Items are compared as text, so 42, 42.0 and "42" are one.

        For percentiles and means, the items are the values. For subset sums, they are identifiers that no two events
        share, and `subsets` has a mask of the events for each of the method's subsets. For `DistinctTop`, `distinct`
        has the value that each item comes with.
        """
        check_column(items, "items")
        if (distinct is None) == (self.method.reads == "pairs"):
            needs = "needs" if distinct is None else "takes no"
            raise ValueError(f'method "{self.method.name}" {needs} "distinct", the value that each item comes with')
        item_weights = np.broadcast_to(np.asarray(weights, np.float64), len(items))
        if not (np.abs(item_weights) <= MAX_WEIGHT).all():
            raise ValueError(f"weights must be numbers of at most {MAX_WEIGHT:g} in size")
        self._check_signs(item_weights)
        updates = self._updates(items, item_weights.copy(), subsets or {})
        if distinct is not None:
            check_column(distinct, "distinct")
            if len(distinct) != len(items):
                raise ValueError(f"distinct must have a value for each of the {len(items)} items, not {len(distinct)}")
            updates = replace(updates, items=combine(updates.items, texts_of(distinct).hashes(self.method.seed)))
        counted = np.flatnonzero(item_weights)
        for start in range(0, len(counted), _BATCH):
            batch = counted[start : start + _BATCH]
            self._array.update(np.zeros(len(batch), np.int64), updates.take(batch))

    def merge(self, other: "Sketch") -> None:
        """Add what `other` has seen. Both must have the same method, sizes and seed."""
        if not self.method.merges:
            raise ValueError(f'cannot merge sketches of method "{self.method.name}"')
        if _identity(other.method) != _identity(self.method):
            raise ValueError(f"cannot merge {_identity(other.method)} into {_identity(self.method)}")
        if type(other._array) is not type(self._array):
            raise ValueError("cannot merge a SampledSketch into a Sketch")
        source = Sketch.load(self.method, self.save()) if other is self else other
        self._array.merge(_CELL, source._array, _CELL)

    def rewind(self) -> None:
        """End the first pass of a method that has two. Then give it the same updates again, in any order."""
        if self.method.passes == 1:
            raise ValueError(f'method "{self.method.name}" reads its updates only once')
        self._array.rewind()

    def estimate(self) -> Estimate:
        """Return the estimate of a method that gives only one. Raises ValueError for the other methods."""
        if self.method.label is not None:
            raise ValueError(f"this sketch has one answer per {self.method.label}: call estimates()")
        return self.estimates()[""]

    def estimates(self) -> dict[str, Estimate]:
        """Return the estimates by item, subset or percentile."""
        return dict(self.draws())

    def draws(self) -> list[tuple[str, Estimate]]:
        """Return the labelled estimates in order. Unlike `estimates`, it lists an item as often as it was drawn."""
        return _listed(self._array.answers(_CELL, _CELL, 1))

    def distance(self, other: "Sketch") -> Estimate:
        """Estimate the distance from the vector of `other`.

        Both sketches must have the same `Distance` method, sizes and seed.
        """
        if not isinstance(self.method, Distance):
            raise ValueError("distances need the method AmsDistance, GaussianDistance or StableDistance")
        return self.against(other)[""]

    def noise(self, other: "Sketch") -> float:
        """Return the distance from `other` that chance alone stays under, if both sample one mix of items."""
        if not (isinstance(self.method, Distance) and self.method.noise):
            raise ValueError("this needs the method of a distance, with noise=True")
        return float(self._compare(other).noise_or_nan[0])

    def against(self, other: "Sketch") -> dict[str, Estimate]:
        """Compare with `other`. Returns the largest changes by item, or the counts of new, returning and gone items."""
        return dict(_listed(self._compare(other)))

    def undersized_against(self, other: "Sketch") -> bool:
        """Tell whether the comparison with `other` misses its target error. Its intervals hold either way."""
        return len(self._compare(other).undersized) > 0

    @property
    def undersized(self) -> bool:
        """Tell whether the sketch misses its target error on this data. Its intervals hold either way."""
        return len(self._array.answers(_CELL, _CELL, 1).undersized) > 0

    @property
    def sufficient_error(self) -> float | None:
        """If a `top` may have listed the wrong items, return an `error` that would avoid that on the same data.

        It is 0 if such a sketch would exceed the size limit, and None if there is no error to suggest.
        """
        return self._array.answers(_CELL, _CELL, 1).error_for_all()

    def save(self) -> bytes:
        """Return the sketch's state, as bytes that `load` reads."""
        file = io.BytesIO()
        archive.write(file, self._header, self._array.save(_CELL), version=1)
        return file.getvalue()

    @classmethod
    def load(cls, method: Method[Any], saved: bytes) -> "Sketch":
        """Restore a sketch from the bytes of `save`.

        Raises StateError if they are damaged, or were made with another method, other sizes or another seed.
        """
        return cls(method)._restore(saved)

    @property
    def _header(self) -> dict[str, Any]:
        """Return the parameters that are saved with the state, and must match when it is loaded."""
        return _identity(self.method)

    def _restore(self, saved: bytes) -> Self:
        header, state = archive.read(io.BytesIO(saved))
        require(header == self._header, f"it holds {header}, not {self._header}")
        self._array.load(_CELL, state)
        return self

    def _check_signs(self, weights: Floats) -> None:
        if not self.method.follows_deletions and (weights < 0).any():
            raise ValueError(f'method "{self.method.name}" cannot follow negative weights')

    def _compare(self, other: "Sketch") -> Answers:
        if not isinstance(self.method, Comparison):
            raise ValueError(
                "comparing needs the method of a distance, CountMinChanges, CountSketchChanges or Turnover"
            )
        if _identity(other.method) != _identity(self.method):
            raise ValueError(f"cannot compare {_identity(other.method)} with {_identity(self.method)}")
        return self.method.between(Side(self._array, _CELL, _CELL, 1), Side(other._array, _CELL, _CELL, 1), _CELL)

    def _updates(self, items: Items, weights: Floats, subsets: Mapping[str, ArrayLike]) -> Updates:
        names = self.method.subsets if isinstance(self.method, SubsetSum) else ()
        if set(subsets) != set(names):
            raise ValueError(f"expected masks for the subsets {list(names)}, not {list(subsets)}")
        if self.method.reads == "values":
            values = np.asarray(items, np.float64)
            if values.ndim != 1 or not np.isfinite(values).all():
                raise ValueError("values must be finite numbers")
            return Updates.of(value_items(values), weights)
        texts = texts_of(items)
        if self.method.reads != "events":
            return Updates.of(texts.hashes(self.method.seed), weights, texts.take)
        memberships = np.zeros((len(weights), len(names)), np.bool_)
        for column, name in enumerate(names):
            memberships[:, column] = subsets[name]

        def records(at: Ints) -> StringArray:
            return event_records(memberships[at], [])

        return Updates.of(texts.hashes(self.method.seed), weights, records)


def check_column(column: Items, name: str) -> None:
    """Raise ValueError unless `column` is a sequence of one dimension. A single text does not count as one."""
    if isinstance(column, str | bytes):
        raise ValueError(f"{name} must be a sequence: put a single item in a list")
    if isinstance(column, np.ndarray) and column.ndim != 1:
        raise ValueError(f"{name} must have one dimension")


def _listed(answers: Answers) -> list[tuple[str, Estimate]]:
    figures = np.column_stack([answers.estimate, answers.variance, answers.lower, answers.upper]).tolist()
    return [(label, Estimate(*row)) for label, row in zip(answers.label.to_strings(), figures, strict=True)]


def _identity(method: Method[Any]) -> dict[str, Any]:
    identity = {"method": method.name, "seed": method.seed, "layout": method.layout}
    if isinstance(method, Ratio):  # it has the name and the layout of a Mean
        return identity | {"ratio": True}
    return identity | ({"subsets": list(method.subsets)} if isinstance(method, SubsetSum) else {})


def texts_of(items: Items) -> StringArray:
    if isinstance(items, np.ndarray):
        if items.dtype.kind in "iu":
            return integer_texts(items.astype(np.uint64) if items.dtype.kind == "u" else items.astype(np.int64))
        items = items.tolist()
    return StringArray.of(map(_text, items))


def _text(item: object) -> str | bytes:
    if isinstance(item, str | bytes):
        return item
    if isinstance(item, bool | np.bool_):
        return "true" if item else "false"
    if isinstance(item, int | np.integer):
        return str(item)
    if isinstance(item, float | np.floating):
        return format(Decimal(repr(float(item) + 0.0)).normalize(), "f")
    raise TypeError(f"an item must be text or a number, not {type(item).__name__}")

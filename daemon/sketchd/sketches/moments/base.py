"""Provides the base class of all estimators of a frequency moment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Floats, sum_by
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers, misses
from sketchd.sketches.core.method import Method
from sketchd.sketches.core.sparse import Entries

DEFAULT_ERROR = 0.1

_SAFE_P = 8  # no weight over- or underflows at this power


class PowerError(ValueError):
    """The method does not estimate this p."""


@dataclass(frozen=True, kw_only=True)
class Moment(Method[Any]):
    """Estimates F_p = Σ|x|^p, or with `norm` its p-th root."""

    p: float = 2
    norm: bool = False

    default_error = DEFAULT_ERROR

    @property
    def moment_error(self) -> float:
        """Return the relative error in F_p that meets the target. A p-th root divides relative errors by p."""
        error = self.error or DEFAULT_ERROR
        return 1 - (1 + error) ** -self.p if self.norm else error

    def exact(self, vectors: Entries, texts: StringPool) -> Answers:
        sketch_index, sizes, count = vectors.sketch_index, np.abs(vectors.updates.weights), len(vectors.lengths)
        with np.errstate(over="ignore"):  # at an extreme p, the answer is beyond a float
            if not self.norm:
                return Answers.exact(sum_by(sketch_index, sizes**self.p, count))
            unit = np.ones(count)
            if self.p > _SAFE_P:  # the norm fits in a float, though its power may not
                unit[sketch_index] = 0
                np.maximum.at(unit, sketch_index, sizes)
            return Answers.exact(
                unit * sum_by(sketch_index, (sizes / unit[sketch_index]) ** self.p, count) ** (1 / self.p)
            )

    def report(self, estimate: Floats, variance: Floats, lower: Floats, upper: Floats, size: int | None) -> Answers:
        """Turn figures for F_p into answers. `size` is the method's size option, or None if that was not given."""
        lower = np.maximum(lower, 0)
        if self.norm:
            relative = np.sqrt(variance) / np.where(estimate > 0, estimate, 1) / self.p
            with np.errstate(over="ignore"):
                estimate, lower, upper = (figure ** (1 / self.p) for figure in (estimate, lower, upper))
                variance = (relative * estimate) ** 2
            lower = np.minimum(lower, np.finfo(np.float64).max)
        missed = misses(self.target(size), lower, upper, estimate) | np.isnan(estimate)
        missed |= np.isinf(upper)
        return Answers.of(estimate, variance, lower, upper, missed=missed)

"""Moment estimators whose counters are a linear map of the vector, so that two sketches give their difference."""

from abc import abstractmethod
from dataclasses import dataclass

from sketchd.columnar.arrays import Floats, Words
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.row_method import RowMethod
from sketchd.sketches.moments.base import Moment


@dataclass(frozen=True, kw_only=True)
class LinearMoment(Moment, RowMethod):
    follows_deletions = True

    @abstractmethod
    def read(self, rows: Words) -> Floats:
        """The counters of each sketch."""

    @abstractmethod
    def weigh(self, counters: Floats) -> Answers:
        """Answer from counters, whose signs do not matter."""

    def difference(self, rows: Words, other: Words) -> Floats:
        """The counters of x − y. This may spoil `rows`."""
        return self.read(rows) - self.read(other)

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        return self.weigh(self.read(rows))

"""Describes the events that answers lack, and holds the rules for them that several types of sketch share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats
from sketchd.columnar.strings import StringArray
from sketchd.config.model.sketch_options import SketchOptions


@dataclass(frozen=True, kw_only=True)
class MissingEvents:
    """Holds what is known of the events that some answers of one sketch lack."""

    sketch: SketchOptions
    counts: Floats
    """Each answer lacks at most so many events. A count is above 0, and may be infinite."""
    labels: StringArray
    """These are the answers' own labels, such as their items."""
    is_signed: bool
    """If true, a missing event may take back another."""
    most_added: float
    most_removed: float
    """One missing event adds at most `most_added` to a sum of weights, or removes at most this. Neither is negative."""
    sums_rows: bool
    """If true, each sum of weights counts rows of a table, so its true value is not negative."""


class Reach(NamedTuple):
    """Says how far missing events can lower the answers, and how far they can raise them. Either may be infinite."""

    down: Floats | float
    up: Floats | float


class AnswerRange(NamedTuple):
    least: float
    greatest: float


def reach_of_sum(missing: MissingEvents) -> Reach:
    """Move a sum of weights by the weight that the missing events can have."""
    return Reach(
        down=missing.counts * missing.most_removed if missing.most_removed else 0,
        up=missing.counts * missing.most_added if missing.most_added else 0,
    )


def reach_of_distinct_count(missing: MissingEvents) -> Reach:
    """Move a count of distinct values by one for each missing event."""
    return Reach(down=missing.counts if missing.is_signed else 0, up=missing.counts)


def unlimited_reach(missing: MissingEvents) -> Reach:
    return Reach(down=np.inf, up=np.inf)


def limits_of_sum(missing: MissingEvents) -> AnswerRange:
    return AnswerRange(least=0 if missing.sums_rows else -np.inf, greatest=np.inf)


def never_negative(missing: MissingEvents) -> AnswerRange:
    return AnswerRange(least=0, greatest=np.inf)


def no_limits(missing: MissingEvents) -> AnswerRange:
    return AnswerRange(least=-np.inf, greatest=np.inf)

"""Describes unreadable and late events in the terms by which bounds move.

They are charged to a pane, and to one key or all. A charge is a row of nine amounts, which can be added up. The amounts
are stored and sent in this order.
"""

from dataclasses import dataclass

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, sum_by
from sketchd.columnar.hashing import combine
from sketchd.columnar.id_table import IdTable
from sketchd.columnar.strings import StringArray
from sketchd.sketches.core.updates import TextSource

UNWEIGHED, ADDING, ADDED, REMOVING, REMOVED, AMONG = range(6)
"""These are the events of unknown weight, those that add a known weight with its sum, and those that remove one.

The last is for rejected records. It counts the stream's events among which they came, whether the sketch
reads those or not.
"""
LATE, LATE_ADDED, LATE_REMOVED = range(6, 9)
"""These are the events that came after the clock had passed them, and their weight. More may be on their way."""
AMOUNTS = 9

_FEWEST_LATE = 3
_DEVIATIONS = 3


def no_amounts(rows: int) -> Floats:
    return np.zeros((rows, AMOUNTS))


def unweighed(events: Floats) -> Floats:
    """Return the amounts of so many events of which nothing is known."""
    amounts = no_amounts(len(events))
    amounts[:, UNWEIGHED] = events
    return amounts


def events_in(amounts: Floats) -> Floats:
    events: Floats = amounts[..., UNWEIGHED] + amounts[..., ADDING] + amounts[..., REMOVING]
    return events


def with_late_to_come(amounts: Floats, *, is_often_late: bool) -> Floats:
    """Replace the events that have recently come late with the most that may be on their way now.

    Those are as many again, give or take chance. One or two are stragglers, unless the stream `is_often_late`.
    """
    late, amounts = amounts[..., LATE], amounts.copy()
    to_come = np.where(late >= (1 if is_often_late else _FEWEST_LATE), np.floor(late + _DEVIATIONS * np.sqrt(late)), 0)
    amounts[..., LATE:] *= (to_come / late.clip(1))[..., None]
    amounts[..., LATE] = to_come
    return amounts


def summed(group: Ints, amounts: Floats, groups: int) -> Floats:
    """Add up the rows of each group."""
    return np.column_stack([sum_by(group, column, groups) for column in amounts.T])


@dataclass(frozen=True, slots=True)
class Charges:
    """Holds some charges of one sketch."""

    panes: Ints
    amounts: Floats
    """An amount is negative where a table has retracted a row that was unreadable."""
    keys: Hashes | None = None
    """This is None if the events could belong to any key."""
    labels: StringArray | None = None
    """These are the packed labels of the keys."""

    @classmethod
    def to_all_keys(cls, panes: Ints, amounts: Floats) -> "Charges":
        distinct, group = np.unique(panes, return_inverse=True)
        return cls(distinct, summed(group, amounts, len(distinct)))

    @classmethod
    def to_keys(cls, panes: Ints, amounts: Floats, keys: Hashes, labels_at: TextSource) -> "Charges":
        """Add up the amounts of each key and pane."""
        ids, firsts = IdTable(len(keys)).assign(combine(keys, panes.view(np.uint64)))
        return cls(panes[firsts], summed(ids, amounts, len(firsts)), keys[firsts], labels_at(firsts))

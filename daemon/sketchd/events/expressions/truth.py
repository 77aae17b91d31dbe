"""Implements the three-valued logic of conditions and expressions.

For each event a test holds, fails, or is undecided. Tests that must all hold are undecided only if none of them fails,
alternatives only if none holds, and a test of an array only if it holds for no element.
"""

import enum
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Mask
from sketchd.columnar.format_int import truth_texts
from sketchd.events.columns import Column, Elements
from sketchd.events.kinds import COMPOSITE


class WhyUndecided(enum.StrEnum):
    """Says why a test cannot be decided. Each reason but MISSING is also one for skipping an event."""

    MISSING = enum.auto()
    NOT_SCALAR = enum.auto()
    NOT_A_NUMBER = enum.auto()
    NOT_AN_ADDRESS = enum.auto()
    NOT_COMPUTED = enum.auto()


class Undecided(NamedTuple):
    """Marks the events for which a test cannot be decided."""

    why: WhyUndecided
    events: Mask
    field: str | None = None
    """A condition names the field at fault here."""


class Truth(NamedTuple):
    """Says for which events a test holds, and for which others it is undecided."""

    holds: Mask
    undecided: tuple[Undecided, ...] = ()
    """If several of these mark an event, the first gives its reason."""

    @classmethod
    def of_test(cls, passed: Mask, operands: Sequence[Column], *unreadable: Undecided) -> "Truth":
        """Build the outcome of a test of scalars. It is undecided for other values, and for the `unreadable` ones."""
        composites = [Undecided(WhyUndecided.NOT_SCALAR, operand.kinds == COMPOSITE) for operand in operands]
        return cls._unless(passed, [*_absent(operands), *composites, *unreadable])

    @classmethod
    def of_value(cls, value: Column) -> "Truth":
        """Read values as a test. All count as true but false, an empty text and zero."""
        is_true = (value.texts.lengths > 0) & ~value.among("false") & (value.numbers != 0)
        return cls._unless(is_true | (value.kinds == COMPOSITE), _absent([value]))

    @classmethod
    def _unless(cls, passed: Mask, undecided: Iterable[Undecided]) -> "Truth":
        found = tuple(one for one in undecided if one.events.any())
        for one in found:
            passed = passed & ~one.events
        return cls(passed, found)

    @property
    def may_hold(self) -> Mask:
        return functools.reduce(np.logical_or, (one.events for one in self.undecided), self.holds)

    @property
    def is_undecided(self) -> Mask:
        return self.may_hold & ~self.holds

    def opposite(self) -> "Truth":
        return Truth(~self.may_hold, self.undecided)

    def as_column(self, seed: int) -> Column:
        """Return the texts true and false. An undecided test is absent, and invalid unless a value was missing."""
        invalid = np.zeros_like(self.holds)
        for one in reversed(self.undecided):
            invalid[one.events] = one.why != WhyUndecided.MISSING
        return Column.where(~self.is_undecided, truth_texts(self.holds), seed, invalid)


def all_of(first: Truth, second: Truth) -> Truth:
    holds, undecided = first.holds & second.holds, first.undecided + second.undecided
    return Truth(holds, _only_where(first.may_hold & second.may_hold, undecided) if undecided else ())


def any_of(first: Truth, second: Truth) -> Truth:
    holds, undecided = first.holds | second.holds, first.undecided + second.undecided
    return Truth(holds, _only_where(~holds, undecided) if undecided else ())


def any_element(elements: Elements, of_elements: Truth, *, otherwise: Truth) -> Truth:
    """Test whether some element of each array passes. The values that are no arrays are tested by `otherwise`."""
    holds = elements.any_of(of_elements.holds, otherwise.holds)
    no_element, no_event = np.zeros_like(of_elements.holds), np.zeros_like(holds)
    outer = [one._replace(events=elements.any_of(no_element, one.events)) for one in otherwise.undecided]
    inner = [one._replace(events=elements.any_of(one.events, no_event)) for one in of_elements.undecided]
    return Truth(holds, _only_where(~holds, outer + inner))


def _absent(operands: Sequence[Column]) -> list[Undecided]:
    missing = [Undecided(WhyUndecided.MISSING, operand.is_missing) for operand in operands]
    invalid = [Undecided(WhyUndecided.NOT_COMPUTED, one.invalid) for one in operands if one.invalid is not None]
    return missing + invalid


def _only_where(events: Mask, undecided: Iterable[Undecided]) -> tuple[Undecided, ...]:
    narrowed = (one._replace(events=one.events & events) for one in undecided)
    return tuple(one for one in narrowed if one.events.any())

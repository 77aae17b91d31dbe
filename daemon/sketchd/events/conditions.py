"""Finds the events that meet a condition.

A test holds, fails, or is undecided because the value is of the wrong kind for it. Tests that must all hold are
undecided only if none of them fails, alternatives only if none holds, and a test on an array only if no element
settles it.
"""

import enum
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sketchd.columnar.arrays import Mask
from sketchd.columnar.id_table import NO_ID, IdTable
from sketchd.columnar.strings import StringArray
from sketchd.config.model.conditions import ANY, COMPARISONS, Conditions
from sketchd.config.model.values import as_list
from sketchd.events.columns import Column
from sketchd.events.kinds import ABSENT, COMPOSITE, SCALAR
from sketchd.events.values.regex import has_match
from sketchd.events.values.substrings import has_prefix, has_substring, has_suffix

_COMPARE = dict(zip(COMPARISONS, (np.greater, np.greater_equal, np.less, np.less_equal), strict=True))


class Mismatch(enum.StrEnum):
    """Says how a value is of the wrong kind for a test. Each is also a reason for skipping an event."""

    NOT_SCALAR = enum.auto()
    NOT_A_NUMBER = enum.auto()
    NOT_AN_ADDRESS = enum.auto()
    NOT_COMPUTED = enum.auto()


class Undecided(NamedTuple):
    """Marks the events for which a test cannot be decided."""

    field: str
    kind: Mismatch
    events: Mask


class Verdict(NamedTuple):
    """Says for which events conditions hold, and for which others they are undecided."""

    holds: Mask
    undecided: tuple[Undecided, ...] = ()

    @property
    def may_hold(self) -> Mask:
        return functools.reduce(np.logical_or, (one.events for one in self.undecided), self.holds)


def judge(conditions: Conditions, columns: Mapping[str, Column], count: int) -> Verdict:
    """Apply conditions, all of which must hold, to `count` events."""

    def verdict(field: str, test: str, operand: Any) -> Verdict:
        if test == ANY:
            return _opposite(_all_of((_opposite(judge(one, columns, count)) for one in operand), count))
        if test == "not":
            return _opposite(judge({field: operand}, columns, count))
        holds, wrong_kinds = _outcome(test, operand, columns[field])
        found = Verdict(holds, _within(~holds, (Undecided(field, *entry) for entry in wrong_kinds.items())))
        return _opposite(found) if test == "ne" else found  # `ne` holds for an array if no element is equal

    return _all_of((verdict(field, *test) for field, one in conditions.items() for test in one.tests.items()), count)


def _opposite(verdict: Verdict) -> Verdict:
    return Verdict(~verdict.may_hold, verdict.undecided)


def _all_of(verdicts: Iterable[Verdict], count: int) -> Verdict:
    may_hold = np.ones(count, np.bool_)
    undecided: list[Undecided] = []
    for verdict in verdicts:
        may_hold &= verdict.may_hold
        undecided += verdict.undecided
    return _leaving_out(may_hold, _within(may_hold, undecided))


def _within(events: Mask, undecided: Iterable[Undecided]) -> tuple[Undecided, ...]:
    narrowed = (one._replace(events=one.events & events) for one in undecided)
    return tuple(one for one in narrowed if one.events.any())


def _leaving_out(may_hold: Mask, undecided: tuple[Undecided, ...]) -> Verdict:
    for one in undecided:
        may_hold = may_hold & ~one.events
    return Verdict(may_hold, undecided)


def _outcome(test: str, operand: Any, column: Column) -> tuple[Mask, dict[Mismatch, Mask]]:
    """Mark the values that pass a test, and those of the wrong kind for it. `ne` is treated as `eq` here."""
    if column.origin is not None:
        source, at = column.origin
        holds, wrong_kinds = _outcome(test, operand, source)
        return holds[at], {kind: wrong[at] for kind, wrong in wrong_kinds.items()}
    holds, wrong_kinds = _passes(test, operand, column), _wrong_kinds(test, operand, column)
    if (elements := column.elements) is not None:
        inner_holds, inner_wrong = _outcome(test, operand, elements.values)
        holds = elements.any_of(inner_holds, holds)
        wrong_kinds = {
            kind: elements.any_of(inner_wrong.get(kind, inner_holds & False), wrong)
            for kind, wrong in wrong_kinds.items()
        }
    return holds, wrong_kinds


def _passes(test: str, operand: Any, column: Column) -> Mask:
    if test in _COMPARE:
        passed = _COMPARE[test](column.numbers, operand)
    elif test == "exists":
        passed = (column.kinds != ABSENT) == operand
    elif test == "cidr":
        passed = functools.reduce(np.logical_or, map(column.addresses.within, operand))
    elif test in ("prefix", "suffix"):
        passed = _has_any(has_prefix if test == "prefix" else has_suffix, operand, column.texts) & (
            column.kinds == SCALAR
        )
    elif test in ("contains", "regex"):
        passed = column.test_distinct(
            functools.partial(_has_any, has_match if test == "regex" else has_substring, operand)
        )
    else:
        passed = (_table_of(operand, column.seed).find(column.hashes) != NO_ID) & (column.kinds == SCALAR)
        passed |= (column.kinds == ABSENT) & (None in operand)
    return np.asarray(passed)


def _has_any(has: Callable[[str, StringArray], Mask], parts: str | tuple[str, ...], texts: StringArray) -> Mask:
    return functools.reduce(np.logical_or, (has(part, texts) for part in as_list(parts)))


def _wrong_kinds(test: str, operand: Any, column: Column) -> dict[Mismatch, Mask]:
    """Mark the values that a test cannot decide, by the reason. A test for absence can decide every value."""
    if test == "exists" or operand == (None,):
        return {}
    wrong = {Mismatch.NOT_SCALAR: column.kinds == COMPOSITE}
    if column.invalid is not None:
        wrong[Mismatch.NOT_COMPUTED] = column.invalid
    if test in _COMPARE:
        wrong[Mismatch.NOT_A_NUMBER] = np.isnan(column.numbers) & (column.kinds == SCALAR)
    elif test == "cidr":
        wrong[Mismatch.NOT_AN_ADDRESS] = ~column.addresses.is_valid & (column.kinds == SCALAR)
    return wrong


@functools.lru_cache(maxsize=4096)
def _table_of(choices: tuple[str | None, ...], seed: int) -> IdTable:
    table = IdTable()
    table.assign(StringArray.of(text for text in choices if text is not None).hashes(seed))
    return table

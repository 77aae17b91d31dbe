"""Finds the events that meet a condition.

A test holds, fails, or is undecided because the value is of the wrong kind for it. Tests that must all hold are
undecided only if none of them fails, and a test on an array only if no element settles it.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.columnar.id_table import NO_ID, IdTable
from sketchd.columnar.jit import kernel
from sketchd.columnar.strings import StringArray
from sketchd.config.conditions import COMPARISONS, Condition, Conditions, compile_regex
from sketchd.events.columns import Column
from sketchd.events.kinds import ABSENT, COMPOSITE, SCALAR

_COMPARE = dict(zip(COMPARISONS, (np.greater, np.greater_equal, np.less, np.less_equal), strict=True))


class Undecided(NamedTuple):
    """Marks the events for which a test cannot be decided."""

    field: str
    kind: int
    """This is COMPOSITE if the test met an object, and SCALAR if it met text that is no number."""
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
    tests = ((field, *test) for field, condition in conditions.items() for test in condition.tests.items())
    return _all_of((_judge_test(field, test, operand, columns[field]) for field, test, operand in tests), count)


def matches(condition: Condition, column: Column) -> Mask:
    """Mark the values that are known to meet the condition."""
    return judge({"": condition}, {"": column}, len(column.kinds)).holds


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


def _judge_test(field: str, test: str, operand: Any, column: Column) -> Verdict:
    """Apply one test. `ne` is the opposite of `eq`, so it holds for an array if it holds for all its elements."""
    holds, wrong_kinds = _passes(test, operand, column), _wrong_kinds(test, operand, column)
    if (elements := column.elements) is not None:
        holds = elements.any_of(_passes(test, operand, elements.values), holds)
        of_elements = _wrong_kinds(test, operand, elements.values)
        wrong_kinds = {kind: elements.any_of(of_elements[kind], wrong) for kind, wrong in wrong_kinds.items()}
    undecided = _within(~holds, (Undecided(field, kind, wrong) for kind, wrong in wrong_kinds.items() if wrong.any()))
    return _leaving_out(~holds, undecided) if test == "ne" else Verdict(holds, undecided)


def _passes(test: str, operand: Any, column: Column) -> Mask:
    """Mark the values that pass a test, with `ne` taken for `eq`."""
    if test in _COMPARE:
        passed = _COMPARE[test](column.numbers, operand)
    elif test == "exists":
        passed = (column.kinds != ABSENT) == operand
    elif test in ("prefix", "regex"):
        passed = (_has_prefix if test == "prefix" else _has_match)(operand, column) & (column.kinds == SCALAR)
    else:
        passed = (_table_of(operand, column.seed).find(column.hashes) != NO_ID) & (column.kinds == SCALAR)
        passed |= (column.kinds == ABSENT) & (None in operand)
    return np.asarray(passed)


def _wrong_kinds(test: str, operand: Any, column: Column) -> dict[int, Mask]:
    """Mark, by their kind, the values that a test cannot judge. Any value can be told from an absent one."""
    if test == "exists" or operand == (None,):
        return {}
    wrong = {COMPOSITE: column.kinds == COMPOSITE}
    if test in _COMPARE:
        wrong[SCALAR] = np.isnan(column.numbers) & (column.kinds == SCALAR)
    return wrong


@functools.lru_cache(maxsize=4096)
def _table_of(choices: tuple[str | None, ...], seed: int) -> IdTable:
    table = IdTable()
    table.assign(StringArray.of(text for text in choices if text is not None).hashes(seed))
    return table


def _has_match(pattern: str, column: Column) -> Mask:
    """Mark the values that match a regular expression, which runs once per distinct value of the batch."""
    ids, firsts = IdTable().assign(column.hashes)
    found = np.fromiter(map(bool, map(compile_regex(pattern).search, column.texts.take(firsts).to_bytes())), np.bool_)
    return found[ids]


def _has_prefix(prefix: str, column: Column) -> Mask:
    mask = np.empty(len(column.kinds), np.bool_)
    _start_with(StringArray.of([prefix]).data, column.texts.data, column.texts.starts, column.texts.ends, mask)
    return mask


@kernel
def _start_with(prefix: Bytes, data: Bytes, starts: Ints, ends: Ints, mask: Mask) -> None:
    for i in range(len(mask)):
        same = 0
        while same < min(len(prefix), ends[i] - starts[i]) and data[starts[i] + same] == prefix[same]:
            same += 1
        mask[i] = same == len(prefix)

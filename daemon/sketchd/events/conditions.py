"""Finds the events that meet a condition."""

import functools
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.columnar.id_table import NO_ID, IdTable
from sketchd.columnar.jit import kernel
from sketchd.columnar.strings import StringArray
from sketchd.config.conditions import Condition, compile_regex
from sketchd.events.columns import Column
from sketchd.events.kinds import ABSENT, SCALAR

_COMPARISONS = {"gt": np.greater, "gte": np.greater_equal, "lt": np.less, "lte": np.less_equal}


def matches(condition: Condition, column: Column) -> Mask:
    """Mark the values that meet the condition.

    An absent field meets only `ne`, `exists: false` and the value null. Text that is no number fails every comparison.
    """
    mask = np.ones(len(column.kinds), np.bool_)
    for test, operand in condition.tests.items():
        mask &= _passes(test, operand, column)
    return mask


def _passes(test: str, operand: Any, column: Column) -> Mask:
    if test in _COMPARISONS:
        passed = _COMPARISONS[test](column.numbers, operand)
    elif test == "exists":
        passed = (column.kinds != ABSENT) == operand
    elif test in ("prefix", "regex"):
        passed = (_has_prefix if test == "prefix" else _has_match)(operand, column) & (column.kinds == SCALAR)
    else:
        passed = (_table_of(operand, column.seed).find(column.hashes) != NO_ID) & (column.kinds == SCALAR)
        passed = (passed | ((column.kinds == ABSENT) & (None in operand))) != (test == "ne")
    return np.asarray(passed)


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

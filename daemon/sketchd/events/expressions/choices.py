"""Implements the operations that give one of their operands."""

import functools

from sketchd.events.columns import Column
from sketchd.events.expressions.truth import Truth


def first_true(*values: Column) -> Column:
    """Implement `or`. If no value is true, the result is the first that is absent, or else the last."""
    return functools.reduce(functools.partial(_first_that_is, True), values)


def first_false(*values: Column) -> Column:
    """Implement `and`. If no value is false, the result is the first that is absent, or else the last."""
    return functools.reduce(functools.partial(_first_that_is, False), values)


def if_else(test: Truth, this: Column, otherwise: Column) -> Column:
    return this.choose(test.holds, otherwise).choose(~test.is_undecided, test.as_column(this.seed))


def coalesce(*values: Column) -> Column:
    return functools.reduce(Column.or_else, values)


def _first_that_is(wanted: bool, first: Column, second: Column) -> Column:
    first_is, second_is = Truth.of_value(first), Truth.of_value(second)
    if not wanted:
        first_is, second_is = first_is.opposite(), second_is.opposite()
    return first.choose(first_is.holds | (first_is.is_undecided & ~second_is.holds), second)

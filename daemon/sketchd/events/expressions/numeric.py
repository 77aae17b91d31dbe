"""Implements the operations on numbers."""

import functools
from collections.abc import Sequence

import numpy as np

from sketchd.columnar.arrays import Floats
from sketchd.events.columns import Column
from sketchd.events.expressions.results import result
from sketchd.events.kinds import MINUS, ZERO
from sketchd.events.values.decimals import calculate


def arithmetic(operation: str, first: Column, second: Column) -> Column:
    exists = ~(np.isnan(first.numbers) | np.isnan(second.numbers))
    at = np.flatnonzero(exists)
    operands = (column.texts if len(at) == len(exists) else column.texts.take(at) for column in (first, second))
    exists[at], texts = calculate(operation, *operands)
    return result(texts.placed(at, len(exists)), exists, (first, second))


def floor(number: Column) -> Column:
    return arithmetic("//", number, _constant("1", number))


def absolute(number: Column) -> Column:
    return greatest(number, arithmetic("-", _constant("0", number), number))


def greatest(*numbers: Column) -> Column:
    return _extreme(numbers, sign=1)


def least(*numbers: Column) -> Column:
    return _extreme(numbers, sign=-1)


def in_plain_form(number: Column) -> Column:
    """Write numbers with no exponent, and with no sign or zero that they do not need."""
    return arithmetic("+", number, _constant("0", number))


def order(first: Column, second: Column) -> Floats:
    """Return the sign of each difference, or NaN where a value is no number.

    Different texts that give the same float are subtracted exactly.
    """
    signs: Floats = (first.numbers > second.numbers) - (first.numbers < second.numbers).astype(np.float64)
    signs[np.isnan(first.numbers) | np.isnan(second.numbers)] = np.nan
    at = np.flatnonzero((signs == 0) & (first.hashes != second.hashes))
    if len(at):
        exists, differences = calculate("-", first.texts.take(at), second.texts.take(at))
        leading = differences.first_bytes()
        is_zero = ~exists | ((leading == ZERO) & (differences.lengths == 1))
        signs[at] = np.where(is_zero, 0, np.where(leading == MINUS, -1, 1))
    return signs


def _extreme(numbers: Sequence[Column], *, sign: int) -> Column:
    def better(first: Column, second: Column) -> Column:
        signs = order(first, second)
        return result(first.choose(signs != -sign, second).texts, ~np.isnan(signs), (first, second))

    return in_plain_form(functools.reduce(better, numbers))


def _constant(text: str, like: Column) -> Column:
    return Column.constant(text, len(like.kinds), like.seed)

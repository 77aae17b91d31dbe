"""Builds the column that an operation gives.

An absent operand gives an absent result. An operand of the wrong kind does too, and marks the result as invalid, so
that a sketch which tests it or weighs by it counts a skip.
"""

from collections.abc import Sequence

import numpy as np

from sketchd.columnar.arrays import Mask
from sketchd.columnar.strings import StringArray
from sketchd.events.columns import Column
from sketchd.events.kinds import ABSENT


def result(texts: StringArray, exists: Mask, operands: Sequence[Column], *, is_wrong: Mask | None = None) -> Column:
    """Make a column of the texts where `exists` holds and no operand is absent.

    `is_wrong` marks where the operands are of the wrong kind. By default that is wherever no result exists.
    """
    is_known = np.ones(len(exists), np.bool_)
    is_missing = np.zeros(len(exists), np.bool_)
    invalid = ~exists if is_wrong is None else is_wrong
    for operand in operands:
        is_known &= operand.kinds != ABSENT
        if operand.invalid is not None:
            invalid = invalid | operand.invalid
        is_missing |= operand.is_missing
    return Column.where(exists & is_known, texts, operands[0].seed, invalid & ~is_missing)

"""Gives 32-bit floats their shortest spelling."""

import numpy as np


def shortest_float32(value: float) -> float:
    """Return the shortest number that gives this 32-bit float, such as 3.14 for 3.140000104904175.

    That is the number that was written, and the one that JSON would have.
    """
    return float(str(np.float32(value)))

"""Floats of 32 bits."""

import numpy as np


def shortest_float32(value: float) -> float:
    """3.14 for 3.140000104904175: what was written, and what JSON would have."""
    return float(str(np.float32(value)))

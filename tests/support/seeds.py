"""How many seeds a randomised test runs. With SKETCHD_SEED_SHARE=0.1, it is a tenth of the usual number."""

import math
import os

_SHARE = float(os.environ.get("SKETCHD_SEED_SHARE", "1"))

HAS_ALL_SEEDS = _SHARE >= 1
"""Only then may a test assert that its seeds together have met every case."""


def seeds(usual_count):
    """Returns the seeds to run, and at least one. It is for tests in which each seed is a check of its own."""
    return range(math.ceil(usual_count * _SHARE))

"""Holds what the scripts of `make calibrate` share: their options, and how a failed measurement is settled."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor

from tests.benchmarks.report import count

TRIALS = 400


def parser_of(module, description, trials=TRIALS):
    parser = argparse.ArgumentParser(prog=f"python -m {module}", description=description)
    parser.add_argument("--trials", type=count, default=trials, help=f"for each measurement (default: {trials})")
    parser.add_argument("--jobs", type=count, default=os.cpu_count(), help="processes (default: one per core)")
    return parser


def measured_in_pool(measure, subjects, options):
    """Yield each subject with `measure(subject, trials)`, in their order."""
    with ProcessPoolExecutor(options.jobs) as pool:
        yield from zip(subjects, pool.map(measure, subjects, [options.trials] * len(subjects)), strict=True)


def settled(measure, fails, trials):
    """Return `measure(trials)`. If that fails, it is measured again with five times the trials, which decides.

    A true coverage of 95% shows as less than 92% in one of 250 cells of 400 trials. More trials settle it without
    a change of seeds or bounds: they include the first ones.
    """
    measured = measure(trials)
    return measure(5 * trials) if fails(measured) else measured

import numpy as np
import pytest

from sketchd.sketches.distinct.kmv import MinimumValues
from sketchd.sketches.distinct.set_operations import overlap_of_rows

METHOD = MinimumValues(size=128)
TRIALS = 1500


def smallest(random, count):
    """The lowest hashes of `count` items, drawn without the others."""
    kept = min(count, METHOD.kept)
    gaps = np.cumsum(random.exponential(size=kept))
    return (gaps / (gaps[-1:] + random.gamma(count - kept + 1)) * 2.0**64).astype(np.uint64)


def row(*parts):
    hashes = np.sort(np.concatenate(parts))[: METHOD.kept]
    return np.concatenate([[np.uint64(len(hashes))], hashes, np.zeros(METHOD.kept - len(hashes), np.uint64)])


@pytest.mark.parametrize(
    ("both", "only_key", "only_other"),
    [(5000, 5000, 5000), (30, 10_000, 100), (0, 900, 900), (2000, 0, 0), (100, 40, 10), (10**11, 10**11, 10**10)],
)
def test_estimates_are_unbiased_and_their_intervals_hold(both, only_key, only_other):
    random, either = np.random.default_rng(0), both + only_key + only_other
    truth = np.array([both, either, only_key, only_other, both / either])
    trials = []
    for _ in range(TRIALS):
        shared, mine, theirs = (smallest(random, count) for count in (both, only_key, only_other))
        answers = overlap_of_rows(METHOD, row(shared, mine), row(shared, theirs))
        trials.append([answers.estimate, answers.variance, answers.lower, answers.upper])
    estimate, variance, lower, upper = np.swapaxes(trials, 0, 1)
    assert ((lower <= estimate) & (estimate <= upper)).all()
    assert (((lower <= truth) & (truth <= upper)).mean(axis=0) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / TRIALS)).all()
    assert (np.abs(estimate.mean(axis=0) - truth) <= 4 * estimate.std(axis=0) / np.sqrt(TRIALS)).all()
    assert variance.mean(axis=0) == pytest.approx(estimate.var(axis=0), rel=0.2)

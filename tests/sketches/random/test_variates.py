"""Variates follow their distributions, and never change: stored state depends on every bit of them."""

import hashlib
import math

import numpy as np
import pytest
from scipy import special, stats

from sketchd.columnar.hashing import PRIME
from sketchd.sketches.random import portable_math
from sketchd.sketches.random.generators import _keys, columns_of
from sketchd.sketches.random.stable_distribution import landau, log_stable
from sketchd.sketches.random.variates import frechet_variates, landau_variates, stable_variates

CHANCES = (np.arange(4096) + 0.5) / 4096


def test_portable_functions_agree_with_numpy():
    x = np.linspace(-0.5, 0.5, 1001)
    assert portable_math.sin_pi(x) == pytest.approx(np.sin(np.pi * x), rel=1e-14)
    assert portable_math.exp(100 * x) == pytest.approx(np.exp(100 * x), rel=1e-13)
    assert portable_math.log(np.exp(100 * x)) == pytest.approx(100 * x, abs=1e-13)


@pytest.mark.parametrize(("p", "median"), [(0.25, 2.5361), (0.5, 1.2838), (1, 1), (1.5, 0.9689), (2, 0.9539)])
def test_medians_are_the_known_ones(p, median):
    assert math.exp(log_stable(p).exceeded_with(np.array([0.5]))[0]) == pytest.approx(median, rel=2e-4)


@pytest.mark.parametrize(("p", "distribution"), [(1, stats.cauchy()), (2, stats.norm(scale=2**0.5))])
def test_distributions_with_a_closed_form_match_it(p, distribution):
    assert 2 * distribution.sf(np.exp(log_stable(p).exceeded_with(CHANCES))) == pytest.approx(CHANCES, abs=1e-4)


@pytest.mark.parametrize("p", [0.1, 0.25, 0.999, 1.5, 1.9])
def test_the_far_tail_follows_the_power_law(p):
    chances = np.array([1e-8, 1e-13])
    constant = 2 / np.pi * special.gamma(p) * np.sin(np.pi * p / 2)
    assert chances * np.exp(p * log_stable(p).exceeded_with(chances)) == pytest.approx(constant, rel=1e-3)


@pytest.mark.parametrize("t", [0.01, 0.3, 1])
def test_the_skewed_distribution_has_the_transform_that_entropy_needs(t):
    assert np.exp(-t * landau().exceeded_with(CHANCES)).mean() == pytest.approx(t**t, rel=1e-3)


def test_the_tables_have_not_changed():
    distributions = [stable_variates(0.25, 22, 228), stable_variates(1.5, 16, 100), landau_variates(16)]
    tables = [
        table
        for distribution in distributions
        for table in (distribution.common, distribution.mantissas, distribution.shifts)
    ] + [frechet_variates(3, 13)]
    assert hashlib.sha256(np.concatenate(tables)).hexdigest()[:16] == "01c90eb090fb259b"


def test_kwise_columns_are_values_of_polynomials():
    item, coefficients = 2**63 + 12345, _keys(7, "kwise", 32)[::-1].T.tolist()
    expected = [sum(c * item**n for n, c in enumerate(row)) % int(PRIME) for row in coefficients]
    assert columns_of(np.array([item], np.uint64), "kwise", 7).tolist() == [expected]


def test_nisan_columns_are_the_blocks_of_its_recursion():
    keys, prime = _keys(7, "nisan", 129).tolist(), int(PRIME)

    def generate(block, levels):
        """G(z) is G'(z) followed by G'(h(z)), where G' has one level less."""
        if not levels:
            return [block]
        (a, b), (c, d), (x, y) = keys[2 * levels[0]], keys[2 * levels[0] + 1], block
        hashed = [(a * x - b * y + c) % prime, (a * y + b * x + d) % prime]
        return generate(block, levels[1:]) + generate(hashed, levels[1:])

    items = np.array([int(f"{n:05b}"[::-1], 2) for n in range(32)], np.uint64)  # the lowest bit is the outermost level
    assert columns_of(items, "nisan", 7).tolist() == generate(keys[-1], range(5))

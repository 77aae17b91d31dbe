"""Binary values get the texts that Python and NumPy give them."""

import datetime
import random

import numpy as np

from sketchd.columnar.format_int import integer_texts
from sketchd.events.values.floats import float_texts, shortest_decimal
from sketchd.events.values.writing import FIRST_DAY, LAST_DAY, write_date, write_scaled
from tests.support.formats import plain

OUT = np.empty(400, np.uint8)


def written(write, *values):
    return OUT[: write(*values, OUT, 0)].tobytes().decode()


def test_floats_of_every_exponent_have_their_shortest_digits():
    rng = random.Random(1)
    for kind, word, fraction_bits, bias in ((np.float32, np.uint32, 23, 127), (np.float64, np.uint64, 52, 1023)):
        for exponent in range(2 * bias + 1):
            few_bits = rng.getrandbits(8) << (fraction_bits - 8)
            for fraction in (0, 1, 2, 2**fraction_bits - 1, few_bits, rng.getrandbits(fraction_bits)):
                if number := word(exponent << fraction_bits | fraction).view(kind):
                    digits, power = shortest_decimal(fraction, exponent, fraction_bits, bias)
                    assert written(write_scaled, digits, power) == plain(str(number))


def test_arrays_of_floats():
    finite = [0.1, -0.0, 1e22, -5e-324, -2.2250738585072014e-308, 1.7976931348623157e308, 1234.5]
    texts = float_texts(np.array([np.nan, *finite, -np.inf])).to_strings()
    assert texts == ["", *(plain(repr(number)) for number in finite), ""]


def test_arrays_of_integers():
    sizes = [10**digits + step for digits in range(19) for step in (-1, 0)]
    signed = [*sizes, *(-size for size in sizes), -(2**63), 2**63 - 1]
    assert integer_texts(np.array(signed)).to_strings() == list(map(str, signed))
    unsigned = [0, 2**63, 2**64 - 1]
    assert integer_texts(np.array(unsigned, np.uint64)).to_strings() == list(map(str, unsigned))


def test_dates():
    for days in (*range(FIRST_DAY, LAST_DAY, 997), *range(10_000, 12_000), *range(-25_600, -25_400), LAST_DAY):
        assert written(write_date, days) == str(datetime.date(1970, 1, 1) + datetime.timedelta(days))

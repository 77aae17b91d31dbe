"""Binary values get the texts that Python and NumPy give them."""

import datetime
import random

import numpy as np

from sketchd.events.values.shortest import shortest_decimal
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


def test_dates():
    for days in (*range(FIRST_DAY, LAST_DAY, 997), *range(10_000, 12_000), *range(-25_600, -25_400), LAST_DAY):
        assert written(write_date, days) == str(datetime.date(1970, 1, 1) + datetime.timedelta(days))

"""Numbers against Python's float and Decimal."""

import random
import struct

import numpy as np

from sketchd.columnar.strings import StringArray
from sketchd.events.values.numbers import parse_numbers
from tests.support.formats import Reading, number_text, plain


def test_numbers_have_decimals_shortest_plain_spelling():
    rng = random.Random(3)
    numbers = [number_text(rng) for _ in range(10_000)]
    assert Reading("a").of(*(f'{{"a":{number}}}' for number in numbers)) == list(map(plain, numbers))


def test_floats_are_the_nearest():
    rng = random.Random(4)
    texts = [number_text(rng) for _ in range(10_000)]
    texts += [repr(struct.unpack("d", rng.randbytes(8))[0]) for _ in range(10_000)]
    texts += ["9007199254740993", "9007199254740993.0000001", "4.9e-324", "2.2250738585072011e-308", " +5. ", ".5"]
    wanted = np.array(list(map(float, texts)))
    np.testing.assert_array_equal(parse_numbers(StringArray.of(texts)), np.where(np.isfinite(wanted), wanted, np.nan))
    assert np.isnan(
        parse_numbers(StringArray.of(["", "-", ".", "1e", "e5", "0x10", "1_000", "1,5", "inf", "1 2"]))
    ).all()

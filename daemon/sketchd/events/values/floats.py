"""Writes a binary float as the shortest decimal number that gives it back.

The method is Schubfach (Giulietti, "The Schubfach way to render doubles", 2020). It scales the interval of the numbers
that round to the float by a power of ten, so that the interval holds at least one integer and at most one multiple of
ten. That multiple is the answer if there is one, and otherwise the nearest integer is.
"""

import numpy as np

from sketchd.columnar.arrays import Bytes, Floats, Ints
from sketchd.columnar.intrinsics import high_product, i64, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import StringArray
from sketchd.events.values.writing import OVERRUN_BYTES, write_scaled

NOT_FINITE = -1

_LONGEST = 346  # `write_scaled` takes 22 bytes more than the size of the power, which is at most 324
_LOWEST_POWER, _HIGHEST_POWER = -292, 324


def _leading_bits(power: int) -> tuple[int, int]:
    """Return the first 128 bits of 10^power, rounded up, as two words."""
    above, below = (10**power, 1) if power >= 0 else (1, 10**-power)
    shift = 128 - above.bit_length() if power >= 0 else 127 + below.bit_length()
    return divmod(-(-(above << max(shift, 0)) // (below << max(-shift, 0))), 1 << 64)


_POWERS = np.array([_leading_bits(power) for power in range(_LOWEST_POWER, _HIGHEST_POWER + 1)], np.uint64)


def float_texts(numbers: Floats) -> StringArray:
    """Write 64-bit floats without an exponent. NaN and the infinities give empty texts."""
    out = np.empty(_LONGEST * len(numbers) + OVERRUN_BYTES, np.uint8)
    lengths = np.empty(len(numbers), np.int64)
    used_bytes = _write_each(numbers.view(np.int64), out, lengths)
    return StringArray.laid_out(out[:used_bytes].copy(), lengths)


def shortest_float32(value: float) -> float:
    """Return the shortest number that gives this 32-bit float, such as 3.14 for 3.140000104904175.

    That is the number that was written, and the one that JSON would have.
    """
    return float(str(np.float32(value)))


@inline
def _times_power(number: int, power: int) -> int:
    """Multiply by the leading bits of 10^power. Returns the top word, made odd if anything was cut off."""
    high, low = _POWERS[u64(power - _LOWEST_POWER), 0], _POWERS[u64(power - _LOWEST_POWER), 1]
    carried = high_product(low, u64(number))
    middle = high * u64(number) + carried
    return i64(high_product(high, u64(number)) + u64(middle < carried)) | i64(middle > u64(1))


@kernel
def shortest_decimal(fraction: int, biased_exponent: int, fraction_bits: int, bias: int) -> tuple[int, int]:
    """Return the digits and the power of ten for a finite float above zero, which is given by its fields.

    The digits may end in zeros.
    """
    significand = fraction | (1 << fraction_bits) if biased_exponent else fraction
    exponent = max(biased_exponent, 1) - bias - fraction_bits
    is_lopsided = fraction == 0 and biased_exponent > 1  # the float below is half as far away as the one above
    power = (exponent * 1262611 - 524031 * is_lopsided) >> 22  # the floor of log₁₀ of the interval's width
    shift = exponent + ((-power * 1741647) >> 19) + 1  # the middle term is the floor of log₂ of 10^-power
    is_open = significand & 1  # a tie rounds to the even float
    low = _times_power((4 * significand - 2 + is_lopsided) << shift, -power) + is_open  # all three are in quarters
    exact = _times_power(4 * significand << shift, -power)
    high = _times_power((4 * significand + 2) << shift, -power) - is_open
    digits = exact >> 2
    tens = digits // 10
    if tens and (low <= 40 * tens) != (40 * tens + 40 <= high):
        return tens + (40 * tens + 40 <= high), power + 1
    if (low <= 4 * digits) != (4 * digits + 4 <= high):
        return digits + (4 * digits + 4 <= high), power
    return digits + ((exact & 3) + (digits & 1) > 2), power


@kernel
def write_float(bits: int, is_double: bool, out: Bytes, to: int) -> int:
    """Write the float of 32 or 64 bits at `to`, without an exponent. Returns where its text ends, or NOT_FINITE."""
    fraction_bits, exponent_bits = (52, 11) if is_double else (23, 8)
    fraction, highest = bits & ((1 << fraction_bits) - 1), (1 << exponent_bits) - 1
    exponent = (bits >> fraction_bits) & highest
    if exponent == highest:
        return NOT_FINITE
    digits, power = shortest_decimal(fraction, exponent, fraction_bits, highest >> 1) if fraction | exponent else (0, 0)
    return write_scaled(-digits if bits >> (fraction_bits + exponent_bits) & 1 else digits, power, out, to)


@kernel
def _write_each(bits: Ints, out: Bytes, lengths: Ints) -> int:
    to = i64(0)
    for i in range(len(bits)):
        end = write_float(bits[i], True, out, to)
        lengths[i] = 0 if end == NOT_FINITE else end - to
        to += lengths[i]
    return to

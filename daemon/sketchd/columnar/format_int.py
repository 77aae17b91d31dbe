"""Formats integers and truth values as text.

Each `write_` function is for kernels. It writes at `to` and returns where the text ends, but may overwrite up to seven
bytes after that.
"""

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask, Words
from sketchd.columnar.intrinsics import i64, store_word, trailing_zeros, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import StringArray

ZERO_DIGITS = u64(0x3030303030303030)

_E8 = u64(10**8)
_MINUS = ord("-")
_LONGEST = 21
_TRUTHS = StringArray.of(["false", "true"])


def truth_texts(truths: Mask) -> StringArray:
    return _TRUTHS.take(truths.astype(np.int64))


def integer_texts(integers: Ints | Words) -> StringArray:
    data = np.empty(_LONGEST * len(integers), np.uint8)
    starts = _LONGEST * np.arange(len(integers))
    ends = starts.copy()
    _write(np.abs(integers).view(np.uint64), integers < 0, data, ends)
    return StringArray(data, starts, ends)


@inline
def eight_digits(number: int) -> int:
    """Spread a number below 10⁸ over eight bytes, first digit lowest. It is cut into fours, pairs, then digits."""
    fours = u64(number) // u64(10_000)
    word = fours | (u64(number) - u64(10_000) * fours) << u64(32)
    pairs = (word * u64(10_486) >> u64(20)) & u64(0x0000007F0000007F)
    word = pairs | (word - u64(100) * pairs) << u64(16)
    tens = (word * u64(103) >> u64(10)) & u64(0x000F000F000F000F)
    return tens | (word - u64(10) * tens) << u64(8)


@inline
def write_padded(number: int, width: int, out: Bytes, to: int) -> int:
    """Write a number with leading zeros, in up to eight digits."""
    store_word(out, to, (eight_digits(u64(number)) | ZERO_DIGITS) >> u64(64 - 8 * width))
    return to + width


@inline
def _write_small(number: int, out: Bytes, to: int) -> int:
    """Write a number from 0 to below 10⁸."""
    word = eight_digits(number)
    zeros = trailing_zeros(word | u64(1 << 56)) >> 3
    store_word(out, to, (word | ZERO_DIGITS) >> u64(8 * zeros))
    return to + 8 - zeros


@inline
def write_unsigned(number: int, out: Bytes, to: int) -> int:
    """Write the 64 bits of an integer as a number without a sign."""
    size = u64(number)
    if size < _E8:
        return _write_small(size, out, to)
    if size < _E8 * _E8:
        to = _write_small(size // _E8, out, to)
    else:
        to = write_padded(i64(size // _E8 % _E8), 8, out, _write_small(size // (_E8 * _E8), out, to))
    return write_padded(i64(size % _E8), 8, out, to)


@inline
def write_signed(number: int, out: Bytes, to: int) -> int:
    out[u64(to)] = _MINUS
    return write_unsigned(abs(number), out, to + (number < 0))


@kernel
def _write(sizes: Words, negative: Mask, data: Bytes, ends: Ints) -> None:
    for i in range(len(sizes)):
        data[ends[i]] = _MINUS
        ends[i] = write_unsigned(i64(sizes[i]), data, ends[i] + negative[i])

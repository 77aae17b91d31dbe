"""Gives each value one text in valid UTF-8, so that equal values hash alike and any value can be a label.

A byte that is not UTF-8 becomes the four characters \\xNN, and a lone surrogate the six characters \\uNNNN. The
replacement character is not used, because different items would then become equal.
"""

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.intrinsics import i64, load_word, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import StringArray, copy_bytes
from sketchd.events.kinds import (
    BACKSLASH,
    DOT,
    LOWER_CASE,
    MINUS,
    NINE,
    RAW_BYTES,
    RAW_NUMBER,
    RAW_STRING,
    SCALAR,
    ZERO,
)

_MAX_EXPONENT = 330  # beyond any float; such a number keeps its text
HEX_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)
_E, _U, _X = b"eux"
_HIGH_BITS = (0x80 * np.tri(17, 16, -1, np.uint8)).view(np.uint64)  # row n has those of the first n bytes of two words

UNESCAPED = np.zeros(256, np.uint8)
"""Maps the byte after a backslash to the byte that the escape stands for, or to 0 if there is no such escape."""
UNESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')

HEX_VALUES = np.full(256, -1, np.int64)
HEX_VALUES[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]


def canonicalize(kinds: Bytes, texts: StringArray) -> tuple[Bytes, StringArray]:
    if kinds.max(initial=0) < RAW_BYTES:
        return kinds, texts
    room = 4 * texts.lengths.sum() + (_MAX_EXPONENT + 2) * np.count_nonzero(kinds == RAW_NUMBER)
    data, lengths = np.empty(room, np.uint8), np.empty(len(kinds), np.int64)
    _canonicalize(kinds, texts.data, texts.starts, texts.ends, data, lengths)
    return np.where(kinds >= RAW_BYTES, np.uint8(SCALAR), kinds), StringArray.laid_out(data, lengths)


def valid_texts(texts: StringArray) -> StringArray:
    """Make any bytes valid UTF-8."""
    return canonicalize(np.full(len(texts), RAW_BYTES, np.uint8), texts)[1]


@inline
def _sequence_length(data: Bytes, at: int, end: int) -> int:
    """Return the length of the valid UTF-8 sequence of several bytes at `at`, or 0 if there is none."""
    lead = data[at]
    length = 2 if 0xC2 <= lead < 0xE0 else 3 if 0xE0 <= lead < 0xF0 else 4 if 0xF0 <= lead < 0xF5 else 0
    if length == 0 or at + length > end:
        return 0
    low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
    high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
    for i in range(1, length):
        if not low <= data[at + i] <= high:
            return 0
        low, high = 0x80, 0xBF
    return length


@inline
def is_utf8(data: Bytes, start: int, end: int) -> bool:
    if end + 16 > len(data):
        return _has_valid_sequences(data, start, end)
    at, bits = start, u64(0)
    while end - at > 16:
        at, bits = at + 16, bits | load_word(data, at) | load_word(data, at + 8)
    bits |= load_word(data, at) & _HIGH_BITS[u64(end - at), 0] | load_word(data, at + 8) & _HIGH_BITS[u64(end - at), 1]
    return not bits & _HIGH_BITS[8, 0] or _has_valid_sequences(data, start, end)


@kernel
def _has_valid_sequences(data: Bytes, at: int, end: int) -> bool:
    while at < end:
        length = 1 if data[at] < 0x80 else _sequence_length(data, at, end)
        if not length:
            return False
        at += length
    return True


@inline
def _write_escape(letter: int, value: int, digits: int, out: Bytes, to: int) -> int:
    out[to], out[to + 1] = BACKSLASH, letter
    for i in range(digits):
        out[to + 2 + i] = HEX_DIGITS[(value >> (4 * (digits - 1 - i))) & 15]
    return to + 2 + digits


@inline
def _code_unit(data: Bytes, at: int) -> int:
    unit = 0
    for i in range(4):
        unit = 16 * unit + HEX_VALUES[data[at + i]]
    return unit


@kernel
def _encode(point: int, out: Bytes, to: int) -> int:
    if 0xD800 <= point < 0xE000:
        return _write_escape(_U, point, 4, out, to)
    more = 0 if point < 0x80 else 1 if point < 0x800 else 2 if point < 0x10000 else 3
    out[to] = (point >> (6 * more)) | ((0xFF80 >> more) & 0xFF if more else 0)
    for i in range(more):
        out[to + 1 + i] = 0x80 | (point >> (6 * (more - 1 - i))) & 0x3F
    return to + 1 + more


@kernel
def write_text(data: Bytes, at: int, end: int, escapes: bool, out: Bytes, to: int) -> int:
    """Write data[at:end] as valid UTF-8, at most four times as long. Its JSON escapes, if any, must be well formed."""
    while at < end:
        if data[at] >= 0x80:
            length = _sequence_length(data, at, end)
            to = copy_bytes(data, at, at + length, out, to) if length else _write_escape(_X, i64(data[at]), 2, out, to)
            at += max(length, 1)
        elif data[at] != BACKSLASH or not escapes:
            out[to] = data[at]
            at, to = at + 1, to + 1
        elif data[at + 1] != _U:
            out[to] = UNESCAPED[data[at + 1]]
            at, to = at + 2, to + 1
        else:
            point = _code_unit(data, at + 2)
            at += 6
            if 0xD800 <= point < 0xDC00 and at + 6 <= end and data[at] == BACKSLASH and data[at + 1] == _U:
                second = _code_unit(data, at + 2)
                if 0xDC00 <= second < 0xE000:
                    point, at = 0x10000 + ((point - 0xD800) << 10) + second - 0xDC00, at + 6
            to = _encode(point, out, to)
    return to


@kernel
def _write_number(data: Bytes, start: int, end: int, out: Bytes, to: int) -> int:
    """Rewrite a JSON number without its exponent, by moving the decimal point. No digit is lost."""
    first = start + (data[start] == MINUS)
    mark, point = first, -1
    while data[mark] | LOWER_CASE != _E:
        point = mark if data[mark] == DOT else point
        mark += 1
    point = mark if point < 0 else point
    exponent = 0
    for at in range(mark + 1, end):
        if ZERO <= data[at] <= NINE:
            exponent = min(10 * exponent + data[at] - ZERO, _MAX_EXPONENT + 1)
    if exponent > _MAX_EXPONENT:
        return copy_bytes(data, start, end, out, to)
    exponent = -exponent if data[mark + 1] == MINUS else exponent
    highest, lowest = 0, 0  # the powers of ten to write
    any_digit = False
    for at in range(first, mark):
        if data[at] > ZERO:
            power = exponent + point - at - (at < point)
            highest, lowest, any_digit = max(highest, power), min(lowest, power), True
    out[to] = MINUS
    to += any_digit and first > start
    for power in range(highest, lowest - 1, -1):
        if power == -1:
            out[to] = DOT
            to += 1
        at = point - (power - exponent) - (power >= exponent)
        out[to] = data[at] if first <= at < mark else ZERO
        to += 1
    return to


@kernel
def _canonicalize(kinds: Bytes, data: Bytes, starts: Ints, ends: Ints, out: Bytes, lengths: Ints) -> None:
    to = 0
    for i in range(len(kinds)):
        if kinds[i] < RAW_BYTES:
            end = copy_bytes(data, starts[i], ends[i], out, to)
        elif kinds[i] == RAW_NUMBER:
            end = _write_number(data, starts[i], ends[i], out, to)
        else:
            end = write_text(data, starts[i], ends[i], kinds[i] == RAW_STRING, out, to)
        lengths[i], to = end - to, end

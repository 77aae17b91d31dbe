"""Finds where a JSON token ends. Each function returns BROKEN as that position if the token is malformed."""

import numpy as np

from sketchd.columnar.arrays import Bytes
from sketchd.columnar.intrinsics import load_bytes, load_word, trailing_zeros, u64
from sketchd.columnar.jit import inline, kernel
from sketchd.events.kinds import (
    ABSENT,
    BACKSLASH,
    CLOSE_ARRAY,
    CLOSE_OBJECT,
    COMPOSITE,
    DOT,
    LINE_FEED,
    LOWER_CASE,
    MINUS,
    OPEN_ARRAY,
    OPEN_OBJECT,
    PLUS,
    QUOTE,
    RAW_NUMBER,
    RAW_STRING,
    RETURN,
    SCALAR,
    SPACE,
    TAB,
    ZERO,
)
from sketchd.events.values.canonicalize import HEX_VALUES, UNESCAPED
from sketchd.events.values.numbers import leading_digits

BROKEN = -1

_E, _U = b"eu"
_ONES, _HIGH_BITS = u64(0x0101010101010101), u64(0x8080808080808080)
_QUOTES, _BACKSLASHES = u64(0x2222222222222222), u64(0x5C5C5C5C5C5C5C5C)
_LINE_FEEDS = u64(0x0A0A0A0A0A0A0A0A)
# The last three are not JSON, but Python and others write them. They are read as text.
_WORDS = np.array([list(word.ljust(10, b"\0")) for word in b"null true false NaN Infinity -Infinity".split()], np.uint8)


@inline
def byte_at(data: Bytes, at: int, end: int) -> int:
    return int(data[u64(at)]) if at < end else 0


@inline
def skip_space(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Skip white space. Returns the position of the next token and its first byte, which is 0 at the end."""
    byte = byte_at(data, at, end)
    while byte <= SPACE and byte in (SPACE, LINE_FEED, RETURN, TAB):
        at += 1
        byte = byte_at(data, at, end)
    return at, byte


@inline
def string_end(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Scan a string from inside it. Returns the position of its closing quote, and its kind."""
    while at + 8 <= len(data) and at < end:  # eight bytes at a time, until one is a quote, a backslash or not ASCII
        word = load_word(data, at)
        special = (((word ^ _QUOTES) - _ONES) | ((word ^ _BACKSLASHES) - _ONES) | word) & _HIGH_BITS
        if special:
            at += trailing_zeros(special) >> 3
            if byte_at(data, at, end) == QUOTE:
                return at, SCALAR
            break
        at += 8
    return _string_end_slowly(data, at, end)


@kernel
def _string_end_slowly(data: Bytes, at: int, end: int) -> tuple[int, int]:
    kind = SCALAR
    while at < end:
        byte = data[u64(at)]
        if byte == QUOTE:
            return at, kind
        if byte == BACKSLASH or byte >= 0x80:
            kind = RAW_STRING
        if byte == BACKSLASH:
            at += 1
            if byte_at(data, at, end) == _U:
                for _ in range(4):
                    at += 1
                    if HEX_VALUES[byte_at(data, at, end)] < 0:
                        return BROKEN, kind
            elif not UNESCAPED[byte_at(data, at, end)]:
                return BROKEN, kind
        at += 1
    return BROKEN, kind


@inline
def _digits_end(data: Bytes, start: int, end: int) -> int:
    at, count = start, 8
    while count == 8 and at < end:
        count = min(
            leading_digits(load_word(data, at) if at + 8 <= len(data) else load_bytes(data, at, end - at)), end - at
        )
        at += count
    return at if at > start else BROKEN


@inline
def bare_value(data: Bytes, start: int, end: int) -> tuple[int, int, int, int]:
    """Scan a number or a word. Returns where it ends, its kind, and the span of its text.

    42.0 has the text 42, and -0 has the text 0.
    """
    first = start + (byte_at(data, start, end) == MINUS)
    at = _digits_end(data, first, end)
    if at == BROKEN:
        at, kind = _word_end(data, start, end)
        return at, kind, start, at if kind == SCALAR else start
    if at > first + 1 and data[u64(first)] == ZERO:
        return BROKEN, ABSENT, start, start
    text_end = at
    if byte_at(data, at, end) == DOT:
        at = text_end = _digits_end(data, at + 1, end)
        if at == BROKEN:
            return BROKEN, ABSENT, start, start
        while data[u64(text_end - 1)] == ZERO:
            text_end -= 1
        text_end -= data[u64(text_end - 1)] == DOT
    if byte_at(data, at, end) | LOWER_CASE == _E:
        at = _digits_end(data, at + 1 + (byte_at(data, at + 1, end) in (PLUS, MINUS)), end)
        return at, RAW_NUMBER, start, at
    return at, SCALAR, first if text_end == first + 1 and data[u64(first)] == ZERO else start, text_end


@inline
def value(data: Bytes, at: int, end: int) -> tuple[int, int, int, int]:
    """Read a scalar, or a composite's opening bracket. Returns where that ends, its kind, and its text's span."""
    byte = byte_at(data, at, end)
    if byte == QUOTE:
        close, kind = string_end(data, at + 1, end)
        return (BROKEN if close == BROKEN else close + 1), kind, at + 1, close
    if byte in (OPEN_OBJECT, OPEN_ARRAY):
        return at + 1, COMPOSITE, at, at
    return bare_value(data, at, end)


@kernel
def value_end(data: Bytes, at: int, end: int, lines_end_strings: bool) -> int:
    """Return the position after the object, array or string that begins at `at`, or else after the byte there.

    Only strings and brackets of the first one's kind are followed, so the text need not be valid JSON. The result is
    BROKEN if the value does not close. With `lines_end_strings`, a line feed closes a string that lacks its quote.
    """
    opening = OPEN_ARRAY if byte_at(data, at, end) == OPEN_ARRAY else OPEN_OBJECT
    closing = CLOSE_ARRAY if opening == OPEN_ARRAY else CLOSE_OBJECT
    depth = 0
    while at < end:
        byte = data[u64(at)]
        if byte == QUOTE:
            at = _closing_quote(data, at + 1, end, lines_end_strings)
        elif byte == opening:
            depth += 1
        elif byte == closing:
            depth -= 1
        at += 1
        if depth <= 0 and at <= end:
            return at
    return BROKEN


@inline
def _closing_quote(data: Bytes, at: int, end: int, lines_end_strings: bool) -> int:
    """Find a string's end from inside it, without checking its escapes. The result is at least `end` if it has none."""
    while at < end:
        if at + 8 <= end:  # eight bytes at a time, until one is a quote, a backslash or a line feed
            word = load_word(data, at)
            special = ((word ^ _QUOTES) - _ONES) | ((word ^ _BACKSLASHES) - _ONES) | ((word ^ _LINE_FEEDS) - _ONES)
            special &= ~word & _HIGH_BITS
            if not special:
                at += 8
                continue
            at += trailing_zeros(special) >> 3
        byte = data[u64(at)]
        if byte == QUOTE or (lines_end_strings and byte == LINE_FEED):
            break
        at += 2 if byte == BACKSLASH and byte_at(data, at + 1, end) != LINE_FEED else 1
    return at


@kernel
def _word_end(data: Bytes, at: int, end: int) -> tuple[int, int]:
    for word in range(len(_WORDS)):
        length = 0
        while _WORDS[word, length] and _WORDS[word, length] == byte_at(data, at + length, end):
            length += 1
        if not _WORDS[word, length]:
            return at + length, SCALAR if word else ABSENT
    return BROKEN, ABSENT

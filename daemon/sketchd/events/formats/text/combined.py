"""Parses the access logs of nginx and Apache, in their combined format and in the shorter common one."""

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.columnar.intrinsics import u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import StringArray
from sketchd.events.json.tokens import byte_at
from sketchd.events.kinds import BACKSLASH, CLOSE_ARRAY, MINUS, OPEN_ARRAY, QUOTE, SPACE
from sketchd.events.values.numbers import read_digits
from sketchd.events.values.regex import substituted
from sketchd.events.values.substrings import same_bytes

NAME = "combined"
FIELDS = ("client", "user", "time", "method", "url", "protocol", "status", "bytes", "referrer", "agent")

_CLIENT, _USER, _TIME, _METHOD, _URL, _PROTOCOL, _STATUS, _BYTES, _REFERRER, _AGENT = range(len(FIELDS))
_HTTP = np.frombuffer(b"HTTP/", np.uint8)
_A, _Z = b"AZ"
_ZERO = StringArray.of(["0"])


def parse_combined(lines: StringArray, fields: list[str]) -> tuple[Mask, list[StringArray]]:
    """Mark the lines that can be read, and return these fields of each. A dash is empty, except as `bytes`: 0."""
    matches, has_escapes = np.zeros((2, len(lines)), np.bool_)
    spans = np.zeros((2, len(FIELDS), len(lines)), np.int64)
    _parse_each(lines.data, lines.starts, lines.ends, spans, matches, has_escapes)
    found = []
    for field in map(FIELDS.index, fields):
        texts = StringArray(lines.data, spans[0, field], spans[1, field])
        if field == _BYTES and len(at := np.flatnonzero(texts.lengths == 0)):
            texts = texts.replaced(at, _ZERO.take(np.zeros_like(at)))
        elif field in (_URL, _REFERRER, _AGENT) and len(at := np.flatnonzero(has_escapes)):
            texts = texts.replaced(at, substituted(r'\\(["\\])', r"\1", texts.take(at)))
        found.append(texts)
    return matches, found


@inline
def _find(data: Bytes, at: int, end: int, byte: int) -> int:
    while at < end and data[u64(at)] != byte:
        at += 1
    return at


@inline
def _note(data: Bytes, spans: Ints, field: int, line: int, start: int, end: int) -> None:
    is_dash = end == start + 1 and data[u64(start)] == MINUS
    spans[0, field, line], spans[1, field, line] = start, start if is_dash else end


@kernel
def _quoted(data: Bytes, at: int, end: int) -> tuple[int, bool]:
    """Read a space and a text in quotes. Returns where the closing quote is or -1, and whether it has escapes."""
    if byte_at(data, at, end) != SPACE or byte_at(data, at + 1, end) != QUOTE:
        return -1, False
    at, has_escapes = at + 2, False
    while at < end and data[u64(at)] != QUOTE:
        has_escapes |= data[u64(at)] == BACKSLASH
        at += 1 + (data[u64(at)] == BACKSLASH)
    return at if at < end else -1, has_escapes


@inline
def _number_end(data: Bytes, at: int, end: int) -> int:
    """Read a space and a number or a dash. Returns where that ends, or -1."""
    stop = at + 2 if byte_at(data, at + 1, end) == MINUS else read_digits(data, at + 1, end, 0)[0]
    is_whole = stop > at + 1 and (stop == end or data[u64(stop)] <= SPACE)
    return stop if is_whole and data[u64(at)] == SPACE else -1


@kernel
def _note_request(data: Bytes, start: int, end: int, spans: Ints, line: int) -> None:
    """Note the parts of a request line. One that is no HTTP, such as the start of a TLS handshake, has none."""
    space = start
    while space < end and (_A <= data[u64(space)] <= _Z or data[u64(space)] == MINUS):
        space += 1
    if space == start or space + 1 >= end or data[u64(space)] != SPACE:
        return
    last = end
    while data[u64(last - 1)] != SPACE:
        last -= 1
    has_protocol = last > space + 1 and end - last > len(_HTTP) and same_bytes(data, last, _HTTP, 0, len(_HTTP))
    _note(data, spans, _METHOD, line, start, space)
    _note(data, spans, _URL, line, space + 1, last - 1 if has_protocol else end)
    _note(data, spans, _PROTOCOL, line, last if has_protocol else end, end)


@kernel
def _parse(data: Bytes, start: int, end: int, spans: Ints, line: int) -> tuple[bool, bool]:
    client_end = _find(data, start, end, SPACE)
    user_at = _find(data, client_end + 1, end, SPACE) + 1
    time_at = _find(data, user_at, end, OPEN_ARRAY) + 1
    time_end = _find(data, time_at, end, CLOSE_ARRAY)
    request_end, has_escapes = _quoted(data, time_end + 1, end)
    if client_end == start or request_end < 0 or time_at < user_at + 3 or data[u64(time_at - 2)] != SPACE:
        return False, False
    status_end = _number_end(data, request_end + 1, end)
    bytes_end = -1 if status_end < 0 else _number_end(data, status_end, end)
    if bytes_end < 0:
        return False, False
    _note(data, spans, _CLIENT, line, start, client_end)
    _note(data, spans, _USER, line, user_at, time_at - 2)
    _note(data, spans, _TIME, line, time_at, time_end)
    _note_request(data, time_end + 3, request_end, spans, line)
    _note(data, spans, _STATUS, line, request_end + 2, status_end)
    _note(data, spans, _BYTES, line, status_end + 1, bytes_end)
    if byte_at(data, bytes_end + 1, end) != QUOTE:
        return True, has_escapes
    referrer_end, in_referrer = _quoted(data, bytes_end, end)
    agent_end, in_agent = _quoted(data, referrer_end + 1, end) if referrer_end >= 0 else (-1, False)
    if agent_end >= 0:
        _note(data, spans, _REFERRER, line, bytes_end + 2, referrer_end)
        _note(data, spans, _AGENT, line, referrer_end + 3, agent_end)
    return agent_end >= 0, has_escapes or in_referrer or in_agent


@kernel
def _parse_each(data: Bytes, starts: Ints, ends: Ints, spans: Ints, matches: Mask, has_escapes: Mask) -> None:
    for line in range(len(starts)):
        matches[line], has_escapes[line] = _parse(data, starts[line], ends[line], spans, line)

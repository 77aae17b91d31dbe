"""Reads a row from each line of logfmt, such as `level=info msg="no such user" took=12ms`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.columnar.intrinsics import u64
from sketchd.columnar.jit import inline, kernel
from sketchd.columnar.strings import StringArray
from sketchd.events.columns import Column
from sketchd.events.json.scan_result import ScanResult
from sketchd.events.json.tokens import BROKEN, byte_at, string_end
from sketchd.events.kinds import ABSENT, BACKSLASH, COMPOSITE, QUOTE, RAW_BYTES, SCALAR, SPACE
from sketchd.events.reader import Rows
from sketchd.events.records import Records, Reject
from sketchd.events.text.lines import split_lines
from sketchd.events.values.substrings import position_among

_EQUALS = ord("=")
_FLAG = COMPOSITE  # logfmt has no composites, so that kind marks a name without a value
_PAIR = re.compile(r'([^\s="]+)=(?:"(?:[^"\\]|\\.)*"|\S*)')
_MOST_NAMES = 500


class LogfmtReader:
    """Reads one row from each line.

    A name without = has the value true, and a name with nothing after its = is absent. If a name comes twice, the last
    value counts.
    """

    def __init__(self, fields: Sequence[str], seed: int) -> None:
        self._fields = fields
        self._names = StringArray.of(fields)
        self._seed = seed

    def read(self, records: Records) -> Rows:
        lines = split_lines(records)
        is_readable, columns = self._scan(lines.values)
        reject_codes = np.where(is_readable, 0, Reject["INVALID_LOGFMT"]).astype(np.uint8)
        return Rows(reject_codes, np.arange(len(lines)), columns, elements=lines)

    def examples(self, records: Records, at: Ints) -> list[dict[str, Any]]:
        lines = records.values.take(at)
        names = list(dict.fromkeys(name for line in lines.to_strings() for name in _PAIR.findall(line)))[:_MOST_NAMES]
        return Column.as_objects(LogfmtReader(names, self._seed)._scan(lines)[1], len(lines))

    def _scan(self, lines: StringArray) -> tuple[Mask, dict[str, Column]]:
        found, names = ScanResult.empty(len(self._fields), len(lines)), self._names
        is_readable = np.empty(len(lines), np.bool_)
        _scan_each(lines.data, lines.starts, lines.ends, (names.data, names.starts, names.ends), found, is_readable)
        columns = {}
        for field, kinds, starts, ends in zip(self._fields, *found, strict=True):
            column = Column.from_raw(kinds, StringArray(lines.data, starts, ends), self._seed)
            columns[field] = column.choose(kinds != _FLAG, Column.constant("true", len(lines), self._seed))
        return is_readable, columns


def share_in_pairs(line: str) -> float:
    """Return how much of a line consists of name=value pairs, or 0 if it has fewer than two."""
    pairs = [pair[0] for pair in _PAIR.finditer(line)]
    return sum(map(len, pairs)) / len(line) if len(pairs) > 1 else 0


@kernel
def _quoted(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Return the position of a string's closing quote or BROKEN, and its kind.

    A string with an escape that JSON does not have is taken literally.
    """
    close, kind = string_end(data, at, end)
    if close != BROKEN:
        return close, kind
    while at < end and data[u64(at)] != QUOTE:
        at += 1 + (data[u64(at)] == BACKSLASH)
    return at if at < end else BROKEN, RAW_BYTES


@inline
def _word(data: Bytes, at: int, end: int, is_name: bool) -> tuple[int, int]:
    """Return where a word ends, and its kind."""
    bits = 0
    while at < end and data[u64(at)] > SPACE and not (is_name and (data[u64(at)] == _EQUALS or data[u64(at)] == QUOTE)):
        at, bits = at + 1, bits | data[u64(at)]
    return at, SCALAR if bits < 0x80 else RAW_BYTES


@kernel
def _scan_line(data: Bytes, at: int, end: int, names: tuple[Bytes, Ints, Ints], found: ScanResult, line: int) -> bool:
    pairs = 0
    while at < end:
        name_at, (name_end, _) = at, _word(data, at, end, True)
        has_value = byte_at(data, name_end, end) == _EQUALS
        at = start = stop = name_end + has_value
        kind = _FLAG
        if byte_at(data, at, end) == QUOTE:  # without a name before it, this is free text
            (stop, kind), start = _quoted(data, at + 1, end), at + 1
            if stop == BROKEN:
                return False
            at = stop + 1
        elif has_value:
            stop, kind = _word(data, at, end, False)
            at, kind = stop, kind if stop > start else ABSENT
        field = position_among(*names, data, name_at, name_end)
        if field >= 0 and (has_value or (kind == _FLAG and found.kinds[field, line] == ABSENT)):
            found.kinds[field, line], found.starts[field, line], found.ends[field, line] = kind, start, stop
        pairs += has_value and name_end > name_at
        while at < end and data[u64(at)] <= SPACE:
            at += 1
    return pairs > 0


@kernel
def _scan_each(
    data: Bytes, starts: Ints, ends: Ints, names: tuple[Bytes, Ints, Ints], found: ScanResult, is_readable: Mask
) -> None:
    for line in range(len(starts)):
        is_readable[line] = _scan_line(data, starts[line], ends[line], names, found, line)

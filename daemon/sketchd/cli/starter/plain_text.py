"""Tells apart the records that no format claims: a log, a table with or without a header, or no text at all."""

import codecs
import re
from collections.abc import Sequence

from sketchd.cli.starter.privacy import has_mail_address

_LEVEL = (
    r"(?P<level>TRACE|DEBUG|INFO|NOTICE|LOG|WARN|WARNING|ERROR|SEVERE|CRIT|CRITICAL|FATAL|PANIC"
    r"|debug|info|notice|warn|error|crit)"
)
_TIMES = (
    r"\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+]\d\d:?\d\d)?",
    r"\w{3} \w{3} +\d+ \d\d:\d\d:\d\d(?:\.\d+)? \d{4}",
    r"\d\d?-\w{3}-\d{4} \d\d:\d\d:\d\d(?:\.\d+)?",
)
ZONE_FIELD = "zone_of_time"
_ZONE = rf" (?P<{ZONE_FIELD}>[A-Z][SD]T|(?:[CEW]E|A[CEKW]|NZ)[SD]?T|MSK|HKT|SGT)\b"
_LOGGER = r"(?P<logger>[A-Za-z_][\w.$]*)"
_AFTER_TIME = (
    rf"[ |-]+{_LOGGER}[ |:-]+{_LEVEL}\b[ |:-]*",
    rf"[\s:](?:.{{0,60}}?[\s\[:])?{_LEVEL}\]?[\s|:]+(?:\d+ --- )?(?:\[[^\]]*\] +)*{_LOGGER} *(?::|-) ",
    rf"[\s:](?:.{{0,60}}?[\s\[:])??\[?{_LEVEL}\b\]?[\s|:-]*",
)
_WITHOUT_TIME = (
    rf"^{_LEVEL}:{_LOGGER}:",  # Python's default
    r"^(?P<level>[IWEF])\d{4} [\d:.]+ +\d+ (?P<logger>[^:\s]+):\d+\] ",  # glog's
    rf"^(?:[^,;]{{0,60}}?\s)??\[?{_LEVEL}\]?:?\s+",
)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x1a\x1c-\x1f]")
_HEADER = re.compile(r'(?:"?[#A-Za-z_][\w .()-]{0,30}"?[,;\t|])+"?[\w .()-]{1,30}"?')
_NUMBER = re.compile(r"(?!(19|20)\d\d$)[-+]?[\d.]+")  # a year may name a column
_NO_NAME = re.compile(
    r'"?(\d+[-/.]\d+[-/.]\d+[T .]\d|https?://|[0-9a-fA-F]{8}-[0-9a-fA-F]{4}-)'
)  # a time, an IP address, a URL or a UUID
_MOST_LINES = 200


def log_patterns(values: Sequence[bytes]) -> list[str]:
    """Return the patterns of a log or an aligned table that a third of the lines match. The rest may be traces."""
    lines = [line for value in values for line in value.decode(errors="replace").splitlines() if line][:_MOST_LINES]
    if not lines or _HEADER.fullmatch(lines[0]):
        return []
    if _is_aligned_table(lines):
        return [_row_pattern(lines)]
    times = [rf"^\[?(?P<time>{time}){zone}\]?" for time in _TIMES for zone in (_ZONE, "")]
    with_levels = _fitting([*(time + rest for time in times for rest in _AFTER_TIME), *_WITHOUT_TIME], lines)
    has_cells = any(mark in lines[0] and _is_even([line.count(mark) for line in lines]) for mark in ",;|\t")
    is_table = has_cells or lines[0].startswith("#")
    return with_levels or ([] if is_table else _fitting([f"{time}:? +" for time in times], lines))


def _fitting(starts: Sequence[str], lines: Sequence[str]) -> list[str]:
    fitting = (one for one in starts if 3 * sum(bool(re.match(one, line[:500])) for line in lines) > len(lines))
    return [f"{start}(?P<message>.*)" for start in fitting]


def _is_even(counts: Sequence[int]) -> bool:
    return len(set(counts[:-1])) == 1  # the last line may be cut


def _is_aligned_table(lines: Sequence[str]) -> bool:
    """Tell whether a table's cells are padded with spaces, so that no one character parts them."""
    is_padded = any("  " in line for line in lines) and _is_even([len(line.split()) for line in lines])
    return is_padded and is_spaced_table([" ".join(line.split()) for line in lines])


def _row_pattern(lines: Sequence[str]) -> str:
    """Return a pattern for the rows of an aligned table. It does not match the header, which has no numbers."""
    names, *rows = (line.split() for line in lines[:-1])
    forms = (r"[-+\d.]+" if all(map(_NUMBER.fullmatch, cells)) else r"\S+" for cells in zip(*rows, strict=True))
    groups = (f"(?P<{re.sub('[.-]', '_', name)}>{form})" for name, form in zip(names, forms, strict=True))
    return rf"^ *{' +'.join(groups)}\s*$"


def is_data(cells: Sequence[str]) -> bool:
    """Tell whether a table's first row has data, and not the names of its columns."""
    has_no_name = any(_NO_NAME.match(cell) or has_mail_address(cell) for cell in cells)
    return has_no_name or 4 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= len(cells)


def is_spaced_table(lines: Sequence[str]) -> bool:
    """Tell whether the first line has names with spaces between them, and the others as many cells of data."""
    if len(lines) < 3 or not re.fullmatch(r"[A-Za-z_][\w.-]*( [A-Za-z_][\w.-]*){2,}", lines[0]):
        return False
    return all(line.count(" ") == lines[0].count(" ") for line in lines[:-1]) and is_data(lines[1].split())


def are_binary(values: Sequence[bytes]) -> bool:
    """Tell whether records have more control characters than text has. In UTF-16, those are halves of letters."""
    data = b"".join(value for value in values if not value.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)))
    return len(_CONTROL.findall(data)) > len(data) / 100

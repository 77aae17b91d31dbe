"""Finds a CSV file's separator and its header, which may come after some lines of title."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from sketchd.config.model.stream import Stream
from sketchd.config.problems import quoted
from sketchd.events.files.lines import FileError, NumberedValues, spans, truncate_long_lines
from sketchd.events.formats.csv.directives import check_later_headers, declared_layout
from sketchd.events.formats.csv.numerals import decimal_sign
from sketchd.events.formats.csv.reader import cells_of
from sketchd.events.formats.csv.scanner import split_rows
from sketchd.events.records import CsvLayout

SEPARATORS = ",;\t|"
_SAMPLE_LINES = 100


def csv_records(chunks: Iterator[bytearray], stream: Stream) -> tuple[CsvLayout | None, Iterator[NumberedValues]]:
    """Return a file's layout, which is None if the file is blank, and its rows. Raises FileError."""
    chunks = truncate_long_lines(chunks)
    first = next(chunks, bytearray())
    if not first.strip():
        return None, iter(())
    lines = [bytes(line) for line in first.split(b"\n", _SAMPLE_LINES)[:-1]]
    layout, skipped = _find_layout(lines, stream)
    for field in stream.value_fields:
        if layout.columns.count(field) > 1:
            raise FileError(f"line {skipped} names two columns {quoted(field)}. Rename one of them")
    rows = (cells_of(line.decode(errors="replace"), layout) for line in lines[skipped:])
    numeric = stream.numeric_fields
    numbers = (cell for row in rows for name, cell in zip(layout.columns, row, strict=False) if name in numeric)
    layout = replace(layout, decimal=decimal_sign(numbers))
    body = first[sum(len(line) + 1 for line in lines[:skipped]) :]
    batches = spans(itertools.chain([body], chunks), functools.partial(split_rows, layout=layout), skipped)
    return layout, check_later_headers(batches, layout) if layout.has_comments else batches


def _find_layout(lines: list[bytes], stream: Stream) -> tuple[CsvLayout, int]:
    """Find the file's layout, and how many lines come before its rows."""
    if layout := declared_layout(
        [line.decode(errors="backslashreplace") for line in lines], stream.separator, stream.quote
    ):
        return layout, next((number for number, line in enumerate(lines) if not line.startswith(b"#")), len(lines))
    declared = re.fullmatch(rb'"?sep=([ -~\t])"?\r?', lines[0])  # Excel's
    separators = stream.separator or (declared[1].decode() if declared else SEPARATORS)
    texts = ["" if declared and not i else line.decode(errors="backslashreplace") for i, line in enumerate(lines)]
    wanted = set(stream.columns or stream.fields_to_read)
    candidates = (_candidate(texts, CsvLayout((), separator, stream.quote, b""), wanted) for separator in separators)
    (named, *_), layout, line = max(candidates, key=lambda candidate: candidate[0])
    if stream.columns:
        follows_a_row = any(_is_full(cells_of(text, layout), len(stream.columns)) for text in texts[:line])
        if named < (2 if follows_a_row else 1):  # one cell of a row may happen to be a column's name
            return replace(layout, columns=stream.columns), int(bool(declared))
        if absent := [f for f in stream.value_fields if not set(stream.places_of(f)) & set(layout.columns)]:
            _check_same_order(layout.columns, stream.columns, line, absent[0])
            return replace(layout, columns=stream.columns), line + 1
    return replace(layout, header=lines[line].rstrip(b"\r")), line + 1


def _check_same_order(header: tuple[str, ...], columns: tuple[str, ...], line: int, absent: str) -> None:
    """Refuse to name the cells by their positions if the header shows that they are in another order."""
    for position, name in enumerate(header):
        if name in columns and columns[position : position + 1] != (name,):
            raise FileError(
                f"the header on line {line + 1} has no column {quoted(absent)}, and has {quoted(name)} as column "
                f'{position + 1}, where "columns" has it as column {columns.index(name) + 1}. Make the two agree'
            )


def _is_full(cells: list[str], width: int) -> bool:
    """Return whether a line looks like a row or a header, and not like a title."""
    return len(cells) >= width and 2 * sum(map(bool, cells)) > width


def _has_row_names(lines: list[str], rows: list[list[str]]) -> bool:
    """Return whether each row starts with its number in quotes, for which the header has no cell. R writes so."""
    are_numbered = len(lines) > 2 and all(line.startswith(f'"{number}"') for number, line in enumerate(lines[1:], 1))
    return are_numbered and all(len(row) == len(rows[0]) + 1 for row in rows[1:]) and any(row[-1] for row in rows[1:])


def _candidate(lines: list[str], layout: CsvLayout, wanted: set[str]) -> tuple[tuple[int, ...], CsvLayout, int]:
    """Return a score for a separator, the layout that it gives, and the number of the header's line.

    The header is the line that names the most wanted fields, or else the first that has the usual number of cells.
    """
    rows = [cells_of(line, layout) for line in lines]
    if _has_row_names(lines, rows):
        rows[0] = ["", *rows[0]]
    width, regular = (Counter(len(row) for row in rows if any(row)).most_common(1) or [(0, 0)])[0]
    folded = {name.casefold(): name for name in wanted}
    named = [len(folded.keys() & {cell.casefold() for cell in row}) for row in rows]
    full = [_is_full(row, width) for row in rows]
    line = max(range(len(rows)), key=lambda i: (named[i], full[i], -i))
    names = list(itertools.dropwhile(lambda name: not name, reversed(rows[line])))[::-1]
    absent = {key: name for key, name in folded.items() if name not in names}
    names = [name if name in wanted else absent.get(name.casefold(), name) for name in names]
    fit = named[line], regular if width > 1 and len(rows[line]) >= width else 0, width
    return fit, replace(layout, columns=tuple(names)), line

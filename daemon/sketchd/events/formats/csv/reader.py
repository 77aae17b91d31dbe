"""Reads rows from CSV, and gives them the values that the same events have in JSON."""

import csv
import logging
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.config.model.stream import Stream
from sketchd.config.problems import quoted
from sketchd.events.columns import Column
from sketchd.events.formats.csv.directives import is_directive
from sketchd.events.formats.csv.scanner import UNUSED, rows_in, split_cells
from sketchd.events.kinds import SCALAR
from sketchd.events.reader import Rows
from sketchd.events.records import CsvLayout, Records, Reject
from sketchd.log_limit import LogLimit

_BOOLEANS = ("True", "TRUE", "False", "FALSE")
_GROUPED = r"[1-9]\d{{0,2}}(?:[{0} '’\u00a0\u202f]\d{{2,3}})*[{0} '’\u00a0\u202f]\d{{3}}"
_NUMERALS = {
    point: re.compile(rf"([-+−]?)(\d+|{_GROUPED.format(group)})(?:[{point}](\d+))?([eE][-+]?\d+)?", re.ASCII)
    for point, group in (".,", ",.")
}
_AMBIGUOUS = "\0ambiguous"

log = logging.getLogger(__name__)


class CsvReader:
    def __init__(self, stream: Stream, seed: int) -> None:
        self._stream = stream
        self._seed = seed
        self._fields = stream.fields_to_read
        self._numeric = stream.numeric_fields
        self._verbatim = np.array([field in stream.verbatim for field in self._fields], np.bool_)
        self._is_numeric = np.array([field in self._numeric for field in self._fields], np.bool_)
        separator = stream.separator or ","
        self._layout = CsvLayout(stream.columns, separator, stream.quote, separator.join(stream.columns).encode())
        self._log_limit = LogLimit()

    def read(self, records: Records) -> Rows:
        """Read the rows of each record. A header among them is accepted, and gives no row."""
        layout = records.table or self._layout
        positions = (self._fields.index(name) if name in self._fields else UNUSED for name in layout.columns)
        field_indexes = np.fromiter(positions, np.int64)
        decimal = self._stream.decimal or layout.decimal
        keeps_text = self._verbatim | (self._is_numeric & (decimal == ","))  # with a decimal comma, 1.200 is 1200
        reject_codes, cells = split_cells(records.values, layout, field_indexes, keeps_text)
        may_be_batch = (reject_codes == Reject["INVALID_CSV"]) | (reject_codes == Reject["WRONG_COLUMNS"])
        if records.table is None and may_be_batch.any():
            whole, records = records, records.split(*rows_in(records.values, may_be_batch, layout))[0]
            if records.values.lengths.sum() != whole.values.lengths.sum():
                reject_codes, cells = split_cells(records.values, layout, field_indexes, keeps_text)
        is_comment = is_directive(records.values, layout)
        reject_codes[is_comment] = 0
        at = np.flatnonzero((reject_codes == 0) & ~_is_header(records.values, layout.header) & ~is_comment)
        columns = {}
        for i, field in enumerate(self._fields):
            texts = StringArray(cells.data, cells.starts[i, at], cells.ends[i, at])
            columns[field] = Column.from_raw(cells.kinds[i, at], texts, self._seed)
            if not self._verbatim[i]:
                column = self._read_nulls_and_booleans(field, columns[field], cells.quoted[i, at], layout)
                columns[field] = self._read_numerals(field, column, decimal, reject_codes, at)
        return Rows(reject_codes, at, columns, elements=records)

    def examples(self, records: Records, at: Ints) -> list[dict[str, Any]]:
        layout = records.table or self._layout
        absent = {*self._stream.nulls, *layout.nulls}
        return [
            {
                name: None if cell in absent else cell
                for name, cell in zip(layout.columns, cells_of(row, layout), strict=False)
            }
            for row in records.values.take(at).to_strings()
        ]

    def _read_nulls_and_booleans(self, field: str, column: Column, is_quoted: Mask, layout: CsvLayout) -> Column:
        if layout.nulls:
            column = column.rewritten(column.among(*layout.nulls) & ~is_quoted, lambda text: None)
        nulls = column.among(*self._stream.nulls) & ~is_quoted
        if nulls.any():
            if field not in self._numeric and "nulls" not in self._stream.model_fields_set:
                word = quoted(column.texts.take(np.flatnonzero(nulls)[:1]).to_strings()[0])
                self._warn_once(field, "nulls", f'has {word}, which is read as absent. If it is a value, set "nulls"')
            column = column.rewritten(nulls, lambda text: None)
        return column.rewritten(column.among(*_BOOLEANS), str.lower)

    def _read_numerals(self, field: str, column: Column, decimal: str | None, reject_codes: Bytes, at: Ints) -> Column:
        """Rewrite numbers with a decimal comma or thousands separators in plain form.

        Thousands separators are removed only in a field that is used as a number, since 10.100.200.250 is an address.
        """
        if field not in self._numeric:
            return column.rewritten(column.kinds == SCALAR, _with_point) if self._stream.decimal == "," else column
        odd = (column.kinds == SCALAR) & (True if decimal == "," else np.isnan(column.numbers))
        if not odd.any():
            return column
        column = column.rewritten(odd, lambda text: _plain_number(text, decimal))
        reject_codes[at[column.among(_AMBIGUOUS)]] = Reject["AMBIGUOUS_NUMBER"]
        if decimal is None and not np.isnan(column.numbers[odd]).all():
            self._warn_once(field, "decimal", 'has numbers with commas or spaces. Set "decimal" to "," or "."')
        return column

    def _warn_once(self, field: str, option: str, message: str) -> None:
        if self._log_limit.allows((field, option)):
            log.warning("stream %s: column %s %s.", self._stream.name, quoted(field), message)


def cells_of(row: str, layout: CsvLayout) -> list[str]:
    """Split one row into its cells in Python. This is meant for the first rows of a file, and for advice."""
    try:
        cells = next(csv.reader([row], delimiter=layout.separator, quotechar=layout.quote, skipinitialspace=True), [])
    except (csv.Error, ValueError):
        return []
    return [cell.strip() for cell in cells]


def _is_header(values: StringArray, header: bytes) -> Mask:
    extra = values.lengths - len(header)
    found: Mask = (extra >= 0) & (extra <= len(b"\r\n")) & bool(header)
    at = np.flatnonzero(found)
    wanted = StringArray.of([header + end for end in (b"", b"\r", b"\n", b"\r\n")])
    found[at] = np.isin(values.take(at).hashes(0), wanted.hashes(0))
    return found


def decimal_sign(cells: Iterable[str]) -> str | None:
    """Return the decimal sign that these numbers imply, or None if they imply neither or both."""
    fitting = ([point for point, numeral in _NUMERALS.items() if numeral.fullmatch(cell)] for cell in cells)
    needed = {points[0] for points in fitting if len(points) == 1}
    return needed.pop() if len(needed) == 1 else None


def _with_point(text: str) -> str:
    return _plain_number(text, ",") if re.fullmatch(r"-?\d+,\d+", text) else text


def _plain_number(text: str, decimal: str | None) -> str:
    """Rewrite a number without thousands separators and with a decimal point.

    If `decimal` is None, both signs are tried. Returns _AMBIGUOUS if the number can be read in two ways.
    """
    readings = set()
    for point in decimal or ".,":
        if match := _NUMERALS[point].fullmatch(text.strip()):
            sign, whole, fraction, exponent = match.groups("")
            number = f"{re.sub('[^0-9]', '', whole)}.{fraction}".rstrip("0").rstrip(".") + exponent
            readings.add(number if sign in ("", "+") or number == "0" else f"-{number}")
    if not readings and decimal == "," and re.fullmatch(r"[-+]?\d*\.\d+", text):
        return _AMBIGUOUS
    return _AMBIGUOUS if len(readings) > 1 else next(iter(readings), text)

"""Reads rows from CSV. A cell has no type, so the way in which the config uses its column decides how it is read."""

import csv
import logging
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.config.model.named_values import compared_with_numbers, named_values
from sketchd.config.model.stream import Stream
from sketchd.config.problems import quoted
from sketchd.events.columns import Column
from sketchd.events.formats.csv.directives import is_directive
from sketchd.events.formats.csv.numerals import (
    AMBIGUOUS,
    DecimalSigns,
    as_in_json,
    may_have_thousands,
    plain_number,
    with_point,
)
from sketchd.events.formats.csv.scanner import UNUSED, rows_in, split_cells
from sketchd.events.kinds import SCALAR
from sketchd.events.reader import Rows
from sketchd.events.records import CsvLayout, Records, Reject
from sketchd.log_limit import LogLimit

_BOOLEANS = ("True", "TRUE", "False", "FALSE")

log = logging.getLogger(__name__)


class CsvReader:
    def __init__(self, stream: Stream, seed: int) -> None:
        self._stream = stream
        self._seed = seed
        self._fields = stream.fields_to_read
        self._numeric = stream.numeric_fields
        self._verbatim = np.array([field in stream.verbatim for field in self._fields], np.bool_)
        self._shown = _shown_fields(stream)
        self._compared = compared_with_numbers(stream)
        self._named = {field: set(map(str.casefold, values)) for field, values in named_values(stream).items()}
        self._signs: tuple[CsvLayout | None, DecimalSigns] = None, DecimalSigns()
        separator = stream.separator or ","
        self._layout = CsvLayout(stream.columns, separator, stream.quote, separator.join(stream.columns).encode())
        self._log_limit = LogLimit()

    def read(self, records: Records) -> Rows:
        """Read the rows of each record. A header among them is accepted, and gives no row."""
        layout = records.table or self._layout
        positions = (self._fields.index(name) if name in self._fields else UNUSED for name in layout.columns)
        field_indexes = np.fromiter(positions, np.int64)
        reject_codes, cells = split_cells(records.values, layout, field_indexes, self._verbatim)
        may_be_batch = (reject_codes == Reject["INVALID_CSV"]) | (reject_codes == Reject["WRONG_COLUMNS"])
        if records.table is None and may_be_batch.any():
            whole, records = records, records.split(*rows_in(records.values, may_be_batch, layout))[0]
            if records.values.lengths.sum() != whole.values.lengths.sum():
                reject_codes, cells = split_cells(records.values, layout, field_indexes, self._verbatim)
        is_comment = is_directive(records.values, layout)
        reject_codes[is_comment] = 0
        at = np.flatnonzero((reject_codes == 0) & ~_is_header(records.values, layout.header) & ~is_comment)
        columns = {}
        for i, field in enumerate(self._fields):
            texts = StringArray(cells.data, cells.starts[i, at], cells.ends[i, at])
            columns[field] = Column.from_raw(cells.kinds[i, at], texts, self._seed)
            if not self._verbatim[i]:
                columns[field] = self._read_nulls_and_booleans(field, columns[field], cells.quoted[i, at], layout)
        plain = {field: column for field, column in columns.items() if field not in self._stream.verbatim}
        signs = self._learn_signs(plain, layout)
        for field, column in plain.items():
            if field in self._numeric:
                columns[field], is_ambiguous = self._read_numbers(field, column, layout, shown=signs.shown_by(field))
                reject_codes[at[is_ambiguous]] = Reject["AMBIGUOUS_NUMBER"]
                if field in self._shown:
                    columns[field] = as_in_json(columns[field])
            else:
                columns[field] = self._read_decimal_commas(field, column, layout)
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
            column = column.rewritten(
                column.among(*self._nulls_of(field, layout.nulls)) & ~is_quoted, lambda text: None
            )
        nulls = column.among(*self._nulls_of(field, self._stream.nulls)) & ~is_quoted
        if nulls.any():
            if field not in self._numeric and "nulls" not in self._stream.model_fields_set:
                word = quoted(column.texts.take(np.flatnonzero(nulls)[:1]).to_strings()[0])
                self._warn_once(field, "nulls", f'has {word}, which is read as absent. If it is a value, set "nulls"')
            column = column.rewritten(nulls, lambda text: None)
        return with_lower_case_booleans(column)

    def _nulls_of(self, field: str, nulls: tuple[str, ...]) -> tuple[str, ...]:
        """Leave out the words that the config tests this column for, unless it is a column of numbers."""
        named = () if field in self._numeric else self._named.get(field, ())
        return tuple(word for word in nulls if word.casefold() not in named)

    def _learn_signs(self, columns: dict[str, Column], layout: CsvLayout) -> DecimalSigns:
        """Look for the decimal signs, unless they are known. Each file has a layout and signs of its own."""
        if self._signs[0] is not layout:
            self._signs = layout, DecimalSigns()
        if not (self._stream.decimal or layout.decimal):
            for field in self._numeric & columns.keys():
                self._signs[1].observe(field, columns[field])
        return self._signs[1]

    def _read_numbers(self, field: str, column: Column, layout: CsvLayout, *, shown: str) -> tuple[Column, Mask]:
        """Rewrite numbers with a decimal comma or thousands separators in plain form, and mark the ambiguous ones.

        `shown` has the decimal signs of the other numbers. Without any, semicolons are reason enough to doubt a point.
        """
        decimal = self._stream.decimal or layout.decimal
        is_text = (column.kinds == SCALAR) & np.isnan(column.numbers)
        odd = (column.kinds == SCALAR) if decimal == "," else is_text
        if decimal is None and ("," in shown or (not shown and layout.separator == ";")):
            odd = is_text | may_have_thousands(column)
        if not odd.any():
            return column, odd
        likely = shown if len(shown) == 1 else None
        column = column.rewritten(odd, lambda text: plain_number(text, decimal, likely=likely))
        if decimal is None and not np.isnan(column.numbers[is_text]).all():
            self._warn_once(field, "decimal", 'has numbers with commas or spaces. Set "decimal" to "," or "."')
        return column, column.among(AMBIGUOUS)

    def _read_decimal_commas(self, field: str, column: Column, layout: CsvLayout) -> Column:
        """Give a point to the numbers of a column that may hold any text. 10.100.200.250 keeps its own points."""
        decimal = self._stream.decimal or (layout.decimal if field in self._compared else None)
        if decimal == "." or (decimal is None and field not in self._compared):
            return column
        is_text = (column.kinds == SCALAR) & np.isnan(column.numbers)
        return column.rewritten(is_text, lambda text: with_point(text, decimal))

    def _warn_once(self, field: str, option: str, message: str) -> None:
        if self._log_limit.allows((field, option)):
            log.warning("stream %s: column %s %s.", self._stream.name, quoted(field), message)


def _shown_fields(stream: Stream) -> set[str]:
    """Return the fields whose text matters, because they are items, labels or a table's key."""
    counted = (fields for sketch in stream.sketches for fields in sketch.counted_fields.items())
    shown = {field for option, fields in counted if option not in ("weight", "value") for field in fields}
    return shown.union(stream.key_fields)


def with_lower_case_booleans(column: Column) -> Column:
    return column.rewritten(column.among(*_BOOLEANS), str.lower)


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

"""Connects CSV to the decoder and the commands."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from sketchd.config.model.settings import Settings
from sketchd.config.model.stream import Stream
from sketchd.config.problems import Problems, YamlPath
from sketchd.events.files.input_file import InputFile
from sketchd.events.formats.base import FormatHandler, FormatMatch
from sketchd.events.formats.csv.directives import declared_layout
from sketchd.events.formats.csv.files import SEPARATORS, csv_records
from sketchd.events.formats.csv.reader import CsvReader, cells_of
from sketchd.events.formats.csv.summary_rows import refusing_summaries
from sketchd.events.reader import RowReader
from sketchd.events.records import CsvLayout, Records
from sketchd.events.text.lines import first_lines


class CsvHandler(FormatHandler):
    def reader(self, stream: Stream, seed: int) -> RowReader:
        return CsvReader(stream, seed)

    def read_file(self, file: InputFile, stream: Stream) -> Iterator[Records]:
        layout, rows = csv_records(file.text(stream.encoding, strict=True), stream)
        batches = file.records(rows, table=layout)
        return refusing_summaries(batches, layout) if layout else batches

    def check_for_topics(self, stream: Stream, settings: Settings, path: YamlPath, problems: Problems) -> None:
        if not stream.columns:
            problems.error((*path, "format"), 'CSV on a topic has no header. Name its "columns", in order.')

    def match_file(self, start: bytes) -> FormatMatch:
        """Take any file that no other format claims."""
        return FormatMatch.POSSIBLE

    def match_values(self, values: Sequence[bytes]) -> FormatMatch:
        is_text = all(b"\0" not in value and value[0] > 8 for value in values)
        return FormatMatch.POSSIBLE if is_text else FormatMatch.NO

    def options_for_file(self, first: Records) -> dict[str, Any]:
        options: dict[str, Any] = {}
        if layout := first.table:
            if "".join(layout.columns).isprintable():
                options["columns"] = [name or f"column_{number}" for number, name in enumerate(layout.columns, 1)]
            if layout.separator != ",":
                options["separator"] = layout.separator
            if layout.nulls:
                options["nulls"] = layout.nulls
        return options

    def options_for_values(self, values: Sequence[bytes]) -> dict[str, Any]:
        """Guess the separator and the columns. The columns are numbered, unless every record starts with a header."""
        rows = [line.decode(errors="replace") for line in first_lines(values)] or [""]
        if layout := declared_layout(rows, None, '"'):
            return {"columns": layout.columns, "separator": layout.separator, "nulls": layout.nulls}
        widths = {
            separator: Counter(len(cells_of(row, CsvLayout((), separator, '"', b""))) for row in rows).most_common(1)[0]
            for separator in SEPARATORS
        }
        separator = max(widths, key=lambda one: (widths[one][0] > 1, widths[one][1], widths[one][0]))
        header = cells_of(rows[0], CsvLayout((), separator, '"', b""))
        are_headed = len(rows) > len(values) > 1 and len({value.partition(b"\n")[0] for value in values}) == 1
        is_header = are_headed and all(header) and "".join(header).isprintable()
        numbered = [f"column_{number + 1}" for number in range(widths[separator][0])]
        return {"columns": header if is_header else numbered, "separator": separator}


HANDLER = CsvHandler("csv")

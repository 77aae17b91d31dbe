"""Connects JSON to the decoder and the commands."""

import re
from collections.abc import Iterator, Sequence

from sketchd.config.model.stream import Stream
from sketchd.events.files.input_file import InputFile
from sketchd.events.formats.base import FormatHandler, FormatMatch
from sketchd.events.formats.json.files import json_records
from sketchd.events.formats.json.split import json_reader
from sketchd.events.reader import RowReader
from sketchd.events.records import Records
from sketchd.events.text.encodings import as_utf8
from sketchd.events.text.lines import first_lines

_OBJECT_START = re.compile(rb'(?:\0.{4}|\x01.{16})?[\s\x1e\[]*\{\s*["}]', re.DOTALL)
"""Matches an object or a batch of them, also after a schema registry's prefix."""


class JsonHandler(FormatHandler):
    def reader(self, stream: Stream, seed: int) -> RowReader:
        return json_reader(stream, seed)

    def read_file(self, file: InputFile, stream: Stream) -> Iterator[Records]:
        return file.records(json_records(file.text(stream.encoding)))

    def match_file(self, start: bytes) -> FormatMatch:
        text = as_utf8(start).lstrip(b"\0\x1e \t\r\n")
        is_json = text.startswith(b"{") or re.match(rb"\[\s*(?:[\[{\]]|\Z)", text)  # a log's line may begin with [
        return FormatMatch.LIKELY if is_json else self.match_values(first_lines([start]) or [b""])

    def match_values(self, values: Sequence[bytes]) -> FormatMatch:
        objects = sum(bool(_OBJECT_START.match(as_utf8(value))) for value in values)
        return FormatMatch.LIKELY if 4 * objects >= len(values) else FormatMatch.NO


HANDLER = JsonHandler("json")

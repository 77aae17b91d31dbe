"""Connects JSON to the decoder and the commands."""

from collections.abc import Iterator, Sequence

from sketchd.config.model import Stream
from sketchd.events.files.input_file import InputFile
from sketchd.events.formats.base import FormatHandler, FormatMatch
from sketchd.events.formats.json.files import json_records
from sketchd.events.formats.json.reader import JsonReader, parse_object
from sketchd.events.reader import RowReader
from sketchd.events.records import Records


class JsonHandler(FormatHandler):
    def reader(self, stream: Stream, seed: int) -> RowReader:
        return JsonReader(stream.value_fields, seed)

    def read_file(self, file: InputFile, stream: Stream) -> Iterator[Records]:
        return file.records(json_records(file.text(stream.encoding)))

    def match_file(self, start: bytes) -> FormatMatch:
        first = start.lstrip(b"\xef\xbb\xbf\xff\xfe\0\x1e \t\r\n")[:1]
        return FormatMatch.LIKELY if first in (b"{", b"[") else FormatMatch.NO

    def match_values(self, values: Sequence[bytes]) -> FormatMatch:
        objects = sum(bool(parse_object(value)) for value in values)
        return FormatMatch.LIKELY if 2 * objects >= len(values) else FormatMatch.NO


HANDLER = JsonHandler("json")

"""Connects OTLP to the decoder and the commands."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from sketchd.config.model.conditions import EQUALITIES, tests_in
from sketchd.config.model.settings import Settings
from sketchd.config.model.stream import Stream
from sketchd.config.problems import Problems, YamlPath, either, nearest, quoted
from sketchd.events.files.input_file import InputFile, batched
from sketchd.events.formats.base import FormatHandler, FormatMatch
from sketchd.events.formats.json.files import json_records
from sketchd.events.formats.otlp.files import BINARY_START, binary_requests
from sketchd.events.formats.otlp.schema import KINDS, SIGNALS, STATUSES
from sketchd.events.reader import RowReader
from sketchd.events.records import Records
from sketchd.events.text.encodings import as_utf8

_JSON_START = re.compile(rb'[\s\[]*\{\s*"resource_?(?:spans|logs)"', re.IGNORECASE)
_ENUMS = {"kind": KINDS, "status": STATUSES}


class OtlpHandler(FormatHandler):
    warm_up_values = (b"{}", b"\n\x04\x12\x02\x12\x00")  # the latter has one event, in which nothing is set

    def reader(self, stream: Stream, seed: int) -> RowReader:
        from sketchd.events.formats.otlp.reader import OtlpReader  # needs the extra

        return OtlpReader(stream.signal or "traces", stream.fields_to_read, seed)

    def read_file(self, file: InputFile, stream: Stream) -> Iterator[Records]:
        if BINARY_START.match(file.source.peek(16)):
            return file.records(batched(binary_requests(file.source)))
        return file.records(json_records(file.text(None)))

    def check(self, stream: Stream, settings: Settings, path: YamlPath, problems: Problems) -> None:
        self.reader(stream, settings.seed)
        if stream.signal is None:
            problems.error((*path, "signal"), f'format "otlp" needs a "signal": {either(SIGNALS)}.')
            return
        own = SIGNALS[stream.signal].fields
        for field in () if problems.has_error_in((*path, "fields")) else stream.value_fields:
            if not field.startswith(("resource.", "attributes.")) and not set(own) & set(stream.places_of(field)):
                near = f"Did you mean {quoted(match)}? " if (match := nearest(field, own)) and "." not in field else ""
                near += f"An attribute is {quoted('resource.' + field)} or {quoted('attributes.' + field)}."
                problems.error((*path, "signal", field), f"{stream.signal} have no field {quoted(field)}. {near}")
        for conditions in (one for sketch in stream.sketches for one in sketch.conditions):
            for field, test, texts in tests_in(conditions):
                names = _ENUMS.get(field) if test in EQUALITIES and field not in stream.derived else None
                if names and (wrong := set(texts) - {*names, None}):
                    problems.error(
                        (*path, "signal", field), f"{field} is never {either(sorted(wrong))}. Use {either(names)}."
                    )

    def match_file(self, start: bytes) -> FormatMatch:
        return self.match_values([start])

    def match_values(self, values: Sequence[bytes]) -> FormatMatch:
        requests = sum(map(_is_request, values))
        return FormatMatch.CERTAIN if 2 * requests > len(values) else FormatMatch.NO

    def guesses(self) -> list[dict[str, Any]]:
        return [{"signal": signal} for signal in SIGNALS]


def _is_request(value: bytes) -> bool:
    """Recognise a request. A binary one must also have `service.name`, which every SDK sets on a resource."""
    if BINARY_START.match(value) and b"service.name" in value:
        return True
    return bool(_JSON_START.match(as_utf8(value)))


HANDLER = OtlpHandler("otlp")

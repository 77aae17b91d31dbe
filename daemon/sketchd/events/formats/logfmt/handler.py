"""Connects logfmt to the decoder and the commands."""

from collections.abc import Sequence

from sketchd.config.model.stream import Stream
from sketchd.events.formats.base import FormatHandler, FormatMatch
from sketchd.events.formats.logfmt.reader import LogfmtReader, share_in_pairs
from sketchd.events.reader import RowReader
from sketchd.events.text.lines import first_lines


class LogfmtHandler(FormatHandler):
    def reader(self, stream: Stream, seed: int) -> RowReader:
        return LogfmtReader(stream.fields_to_read, seed)

    def match_file(self, start: bytes) -> FormatMatch:
        return self.match_values([start])

    def match_values(self, values: Sequence[bytes]) -> FormatMatch:
        lines = [line[:2000].decode(errors="replace") for line in first_lines(values)]
        fits = 2 * sum(share_in_pairs(line) > 0.6 for line in lines) > len(lines)
        return FormatMatch.LIKELY if fits else FormatMatch.NO


HANDLER = LogfmtHandler("logfmt")

"""Connects lines of text to the decoder and the commands."""

from collections.abc import Sequence
from typing import Any

from sketchd.columnar.strings import StringArray
from sketchd.config.model.settings import Settings
from sketchd.config.model.stream import Stream
from sketchd.config.problems import Problems, YamlPath, quoted, suggest
from sketchd.events.formats.base import FormatHandler, FormatMatch
from sketchd.events.formats.text import combined
from sketchd.events.formats.text.reader import TextReader, groups_in, parse_lines
from sketchd.events.reader import RowReader
from sketchd.events.text.lines import first_lines

_LEVELS = "TRACE|DEBUG|INFO|NOTICE|WARN|WARNING|ERROR|SEVERE|CRIT|CRITICAL|FATAL"
_USUAL_PATTERNS = (
    combined.NAME,
    # an application's log
    rf"^\[?(?P<time>\d{{4}}[-/]\d\d[-/]\d\d[T ][\d:.,]+(?:Z|[-+][\d:]+)?)\]? +"
    rf"\[?(?P<level>(?i:{_LEVELS}))\b\]?:? *(?P<message>.*)",
    # syslog
    r"^(?:<\d+>)?(?P<time>[A-Z][a-z]{2} +\d+ [\d:]{8}) (?P<host>\S+) "
    r"(?P<program>[^\s\[:]+)(?:\[(?P<pid>\d+)\])?: (?P<message>.*)",
    # Squid
    r"^(?P<time>\d{10}\.\d{3}) +(?P<elapsed_ms>\d+) (?P<client>\S+) (?P<cache>\w+)/(?P<status>\d+) (?P<bytes>\d+) "
    r"(?P<method>\S+) (?P<url>\S+) (?:-|(?P<user>\S+)) ",
    # AWS's load balancer
    r"^\w+ (?P<time>\S+Z) (?P<balancer>\S+) (?P<client>\S+):\d+ \S+ \S+ (?:-1|(?P<response_seconds>[\d.]+)) \S+ "
    r'(?P<status>\d+) \S+ \d+ (?P<bytes>\d+) "(?P<method>\S+) (?P<url>\S+) ',
    # Envoy
    r'^\[(?P<time>\S+Z)\] "(?P<method>\S+) (?P<url>\S+) \S+" (?P<status>\d+) \S+ \d+ (?P<bytes>\d+) '
    r'(?P<duration_ms>\d+) \S+ "(?:-|(?P<client>[^",]+))',
    # AWS's flow log
    r"^2 \S+ (?P<interface>eni-\w+) (?P<srcaddr>\S+) (?P<dstaddr>\S+) \S+ (?P<dstport>\S+) (?P<protocol>\S+) \S+ "
    r"(?P<bytes>\S+) \d+ (?P<time>\d+) (?P<action>\S+)",
)


class TextHandler(FormatHandler):
    warm_up_values = (b"{}", rb'h - u [t] "GET /\x22" 200 5 "-" "-"')  # the latter has an escape

    def reader(self, stream: Stream, seed: int) -> RowReader:
        return TextReader(stream.pattern or "", stream.fields_to_read, seed)

    def check(self, stream: Stream, settings: Settings, path: YamlPath, problems: Problems) -> None:
        at, example = (*path, "pattern"), "'^(?P<level>\\w+) (?P<message>.*)'"
        try:
            groups = groups_in(stream.pattern or "")
        except ValueError as error:
            problems.error(at, f'"pattern" cannot be {quoted(stream.pattern)}: {error}.')
            return
        if not groups and (stream.pattern is None or stream.value_fields or stream.pattern.isalpha()):
            problems.error(
                at, f'format "text" needs a "pattern": {combined.NAME}, or one with named groups, as {example}.'
            )
        for field in () if problems.has_error_in((*path, "fields")) else stream.value_fields:
            if groups and not groups.keys() & stream.places_of(field):
                problems.error(at, f"the pattern has no group {quoted(field)}. {suggest(field, groups)}")

    def match_file(self, start: bytes) -> FormatMatch:
        return self.match_values([start])

    def match_values(self, values: Sequence[bytes]) -> FormatMatch:
        """Recognise a log if a tenth of its lines match. The rest may be stack traces, which must not pass for CSV."""
        lines = StringArray.of_bytes(first_lines(values))
        fits = any(10 * (parse_lines(pattern, lines, [])[0] == 0).sum() > len(lines) for pattern in _USUAL_PATTERNS)
        return FormatMatch.LIKELY if fits else FormatMatch.NO

    def guesses(self) -> list[dict[str, Any]]:
        return [{"pattern": pattern} for pattern in _USUAL_PATTERNS]


HANDLER = TextHandler("text")

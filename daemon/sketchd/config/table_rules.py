"""Checks a stream with `table`, and its sketches."""

from sketchd.config.catalog import TYPES
from sketchd.config.model import Settings, SketchOptions, Stream
from sketchd.config.paths import is_in_array
from sketchd.config.problems import Problems, YamlPath, quoted

_COUNT_CHANGES = 'To count the changes instead, read the topic in a second stream without "table".'


def check_table(stream: Stream, settings: Settings, path: YamlPath, problems: Problems) -> None:
    if stream.table and settings.cluster:
        reason = "A partition moves between instances, and the rows that were read from it would not move with it."
        advice = 'Run this stream in a process of its own, without "cluster".'
        problems.error((*path, "table"), f'a cluster cannot follow a "table". {reason} {advice}')
    for field in filter(is_in_array, stream.key_fields):
        message = f'a row has one key, and {quoted(field)} may have many values. To make each a row, use "split".'
        problems.error((*path, "table", "key"), message)


def check_follows_rows(sketch: SketchOptions, path: YamlPath, problems: Problems) -> bool:
    """Return whether a sketch can describe the rows of a table, for which it must be able to forget one."""
    if not any(method.follows_deletions for method in TYPES[sketch.type].methods):
        message = f'type {quoted(sketch.type)} cannot forget a row, so it cannot describe a "table".'
        problems.error((*path, "type"), f'{message} Use "total" with "where" or "by". {_COUNT_CHANGES}')
        return False
    if sketch.deletions is False:
        problems.error((*path, "deletions"), f'a sketch of a "table" always follows deletions. {_COUNT_CHANGES}')
    return sketch.deletions is not False

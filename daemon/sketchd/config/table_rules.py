"""Checks a stream with `table`."""

from sketchd.config.model import Settings, Stream
from sketchd.config.paths import is_in_array
from sketchd.config.problems import Problems, YamlPath, quoted


def check_table(stream: Stream, settings: Settings, path: YamlPath, problems: Problems) -> None:
    if stream.table and settings.cluster:
        reason = "A partition moves between instances, and the rows that were read from it would not move with it."
        advice = 'Run this stream in a process of its own, without "cluster".'
        problems.error((*path, "table"), f'a cluster cannot follow a "table". {reason} {advice}')
    for field in filter(is_in_array, stream.key_fields):
        message = f'a row has one key, and {quoted(field)} may have many values. To make each a row, use "split".'
        problems.error((*path, "table", "key"), message)

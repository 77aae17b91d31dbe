"""Checks a stream with `table`."""

from sketchd.config.format_catalog import FORMATS
from sketchd.config.paths import is_in_array, is_in_key
from sketchd.config.problems import Problems, YamlPath, quoted
from sketchd.config.settings import Settings
from sketchd.config.stream import Stream


def check_table(stream: Stream, settings: Settings, path: YamlPath, problems: Problems) -> None:
    if stream.table and settings.cluster:
        reason = "A partition moves between instances, and the rows that were read from it would not move with it."
        advice = 'Run this stream in a process of its own, without "cluster".'
        problems.error((*path, "table"), f'a cluster cannot follow a "table". {reason} {advice}')
    if not FORMATS[stream.format].has_stable_keys and any(map(is_in_key, stream.key_fields)):
        message = "the record's key does not follow a row whose primary key changes, or that has none."
        problems.warn((*path, "table", "key"), f"{message} Name the primary key's columns instead.")
    for field in filter(is_in_array, stream.key_fields):
        message = f'a row has one key, and {quoted(field)} may have many values. To make each a row, use "split".'
        problems.error((*path, "table", "key"), message)

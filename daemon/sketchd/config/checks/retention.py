"""Refuses `retain` where the panes of a history would not add up to the right answer."""

from typing import Any

from sketchd.config.compile.catalog import type_of
from sketchd.config.model.format_catalog import FORMATS
from sketchd.config.model.settings import Settings
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.stream import Stream
from sketchd.config.problems import Problems, YamlPath, quoted
from sketchd.sketches.core.method import Method


def check_retention(
    sketch: SketchOptions, method: Method[Any], stream: Stream, settings: Settings, path: YamlPath, problems: Problems
) -> None:
    if sketch.retain_ms and (fault := _fault(sketch, method, stream, settings)):
        problems.error((*path, "retain"), fault)


def _fault(sketch: SketchOptions, method: Method[Any], stream: Stream, settings: Settings) -> str | None:
    if settings.cluster is not None:
        return 'a cluster keeps no history. Leave out "retain", or run this sketch in a process of its own.'
    if stream.table or FORMATS[stream.format].retracts or stream.truncate_when:
        reason = "because a truncate, or a change that comes again, would have to undo panes that are written"
        return f'"retain" cannot follow the changes of a table, {reason}. Leave it out.'
    if sketch.against or type_of(sketch).between is None or "merged" not in type_of(sketch).queries:
        return '"retain" adds up panes, and cannot be on a sketch that compares. Retain one that counts the same items.'
    if not method.merges or method.passes > 1:
        return f'"retain" adds up panes, which method {quoted(method.name)} cannot. Choose another method.'
    return None

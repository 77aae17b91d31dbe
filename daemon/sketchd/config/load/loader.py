"""Loads a config file into a Config, or reports all of its errors at once."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from sketchd.config.checks.lookups import check_lookups
from sketchd.config.checks.sketches import check_sketch
from sketchd.config.checks.streams import check_stream, check_table
from sketchd.config.compile.catalog import TYPES, with_type_defaults
from sketchd.config.compile.default_step import with_default_step
from sketchd.config.compile.plan import Config, Plan
from sketchd.config.compile.sketch_spec import DIFFERS
from sketchd.config.load.document import MAX_BYTES, parse
from sketchd.config.load.sections import validate
from sketchd.config.model.settings import Settings
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.stream import Stream
from sketchd.config.problems import ConfigError, Problems, YamlPath, quoted
from sketchd.config.sketch_types.base import READING_SUFFIXES
from sketchd.sketches.core.method import Method

Check = Callable[[Settings, Problems], None]
"""A command may add further checks of this type. They see only the sections that could be read."""


def load_config(path: Path, *checks: Check) -> Config:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the config: {error.strerror}.") from None
    return parse_config(content, *checks, file=str(path))


def parse_config(
    content: bytes | str, *checks: Check, file: str = "config", environment: Mapping[str, str] = os.environ
) -> Config:
    problems = Problems(file)
    raw = parse(content.encode() if isinstance(content, str) else content, environment, problems)
    if not isinstance(raw, dict):
        raise problems.at_line(1, 'expected a mapping with a list of "streams".')
    settings = validate(Settings, _without(raw, "streams"), (), problems) or Settings(streams=())
    names: dict[str, YamlPath] = {}
    streams: list[Stream] = []
    plans: list[Plan] = []
    for path, entry in _entries(raw, (), "streams", "stream", problems):
        stream = validate(Stream, _without(entry, "sketches"), path, problems)
        is_readable, stream = stream is not None, stream or Stream(name="unnamed", sketches=())
        built = _sketches(entry, stream, settings, path, names, problems)
        streams.append(stream.model_copy(update={"sketches": tuple(sketch for sketch, _ in built)}))
        own_plans = [Plan(with_default_step(sketch, method), streams[-1], method) for sketch, method in built]
        if is_readable:
            check_stream(streams[-1], streams[:-1], path, problems)
            check_table(streams[-1], settings, path, problems)
            check_lookups(streams[-1], own_plans, settings, path, problems)
        plans += own_plans
    settings = settings.model_copy(update={"streams": tuple(streams)})
    for check in checks:
        check(settings, problems)
    problems.raise_errors()
    return Config(settings, tuple(plans), tuple(problems.describe(problems.warnings)))


def _without(raw: object, option: str) -> object:
    """Return a section with its list of subsections emptied. Those are validated singly, so that none hides another."""
    return {**raw, option: []} if isinstance(raw, dict) and isinstance(raw.get(option), list) else raw


def _entries(raw: object, path: YamlPath, option: str, noun: str, problems: Problems) -> list[tuple[YamlPath, Any]]:
    entries = raw.get(option) if isinstance(raw, dict) else None
    if not isinstance(entries, list):
        return []
    if not entries:
        problems.error((*path, option), f"{quoted(option)} is empty. Add at least one {noun}.")
    for index, entry in enumerate(entries):
        name = entry.get("name") if isinstance(entry, dict) else None
        problems.subjects[*path, option, index] = f"{noun} {quoted(name) if isinstance(name, str) else index + 1}"
    return [((*path, option, index), entry) for index, entry in enumerate(entries)]


def _sketches(
    raw: object, stream: Stream, settings: Settings, path: YamlPath, names: dict[str, YamlPath], problems: Problems
) -> list[tuple[SketchOptions, Method[Any]]]:
    built = []
    for at, entry in _entries(raw, path, "sketches", "sketch", problems):
        if sketch := validate(SketchOptions, entry, at, problems):
            sketch = with_type_defaults(sketch)
            _claim_metrics(sketch, at, names, problems)
            written = [option for option, value in entry.items() if value is not None]
            if method := check_sketch(sketch, written, stream, settings, at, problems):
                built.append((sketch, method))
    return built


def _claim_metrics(sketch: SketchOptions, path: YamlPath, names: dict[str, YamlPath], problems: Problems) -> None:
    suffixes = ["", "_variance", "_lower", "_upper"]
    if sketch.type in TYPES and (own := READING_SUFFIXES.get(TYPES[sketch.type].export)):
        suffixes = [*suffixes, *own] if sketch.retain_ms else ["", *own]  # a range has gauges
    if sketch.noise:
        suffixes.append("_noise")
    if sketch.against and sketch.type in TYPES and TYPES[sketch.type].differences:
        suffixes += [DIFFERS + suffix for suffix in suffixes]
    for suffix in suffixes:
        metric = sketch.name + suffix
        if (first := names.setdefault(metric, path)) != path:
            message = f"the sketch on line {problems.line_of(first)} also exports sketch_{metric}. Rename one of them."
            problems.error((*path, "name"), message)

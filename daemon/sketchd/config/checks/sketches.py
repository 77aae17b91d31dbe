"""Checks the rules that span several options of a sketch."""

import datetime
import re
from collections.abc import Collection
from typing import Any

from sketchd.config.checks.counters import check_counting
from sketchd.config.checks.fields import check_sketch_fields
from sketchd.config.checks.retention import check_retention
from sketchd.config.compile.catalog import TYPES, MethodError
from sketchd.config.compile.default_step import MIN_STEP_MS
from sketchd.config.compile.plan import method_for
from sketchd.config.load.sections import options_given, options_of
from sketchd.config.model.export import KeyChoice
from sketchd.config.model.reading_values import CALENDAR_MS, parse_zone
from sketchd.config.model.settings import Settings
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.stream import Stream
from sketchd.config.model.values import format_duration
from sketchd.config.problems import Problems, YamlPath, either, nearest, quoted, suggest
from sketchd.config.sketch_types.base import READING_SUFFIXES
from sketchd.sketches.core.method import Method
from sketchd.sketches.moments.ams_sampling import AmsSampling, TwoPass
from sketchd.sketches.sampling.subset_sum import ALL

MAX_PANES = 3600
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_RESERVED_LABELS = ("job", "instance", "le", "quantile")
_CALENDAR_UNITS = {CALENDAR_MS["day"]: "day", CALENDAR_MS["week"]: "week", 30 * CALENDAR_MS["day"]: "month"}
_RESERVED_SUFFIXES = ("_total", "_count", "_sum", "_bucket", "_created", "_info")


def check_sketch(
    sketch: SketchOptions,
    written: Collection[str],
    stream: Stream,
    settings: Settings,
    path: YamlPath,
    problems: Problems,
) -> Method[Any] | None:
    """Check a sketch, and return its method if one can be built.

    `written` names the options in the file, including those that were dropped as faulty.
    """
    meant = {  # a misspelt option counts as the one that it resembles, so that it is not also reported as missing
        option if option in options_of(SketchOptions) else nearest(option, options_of(SketchOptions))
        for option in written
    }
    _check_name(sketch, path, problems)
    _check_window(sketch, meant, path, problems)
    _check_calendar(sketch, stream, path, problems)
    check_sketch_fields(sketch, stream, path, problems)
    if sketch.type not in TYPES:
        problems.error((*path, "type"), f"unknown type {quoted(sketch.type)}. {suggest(sketch.type, TYPES)}")
        return None
    _check_labels(sketch, path, problems)
    if not _check_options(sketch, meant, path, problems):
        return None
    _check_against(sketch, meant, path, problems)
    _check_export(sketch, meant, path, problems)
    if not TYPES[sketch.type].check(sketch, path, problems):
        return None
    if not check_counting(sketch, TYPES[sketch.type].export, stream, path, problems):
        return None
    if stream.table and sketch.deletions is False:
        advice = 'To count the changes instead, read the topic in a second stream without "table".'
        problems.error((*path, "deletions"), f'a sketch of a "table" always follows deletions. {advice}')
        return None
    try:
        method = method_for(sketch, stream, settings)
    except MethodError as error:
        problems.error((*path, error.option), str(error))
        return None
    check_retention(sketch, method, stream, settings, path, problems)
    for size in ("size", "width"):
        if sketch.error and getattr(sketch, size) and size in method.sized_by:
            problems.error((*path, size), f'{quoted(size)} and "error" both set the size. Keep one.')
    return method


def check_single_pass(settings: Settings, problems: Problems) -> None:
    """Refuse methods that read all events twice, since the daemon sees each event only once."""
    paths = {subject: path for path, subject in problems.subjects.items()}  # `settings` lacks the faulty sketches
    for sketch in (sketch for stream in settings.streams for sketch in stream.sketches):
        if sketch.method == TwoPass.name:
            message = f'method {quoted(TwoPass.name)} reads all events twice, which only "replay" and "audit" can.'
            path = (*paths[f"sketch {quoted(sketch.name)}"], "method")
            problems.error(path, f'{message} Use {quoted(AmsSampling.name)}, or leave out "method".')


def _check_name(sketch: SketchOptions, path: YamlPath, problems: Problems) -> None:
    if not re.fullmatch(r"[A-Za-z0-9_]+", sketch.name):
        proposal = re.sub(r"\W+", "_", sketch.name, flags=re.ASCII) or "events"
        problems.error((*path, "name"), f"a name may have only letters, digits and _. Use {quoted(proposal)}.")
    elif suffix := next((s for s in _RESERVED_SUFFIXES if f"_{sketch.name}".endswith(s)), None):
        if sketch.type in TYPES and (own := READING_SUFFIXES.get(TYPES[sketch.type].export)):
            if suffix in own:
                message = f"the metric will be sketch_{sketch.name}{suffix}, because a {sketch.type} gets that ending."
                problems.warn((*path, "name"), f"{message} Leave {quoted(suffix)} out of the name.")
        else:
            message = f"Prometheus keeps the ending {quoted(suffix)} for other kinds of metric, and this is a gauge."
            problems.warn((*path, "name"), f"{message} It works, but promtool and Grafana will complain.")


def _check_window(sketch: SketchOptions, meant: Collection[str | None], path: YamlPath, problems: Problems) -> None:
    if sketch.window_ms is None or sketch.pane_ms is None:
        for option, is_set in (("step", sketch.step_ms), ("closed", sketch.closed)):
            if is_set and "window" not in meant and "calendar" not in meant:
                problems.error((*path, option), f'{quoted(option)} needs a "window". Add one, or leave it out.')
        return
    window, step = format_duration(sketch.window_ms), format_duration(sketch.pane_ms)
    if sketch.window_ms % sketch.pane_ms:
        problems.error((*path, "step"), f"the window of {window} is no multiple of the step of {step}. Change either.")
    elif sketch.panes > MAX_PANES:
        message = f"{window} in steps of {step} is {sketch.panes:,} panes, and the limit is {MAX_PANES:,}."
        problems.error((*path, "step"), f"{message} Use a longer step.")
    elif sketch.pane_ms < MIN_STEP_MS:
        problems.error((*path, "step"), f"a step of {step} is too short. Use {MIN_STEP_MS}ms or more.")


def _check_calendar(sketch: SketchOptions, stream: Stream, path: YamlPath, problems: Problems) -> None:
    for option, is_set in (("window", sketch.window_ms), ("step", sketch.step_ms)):
        if is_set and sketch.calendar:
            problems.error((*path, option), f'"calendar" takes the place of {quoted(option)}. Keep one.')
    unit = _CALENDAR_UNITS.get(sketch.window_ms or 0)
    if unit and parse_zone(stream.timezone or "UTC") is not datetime.UTC:
        message = (
            f'a "window" does not follow the stream\'s "timezone". For its {unit}s, use "calendar: {unit}" instead.'
        )
        problems.warn((*path, "window"), message)


def _check_labels(sketch: SketchOptions, path: YamlPath, problems: Problems) -> None:
    taken = {method.label for method in TYPES[sketch.type].methods}
    for label, field in sketch.by.items():
        if not _NAME.fullmatch(label):
            fault = "is no valid label name"
        elif label in _RESERVED_LABELS or label.startswith("__"):
            fault = "is a label that Prometheus reserves"
        elif label in taken:
            fault = f"is a label that type {quoted(sketch.type)} adds itself"
        else:
            continue
        proposal = "by_" + re.sub(r"\W+", "_", label.strip("_"), flags=re.ASCII)
        advice = f"Rename it: by: {{{proposal}: {field}}}."
        if label == "le":
            advice += ' To count a field in buckets, use type "histogram" with "value" and "buckets".'
        problems.error((*path, "by", label), f"{quoted(label)} {fault}. {advice}")


def _check_against(sketch: SketchOptions, meant: Collection[str | None], path: YamlPath, problems: Problems) -> None:
    at = (*path, "against" if "against" in meant else "type")
    if sketch.against is None:
        if sketch.normalize and "against" not in meant:
            problems.error(
                (*path, "normalize"), '"normalize" needs "against". Add "against: previous", or leave it out.'
            )
    elif isinstance(sketch.against, dict):
        for label in sorted(sketch.against.keys() - sketch.by.keys()):
            advice = suggest(label, sketch.by) if sketch.by else f"Add by: [{label}]."
            problems.error(at, f'"against" names {quoted(label)}, which is no label of "by". {advice}')
    elif "window" not in meant and "calendar" not in meant:
        if "against" in meant:
            problems.error(at, '"against: previous" needs a "window". Add one, or compare with a key: {label: value}.')
        else:
            problems.error(at, f'type {quoted(sketch.type)} compares a "window" with the one before. Add one.')


def _check_export(sketch: SketchOptions, meant: Collection[str | None], path: YamlPath, problems: Problems) -> None:
    if not isinstance(sketch.export, KeyChoice):
        return
    if TYPES[sketch.type].export in READING_SUFFIXES:
        fault = f"a sum over the keys of a {quoted(sketch.type)} needs them all, so none can be left out."
        problems.error((*path, "export"), f'{fault} To rank keys, use "total", "ratio" or "quantile" with a "window".')
    elif sketch.export.top and "by" not in meant:
        problems.error((*path, "export", "top"), '"top" chooses among the keys of "by". Add that, or leave it out.')


def _check_options(sketch: SketchOptions, meant: Collection[str | None], path: YamlPath, problems: Problems) -> bool:
    """Check the options against the sketch's type, and return whether it has all that it needs and no others."""
    kind = TYPES[sketch.type]
    given = options_given(sketch)
    for option in sorted(given - set(kind.options)):
        owners = either(name for name, other in TYPES.items() if option in other.options)
        advice = f"It is for {owners}."
        if option == "value" and not kind.required and kind.is_sum:
            advice = f'To sum the field, write "weight: {sketch.value}". "value" is for {owners}.'
        problems.error((*path, option), f"type {quoted(sketch.type)} has no {quoted(option)}. {advice}")
    for option in kind.required:
        if option not in meant:
            hint = SketchOptions.model_fields[option].description
            problems.error((*path, option), f"type {quoted(sketch.type)} needs the option {quoted(option)}. {hint}")
    if ALL in sketch.subsets or "" in sketch.subsets:
        problems.error(
            (*path, "subsets", ALL), f"a subset needs a name other than {quoted(ALL)}, which is always there."
        )
    if len(set(sketch.percentiles)) < len(sketch.percentiles):
        problems.error((*path, "percentiles"), "a percentile is listed twice. Keep one.")
    elif sketch.percentiles and 0 < max(sketch.percentiles) < 1:
        problems.warn((*path, "percentiles"), "percentiles run from 0 to 100: the median is 50, not 0.5.")
    return given >= set(kind.required) and given <= set(kind.options)

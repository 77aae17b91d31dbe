"""Writes a first config, with comments, for the fields that were found."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sketchd.cli.field_profile import FieldProfile, Role, snake_case
from sketchd.config.format_catalog import FORMATS
from sketchd.runtime.logs import is_secret

_MOST_ITEMS = 2
_MOST_AMOUNTS = 2
_MOST_LISTED = 40
_UNFIT_LABELS = ("job", "instance", "le", "quantile", "item", "percentile", "subset")
# What `promtool check metrics` refuses in a name: units that are abbreviated or no base units, and types of metric.
_UNFIT_WORD = re.compile(
    r"s|ms|us|ns|sec|b|kb|mb|gb|tb|pb|m|h|d"
    r"|minutes|hours|days|weeks|kelvins|fahrenheit|rankine|inches|yards|miles|bits|calories|pounds|ounces"
    r"|(pico|nano|micro|milli|centi|deci|deca|hecto|kilo|kibi|mega|mibi|giga|gibi|tera|tebi|peta|pebi)"
    r"(seconds|bytes|bits|grams|meters|metres|amperes|volts|joules|calories)"
    r"|counter|gauge|histogram|summary"
)


def starter_config(
    clients: Mapping[str, Mapping[str, str]], stream: Mapping[str, Any], fields: Sequence[FieldProfile], events: int
) -> str:
    """Write the text of a first config.

    `clients` has the sections `kafka` and `schema_registry`. `stream` has the stream's options, except for its time and
    its sketches.
    """
    lines = [
        f"# A first config for sketchd, from {events:,} events. Try it with `sketchd replay`, then `sketchd run`.",
        "#",
    ]
    width = max((len(field.path) for field in fields[:_MOST_LISTED]), default=0)
    for field in fields[:_MOST_LISTED]:
        rare = f", in {field.share:.0%} of events" if field.share < 0.995 else ""
        lines.append(f"#   {field.path:<{width}}  {field.role}: {field.distinct:,} seen{rare}")
    for section, properties in clients.items():
        lines += [
            "",
            f"{section}:",
            *(f"  {_text(name)}: {_property(name, value)}" for name, value in properties.items()),
        ]
    options = [f"{name}: {_text(value)}" for name, value in stream.items()]
    options += [*_time(fields, is_table=FORMATS[stream["format"]].retracts), "sketches:"]
    options += [f"  {line}" if line else "" for line in _sketches(fields)]
    lines += ["", "streams:", f"  - {options[0]}", *(f"    {line}".rstrip() for line in options[1:])]
    return "\n".join(lines) + "\n"


def _time(fields: Sequence[FieldProfile], *, is_table: bool) -> Iterator[str]:
    times = [field for field in fields if field.role in (Role.TIME, Role.UNCLEAR_TIME)]
    best = max(times, key=lambda field: (field.role == Role.TIME, field.share), default=None)
    if best is None:
        yield "# time: FIELD  # without it, windows go by Kafka's timestamps"
    elif best.role == Role.UNCLEAR_TIME:
        yield f"# time: {_text(best.path)}"
        yield '# time_format: "%d/%m/%Y %H:%M:%S"  # or %m/%d/%Y: only you know which comes first'
    elif best.share < 1 or is_table:
        yield f"# time: {_text(best.path)}  # events without it would be rejected"
    else:
        yield f"time: {_text(best.path)}  # windows go by this"


def _sketches(fields: Sequence[FieldProfile]) -> Iterator[str]:
    common = sorted((field for field in fields if field.share >= 0.5), key=lambda field: field.share < 0.99)
    labels = [field for field in common if field.role == Role.LABEL and field.distinct > 1]
    items = [field for field in common if field.role == Role.ITEM] or labels[1:]
    items.sort(key=lambda field: field.distinct / field.share)
    amounts = [field for field in common if field.role == Role.AMOUNT]
    by = max(labels, key=lambda field: 2 < field.distinct <= 60, default=None)
    keyed = f", by: {{{_label(by.path)}: {_text(by.path)}}}" if by else ""
    each = f", for each {by.path}" if by else ""
    names: set[str] = set()

    def sketch(comment: str, name: str, options: str) -> Iterator[str]:
        while name in names:
            name += "_2"
        names.add(name)
        yield f"# {comment}"
        yield f"- {{name: {name}, {options}}}"

    yield "# These cover all time. For the last five minutes, add `window: 5m` to any of them."
    yield from sketch(f"How many events{each}.", "events", f"type: total{keyed}")
    for field in items[:_MOST_ITEMS]:
        item, name = f"item: {_text(field.path)}", _stem(field.path)
        yield from sketch(
            f"How many different values of {field.path}{each}.", f"{name}_distinct", f"type: distinct, {item}{keyed}"
        )
        if field.repeats:
            yield from sketch(f"The commonest values of {field.path}.", f"{name}_top", f"type: top, {item}, k: 10")
    for field in amounts[:_MOST_AMOUNTS]:
        options = f"type: quantile, value: {_text(field.path)}, percentiles: [50, 99]{keyed}"
        yield from sketch(
            f"The median and the tail of {field.path}{each}.", f"{_stem(field.path)}_percentiles", options
        )


def _stem(path: str) -> str:
    """Turn a field into the stem of a sketch's name. The sketch's help still has the field's name in full."""
    return "_".join(word for word in snake_case(path).split("_") if not _UNFIT_WORD.fullmatch(word)) or "value"


def _label(path: str) -> str:
    name = snake_case(path)
    return f"by_{name}" if name in _UNFIT_LABELS or name[0].isdigit() else name


def _property(name: str, value: str) -> str:
    """Write a client property's value. A secret becomes a variable, so that it stays out of the file."""
    if is_secret(name):
        return "${" + re.sub(r"\W+", "_", name).upper() + "}  # from the environment"
    return _text(value)


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    is_plain = re.fullmatch(r"[A-Za-z_][\w.-]*", value, re.ASCII) and value.lower() != "null"
    return str(value) if is_plain else json.dumps(value, ensure_ascii=False).replace("${", "$${")

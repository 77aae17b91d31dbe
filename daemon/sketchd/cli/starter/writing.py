"""Writes a first config, with comments, for the fields that were found."""

import json
import re
import textwrap
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from sketchd.cli.starter.embedded import embedded_fields
from sketchd.cli.starter.event_time import EventTime, find_time, window_for
from sketchd.cli.starter.field_profile import FieldProfile, profile
from sketchd.cli.starter.measures import find_sample_rate, is_running
from sketchd.cli.starter.proposal import Proposal
from sketchd.cli.starter.sampling import RecordSample
from sketchd.config.compile.catalog import TYPES
from sketchd.config.model.format_catalog import FORMATS
from sketchd.config.secrets import is_secret

_MOST_LISTED = 40
_WORDS = ("null", "true", "false", "yes", "no", "on", "off")  # other YAML readers do not take these for text
_KEY_COMMENT = "  # this must be the primary key: each record replaces the row that has it"
_NO_KEY = "# table: {key: COLUMN}  # name the primary key, or else each change needs its old row, and must come once"
_OF_TABLES = ("table", "retract_when", "truncate_when")


def starter_config(clients: Mapping[str, Mapping[str, str]], sample: RecordSample) -> str:
    """Write the text of a first config. `clients` has the sections `kafka` and `schema_registry`."""
    fields, events = profile(sample.examples), len(sample.examples)
    lines = [f"# A first config for sketchd, from {events:,} events. Try it with `sketchd replay`, then `sketchd run`."]
    lines += [*(f"# {line}" for line in textwrap.wrap(sample.unreadable or "", 110)), "#", *_field_list(fields)]
    for section, properties in clients.items():
        lines += ["", f"{section}:"]
        lines += [f"  {_text(name)}: {_property(name, value)}" for name, value in properties.items()]
    first, *options = _stream(sample, fields)
    lines += ["", "streams:", f"  - {first}", *(f"    {line}" for line in options)]
    return "\n".join(lines) + "\n"


def _field_list(fields: Sequence[FieldProfile]) -> Iterator[str]:
    width = max((len(field.path) for field in fields[:_MOST_LISTED]), default=0)
    for field in fields[:_MOST_LISTED]:
        kind = "number that only grows" if is_running(field, fields) else field.kind
        rare = f", in {field.share:.0%} of events" if field.share < 0.995 else ""
        yield f"#   {field.path:<{width}}  {kind}: {field.distinct:,} seen{rare}"
    if len(fields) > _MOST_LISTED:
        yield f"#   and {len(fields) - _MOST_LISTED:,} more"


def _stream(sample: RecordSample, fields: Sequence[FieldProfile]) -> Iterator[str]:
    stream, row = sample.stream, FORMATS[sample.stream["format"]]
    key = stream.get("table", {}).get("key")
    are_rows = bool(key) or row.retracts
    time = find_time(fields)
    usable = [one for one in fields if one.path != key]  # a table's changes repeat its key, but no two rows do
    proposal = Proposal([*usable, *embedded_fields(usable)], None if are_rows else window_for(time), sample.where)
    yield from _options(stream, has_key=bool(key))
    if row.retracts and not key:
        yield _NO_KEY
    if not row.has_times:
        yield from _time(time, proposal, are_rows=are_rows)
    rate = None if are_rows else find_sample_rate(fields)
    if rate:
        yield f"sample_rate: {_text(proposal.path_of(rate))}  # each event stands for so many"
    if derived := stream.get("fields", {}) | proposal.derived:
        yield "fields:"
        yield from (f"  {_text(name)}: {_expression(text)}" for name, text in derived.items())
    yield from _sketches(proposal, are_rows=are_rows, can_retain=not (are_rows or rate))


def _options(stream: Mapping[str, Any], *, has_key: bool) -> Iterator[str]:
    for name, value in stream.items():
        if name == "table" and not has_key:
            yield "# Each change to this table counts as an event. To count its rows, name the primary key,"
            yield "# uncomment the lines below, and make each counter a total."
            yield f"# table: {_text(value | {'key': 'COLUMN'})}"
        elif name in _OF_TABLES and not has_key:
            yield f"# {name}: {_text(value)}"
        elif name != "fields":
            yield f"{name}: {_text(value)}{_KEY_COMMENT if name == 'table' else ''}"


def _time(time: EventTime | None, proposal: Proposal, *, are_rows: bool) -> Iterator[str]:
    if time is None:
        yield "# time: FIELD  # without it, windows go by Kafka's timestamps"
        return
    doubt = time.doubt or ("windows would then hold the rows by this column" if are_rows else None)
    mark = "# " if doubt else ""
    use = "windows go by this" + ("; add a `timezone` unless it is in UTC" if time.lacks_zone else "")
    yield f"{mark}time: {_text(proposal.path_of(time.field))}  # {doubt or use}"
    if time.time_format:
        yield f"{mark}time_format: {_text(time.time_format)}"


def _sketches(proposal: Proposal, *, are_rows: bool, can_retain: bool) -> Iterator[str]:
    sure = [sketch for sketch in proposal.sketches if sketch.is_sure]
    yield "sketches:"
    types = {sketch.options["type"] for sketch in sure}
    if not are_rows:
        yield from _leaner_methods(types)
    if can_retain and types & {"distinct", "top"}:  # Prometheus cannot add those up over time
        yield "  # To ask a distinct or a top about any range of the past, add `retain: 7d` to it."
    for sketch in sure:
        yield from (f"  # {sketch.comment}", f"  - {_text(sketch.options)}")
    if len(sure) < len(proposal.sketches):
        yield "  # These may be of use too:"
        yield from (f"  # - {_text(sketch.options)}" for sketch in proposal.sketches if not sketch.is_sure)


def _leaner_methods(types: Collection[str]) -> list[str]:
    """Point to the methods that take less memory than the defaults. None of those follows deletions."""
    advice = [
        f"`method: {leaner.method}` to a {name}"
        for name, sketch_type in TYPES.items()
        for leaner in sketch_type.leaner.values()
        if name in types
    ]
    return [f"  # For the same error in less memory, add {' and '.join(advice)}."] if advice else []


def _property(name: str, value: str) -> str:
    """Write a client property's value. A secret becomes a variable, so that it stays out of the file."""
    if is_secret(name):
        return "${" + re.sub(r"\W+", "_", name).upper() + "}  # from the environment"
    return _text(value)


def _expression(text: str) -> str:
    return text if re.fullmatch(r'[\w$][\w.,*/()\[\]$" -]*', text, re.ASCII) else _text(text)


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_text(name)}: {_text(inner)}' for name, inner in value.items())}}}"
    if not isinstance(value, str):
        return json.dumps(value)
    if "\\" in value and value.isprintable():
        return "'" + value.replace("'", "''").replace("${", "$${") + "'"
    is_plain = re.fullmatch(r"\$?[A-Za-z_][\w.-]*|\d+[mhd]", value, re.ASCII) and value.lower() not in _WORDS
    return value if is_plain else json.dumps(value, ensure_ascii=False).replace("${", "$${")

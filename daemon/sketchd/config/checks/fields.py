"""Checks the fields that a stream and its sketches name, and hints at what was probably meant."""

import ipaddress

from sketchd.config.model.conditions import EQUALITIES, Condition, Conditions, Superseded, tests_in
from sketchd.config.model.derived import lineage
from sketchd.config.model.expressions import looks_computed
from sketchd.config.model.format_catalog import FORMATS
from sketchd.config.model.paths import OP, PARENT, SOURCE, array_of, is_in_array
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.stream import Stream
from sketchd.config.problems import Problems, YamlPath, quoted

_OPS = frozenset("crud")
_NAMES_OF_ORIGIN = ("connector", "name", "db", "database", "keyspace", "schema", "table", "collection", "rs", "shard")
"""These members of a change's source are the same for all changes to a row."""


def check_stream_fields(stream: Stream, path: YamlPath, problems: Problems) -> None:
    if circle := lineage(stream.derived, stream.derived).circular:
        problems.error(
            (*path, "fields", circle[0]), f"{' and '.join(map(quoted, circle))} are derived from each other."
        )
    if stream.time and is_in_array(stream.time):
        problems.error((*path, "time"), 'an event has one time. To make each element an event, use "split".')
    for field in stream.version_fields:
        if is_in_array(field):
            problems.error((*path, "table", "version"), f"a row has one version, and {quoted(field)} may have many.")
        _hint_at_fields(field, stream, (*path, "table", "version"), problems)
    for field in stream.rate_fields:
        if is_in_array(field):
            problems.error((*path, "sample_rate"), 'an event has one rate. To make each element an event, use "split".')
        _hint_at_fields(field, stream, (*path, "sample_rate"), problems)
    if stream.sampled_by:
        if "sample_rate" not in stream.model_fields_set:
            problems.error((*path, "sampled_by"), '"sampled_by" needs a "sample_rate". Add that, or leave it out.')
        if is_in_array(stream.sampled_by):
            problems.error((*path, "sampled_by"), 'an event has one trace. To make each element an event, use "split".')
        _hint_at_fields(stream.sampled_by, stream, (*path, "sampled_by"), problems)
    for field in stream.value_fields if stream.split else ():
        if field.startswith(PARENT * (len(stream.split) + 1)):
            problems.error((*path, "split"), f'{quoted(field)} has more $parent steps than "split" has arrays.')
    _hint_at_texts(stream.retract_when, stream, (*path, "retract_when"), problems)
    _hint_at_texts(stream.truncate_when, stream, (*path, "truncate_when"), problems)


def check_sketch_fields(sketch: SketchOptions, stream: Stream, path: YamlPath, problems: Problems) -> None:
    for option, fields in sketch.counted_fields.items():
        for field in fields:
            if not sketch.array.startswith(array_of(field)):
                arrays = f"{quoted(array_of(field))} and {quoted(sketch.array)}"
                problems.error((*path, option), f"a sketch counts the elements of one array, and this has {arrays}.")
            _hint_at_fields(field, stream, (*path, option), problems)
    if FORMATS[stream.format].retracts and not stream.table:
        _refuse_counts_of_changes(sketch, stream, path, problems)
    _hint_at_texts(sketch.where, stream, (*path, "where"), problems)
    _hint_at_texts(sketch.of, stream, (*path, "of"), problems)
    for name, conditions in sketch.subsets.items():
        _hint_at_texts(conditions, stream, (*path, "subsets", name), problems)


def _refuse_counts_of_changes(sketch: SketchOptions, stream: Stream, path: YamlPath, problems: Problems) -> None:
    """Refuse what counts the changes themselves. An old row is retracted with the fields of the change that ends it."""
    ops = _ops_meeting(sketch.where[OP]) if OP in sketch.where else _OPS
    if ops <= {"c", "r"}:
        return
    advice = (
        f'To count the changes, read the topic in a second stream with "format: {stream.converter}", '
        'and count by Debezium\'s field "op", or by Maxwell\'s "type".'
    )
    if "c" not in ops and not isinstance(sketch.weight, str) and sketch.weight > 0:
        reason = "A delete takes its row back, so deletes would count below zero, and updates as nothing."
        problems.error((*path, "where"), f"rows cannot be counted without their inserts. {reason} {advice}")
    for option, fields in sketch.counted_fields.items():
        for field in filter(_differs_by_change, lineage(fields, stream.derived).sources):
            reason = "An update or a delete would take its row back under another value, and count below zero."
            problems.error((*path, option), f"rows cannot be counted by {field}. {reason} {advice}")


def _differs_by_change(field: str) -> bool:
    return field == OP or (field.startswith(SOURCE) and field.removeprefix(SOURCE) not in _NAMES_OF_ORIGIN)


def _ops_meeting(condition: Condition) -> frozenset[str]:
    """Return the kinds of change that may meet a condition. Only its tests of equality are looked at."""
    ops = _OPS.intersection(condition.eq or _OPS, condition.in_ or _OPS).difference(condition.ne)
    if condition.not_ and condition.not_.tests.keys() <= set(EQUALITIES):
        return ops - _ops_meeting(condition.not_)
    return ops


def _hint_at_fields(field: str, stream: Stream, path: YamlPath, problems: Problems) -> None:
    if looks_computed(field) and field not in (*stream.columns, *stream.derived):
        hint = f'To compute it, give it a name under the stream\'s "fields", and use that as the {quoted(path[-1])}.'
        problems.warn(path, f"{quoted(field)} is read as the name of one field. {hint}")


def _hint_at_texts(conditions: Conditions, stream: Stream, path: YamlPath, problems: Problems) -> None:
    for field, test, operand in tests_in(conditions):
        if test in EQUALITIES and field not in stream.derived:
            for network in filter(_is_network, operand):
                inside = f"{{not: {{cidr: {network}}}}}" if test == "ne" else f"{{cidr: {network}}}"
                message = f"{quoted(network)} is compared as text. To test for the addresses in it, write {inside}."
                problems.warn((*path, field), message)
        if test in EQUALITIES and stream.format not in ("csv", "text", "logfmt"):
            for number in (choice for choice in operand if isinstance(choice, Superseded)):
                message = f"{number} with a further 0 is compared as text, so it does not match the number {number}."
                problems.warn((*path, field), f"{message} Leave out the 0 for a number, and use quotes for a text.")


def _is_network(text: str | None) -> bool:
    try:
        return text is not None and "/" in text and bool(ipaddress.ip_network(text, strict=False))
    except ValueError:
        return False

"""Finds the values that a stream's config compares each field with. They tell how untyped text is meant."""

from collections.abc import Iterator

from sketchd.config.model.conditions import EQUALITIES, Number, TruthValue, tests_in
from sketchd.config.model.derived import lineage
from sketchd.config.model.stream import Stream


def named_values(stream: Stream) -> dict[str, list[str]]:
    """Map each field of a record to the values that it, or a field derived from it, is tested for."""
    named: dict[str, list[str]] = {}
    for field, value in _pairs(stream):
        for source in lineage([field], stream.derived).sources:
            named.setdefault(source, []).append(value)
    return named


def compared_with_numbers(stream: Stream) -> set[str]:
    """Return the fields that are tested for a number, or for a truth value, which may come as one."""
    return {field for field, value in _pairs(stream) if isinstance(value, Number | TruthValue)}


def _pairs(stream: Stream) -> Iterator[tuple[str, str]]:
    of_sketches = (one for sketch in stream.sketches for one in sketch.conditions)
    for conditions in (stream.retract_when, stream.truncate_when, *of_sketches):
        for field, test, operand in tests_in(conditions):
            if test in EQUALITIES:
                yield from ((field, value) for value in operand if value is not None)
    for sketch in stream.sketches:
        yield from ((field, item) for field in sketch.item_fields for item in sketch.watch)
        if isinstance(sketch.against, dict):
            yield from ((sketch.by[label], value) for label, value in sketch.against.items() if label in sketch.by)
    for expression in lineage(stream.fields, stream.derived).derived.values():
        for node in expression.nodes():
            if node.operation in ("==", "among"):
                yield from ((field, text) for field in node.fields for text in node.literals.texts)
                yield from ((field, Number(text)) for field in node.fields for text in node.literals.numbers)

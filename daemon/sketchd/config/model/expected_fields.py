"""Works out which fields of a record a sketch cannot do without, and what their absence does to its answers."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sketchd.config.model.conditions import ANY, EQUALITIES, Conditions, fields_in, tests_in
from sketchd.config.model.derived import derived_holder
from sketchd.config.model.expressions import Expression
from sketchd.config.model.paths import is_in_array, root_of
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.stream import Stream

_ALLOWING_ABSENCE = ("coalesce", "is_null")


class ExpectedField(NamedTuple):
    field: str
    guard: Conditions
    """Only the events that meet these conditions are expected to have the field."""
    only_skips: bool
    """If true, an event without the field is left out. Otherwise it may count where it should not."""
    may_be_rare: bool
    """If true, it is no fault that no event has had the field yet."""

    @property
    def id(self) -> str:
        """This is equal where the field and the guard are. Snapshots store it."""
        tests = repr(sorted(map(repr, tests_in(self.guard))))
        return f"{self.field} where {hashlib.sha256(tests.encode()).hexdigest()[:12]}" if self.guard else self.field


def expected_fields(sketch: SketchOptions, stream: Stream) -> dict[str, ExpectedField]:
    """Return by id the fields that a sketch reads, but for those that it tests for absence or gives a default."""
    conditions = [stream.retract_when, *sketch.conditions]
    tested = [field for entries in conditions for field in _tested_for_absence(entries)]
    optional = {*tested, *_sources(tested, stream)}
    own = set(_sources(sketch.fields, stream))
    of_sign = set(_sources(fields_in(stream.retract_when), stream))
    negated = [field for entries in conditions for field in _negated(entries)]
    computed = [field for field in sketch.fields if derived_holder(root_of(field), stream.derived)]
    sorting = [*sketch.by.values(), *sketch.keep, *fields_in(sketch.of)]
    misleading = of_sign.union(_sources([*sorting, *negated, *computed], stream))
    expected = (
        ExpectedField(
            field=field,
            guard={} if field in of_sign else _guard(sketch.where, field, stream),
            only_skips=field not in misleading,
            may_be_rare=field not in own,
        )
        for field in sorted((own | of_sign) - optional)
    )
    return {one.id: one for one in expected}


def _guard(where: Conditions, field: str, stream: Stream) -> Conditions:
    """Return those of a sketch's conditions that can be judged on the fields as they are read, and without this one."""

    def is_plain(other: str) -> bool:
        return other != root_of(field) and not is_in_array(other) and not derived_holder(other, stream.derived)

    return {name: test for name, test in where.items() if all(map(is_plain, fields_in({name: test})))}


def _sources(fields: Iterable[str], stream: Stream, within: str | None = None) -> Iterator[str]:
    """Yield the fields of a record that these need. A path into an array stands for both itself and the array."""
    for field in fields:
        name = derived_holder(root_of(field), stream.derived, within)
        if name is None:
            yield from (root_of(field), field)
        else:
            yield from _sources(_needed_by(stream.derived[name]), stream, name)


def _needed_by(expression: Expression) -> set[str]:
    nodes = list(expression.nodes())
    optional = {field for node in nodes if node.operation in _ALLOWING_ABSENCE for field in node.fields}
    return set(expression.fields) - optional


def _tested_for_absence(conditions: Conditions) -> Iterator[str]:
    for field, test, operand in tests_in(conditions):
        if test == "exists" or (test in EQUALITIES and None in operand):
            yield field


def _negated(conditions: Conditions) -> Iterator[str]:
    """Yield the fields whose absence may make these conditions hold."""
    for field, condition in conditions.items():
        for test, operand in condition.tests.items():
            if test == ANY:
                yield from (inner for alternative in operand for inner in _negated(alternative))
            elif test in ("ne", "not"):
                yield from fields_in({field: condition})

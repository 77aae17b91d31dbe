"""Defines the conditions that `where`, `retract_when` and `subsets` take."""

import functools
import ipaddress
import math
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Annotated, Any, Self

import re2
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WrapValidator, model_validator

from sketchd.config.load.document import Unquoted
from sketchd.config.model.values import (
    FieldPath,
    Section,
    as_list,
    described_as,
    is_number,
    matching_texts,
    plain_decimal,
)

ANY = "any"
EQUALITIES = ("eq", "ne", "in")
"""These tests take Choices."""
COMPARISONS = {"gt": ">", "gte": ">=", "lt": "<", "lte": "<="}
"""Maps each test that reads its field as a number to its operator."""


class Number(str):
    """Marks a choice that was written as a number, so that it matches by value. It is stored like any other text."""


class TruthValue(str):
    """Marks a choice that was written as true or false. It also matches 1 or 0, and its name in any letter case."""


class Superseded(str):
    """Marks the 1.1 that earlier releases made of a choice 1.10. It matches nothing, but stored definitions have it."""


class Bound(float):
    """Holds the number of a comparison. It is stored as a float, and compared by its exact `text`."""

    text: str


def _bound(written: object, as_float: Callable[[object], float]) -> Bound:
    bound = Bound(as_float(written))
    is_decimal = is_number(Unquoted(written))
    bound.text = plain_decimal(Decimal(str(written) if is_decimal else repr(bound)))
    return bound


@functools.lru_cache(maxsize=1024)
def compile_regex(pattern: str) -> Any:
    """Compile a pattern with RE2. That matches in linear time, so no pattern and no event can hang the daemon."""
    options = re2.Options()
    options.log_errors = False
    try:
        return re2.compile(pattern.encode(), options)
    except re2.error as error:
        reason = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error.args[0]
        raise ValueError(f"expected a regular expression in RE2's syntax, as in Prometheus ({reason})") from None


def _regex(pattern: str) -> str:
    compile_regex(pattern)
    return pattern


def _choices(value: object) -> tuple[str | None, ...]:
    if value == []:
        raise ValueError("expected at least one value")
    forms = [form for one in (value if isinstance(value, list) else [value]) for form in _forms(one)]
    by_text = {form: form for form in sorted(forms, key=lambda form: _BREADTH.get(type(form), 1))}
    return tuple(sorted(by_text.values(), key=lambda text: (text is not None, text)))


_BREADTH: dict[type, int] = {Superseded: 0, Number: 2, TruthValue: 2}
"""Of choices with equal texts, the one that matches the most is kept."""


def _forms(choice: object) -> tuple[str | None, ...]:
    """Return the stored texts of a choice, each marked with how it matches."""
    forms, written = matching_texts(choice), str(choice)
    if isinstance(choice, Unquoted) and written.lower() in ("true", "false"):
        return tuple(map(TruthValue, forms))
    if not (is_number(choice) and plain_decimal(Decimal(written)) in forms and math.isfinite(float(written))):
        return forms  # 007 is a code, so it has no plain form
    if re.fullmatch(r"\d+\.\d*[1-9]0+", written):  # and 1.10 is a version
        return Superseded(forms[0]), written
    return tuple(map(Number, forms))


def _texts(value: object) -> str | tuple[str, ...]:
    texts = as_list(value)
    if not isinstance(texts, list) or not texts or not all(isinstance(text, str) for text in texts):
        raise ValueError("expected text, or a list of texts")
    return str(texts[0]) if len(texts) == 1 else tuple(sorted(map(str, texts)))


def _networks(value: object) -> tuple[str, ...]:
    try:
        return tuple(sorted({str(ipaddress.ip_network(text, strict=False)) for text in as_list(_texts(value))}))
    except ValueError:
        raise ValueError("expected a network such as 10.0.0.0/8 or 2001:db8::/32, or a list of them") from None


def _expand_shorthand(value: object) -> object:
    """Turn a value or a list of values into the test `in`, and a list of conditions into `any`."""
    if isinstance(value, list) and any(isinstance(entry, dict) for entry in value):
        return {ANY: value}
    return value if isinstance(value, dict) else {"in": value}


def _any_stands_alone(conditions: "Conditions") -> "Conditions":
    for field, condition in conditions.items():
        if condition.any_ and (field != ANY or len(condition.tests) > 1):
            raise ValueError("expected values or tests. For alternatives, write any: [{a: 1}, {b: {gt: 2}}]")
    return conditions


Texts = Annotated[
    str | tuple[str, ...] | None,
    PlainValidator(lambda value: None if value is None else _texts(value)),
    described_as("string", "number", "boolean", "array"),
]
"""A field matches if it has any of these texts as a part."""
Choices = Annotated[
    tuple[str | None, ...], PlainValidator(_choices), described_as("string", "number", "boolean", "null", "array")
]
"""A field matches if it has any of these texts, or the value of a Number. None stands for an absent field."""
Exact = Annotated[float, WrapValidator(_bound)]


class Condition(Section):
    """Tests of one field, all of which must hold."""

    eq: Choices = ()
    ne: Choices = ()
    in_: Choices = Field(default=(), alias="in")
    gt: Exact | None = None
    gte: Exact | None = None
    lt: Exact | None = None
    lte: Exact | None = None
    prefix: Texts = None
    suffix: Texts = None
    contains: Texts = None
    regex: Annotated[str, AfterValidator(_regex)] | None = None
    cidr: Annotated[tuple[str, ...], PlainValidator(_networks), described_as("string", "array")] = ()
    exists: bool | None = None
    not_: Annotated["Condition | None", BeforeValidator(_expand_shorthand)] = Field(default=None, alias="not")
    any_: tuple["Conditions", ...] = Field(default=(), alias="any")
    """Holds the alternatives of the entry `any`, whose name is a keyword and not a field."""

    @model_validator(mode="after")
    def _tests_something(self) -> Self:
        if not self.tests:
            raise ValueError("expected a value, a list of values, or tests such as {gte: 500}")
        if self.not_ and self.not_.any_:
            raise ValueError('expected values or tests after "not"')
        if not all(self.any_):
            raise ValueError("expected at least one condition in each alternative")
        return self

    @property
    def tests(self) -> dict[str, Any]:
        return {name.rstrip("_"): value for name, value in self if value not in (None, ())}


Conditions = Annotated[
    dict[FieldPath, Annotated[Condition, BeforeValidator(_expand_shorthand)]], AfterValidator(_any_stands_alone)
]
Condition.model_rebuild()


def tests_in(conditions: Conditions) -> Iterator[tuple[str, str, Any]]:
    """Yield the field, name and operand of every test, also of those under `any` and `not`."""
    for field, condition in conditions.items():
        for test, operand in condition.tests.items():
            if test == ANY:
                for alternative in operand:
                    yield from tests_in(alternative)
            elif test == "not":
                yield from tests_in({field: operand})
            else:
                yield field, test, operand


def fields_in(conditions: Conditions) -> list[str]:
    return list(dict.fromkeys(field for field, _, _ in tests_in(conditions)))

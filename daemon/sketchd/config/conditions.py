"""Defines the conditions that `where`, `retract_when` and `subsets` take."""

import functools
from typing import Annotated, Any, Self

import re2
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from sketchd.config.values import FieldPath, Section, described_as, spellings

COMPARISONS = ("gt", "gte", "lt", "lte")
"""These tests read their field as a number."""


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
    texts = {text for one in (value if isinstance(value, list) else [value]) for text in spellings(one)}
    return tuple(sorted(texts, key=lambda text: (text is not None, text)))


Choices = Annotated[
    tuple[str | None, ...], PlainValidator(_choices), described_as("string", "number", "boolean", "null", "array")
]
"""A field matches if it has any of these texts. None stands for an absent field."""


class Condition(Section):
    """Tests of one field, all of which must hold."""

    eq: Choices = ()
    ne: Choices = ()
    in_: Choices = Field(default=(), alias="in")
    gt: float | None = None
    gte: float | None = None
    lt: float | None = None
    lte: float | None = None
    prefix: str | None = None
    regex: Annotated[str, AfterValidator(_regex)] | None = None
    exists: bool | None = None

    @model_validator(mode="after")
    def _tests_something(self) -> Self:
        if not self.tests:
            raise ValueError("expected a value, a list of values, or tests such as {gte: 500}")
        return self

    @property
    def tests(self) -> dict[str, Any]:
        return {name.rstrip("_"): value for name, value in self if value not in (None, ())}


def _in_full(value: object) -> object:
    return value if isinstance(value, dict) else {"in": value}


Conditions = dict[FieldPath, Annotated[Condition, BeforeValidator(_in_full)]]

"""Guesses from example events what each field is for."""

import enum
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchd.config.values import parse_field
from sketchd.events.columns import Column
from sketchd.events.missing_fields import leaves
from sketchd.events.values.date_formats import is_ambiguous
from sketchd.events.values.timestamps import TimeParser

_MOST_FIELDS = 200
_MOST_LABEL_VALUES = 100
_LONGEST_ITEM = 200
_PLAUSIBLE_MS = 631_152_000_000, 4_102_444_800_000  # 1990 to 2100
_TIME_NAME = re.compile(r"time|date|(^|_)(t|ts|at|when|created|updated|epoch)(_|$)")
_CODE_NAME = re.compile(r"(^|_)(id|key|code|status|port|zip|version|year|level|type|user|uid|ip|sku)$")


class Role(enum.StrEnum):
    TIME = "time"
    UNCLEAR_TIME = "date, day or month first"
    LABEL = "few values"
    ITEM = "many values"
    AMOUNT = "number"
    OTHER = "other"


@dataclass(frozen=True, slots=True)
class FieldProfile:
    path: str
    role: Role
    share: float
    """This is the share of the events that have the field."""
    distinct: int
    repeats: bool


def profile(examples: Sequence[dict[str, Any]]) -> list[FieldProfile]:
    """Profile the fields in the order that the events have them. Those that a config could not name are left out."""
    values: dict[str, list[str]] = {}
    for example in examples:
        for path, value in leaves(example):
            if value not in (None, "", [], {}) and (path in values or len(values) < _MOST_FIELDS):
                values.setdefault(path, []).append(value if isinstance(value, str) else json.dumps(value))
    return [_of_field(path, texts, len(examples)) for path, texts in values.items() if _can_be_named(path)]


def snake_case(path: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", path).lower()).strip("_") or "field"


def _can_be_named(path: str) -> bool:
    try:
        return parse_field(path).isprintable() and not path.startswith("$")
    except ValueError:
        return False


def _of_field(path: str, texts: list[str], events: int) -> FieldProfile:
    column = Column.of([text.encode(errors="backslashreplace") for text in texts], 0)
    distinct = len(set(texts))
    role = _role(snake_case(path), column, texts, distinct)
    return FieldProfile(path, role, len(texts) / events, distinct, distinct < len(texts))


def _role(words: str, column: Column, texts: list[str], distinct: int) -> Role:
    is_numeric = np.isnan(column.numbers).mean() <= 0.1
    if not is_numeric or _TIME_NAME.search(words):
        times_ms = TimeParser().parse(column)
        if ((times_ms > _PLAUSIBLE_MS[0]) & (times_ms < _PLAUSIBLE_MS[1])).mean() >= 0.99:
            return Role.TIME
        if not is_numeric and all(map(is_ambiguous, texts)):
            return Role.UNCLEAR_TIME
    if is_numeric and not _CODE_NAME.search(words):
        return Role.AMOUNT
    if column.texts.lengths.mean() > _LONGEST_ITEM:
        return Role.OTHER
    is_few = distinct <= _MOST_LABEL_VALUES and 4 * distinct <= len(texts)
    return Role.LABEL if is_few and not re.search(r"(^|_)(user|id|ip)$", words) else Role.ITEM

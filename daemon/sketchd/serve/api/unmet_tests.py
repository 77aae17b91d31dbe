"""Warns of the tests in a subset query that no sampled event meets, because a misspelt value gives a plausible 0."""

import difflib
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sketchd.config.model.conditions import EQUALITIES, Condition, Conditions, Superseded, tests_in
from sketchd.config.model.values import as_list
from sketchd.config.problems import either, quoted
from sketchd.events.columns import Column
from sketchd.events.conditions import judge

UNMET = "No sampled event"
_MAX_WARNINGS = 3
_MAX_OFFERED = 5
_MAX_VALUES = 10_000
_MAX_COMPARED, _MAX_COMPARED_CHARACTERS = 500, 100  # difflib is slow, and this runs on the ingest thread


def unmet_test_warnings(where: Conditions, columns: Mapping[str, Column]) -> list[str]:
    return list(itertools.islice(_warnings(where, columns), _MAX_WARNINGS))


def _warnings(where: Conditions, columns: Mapping[str, Column]) -> Iterator[str]:
    distinct: dict[str, Column] = {}
    for field, test, operand in tests_in(where):
        if field not in distinct:
            _, firsts, counts = np.unique(columns[field].hashes, return_index=True, return_counts=True)
            distinct[field] = columns[field].take(firsts[np.argsort(-counts, kind="stable")])
        column = distinct[field]
        if not len(column.texts) or test == "exists":
            continue
        if test not in EQUALITIES:
            if not _is_met(column, test, operand):
                written = ", ".join(map(quoted, as_list(getattr(operand, "text", operand))))
                hint = _offer(str(operand), _commonest(column), field)
                yield f"{UNMET} meets the test {test}: {written} of {quoted(field)}. {hint}"
            continue
        values = _commonest(column)
        known = set(values)
        for choice in operand:
            is_fine = not choice or choice in known or isinstance(choice, Superseded)
            if not is_fine and not _is_met(column, "eq", (choice,)):
                yield f"{UNMET} has the value {quoted(choice)} in {quoted(field)}. {_offer(choice, values, field)}"


def _is_met(column: Column, test: str, operand: Any) -> bool:
    condition = Condition.model_construct(**{test: operand})
    return bool(judge({"field": condition}, {"field": column}, len(column.texts)).holds.any())


def _commonest(distinct: Column) -> list[str]:
    return distinct.texts.take(np.flatnonzero(distinct.texts.lengths)[:_MAX_VALUES]).to_strings()


def _offer(written: str, values: list[str], field: str) -> str:
    """Name the test that a pattern stands for, or else the values that are near what was written."""
    if not values:
        return "None has that field."
    if pattern := re.fullmatch(r"([0-9]+)[xX]+|([^*%]+)[*%]", written):
        prefix = pattern[1] or pattern[2]
        near = [value for value in values if value.startswith(prefix)]
        found = f" That matches {_listed(near)}." if near else ""
        return f"For values that begin so, write {field}: {{prefix: {quoted(prefix)}}}.{found}"
    folded = written.casefold()
    near = [value for value in values if value.casefold() == folded]
    near = near or [value for value in values if folded in value.casefold()]
    if not near:
        compared = {value.casefold()[:_MAX_COMPARED_CHARACTERS]: value for value in values[:_MAX_COMPARED]}
        near = [compared[text] for text in difflib.get_close_matches(folded[:_MAX_COMPARED_CHARACTERS], compared)]
    return f"Did you mean {either(near[:_MAX_OFFERED])}?" if near else f"The sample has {_listed(values)}."


def _listed(values: list[str]) -> str:
    return ", ".join(map(quoted, values[:_MAX_OFFERED])) + (" and more" if len(values) > _MAX_OFFERED else "")

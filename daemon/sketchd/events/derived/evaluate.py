"""Evaluates an expression for a batch of events. Each of its nodes takes columns, and gives one."""

import functools
from collections.abc import Callable, Mapping

from sketchd.config.model.expressions import ARITHMETIC, ORDERINGS, Expression
from sketchd.events.columns import Column
from sketchd.events.derived import logic, numeric, textual

_OPERATIONS: dict[str, Callable[..., Column]] = {
    **{sign: functools.partial(numeric.arithmetic, sign) for sign in (*ARITHMETIC.values(), "round")},
    **{sign: functools.partial(logic.ordered, sign) for sign in ORDERINGS.values()},
    "floor": numeric.floor,
    "abs": numeric.absolute,
    "min": functools.partial(numeric.extreme, -1),
    "max": functools.partial(numeric.extreme, 1),
    "not": logic.negation,
    "and": functools.partial(logic.first_that_is, False),
    "or": functools.partial(logic.first_that_is, True),
    "if": logic.choice,
    "coalesce": logic.coalesce,
    "is_null": logic.is_null,
    "lower": textual.lower,
    "upper": textual.upper,
    "trim": textual.trim,
    "len": textual.length,
    "concat": textual.concat,
    "url_path": textual.url_path,
    "url_host": textual.url_host,
    "route": textual.route,
    "seconds": textual.seconds,
    "ip": textual.ip,
}
_WITH_LITERALS: dict[str, Callable[..., Column]] = {
    "extract": textual.extract,
    "replace": textual.replace,
    "network": textual.network,
}
"""These functions take one column, followed by literal arguments as text."""


def evaluate(node: Expression, columns: Mapping[str, Column], count: int, seed: int) -> Column:
    value = functools.partial(evaluate, columns=columns, count=count, seed=seed)
    match node.operation, node.operands:
        case "field", _:
            return columns[node.text]
        case "null", _:
            return Column.absent(count, seed)
        case "number" | "text", _:
            return Column.constant(node.text, count, seed)
        case "==", (first, second):
            return logic.equal(value(first), value(second), as_numbers=first.is_number or second.is_number)
        case "among", (first, *choices):
            column = value(first)
            tests = (logic.equal(column, value(one), as_numbers=first.is_number or one.is_number) for one in choices)
            return logic.first_that_is(True, *tests)
        case "in", (part, whole):
            return logic.contained(part.text, value(whole))
        case name, (first, *literals) if name in _WITH_LITERALS:
            return _WITH_LITERALS[name](value(first), *(literal.text for literal in literals))
    return _OPERATIONS[node.operation](*map(value, node.operands))

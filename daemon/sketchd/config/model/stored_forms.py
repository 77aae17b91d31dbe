"""Turns options into the forms in which they enter a sketch's definition.

Each function leaves out what cannot matter to the sketch, so that such an edit keeps its state. The results are stored
in snapshots, and must not change for a config that an earlier release accepted.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sketchd.config.model.conditions import ANY, Condition, Conditions
from sketchd.config.model.expressions import Expression
from sketchd.config.model.format_catalog import FORMATS, KEY_FORMATS
from sketchd.config.model.paths import is_in_key
from sketchd.config.model.reading_values import DEFAULT_NULLS
from sketchd.config.model.state_effects import StoredForm

if TYPE_CHECKING:
    from sketchd.config.compile.plan import Plan


def unless(usual: object) -> StoredForm:
    """Make a form that leaves out one value, because it means the same as leaving the option unset."""
    return lambda value, plan: None if value == usual else value


def if_windowed(value: object, plan: "Plan") -> object:
    return value if plan.sketch.has_window else None


def if_windowed_by_field(value: object, plan: "Plan") -> object:
    return value if plan.sketch.has_window and plan.stream.time else None


def zone_in_use(zone: str | None, plan: "Plan") -> object:
    return zone if plan.sketch.calendar else if_windowed_by_field(zone, plan)


def effective_step(step_ms: int | None, plan: "Plan") -> int | None:
    return plan.sketch.pane_ms


def panes_before(against: object, plan: "Plan") -> int | None:
    return plan.sketch.panes_before or None


def sorted_set(fields: Sequence[str], plan: "Plan") -> list[str]:
    return sorted(set(fields))


def fields_without_labels(by: Mapping[str, str], plan: "Plan") -> list[str]:
    return sorted(by.values())


def tests(conditions: Conditions, plan: "Plan") -> dict[str, Any]:
    return {field: _tests_of(condition, plan) for field, condition in conditions.items()}


def _tests_of(condition: Condition, plan: "Plan") -> dict[str, Any]:
    negated = {"not": _tests_of(condition.not_, plan)} if condition.not_ else {}
    alternatives = {ANY: [tests(one, plan) for one in condition.any_]} if condition.any_ else {}
    return condition.tests | negated | alternatives


def expressions_in_use(derived: Mapping[str, Expression], plan: "Plan") -> dict[str, Any]:
    return {name: expression.stored for name, expression in sorted(plan.lineage.derived.items())}


def key_format_in_use(name: str, plan: "Plan") -> str | None:
    return name if name != KEY_FORMATS[0] and any(map(is_in_key, plan.fields)) else None


def tests_by_name(subsets: Mapping[str, Conditions], plan: "Plan") -> dict[str, Any]:
    return {name: tests(conditions, plan) for name, conditions in subsets.items()}


def table_key(table: object, plan: "Plan") -> list[str]:
    return list(plan.stream.key_fields)


def format_if_it_changes_state(name: str, plan: "Plan") -> str | None:
    return name if FORMATS[name].changes_state else None


def nulls_unless_default(nulls: Sequence[str], plan: "Plan") -> list[str] | None:
    """List the empty cell too, so that `nulls: []` is not left out like the default."""
    return None if set(nulls) == set(DEFAULT_NULLS) else ["", *sorted(set(nulls))]


def positions_in_use(columns: Sequence[str], plan: "Plan") -> dict[str, int]:
    in_use = {
        next((place for place in plan.stream.places_of(field) if place in columns), None) for field in plan.fields
    }
    return {name: position for position, name in enumerate(columns) if name in in_use}


def names_in_use(fields: Sequence[str], plan: "Plan") -> list[str]:
    return sorted(plan.fields.intersection(fields))


def entries_in_use(by_field: Mapping[str, object], plan: "Plan") -> dict[str, object]:
    return {name: value for name, value in by_field.items() if name in plan.fields}

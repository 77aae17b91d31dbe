"""Reads and checks the parameters in a request's query string."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from sketchd.config.compile.plan import Plan
from sketchd.config.load.document import parse
from sketchd.config.load.sections import validate
from sketchd.config.model.conditions import Conditions
from sketchd.config.model.values import Section
from sketchd.config.problems import ConfigError, Problems, either, quoted, suggest
from sketchd.serve.errors import HttpError

MAX_VALUES = 100
MAX_WHERE_CHARACTERS = 4096
MAX_WHERE_BRACKETS = 64  # PyYAML's time grows with the square of the nesting
_EXAMPLE = "Write it as in {status: {gte: 500}}, with a space after each colon."

Labels = Mapping[str, list[str]]
"""This selects the keys that have, for each label named, one of its values."""


class _Filter(Section):
    where: Conditions


@dataclass(frozen=True, slots=True)
class Parameters:
    query: Mapping[str, list[str]]

    def allow(self, names: Collection[str]) -> None:
        """Raise HttpError for a parameter that is not in `names`.

        Ignoring a misspelt parameter would answer another question than the one meant.
        """
        for name in self.query:
            if (name.partition(".")[0] + ".LABEL" if "." in name else name) not in names:
                hint = suggest(name, names) if names else "This path takes none."
                raise HttpError(f"unknown parameter {quoted(name)}. {hint}")

    def many(self, name: str) -> list[str]:
        values = list(dict.fromkeys(self.query.get(name, [])))
        if len(values) > MAX_VALUES:
            raise HttpError(f"{quoted(name)} is given {len(values)} times, and the limit is {MAX_VALUES}.")
        return values

    def one(self, name: str) -> str:
        """Return a parameter's only value, or "" if it is not given. Raises HttpError if it is repeated."""
        values = self.query.get(name, [""])
        if len(values) > 1:
            raise HttpError(f"{quoted(name)} is given more than once. Keep one.")
        return values[0]

    def count(self, name: str, default: int, most: int) -> int:
        text = self.one(name) or str(default)
        if not (re.fullmatch(r"[0-9]{1,9}", text) and 1 <= int(text) <= most):
            raise HttpError(f"{quoted(name)} cannot be {quoted(text)}: expected a whole number from 1 to {most:,}.")
        return int(text)

    def choice(self, name: str, choices: Collection[str]) -> str:
        """Return a parameter's value, or "" if it is not given. Raises HttpError unless it is one of the choices."""
        text = self.one(name)
        if text and text not in choices:
            raise HttpError(f"{quoted(name)} cannot be {quoted(text)}. Use {either(choices)}.")
        return text

    def labels(self, side: str, plan: Plan) -> Labels:
        """Collect the labels from parameters such as key.service=shop, where `side` is "key"."""
        prefix = f"{side}."
        labels = {name.removeprefix(prefix): self.many(name) for name in self.query if name.startswith(prefix)}
        check_labels(plan, labels)
        return labels

    def conditions(self) -> Conditions:
        """Parse `where`, which is YAML or JSON as in a config. Its outer braces may be left out."""
        text = self.one("where").strip()
        if len(text) > MAX_WHERE_CHARACTERS or text.count("{") + text.count("[") > MAX_WHERE_BRACKETS:
            limits = f"{MAX_WHERE_CHARACTERS:,} characters and {MAX_WHERE_BRACKETS} pairs of brackets"
            raise HttpError(f'"where" may have at most {limits}.')
        text = text.replace("${", "$${")  # no variables here
        problems = Problems("where")
        try:
            raw = parse((text if text.startswith("{") else f"{{{text}}}").encode(), {}, problems)
        except ConfigError:
            raise HttpError(f'"where" is not valid YAML or JSON. {_EXAMPLE}') from None
        if isinstance(raw, dict) and None in raw.values() and not re.search(r"null|Null|NULL|~", text):
            raise HttpError(f'"where" has a field without a value. {_EXAMPLE}')  # to YAML, so has `status >= 500`
        checked = validate(_Filter, {"where": raw}, (), problems)
        if checked is None or problems.errors:
            raise HttpError(" ".join(problems.errors.values()))
        return checked.where


def check_two_keys(plan: Plan, key: Labels, other: Labels) -> None:
    if not key or not other:
        label = next(iter(plan.sketch.by))
        raise HttpError(f"name the two keys to compare, as in key.{label}=A&other.{label}=B.")


def check_labels(plan: Plan, labels: Collection[str]) -> None:
    for label in labels:
        if label not in plan.sketch.by:
            known = f"Its keys have {either(plan.sketch.by)}." if plan.sketch.by else 'It has no "by".'
            raise HttpError(f"sketch {quoted(plan.name)} has no key label {quoted(label)}. {known}")

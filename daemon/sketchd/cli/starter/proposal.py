"""Chooses a first set of sketches for the fields that were found, and the derived fields that they need."""

import json
import keyword
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sketchd.cli.starter.field_profile import FieldProfile, Role, snake_case
from sketchd.config.model.paths import EACH, PARENT

_MOST_ITEMS = 3
_MOST_AMOUNTS = 2
_MOST_KEYS = 300
_SOURCE_LABEL = re.compile(r"(^|_)(service(_name)?|event_source|app|exporter|program|sampler_address_ip)$")
_OUTCOME_LABEL = re.compile(r"(^|_)(status(_code)?|level|severity|error_code)$")
_OTHER_LABEL = re.compile(r"(^|_)(method|proto|region|type|kind|country|host|action|event_name)$")
_UNFIT_LABELS = ("job", "instance", "le", "quantile", "item", "percentile", "subset")
# What `promtool check metrics` refuses in a name: units that are abbreviated or no base units, and types of metric.
_UNFIT_WORD = re.compile(
    r"s|ms|us|ns|sec|b|kb|mb|gb|tb|pb|m|h|d"
    r"|minutes|hours|days|weeks|kelvins|fahrenheit|rankine|inches|yards|miles|bits|calories|pounds|ounces"
    r"|(pico|nano|micro|milli|centi|deci|deca|hecto|kilo|kibi|mega|mibi|giga|gibi|tera|tebi|peta|pebi)"
    r"(seconds|bytes|bits|grams|meters|metres|amperes|volts|joules|calories)"
    r"|counter|gauge|histogram|summary"
)
_DERIVATIONS = {
    Role.URL: ("route", "route(url_path({}))", Role.ITEM),
    Role.ADDRESS_BYTES: ("ip", "ip({})", Role.ITEM),
    Role.DURATION: ("seconds", "seconds({})", Role.AMOUNT),
}
"""This maps a role to the end of the derived field's name, its expression, and its role."""


@dataclass
class Proposal:
    derived: dict[str, str] = field(default_factory=dict)
    sketches: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    """This has each sketch's options after a comment."""

    def add(self, comment: str, name: str, kind: str, **options: Any) -> None:
        while any(name == other["name"] for _, other in self.sketches):
            name += "_2"
        self.sketches.append((comment, {"name": name, "type": kind, **{k: v for k, v in options.items() if v}}))


def propose(fields: Sequence[FieldProfile], noun: str) -> Proposal:
    """Propose sketches. `noun` names what they count, in the plural."""
    proposal, taken = Proposal(), {one.path for one in fields}
    common = sorted((one for one in fields if one.share >= 0.5), key=lambda one: one.share < 0.99)
    expressions: dict[str, str] = {}
    common = [_with_derivation(one, taken, expressions) for one in common]
    own = [one for one in common if EACH not in one.path]
    labels = _labels([one for one in own if one.role == Role.LABEL and one.distinct > 1 and not one.is_private])
    amounts = [one for one in own if one.role in (Role.AMOUNT, Role.VOLUME) and not one.path.startswith(PARENT)]
    volume = next((one for one in sorted(amounts, key=_is_minor_volume) if one.role == Role.VOLUME), None)
    weight = volume and _scaled(volume, fields, taken, expressions)
    key = [label for label in labels[:1] if not _OUTCOME_LABEL.search(snake_case(label.path))]
    by, each = _by(key), f", for each {key[0].path}" if key else ""

    wide = labels[:2] if len(labels) > 1 and labels[0].distinct * labels[1].distinct <= _MOST_KEYS else labels[:1]
    for_all = f", for each {' and '.join(one.path for one in wide)}" if wide else ""
    proposal.add(f"How many {noun}{for_all}.", noun, "total", by=_by(wide))
    if volume:
        caveat = "" if weight == volume.path else " The events are a sample, which the bounds do not allow for."
        proposal.add(
            f"The sum of {weight}{each}.{caveat}", f"{_stem(volume.path)}_volume", "total", weight=weight, by=by
        )
    for number, one in enumerate(_items(common, [label for label in labels if label not in wide])):
        name = _stem(one.path)
        if one.role != Role.LABEL:
            proposal.add(
                f"How many different values of {one.path}{each}.", f"{name}_distinct", "distinct", item=one.path, by=by
            )
        if one.repeats and not one.is_private:
            proposal.add(f"The commonest values of {one.path}.", f"{name}_top", "top", item=one.path, k=10)
            if volume and number == 0 and EACH not in one.path:
                comment = f"The values of {one.path} with the most {volume.path}."
                proposal.add(comment, f"{name}_top_{_stem(volume.path)}", "top", item=one.path, weight=weight, k=10)
    for one in sorted(amounts, key=lambda one: one.role == Role.VOLUME)[:_MOST_AMOUNTS]:
        comment, name = f"The median and the tail of {one.path}{each}.", f"{_stem(one.path)}_percentiles"
        proposal.add(comment, name, "quantile", value=one.path, percentiles=[50, 99], by=by)
    named = {options.get(option) for _, options in proposal.sketches for option in ("item", "value", "weight")}
    named |= {label.path for label in wide}
    proposal.derived = {name: expression for name, expression in expressions.items() if name in named}
    return proposal


def _with_derivation(one: FieldProfile, taken: set[str], expressions: dict[str, str]) -> FieldProfile:
    """Replace a field that is of little use as it stands by one that is derived from it."""
    if one.role not in _DERIVATIONS or EACH in one.path:
        return replace(one, role=Role.ITEM) if one.role == Role.URL else one
    suffix, template, role = _DERIVATIONS[one.role]
    role = Role.LABEL if one.role == Role.ADDRESS_BYTES and one.distinct <= 10 and one.repeats else role
    name = _new_name(f"{_short(one.path)}_{suffix}", taken)
    expressions[name] = template.format(_operand(one.path))
    return replace(one, path=name, role=role, repeats=one.repeats or one.role == Role.URL)


def _scaled(volume: FieldProfile, fields: Sequence[FieldProfile], taken: set[str], expressions: dict[str, str]) -> str:
    """Return the field to weigh by. Where each event stands for many, as a sampled flow does, that is a product."""
    rate = next((one for one in fields if snake_case(one.path) == "sampling_rate" and one.largest > 1), None)
    if rate is None:
        return volume.path
    name = _new_name(f"unsampled_{_short(volume.path)}", taken)
    expressions[name] = f"{_operand(volume.path)} * max(coalesce({_operand(rate.path)}, 1), 1)"
    return name


def _labels(labels: list[FieldProfile]) -> list[FieldProfile]:
    """Sort the labels: first those for an event's origin, then those for its outcome, and then other usual ones."""

    def rank(one: FieldProfile) -> tuple[bool, list[bool], bool]:
        kinds = [not names.search(snake_case(one.path)) for names in (_SOURCE_LABEL, _OUTCOME_LABEL, _OTHER_LABEL)]
        return one.distinct > 60, kinds, one.distinct <= 2

    return sorted(labels, key=rank)


def _items(fields: list[FieldProfile], spare_labels: list[FieldProfile]) -> list[FieldProfile]:
    """Choose the fields to count as items: first one that names someone, then the one whose values repeat most.

    Other fields that never repeat are left out, because they would only count the events again.
    """
    items = [one for one in fields if one.role == Role.ITEM or (one.role == Role.UNIQUE and one.names_someone)]
    items += [replace(one, role=Role.ITEM) for one in fields if one.role == Role.LABEL and EACH in one.path]
    who = sorted((one for one in items if one.names_someone), key=lambda one: one.is_private)
    what = sorted(
        (one for one in items if not one.names_someone),
        key=lambda one: (one.largest > 0, "route" not in one.path, one.distinct / one.share),
    )
    chosen = [*who[:1], *what[:1], *who[1:2], *what[1:]][:_MOST_ITEMS]
    varied = sorted((one for one in spare_labels if one.distinct > 5 or not chosen), key=lambda one: -one.distinct)
    return chosen + varied[:2]


def _is_minor_volume(one: FieldProfile) -> bool:
    return re.search("bytes|octets|amount|revenue|total", snake_case(one.path)) is None


def _by(labels: Sequence[FieldProfile]) -> dict[str, str]:
    by: dict[str, str] = {}
    for one in labels:
        name = _short(one.path)
        by[_new_name(f"by_{name}" if name in _UNFIT_LABELS or name[0].isdigit() else name, set(by))] = one.path
    return by


def _new_name(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_2"
    taken.add(name)
    return name


def _short(path: str) -> str:
    return snake_case(re.sub(r"^(resource|attributes)\.", "", path))


def _stem(path: str) -> str:
    """Turn a field into the stem of a sketch's name. The sketch's help still has the field's name in full."""
    return "_".join(word for word in _short(path).split("_") if not _UNFIT_WORD.fullmatch(word)) or "value"


def _operand(path: str) -> str:
    words = path.split(".")
    is_plain = all(word.isascii() and word.isidentifier() and not keyword.iskeyword(word) for word in words)
    return (
        path if is_plain and path not in ("true", "false", "null") else f"field({json.dumps(path, ensure_ascii=False)})"
    )

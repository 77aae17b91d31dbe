"""Chooses a first set of sketches: how many events, how many failed, how long they took, how much, and who."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchd.cli.starter.embedded import MESSAGE
from sketchd.cli.starter.entities import Entity, NamedEntity, find_entities, has_few
from sketchd.cli.starter.field_profile import FieldProfile, Kind, combinations
from sketchd.cli.starter.labels import find_labels, is_label
from sketchd.cli.starter.measures import Measures, find_measures, is_named_as_reading
from sketchd.cli.starter.names import brief_name, last_word, metric_stem, short_name
from sketchd.cli.starter.outcome import Outcome, find_flag, find_outcome

_MOST_LISTS = 3
_MOST_READINGS = 3
_MOST_DOUBTFUL = 4
_MOST_DEVICES = 100
_RESERVED_LABELS = ("job", "instance", "le", "quantile", "item", "percentile", "subset")
_NAMES_THE_VALUE = last_word("name metric measurement parameter variable type kind")


@dataclass(frozen=True, slots=True)
class ProposedSketch:
    comment: str
    options: dict[str, Any]
    is_sure: bool


class Proposal:
    """Holds the sketches for some fields, and the derived fields that they read.

    Without a `window`, the events are the rows of a table. All sketches get the conditions in `where`.
    """

    def __init__(self, fields: Sequence[FieldProfile], window: str | None, where: Mapping[str, Any]) -> None:
        self.derived: dict[str, str] = {}
        self.sketches: list[ProposedSketch] = []
        self._fields, self._window, self._where = fields, window, where
        self._noun = "events" if window else "rows"
        outcome, measures = find_outcome(fields), find_measures(fields)
        self._labels = labels = find_labels(fields, outcome.field if outcome else None)
        found = find_entities(fields)
        entities = [one for one in found if not _is_told_by(labels.detailed, one.field)]

        self._add_sum(f"How many {self._noun}", self._noun, by=labels.detailed)
        if subject := labels.subject:
            name, where = f"{self._noun}_by_{metric_stem(subject.path)}", {self.path_of(subject): {"exists": True}}
            self._add_sum(f"How many {self._noun}", name, by=[subject], where=where)
        if outcome and window:
            self._add_failures(outcome)
        elif window and (flag := find_flag(fields)):
            by, name = [label for label in labels.main if label is not flag], f"{metric_stem(flag.path)}_ratio"
            self._add(f"The share of the events with {flag.path}", name, "ratio", by=by, of={self.path_of(flag): True})
        if duration := measures.duration:
            kind, name = "histogram" if window else "quantile", metric_stem(duration.path).removesuffix("_total")
            self._add(f"The distribution of {duration.path}", name, kind, by=self._labels.main, value=duration)
        for amount in measures.amounts:
            self._add_amount(amount, measures)
        self._add_readings(measures, found)
        if entities:
            self._add_count(entities)
            self._add_lists(entities, measures, has_outcome=outcome is not None)

    def path_of(self, field: FieldProfile) -> str:
        """Return the name by which the config reads a field. A derived field is defined on the way."""
        if field.expression is None:
            return field.path
        name, taken = field.path, {other.path for other in self._fields if other.expression is None}
        while name in taken or self.derived.get(name, field.expression) != field.expression:
            name += "_2"
        self.derived[name] = field.expression
        return name

    def _add_sum(self, comment: str, name: str, **options: Any) -> None:
        self._add(comment, name, "counter" if self._window else "total", **options)

    def _add_failures(self, outcome: Outcome) -> None:
        path = self.path_of(outcome.field)
        where: dict[str, Any] = {} if outcome.is_in_all or outcome.field.share == 1 else {path: {"exists": True}}
        comment = f"The share of the events {f'with {path} ' if where else ''}that failed"
        if outcome.endings:
            where, comment = {path: outcome.endings}, "The share of the ended work that failed"
        by = [label for label in self._labels.main if not outcome.follows_from(label)]
        self._add(comment, "error_ratio", "ratio", by=by, of={path: outcome.failure}, where=where)
        for text in [one for one in self._fields if MESSAGE.search(one.words) and not one.is_private][:1]:
            where = {path: outcome.failure}  # doubtful, because a message may hold anything
            self._add("The commonest errors", "errors_top", "top", item=text, where=where, is_sure=False)

    def _add_amount(self, amount: FieldProfile, measures: Measures) -> None:
        """Sum an amount. Money is split as the events are, so that no refund or declined payment adds to the sales."""
        labels = self._labels.detailed if measures.is_money or measures.unit else self._labels.main
        by = [*labels, *filter(None, [measures.unit])]
        stem = metric_stem(amount.path)
        stem = re.sub("(^|_)total$", r"\1amount" if measures.is_money else "", stem) or "amount"  # a counter adds that
        if (amount.numbers < 0).any():  # a counter cannot fall
            self._add(f"The sum of {amount.path}", f"{stem}_net", "total", by=by, weight=amount)
        else:
            self._add_sum(f"The sum of {amount.path}", stem, by=by, weight=amount)

    def _add_readings(self, measures: Measures, entities: Sequence[NamedEntity]) -> None:
        """Propose means. They are sure for a load, and if the events come from devices or measure nothing else."""
        devices = [one.field for one in itertools.takewhile(lambda one: one.entity == Entity.DEVICE, entities)]
        by = [one for one in devices if one.distinct <= _MOST_DEVICES and not one.is_private][:1] or self._labels.main
        are_alone = not (measures.amounts or measures.duration)
        are_bare = not (entities or self._labels.detailed)  # as one instrument's are
        are_named = sum(map(is_named_as_reading, measures.readings)) > 1
        are_of_devices = bool(devices) or (are_alone and (are_bare or are_named))
        likeliest = measures.readings[: _MOST_READINGS if devices or are_alone else 1]
        for reading in dict.fromkeys([*measures.load, *likeliest]):
            is_plainly_first = reading is likeliest[0] and reading.share > 0.9 and reading.has_fractions
            signs = are_alone, are_of_devices, is_named_as_reading(reading)
            is_sure = sum(signs) >= 2 or (are_alone and is_plainly_first) or reading in measures.load
            kinds = self._what_a_value_is(measures) if short_name(reading.path) in ("value", "reading") else []
            name = f"{metric_stem(reading.path)}_mean"
            self._add(f"The mean of {reading.path}", name, "mean", by=[*kinds, *by], value=reading, is_sure=is_sure)

    def _what_a_value_is(self, measures: Measures) -> list[FieldProfile]:
        """Return the labels that keep apart the different things which one field of values may hold."""
        named = [field for field in self._fields if _NAMES_THE_VALUE.search(field.words) and is_label(field)]
        return [*(named[:1] or self._labels.detailed), *filter(None, [measures.unit])]

    def _add_count(self, entities: Sequence[NamedEntity]) -> None:
        """Count the most telling entity. That is doubtful for things, of which one rather asks which they are."""
        one = entities[0]
        if one.entity == Entity.PAGE and not one.can_be_listed:
            return
        if one.entity < Entity.PAGE or not has_few(one.field):
            name, comment = f"{metric_stem(one.field.path)}_distinct", f"How many different {one.field.path}"
            by = [] if one.field.is_in_array else self._labels.main
            is_all_there_is = len(entities) == 1 and one.entity != Entity.PAGE
            is_sure = not has_few(one.field) and (one.entity < Entity.PAGE or is_all_there_is)
            self._add(comment, name, "distinct", by=by, item=one.field, is_sure=is_sure)

    def _add_lists(self, entities: Sequence[NamedEntity], measures: Measures, *, has_outcome: bool) -> None:
        """List the first entity of each sort, by the amount if all of it can be added up."""
        weights = [amount for amount in measures.amounts if amount.share > 0.9 and not (amount.numbers < 0).any()]
        is_mixed = len(measures.amounts) > 1 or (measures.unit and measures.unit.distinct > 1)
        is_mixed = is_mixed or (measures.is_money and self._labels.has_states)
        if is_mixed or any(one.entity == Entity.PAGE for one in entities):  # requests matter by their number
            weights = []
        listed: list[Entity] = []
        for one in entities:
            if not one.can_be_listed or one.entity == Entity.SESSION:
                continue
            is_first = one is entities[0]
            is_sure = is_first or _is_worth_a_list(one, listed, has_outcome=has_outcome)
            weight = weights[0] if weights and not one.field.is_in_array else None
            most = f"with the most {weight.path if weight else self._noun}"
            name = f"{metric_stem(one.field.path)}_top"
            self._add(f"The {one.field.path} {most}", name, "top", item=one.field, weight=weight, is_sure=is_sure)
            listed += [one.entity] if is_sure else []

    def _add(
        self, comment: str, name: str, kind: str, *, by: Sequence[FieldProfile] = (), is_sure: bool = True, **rest: Any
    ) -> None:
        """Add a sketch. An option that is a field gets its path, and events without a value there are left out."""
        if not is_sure and sum(not other.is_sure for other in self.sketches) == _MOST_DOUBTFUL:
            return
        while any(name == other.options["name"] for other in self.sketches):
            name += "_2"
        by, where = list(dict.fromkeys(by)), {**self._where, **rest.pop("where", {})}
        options: dict[str, Any] = {"name": name, "type": kind}
        for option, value in rest.items():
            options[option] = self.path_of(value) if isinstance(value, FieldProfile) else value
            if isinstance(value, FieldProfile) and (test := _test_for_value(value, is_number=option != "item")):
                where[options[option]] = test
        window = None if kind in ("counter", "histogram") else self._window
        options |= {"by": self._by(by), "where": where, "window": window}
        each = f", for each {' and '.join(field.path for field in by)}" if by else ""
        given = {option: value for option, value in options.items() if value}
        self.sketches.append(ProposedSketch(f"{comment}{each}.", given, is_sure))

    def _by(self, fields: Sequence[FieldProfile]) -> dict[str, str] | list[str]:
        labels: dict[str, str] = {}
        for field in fields:
            name = brief_name(field.path)
            name = f"by_{name}" if name in _RESERVED_LABELS or name[0].isdigit() else name
            while name in labels:
                name += "_2"
            labels[name] = self.path_of(field)
        return list(labels) if all(name == path for name, path in labels.items()) else labels


def _is_worth_a_list(one: NamedEntity, listed: Sequence[Entity], *, has_outcome: bool) -> bool:
    """Tell whether a further list adds something to those of the sorts that are `listed`."""
    if one.entity in listed or len(listed) == _MOST_LISTS or (one.field.share < 0.5 and one.entity > Entity.PERSON):
        return False
    if one.entity == Entity.CLIENT:  # beside a user, an address matters where something can be refused
        return has_outcome or Entity.PERSON not in listed
    if one.entity == Entity.UNKNOWN:
        return one.is_evident and one.field.is_skewed and all(other < Entity.TENANT for other in listed)
    return one.entity == Entity.PAGE or not (listed and has_few(one.field))


def _is_told_by(labels: Sequence[FieldProfile], field: FieldProfile) -> bool:
    """Tell whether the counts by some labels already have all that a field would add."""
    return bool(labels) and field.repeats and combinations([*labels, field]) == combinations(labels)


def _test_for_value(field: FieldProfile, *, is_number: bool) -> dict[str, Any]:
    """Return the test that leaves out the events which have nothing in a field, so that no warning tells of them."""
    blanks = field.counts.keys() & {"-"}
    if field.has_empty_text:
        blanks.add("")
    if is_number and field.kind == Kind.NUMBER:
        blanks |= {text for text, is_nan in zip(field.texts, np.isnan(field.numbers), strict=True) if is_nan}
    if blanks and field.expression is None and len(blanks) <= 3:
        return {"ne": [*sorted(blanks), None]}
    return {"exists": True} if field.share < 1 and not field.is_in_array else {}

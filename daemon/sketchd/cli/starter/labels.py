"""Finds the fields with few values that events should be counted by."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from sketchd.cli.starter.entities import readable
from sketchd.cli.starter.field_profile import ENOUGH, FieldProfile, Kind, combinations
from sketchd.cli.starter.names import any_word, last_word, short_name
from sketchd.cli.starter.privacy import may_name_people

_SOURCES = [
    last_word("service app application event_source exporter program syslog_identifier sampler_address"),
    last_word("component logger module namespace job site cluster model provider gateway queue api"),
    last_word("project pipeline workflow dag symbol ticker instrument pair product"),
]
_PLACES = [last_word("region zone location platform channel env environment")]
_HOSTS = [last_word("host hostname server node instance")]
_ACTIONS = [
    last_word("route endpoint operation action event event_type verb command metric meter"),
    last_word("(task|function|rule|check|controller|handler)(_type)? class"),
    re.compile("^(type|kind|category|name)$"),
]
_SUBJECTS = [last_word("signature rule task function"), re.compile("^name$")]
_METHODS = [last_word("method qtype"), last_word("proto protocol")]
_KINDS = [last_word("type kind category")]
_STATES = [last_word(r"\w*status state result outcome level severity priority")]
_NUMBERED = last_word("status code level severity priority proto protocol outcome result category")
_NO_CODE = any_word("battery fuel signal water zip postal")
_NO_LABEL = last_word(
    "year month day weekday dow hour minute week quarter date version release ip agent unit currency(_code)? ccy "
    "^id [pt]id full_?name (user|customer|session|trace|thread)_?(id|name)? city town street"
)
_MOST_VALUES = 60
_MOST_UNKNOWN_VALUES = 20
_MOST_KEYS = 150  # a sample has only some of the keys to come
_MOST_LABELS = 3


@dataclass(frozen=True, slots=True)
class Labels:
    main: list[FieldProfile]
    """This has the one label that all sketches share, if any: where an event comes from, or else what it is."""
    detailed: list[FieldProfile]
    """The events themselves are counted by these."""
    subject: FieldProfile | None
    """Only some events have this label, which tells what they are about, such as the rule of an alert."""
    has_states: bool
    """This is true if a label tells how an event stands. One order may then be in several events, or in a void one."""


def find_labels(fields: Sequence[FieldProfile], outcome: FieldProfile | None) -> Labels:
    fit = sorted(filter(is_label, fields), key=lambda field: (field.share < 0.99, field.depth))
    state = outcome if outcome and is_label(outcome, least_share=0.5) else _first(_STATES, fit)
    rest = [field for field in fit if field is not outcome and not _STATES[0].search(field.words)]
    source, place, host, method, kind = (_first(names, rest) for names in (_SOURCES, _PLACES, _HOSTS, _METHODS, _KINDS))
    action = next(filter(_is_route, rest), None) or _first(_ACTIONS, rest) or _first(_ACTIONS, fit)
    are_requests = method is not None and not method.counts.keys().isdisjoint(("GET", "POST"))
    # A request's other fields, such as its scheme, say little.
    others = [] if are_requests else [field for field in rest if _is_closed_set(field) and field not in (host, method)]
    names = sorted((one for one in others if one.kind == Kind.NAME), key=lambda field: (field.depth, field is not kind))
    flags = [field for field in others if field.kind == Kind.TRUTH and not state]
    main = source or action or place or next(iter(names), host)
    known = [field for field in (main, state, action, method, place) if field]
    spare = [field for field in (*names, *flags) if _adds_few_keys(field, known)]
    spare.sort(key=lambda field: (field.depth, field.distinct > _MOST_UNKNOWN_VALUES / 2, -field.distinct))
    chosen: list[FieldProfile] = []
    for field in known + spare[:1]:
        if len(chosen) < _MOST_LABELS and _adds_few_keys(field, chosen):
            chosen.append(field)
    detailed = [readable(field) if field.kind == Kind.ADDRESS_BYTES else field for field in chosen]
    rare = [field for field in fields if field not in fit and is_label(field, least_share=0.05)]
    subject = _first(_SUBJECTS, [field for field in rare if not may_name_people(field.counts)])
    return Labels(main=detailed[:1] if main else [], detailed=detailed, subject=subject, has_states=state is not None)


def _bare_name(field: FieldProfile) -> str:
    """Return "service" for service_name and service_id too."""
    return re.sub("_(name|id)$", "", short_name(field.path))


def _is_route(field: FieldProfile) -> bool:
    """Tell whether a field has the templates of paths, as /pets/{id}. Unlike paths, no client can add to those."""
    paths = " ".join(field.counts)
    is_named = field.words.endswith(("route", "resource_path"))
    has_placeholders = bool(re.search(r"/(\{\w|:[a-z]|<\w)", paths))
    return field.kind == Kind.URL and (is_named or has_placeholders) and not re.search(r"\?|\w{20}|/\d+/", paths)


def _is_closed_set(field: FieldProfile) -> bool:
    """Tell whether a field has a few plain words. Values that were seen only once are a sign of more to come."""
    seen_once = sum(count == 1 for count in field.counts.values())
    are_words = all(re.fullmatch(r"[\w .+-]+", text) for text in field.counts)
    return field.distinct <= _MOST_UNKNOWN_VALUES and seen_once <= 1 and are_words


def _adds_few_keys(field: FieldProfile, labels: Sequence[FieldProfile]) -> bool:
    return not labels or combinations(labels) < combinations([*labels, field]) <= _MOST_KEYS


def _first(names: Sequence[re.Pattern[str]], fields: Sequence[FieldProfile]) -> FieldProfile | None:
    """Return the field with the first of these names. Of two, take the finer, as event_name beside event."""
    for name in names:
        if found := [field for field in fields if name.search(_bare_name(field))]:
            finer = (field for field in found if field.distinct == combinations([found[0], field]))
            return max(finer, key=lambda field: field.distinct, default=found[0])
    return None


def is_label(field: FieldProfile, least_share: float = 0.9) -> bool:
    """Tell whether a field has a few names, and is unlikely to get many more. A number is one only if it is a code."""
    if field.is_in_array or field.share < least_share or not 1 < field.distinct <= _MOST_VALUES:
        return False
    if field.kind == Kind.NUMBER:
        is_name = bool(_NUMBERED.search(field.words)) and field.distinct <= _MOST_UNKNOWN_VALUES
        is_name = is_name and not _NO_CODE.search(field.words)
    elif field.kind in (Kind.ADDRESS, Kind.ADDRESS_BYTES):
        is_name = bool(_SOURCES[0].search(field.words))
    else:
        is_name = field.kind in (Kind.NAME, Kind.TRUTH) or _is_route(field)
    times_each = 4 if len(field.texts) >= ENOUGH else 3
    is_settled = times_each * field.distinct <= len(field.texts)
    is_unfit = _NO_LABEL.search(field.words) and not any(names.search(_bare_name(field)) for names in _SOURCES)
    return is_name and is_settled and not is_unfit and not field.is_private and not field.is_generated

"""Finds the configured fields that a stream's events have never had, or no longer have, and warns of them."""

import contextlib
import difflib
import json
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.config.model.expected_fields import ExpectedField
from sketchd.config.model.paths import EACH, is_in_array, root_of
from sketchd.config.problems import either, quoted
from sketchd.events.columns import Column
from sketchd.events.field_presence import ABSENT_RUN, FieldWatch, Presence
from sketchd.events.field_renames import are_similar
from sketchd.log_limit import LogLimit

ENOUGH_RECORDS = 1000
ENOUGH_REFRESHES = 5
EXAMPLES = 50
_MAX_PATHS = 2000
_MAX_DEPTH = 8
_LISTED = 12

Examples = Callable[[Ints], Iterable[dict[str, Any]]]
"""This gives the events at some positions, with all their fields."""

log = logging.getLogger(__name__)


def leaves(value: Any, path: str = "", depth: int = 0, *, step: str = "[0]") -> Iterator[tuple[str, Any]]:
    """Yield each field of a record with its path. Of an array, only the first element is visited, under `step`.

    A string that holds a JSON object counts as that object.
    """
    if isinstance(value, str) and value.startswith("{"):
        with contextlib.suppress(ValueError, RecursionError):
            value = json.loads(value)
    if depth < _MAX_DEPTH and isinstance(value, dict) and (value or not path):
        for name, inner in value.items():
            yield from leaves(inner, f"{path}.{name}" if path else name, depth + 1, step=step)
    elif depth < _MAX_DEPTH and isinstance(value, list) and value:
        yield from leaves(value[0], path + step, depth + 1, step=step)
    else:
        yield path, value


def _has_values(column: Column) -> bool:
    """Return whether any event has a value. A path into arrays counts as seen if all those arrays were empty."""
    if column.listed is None or not column.kinds.any():
        return bool(column.kinds.any())
    return not len(column.listed.owners) or _has_values(column.listed.values)


class MissingFieldDetector:
    """Warns of the configured fields that a stream's first events lack, and follows those that its sketches need."""

    def __init__(
        self, stream: str, fields: Sequence[str], expected: Iterable[ExpectedField] = (), *, has_one_topic: bool = False
    ) -> None:
        """Some sketch cannot do without the fields that are `expected`."""
        self._has_one_topic = has_one_topic
        self.is_quiet = False
        """If this is true, nothing is logged."""
        self._stream = stream
        self._fields = fields
        self._unseen = list(fields)
        self._has_reported = False
        self._records = 0
        self._reminders = 0
        self._paths: dict[str, None] = {}
        self._watches = [FieldWatch(one) for one in expected if one.field in fields]
        self._log_limit = LogLimit(lines=5)

    def observe(
        self, columns: Mapping[str, Column], topics: Mapping[str, slice], examples: Examples
    ) -> list[tuple[str, Presence]]:
        """Look at a batch, whose topics have the events given. Returns what is known of the expected fields."""
        count = sum(span.stop - span.start for span in topics.values())
        newly_seen = {field for field in self._unseen if _has_values(columns[field])}
        self._unseen = [field for field in self._unseen if field not in newly_seen]
        if self._unseen and self._records < EXAMPLES and not self._has_reported:
            self._paths = _paths_in(examples(np.arange(min(count, EXAMPLES))), self._paths)
        self._records += count
        if self._records >= ENOUGH_RECORDS:
            self._report_unseen()
        vanished = [watch for watch in self._watches if self._vanishes(watch, columns, topics, examples)]
        return [
            *((watch.id, Presence.PRESENT) for watch in self._watches if watch.field in newly_seen),
            *((watch.id, Presence.VANISHED) for watch in vanished),
            *self._presences(),
        ]

    def remind(self, *, at_end: bool) -> list[tuple[str, Presence]]:
        """Count a refresh. After a few, report the unseen fields even if a slow topic has brought few records."""
        self._reminders += self._records > 0
        if at_end or self._reminders >= ENOUGH_REFRESHES:
            self._report_unseen()
        return list(self._presences())

    def _presences(self) -> Iterator[tuple[str, Presence]]:
        for watch in self._watches:
            if watch.has_vanished:
                yield watch.id, Presence.VANISHED
                continue
            is_replaced = watch.is_replaced and self._has_one_topic  # another topic may always have had another name
            if is_replaced:
                yield watch.id, Presence.REPLACED
            if watch.field not in self._unseen:
                if not is_replaced:
                    yield watch.id, Presence.ESTABLISHED if watch.is_established else Presence.PRESENT
            elif self._has_reported and watch.is_needed and self._is_missing(watch.field):
                yield watch.id, Presence.UNSEEN

    def _vanishes(
        self, watch: FieldWatch, columns: Mapping[str, Column], topics: Mapping[str, slice], examples: Examples
    ) -> bool:
        """Count a field in a batch, and return whether it vanishes there. One that is only null does not."""

        def paths_at(events: Ints) -> list[list[str]]:
            return [list(_paths_in([example], {})) for example in examples(events)]

        field, is_known, vanishes = watch.field, watch.has_vanished, False
        for topic, events, new_name in list(watch.observe(columns, topics, paths_at)):
            if new_name:
                where, paths = "and many now have a similar name in its place", [new_name]
            else:
                where = f"and is in none of the last {ABSENT_RUN:,}"
                paths = list(_paths_in(examples(np.unique(events[-EXAMPLES:])), {}))
            if field.replace(EACH, "[0]") in paths:
                watch.forget(topic)
                continue
            if not (self.is_quiet or is_known or vanishes) and self._log_limit.allows(field):
                hint = _hint(field, (path for path in paths if path not in self._fields))
                log.warning("stream %s: field %s was in most events, %s.%s", self._stream, quoted(field), where, hint)
            vanishes = True
        return vanishes

    def _is_missing(self, field: str) -> bool:
        """Return false for an unseen field that was there but null, or whose array is missing and so is reported."""
        is_array_missing = is_in_array(field) and root_of(field) in self._unseen
        return field.replace(EACH, "[0]") not in self._paths and not is_array_missing

    def _report_unseen(self) -> None:
        if self._has_reported or not self._records:
            return
        self._has_reported = True
        first = f"any of the first {self._records:,} events" if self._records > 1 else "the first event"
        for field in () if self.is_quiet else filter(self._is_missing, self._unseen):
            hint = _hint(field, self._paths)
            log.warning("stream %s: field %s is not in %s.%s", self._stream, quoted(field), first, hint)


def _paths_in(examples: Iterable[dict[str, Any]], known: dict[str, None]) -> dict[str, None]:
    paths = dict.fromkeys([*known, *(path for example in examples for path, _ in leaves(example))])
    return dict.fromkeys(list(paths)[:_MAX_PATHS])


def _hint(field: str, found: Iterable[str]) -> str:
    """Name the paths that a missing field may have been meant as, or else list those that were found."""
    paths = list(found)
    folded = {path.lower(): path for path in (one.replace("[0]", EACH) if is_in_array(field) else one for one in paths)}
    near = [path for path in folded if path.rpartition(".")[2] == field.lower().rpartition(".")[2]]
    near += difflib.get_close_matches(field.lower(), folded, cutoff=0.6)
    near = list(dict.fromkeys(near or [key for key, path in folded.items() if are_similar(field, path)]))[:3]
    if near:
        return f" Did you mean {either(folded[path] for path in near)}?"
    listed = ", ".join(map(quoted, paths[:_LISTED]))
    return f" They have {listed}{' and more' if len(paths) > _LISTED else ''}." if listed else ""

"""Warns once about each configured field that a stream's first events do not have."""

import contextlib
import difflib
import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from sketchd.config.model.paths import EACH, is_in_array, root_of
from sketchd.config.problems import either, quoted
from sketchd.events.columns import Column

ENOUGH_RECORDS = 1000
ENOUGH_REFRESHES = 5
EXAMPLES = 50
_MAX_PATHS = 2000
_MAX_DEPTH = 8
_LISTED = 12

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
    """Warns of the configured fields that a stream's first events lack.

    It costs nothing once every field has been seen, or its absence reported.
    """

    def __init__(self, stream: str, fields: Sequence[str]) -> None:
        self.unseen = list(fields)
        self.records = 0
        self._reminders = 0
        self._stream = stream
        self._paths: dict[str, None] = {}

    def observe(self, columns: Mapping[str, Column], count: int, examples: Callable[[], list[dict[str, Any]]]) -> None:
        self.unseen = [field for field in self.unseen if not _has_values(columns[field])]
        if self.unseen and self.records < EXAMPLES:
            for example in examples():
                for path, _ in leaves(example):
                    if len(self._paths) < _MAX_PATHS:
                        self._paths[path] = None
        self.records += count
        if self.records >= ENOUGH_RECORDS:
            self._report()

    def remind(self, *, at_end: bool) -> None:
        """Count a refresh. After a few, report the missing fields even if a slow topic has brought few records."""
        self._reminders += self.records > 0
        if at_end or self._reminders >= ENOUGH_REFRESHES:
            self._report()

    def _report(self) -> None:
        """Log the fields that were never seen. A field that was present but always null is not reported."""
        if self.records:
            for field in self.unseen:
                is_array_missing = is_in_array(field) and root_of(field) in self.unseen  # which has its own warning
                if field.replace(EACH, "[0]") not in self._paths and not is_array_missing:
                    first = f"any of the first {self.records:,} events" if self.records > 1 else "the first event"
                    log.warning(
                        "stream %s: field %s is not in %s.%s", self._stream, quoted(field), first, self._hint(field)
                    )
            self.unseen, self._paths = [], {}

    def _hint(self, field: str) -> str:
        paths = (path.replace("[0]", EACH) if is_in_array(field) else path for path in self._paths)
        folded = {path.lower(): path for path in paths}
        near = [path for path in folded if path.rpartition(".")[2] == field.lower().rpartition(".")[2]]
        near = list(dict.fromkeys(near + difflib.get_close_matches(field.lower(), folded, cutoff=0.6)))[:3]
        if near:
            return f" Did you mean {either(folded[path] for path in near)}?"
        listed = ", ".join(map(quoted, list(self._paths)[:_LISTED]))
        return f" They have {listed}{' and more' if len(self._paths) > _LISTED else ''}." if listed else ""

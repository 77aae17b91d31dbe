"""Reads a row from each span or log record of OTLP's requests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.columnar.format_int import integer_texts
from sketchd.columnar.strings import StringArray
from sketchd.events.columns import Column
from sketchd.events.formats.json.batches import split_batches
from sketchd.events.formats.otlp.encodings import are_json, messages_of
from sketchd.events.formats.otlp.schema import (
    KINDS,
    PAIR,
    RESOURCE,
    SCOPE,
    SEVERITIES,
    SIGNALS,
    STATUS,
    STATUSES,
    Message,
    Messages,
)
from sketchd.events.reader import Rows
from sketchd.events.records import MAX_RECORD_BYTES, NO_TIME, Records, Reject
from sketchd.events.text.encodings import without_marks
from sketchd.events.values.decimals import scaled_texts

_MOST_KEYS = 100


@dataclass(frozen=True, slots=True)
class _Level:
    """Holds the messages at one depth of a batch's requests, with the fields of those around them."""

    records: Records
    is_json: Mask
    columns: dict[str, Column]

    def refusing(self, faulty: Mask, reason: Reject) -> "_Level":
        return replace(self, records=self.records.refusing(faulty * np.uint8(reason)))

    def entered(self, records: Records, owners: Ints) -> "_Level":
        return _Level(records, self.is_json[owners], {name: one.spread(owners) for name, one in self.columns.items()})


class OtlpReader:
    """Reads requests, then their resources, scopes and events. A malformed message loses only the events in it."""

    def __init__(self, signal: str, fields: Sequence[str], seed: int) -> None:
        self._signal_name, self._signal = signal, SIGNALS[signal]
        self._fields = fields
        self._seed = seed
        self._requests: Records | None = None

    def read(self, records: Records) -> Rows:
        self._requests = records
        return self._read(records, None)

    def examples(self, records: Records, at: Ints) -> list[dict[str, Any]]:
        """Read the last batch again, for all the attributes that it has."""
        assert self._requests is not None
        attributes: list[str] = []
        self._read(self._requests, attributes)
        reader = OtlpReader(self._signal_name, [*attributes, *self._signal.fields], self._seed)
        rows = reader._read(self._requests, None)
        at = at[at < len(rows.records)]  # a further attribute may have shown a resource to be malformed
        return Column.as_objects({name: column.take(at) for name, column in rows.columns.items()}, len(at))

    def _read(self, records: Records, seen: list[str] | None) -> Rows:
        """Read the rows. If `seen` is a list, the path of every attribute in the batch is added to it."""
        level = self._requests_in(records)
        for depth, members in enumerate(self._signal.levels):
            found = self._messages(level, level.records.values, members)
            owners, inner = found.repeated("inner")
            faulty = found.faulty
            if depth == 0:  # it may be of another signal, or no OTLP at all
                faulty = faulty | ((np.bincount(owners, minlength=len(faulty)) == 0) & ~self._is_empty_request(level))
            else:
                about = self._messages(level, found.message("about"), RESOURCE if depth == 1 else SCOPE)
                level.columns.update(
                    self._attributes(level, about, "resource.", seen) if depth == 1 else self._scope(about)
                )
                faulty = found.faulty | about.faulty
            level = level.refusing(faulty, Reject["INVALID_OTLP"])
            level = level.entered(*level.records.split(owners, inner))
        events = self._messages(level, level.records.values, self._signal.event)
        times_ns = events.number("time")
        if "observed_time" in self._signal.event:
            times_ns = np.where(times_ns > 0, times_ns, events.number("observed_time"))
        columns = level.columns | self._attributes(level, events, "attributes.", seen)
        own = (field for field in self._fields if field in self._signal.fields and field not in columns)
        columns |= {field: self._event_field(field, level, events, times_ns) for field in own}
        level = level.refusing(events.faulty, Reject["INVALID_OTLP"])
        count, times_ms = len(times_ns), np.where(times_ns > 0, times_ns // 10**6, NO_TIME)
        return Rows(np.zeros(count, np.uint8), np.arange(count), columns, elements=level.records, times_ms=times_ms)

    def _requests_in(self, records: Records) -> _Level:
        records = replace(records, values=without_marks(records.values))
        lengths = records.values.lengths
        level = _Level(records, are_json(records.values, self._signal.levels[0]), {})
        level = level.refusing(lengths == 0, Reject.EMPTY).refusing(lengths > MAX_RECORD_BYTES, Reject.TOO_LARGE)
        lines = split_batches(level.records, level.is_json) if level.is_json.any() else None
        return level.entered(*lines) if lines else level

    def _is_empty_request(self, level: _Level) -> Mask:
        """Mark the JSON requests that are valid but have no events."""
        name = self._signal.levels[0]["inner"].name
        texts = Column.where(level.is_json & (level.records.values.lengths < 64), level.records.values, self._seed)
        return texts.among("{}", "{}\n", *(f'{{"{name}":{space}[]}}{end}' for space in ("", " ") for end in ("", "\n")))

    def _messages(self, level: _Level, values: StringArray, members: Message) -> Messages:
        return messages_of(values, level.is_json, members, self._seed)

    def _attributes(self, level: _Level, found: Messages, prefix: str, seen: list[str] | None) -> dict[str, Column]:
        if seen is not None:
            owners, pairs = found.repeated("attributes")
            keys = messages_of(pairs, level.is_json[owners], PAIR, self._seed).text("key").different_texts()[0]
            seen += [prefix + key for key in keys.to_strings()[:_MOST_KEYS] if key]
        fields = [field for field in self._fields if field.startswith(prefix)]
        return dict(zip(fields, found.attributes([field.removeprefix(prefix) for field in fields]), strict=True))

    def _scope(self, scope: Messages) -> dict[str, Column]:
        return {f"scope.{member}": scope.text(member) for member in SCOPE if f"scope.{member}" in self._fields}

    def _event_field(self, field: str, level: _Level, events: Messages, times_ns: Ints) -> Column:
        """Read one of an event's own fields."""
        match field:
            case "time" | "end_time" | "severity_number":
                numbers = times_ns if field == "time" else events.number(field)
                return Column.where(numbers > 0, integer_texts(numbers), self._seed)
            case "duration_ms":
                ends_ns = events.number("end_time")
                return Column.where((times_ns > 0) & (ends_ns > 0), scaled_texts(ends_ns - times_ns, -6), self._seed)
            case "kind":
                return self._enum_names(events.number(field), KINDS)
            case "status" | "status_message":
                status = self._messages(level, events.message("status"), STATUS)
                column = (
                    self._enum_names(status.number("code"), STATUSES) if field == "status" else status.text("message")
                )
                return column.choose(~status.faulty, Column.absent(len(times_ns), self._seed))
            case "severity":
                return events.text(field).or_else(self._enum_names(events.number("severity_number"), SEVERITIES))
            case "body":
                return events.any_value(field)
        return events.text(field)

    def _enum_names(self, numbers: Ints, names: Sequence[str]) -> Column:
        """Give an enum's values their names. One that a later version of OTLP has added stays a number."""
        is_known = (numbers >= 0) & (numbers < len(names))
        named = Column.of([name.encode() or None for name in names], self._seed).spread(numbers * is_known)
        return (
            named
            if is_known.all()
            else named.choose(is_known, Column.where(~is_known, integer_texts(numbers), self._seed))
        )

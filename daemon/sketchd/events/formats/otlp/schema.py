"""Lists the parts of OTLP's messages that are read, and defines the interface that both encodings implement."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from sketchd.columnar.arrays import Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.events.columns import Column
from sketchd.events.formats.wire import BYTES, FIXED64, VARINT

KINDS = ("unspecified", "internal", "server", "client", "producer", "consumer")
STATUSES = ("unset", "ok", "error")
SEVERITIES = (
    "",
    *(f"{level}{step}" for level in ("TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL") for step in ("", 2, 3, 4)),
)


class MessageMember(NamedTuple):
    """Describes one field of a message."""

    name: str
    """JSON has it under this name, or under the same in snake case."""
    number: int
    wire_type: int = BYTES
    id_bytes: int = 0
    """An id has this length, unless it is empty."""
    values: tuple[str, ...] = ()
    """These are the names of an enum's values, which JSON may have in place of their numbers."""


def _enum(name: str, number: int, prefix: str, values: Sequence[str]) -> MessageMember:
    return MessageMember(
        name, number, VARINT, values=tuple(f"{prefix}_{value.upper() or 'UNSPECIFIED'}" for value in values)
    )


Message = dict[str, MessageMember]
"""Holds a message's members under the names that the reader knows them by."""

RESOURCE: Message = {"attributes": MessageMember("attributes", 1)}
SCOPE: Message = {"name": MessageMember("name", 1), "version": MessageMember("version", 2)}
STATUS: Message = {"message": MessageMember("message", 2), "code": _enum("code", 3, "STATUS_CODE", STATUSES)}
PAIR: Message = {"key": MessageMember("key", 1), "value": MessageMember("value", 2)}
SPAN: Message = {
    "trace_id": MessageMember("traceId", 1, id_bytes=16),
    "span_id": MessageMember("spanId", 2, id_bytes=8),
    "parent_span_id": MessageMember("parentSpanId", 4, id_bytes=8),
    "name": MessageMember("name", 5),
    "kind": _enum("kind", 6, "SPAN_KIND", KINDS),
    "time": MessageMember("startTimeUnixNano", 7, FIXED64),
    "end_time": MessageMember("endTimeUnixNano", 8, FIXED64),
    "attributes": MessageMember("attributes", 9),
    "status": MessageMember("status", 15),
}
LOG_RECORD: Message = {
    "time": MessageMember("timeUnixNano", 1, FIXED64),
    "severity_number": _enum("severityNumber", 2, "SEVERITY_NUMBER", SEVERITIES),
    "severity": MessageMember("severityText", 3),
    "body": MessageMember("body", 5),
    "attributes": MessageMember("attributes", 6),
    "trace_id": MessageMember("traceId", 9, id_bytes=16),
    "span_id": MessageMember("spanId", 10, id_bytes=8),
    "observed_time": MessageMember("observedTimeUnixNano", 11, FIXED64),
    "event_name": MessageMember("eventName", 12),
}


class Signal(NamedTuple):
    """Describes a signal, which is traces or logs: the three messages around its events, and the events."""

    levels: tuple[Message, Message, Message]
    """Lists the messages outermost first.

    Each has the next level under `inner`. Under `about`, the second has its resource and the third its scope.
    """
    event: Message
    fields: tuple[str, ...]
    """A config may name these fields, as well as those under `resource.` and `attributes.`."""


def _levels(resources: str, scopes: str, events: str) -> tuple[Message, Message, Message]:
    return (
        {"inner": MessageMember(resources, 1)},
        {"about": MessageMember("resource", 1), "inner": MessageMember(scopes, 2)},
        {"about": MessageMember("scope", 1), "inner": MessageMember(events, 2)},
    )


_COMMON = ("scope.name", "scope.version", "time", "trace_id", "span_id")
SIGNALS = {
    "traces": Signal(
        _levels("resourceSpans", "scopeSpans", "spans"),
        SPAN,
        ("name", "kind", "status", "status_message", "duration_ms", *_COMMON, "end_time", "parent_span_id"),
    ),
    "logs": Signal(
        _levels("resourceLogs", "scopeLogs", "logRecords"),
        LOG_RECORD,
        ("severity", "severity_number", "body", "event_name", *_COMMON),
    ),
}


class Messages(Protocol):
    """Gives the members of many messages of one type. An empty text is a message in which nothing is set."""

    @property
    def faulty(self) -> Mask:
        """Marks the messages that are malformed, as far as they have been read."""

    def text(self, member: str) -> Column:
        """Read a string, or an id as hex. An empty one is absent."""

    def number(self, member: str) -> Ints:
        """Read an enum or a time, which is 0 where it is not set."""

    def message(self, member: str) -> StringArray: ...

    def repeated(self, member: str) -> tuple[Ints, StringArray]:
        """Read a repeated member. Returns the position of each entry's message, and the entries."""

    def any_value(self, member: str) -> Column: ...

    def attributes(self, keys: Sequence[str]) -> list[Column]: ...


def plain_value(value: Any) -> Any:
    """Turn an AnyValue, as JSON has it, into the value that it stands for."""
    kind, inner = next(iter(value.items()), ("", None)) if isinstance(value, dict) else ("", None)
    entries = inner.get("values") or [] if isinstance(inner, dict) else []
    if kind.startswith("array"):
        return list(map(plain_value, entries))
    if kind.startswith("kvlist"):
        return {
            str(entry.get("key", "")): plain_value(entry.get("value")) for entry in entries if isinstance(entry, dict)
        }
    return inner

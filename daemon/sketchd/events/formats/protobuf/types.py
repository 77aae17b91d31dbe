"""Describes Protobuf messages for a read plan."""

import struct
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from google.protobuf.descriptor import FieldDescriptor as Field

from sketchd.events.formats.protobuf import walker as w
from sketchd.events.read_plans import nodes as n
from sketchd.events.read_plans.types import Member, Type

_SCALARS = {  # the encoding and the text format
    Field.TYPE_BOOL: (w.INT64, n.BOOLEAN),
    Field.TYPE_BYTES: (w.BLOB, n.BASE64),
    Field.TYPE_DOUBLE: (w.WORD64, n.FLOAT64),
    Field.TYPE_FIXED32: (w.WORD32, n.SIGNED),
    Field.TYPE_FIXED64: (w.WORD64, n.UNSIGNED),
    Field.TYPE_FLOAT: (w.WORD32, n.FLOAT32),
    Field.TYPE_GROUP: (w.UNREADABLE, n.RARE),
    Field.TYPE_INT32: (w.INT32, n.SIGNED),
    Field.TYPE_INT64: (w.INT64, n.SIGNED),
    Field.TYPE_SFIXED32: (w.SIGNED_WORD32, n.SIGNED),
    Field.TYPE_SFIXED64: (w.WORD64, n.SIGNED),
    Field.TYPE_SINT32: (w.SINT32, n.SIGNED),
    Field.TYPE_SINT64: (w.SINT64, n.SIGNED),
    Field.TYPE_STRING: (w.STRING, n.TEXT),
    Field.TYPE_UINT32: (w.UINT32, n.SIGNED),
    Field.TYPE_UINT64: (w.INT64, n.UNSIGNED),
}
_SECONDS = {"google.protobuf.Timestamp": n.SECONDS_TIMESTAMP, "google.protobuf.Duration": n.SECONDS_DURATION}
_SECONDS_FIELDS = [("seconds", 1, Field.TYPE_INT64), ("nanos", 2, Field.TYPE_INT32)]


class MessageTypes:
    """Builds and caches the type of each message and enum."""

    def __init__(self, well_known: Collection[str]) -> None:
        """The messages with the names in `well_known` are not read as records."""
        self._well_known = well_known
        self._by_name: dict[str, Type] = {}
        self._is_too_deep = False

    def of_root(self, message: Any) -> Type | None:
        try:
            return None if self._is_too_deep else self._of_message(message)
        except RecursionError:
            self._is_too_deep = True  # and the cached types lack members
            return None

    def _of_message(self, message: Any) -> Type:
        name = message.full_name
        if name in self._by_name:
            return self._by_name[name]
        if name in _SECONDS and [(one.name, one.number, one.type) for one in message.fields] == _SECONDS_FIELDS:
            return Type(w.SECONDS, _SECONDS[name])
        encoding = w.CLOSED_MESSAGE if message.extension_ranges else w.MESSAGE
        # The type is cached before it has members, because a message may hold its own kind.
        kind = self._by_name[name] = Type(encoding, n.RECORD, has_tags=True)
        kind.members += map(self._member, sorted(message.fields, key=lambda field: field.number))
        if name in self._well_known:
            is_wrapper = [(one.name, one.when_unset) for one in kind.members] == [("value", n.TAKES_DEFAULT)]
            kind.text_format = n.TRANSPARENT if is_wrapper else n.RARE
        return kind

    def _member(self, field: Any) -> Member:
        if field.is_repeated:
            is_map = field.message_type and field.message_type.GetOptions().map_entry
            item = self._of_entry(field.message_type) if is_map else self._of_value(field)
            kind = Type(w.REPEATED, n.MAP if is_map else n.ARRAY, [Member(item)])
            return Member(kind, field.name, field.number, when_unset=n.IS_EMPTY)
        member = self._single(field)
        return member if field.has_presence and not field.has_default_value else _with_default(member, field)

    def _single(self, field: Any) -> Member:
        kind, one_of = self._of_value(field), field.containing_oneof and field.containing_oneof.name
        return Member(kind, field.name, field.number, tag=w.short_tag(field.number, kind.encoding), one_of=one_of)

    def _of_entry(self, entry: Any) -> Type:
        key, value = entry.fields_by_name["key"], entry.fields_by_name["value"]
        first = replace(self._single(key), is_key=True, when_unset=n.NEEDS_LIBRARY)
        return Type(w.CLOSED_MESSAGE, n.TRANSPARENT, [first, _with_default(self._single(value), value)], has_tags=True)

    def _of_value(self, field: Any) -> Type:
        if field.type == Field.TYPE_MESSAGE:
            return self._of_message(field.message_type)
        if field.type != Field.TYPE_ENUM:
            return Type(*_SCALARS[field.type])
        enum = field.enum_type
        if enum.full_name not in self._by_name:
            names, nothing = {value.number: value.name for value in reversed(enum.values)}, Type(w.INT32, n.NULL)
            symbols = [Member(nothing, names[number], number) for number in sorted(names)]
            self._by_name[enum.full_name] = Type(w.INT32, n.ENUM if enum.is_closed else n.OPEN_ENUM, symbols)
        return self._by_name[enum.full_name]


def _with_default(member: Member, field: Any) -> Member:
    """Give a field the value that it has when it is not set."""
    kind, default, bits, default_bytes = member.type, field.default_value, 0, 0
    if isinstance(default, str | bytes):
        default_bytes = 6 * len(default)
    elif kind.text_format in (n.FLOAT32, n.FLOAT64):
        bits = int.from_bytes(
            struct.pack("<f" if kind.text_format == n.FLOAT32 else "<d", default), "little", signed=True
        )
    elif not field.message_type:
        bits = (default + (1 << 63)) % (1 << 64) - (1 << 63)
    is_plain = not field.message_type and not (isinstance(default, str | bytes) and default)
    when_unset = n.TAKES_DEFAULT if is_plain else n.NEEDS_LIBRARY
    return replace(member, when_unset=when_unset, default=bits, default_bytes=default_bytes)

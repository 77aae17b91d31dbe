"""Describes the types of a schema, in terms that Avro and Protobuf share."""

from dataclasses import dataclass, field

from sketchd.events.read_plans.nodes import NONE, STAYS_ABSENT


@dataclass(eq=False)
class Type:
    """Says how a value is encoded, and how it is spelt. A type may be among its own members."""

    encoding: int
    """Only the format's walker knows what this means."""
    spelling: int
    members: "list[Member]" = field(default_factory=list)
    """Lists a record's fields, a union's branches, an enum's symbols, an array's item, or a map's key and value."""
    size_bytes: int = 0
    """An encoding of a fixed size has that here."""
    scale: int = 0
    """So many of a decimal's digits come after the point. A time's unit is 10 to this power, in microseconds."""
    has_tags: bool = False
    """Set this if its members name themselves in a record, and so may be missing, repeated or in any order."""


@dataclass(frozen=True)
class Member:
    """Gives a type a place inside another. Members that are looked up by `number` must be in its order."""

    type: Type
    name: str = ""
    number: int = 0
    is_key: bool = False
    """Marks the key of a map."""
    when_unset: int = STAYS_ABSENT
    default: int = 0
    """This is the value of its token, if it TAKES_DEFAULT."""
    default_bytes: int = 0
    """Its default takes up to so many bytes as JSON, if that is a text."""
    tag: int = NONE
    """Its walker may know it by this byte."""
    one_of: str | None = None
    """Of the members that have the same name here, only one can be set."""

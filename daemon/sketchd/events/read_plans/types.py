"""Describes the types of a schema, in terms that Avro and Protobuf share."""

from dataclasses import dataclass, field

from sketchd.events.read_plans.nodes import NONE, STAYS_ABSENT


@dataclass(eq=False)
class Type:
    """Says how a value is encoded, and how it is written as text. A type may be among its own members."""

    encoding: int
    """Only the format's walker knows what this means."""
    text_format: int
    members: "list[Member]" = field(default_factory=list)
    """Lists a record's fields, a union's branches, an enum's symbols, an array's item, or a map's key and value."""
    size_bytes: int = 0
    """Holds the size of a value, if its encoding has a fixed size."""
    scale: int = 0
    """For a decimal, this counts the digits after the point. For a time, the unit is 10^scale microseconds."""
    has_tags: bool = False
    """Set this if each member is written with a tag, and so may be missing, repeated or out of order."""


@dataclass(frozen=True)
class Member:
    """Describes one member of a type. Members that are looked up by `number` must be sorted by it."""

    type: Type
    name: str = ""
    number: int = 0
    is_key: bool = False
    """Marks the key of a map."""
    when_unset: int = STAYS_ABSENT
    default: int = 0
    """This is the value of its token, if it TAKES_DEFAULT."""
    default_bytes: int = 0
    """If the default is a text, this bounds its size as JSON."""
    tag: int = NONE
    """Holds the member's tag if that is one byte, which lets the walker recognise it quickly."""
    one_of: str | None = None
    """Names the member's oneof. Of the members of one oneof, at most one is set."""

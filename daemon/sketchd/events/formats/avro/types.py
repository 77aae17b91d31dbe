"""Describes an Avro schema for a read plan."""

from typing import Any

from sketchd.events.formats.avro import walker as w
from sketchd.events.read_plans import nodes as n
from sketchd.events.read_plans.formatting import MOST_SCALE
from sketchd.events.read_plans.types import Member, Type
from sketchd.events.records import MAX_RECORD_BYTES

LOGICAL_PREFIX = "sketchd"
"""A prepared schema puts this before the name of each logical type that sketchd converts."""

_PRIMITIVES = {  # the encoding, the text format and the size
    "null": (w.WORD, n.NULL, 0),
    "boolean": (w.WORD, n.BOOLEAN, 1),
    "int": (w.INT, n.SIGNED, 0),
    "long": (w.LONG, n.SIGNED, 0),
    "float": (w.WORD, n.FLOAT32, 4),
    "double": (w.WORD, n.FLOAT64, 8),
    "bytes": (w.SIZED, n.BASE64, 0),
    "string": (w.SIZED, n.TEXT, 0),
}
_LOGICAL = {  # the text format and the scale
    "shortest": (n.FLOAT32, 0),
    "date": (n.DATE, 0),
    "time-millis": (n.TIME, 3),
    "time-micros": (n.TIME, 0),
    "timestamp-millis": (n.TIMESTAMP, 3),
    "timestamp-micros": (n.TIMESTAMP, 0),
    "local-timestamp-millis": (n.LOCAL_TIMESTAMP, 3),
    "local-timestamp-micros": (n.LOCAL_TIMESTAMP, 0),
}


def describe(schema: Any) -> Type | None:
    """Describe a schema that was prepared and then parsed by fastavro, or return None if no plan can read it."""
    try:
        return _type_of(schema, {})
    except (LookupError, TypeError, ValueError, RecursionError):
        return None


def _type_of(schema: Any, named: dict[str, Type]) -> Type:
    if isinstance(schema, list):
        return Type(w.UNION, n.TRANSPARENT, [Member(_type_of(branch, named)) for branch in schema])
    if isinstance(schema, str):
        return _type_of({"type": schema}, named) if schema in _PRIMITIVES else named[schema]
    kind = _plain_type_of(schema, named)
    if logical := schema.get("logicalType"):
        logical, scale = logical.removeprefix(f"{LOGICAL_PREFIX}-"), schema.get("scale", 0)
        is_decimal = logical == "decimal" and kind.text_format == n.BASE64 and type(scale) is int
        if is_decimal and 0 <= scale <= MOST_SCALE:
            kind.text_format, kind.scale = n.DECIMAL, scale
        else:
            kind.text_format, kind.scale = _LOGICAL.get(logical, (n.RARE, 0))
    return kind


def _plain_type_of(schema: dict[str, Any], named: dict[str, Type]) -> Type:
    match schema["type"]:
        case "array":
            return Type(w.BLOCKS, n.ARRAY, [Member(_type_of(schema["items"], named))])
        case "map":
            key = Member(Type(w.KEY, n.TEXT), is_key=True)
            return Type(w.BLOCKS, n.MAP, [key, Member(_type_of(schema["values"], named))])
        case "record" | "error":
            kind = named[schema["name"]] = Type(w.FIELDS, n.RECORD)  # first, as a record may hold its own kind
            kind.members += [Member(_type_of(field["type"], named), _name(field["name"])) for field in schema["fields"]]
        case "enum":
            nothing = _type_of("null", named)
            symbols = [Member(nothing, _name(symbol), number) for number, symbol in enumerate(schema["symbols"])]
            kind = named[schema["name"]] = Type(w.SYMBOL, n.ENUM, symbols)
        case "fixed" if type(schema["size"]) is int and 0 <= schema["size"] <= MAX_RECORD_BYTES:
            kind = named[schema["name"]] = Type(w.FIXED, n.BASE64, size_bytes=schema["size"])
        case primitive:
            encoding, text_format, size_bytes = _PRIMITIVES[primitive]
            kind = Type(encoding, text_format, size_bytes=size_bytes)
    return kind


def _name(name: Any) -> str:
    """Return a name, and raise if it is not valid Unicode text. fastavro does not check that."""
    return str.encode(name).decode()

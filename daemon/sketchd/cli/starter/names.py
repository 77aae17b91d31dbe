"""Reads the words in a field's name, and makes names for labels, sketches and expressions from it."""

import json
import keyword
import re

from sketchd.config.model.paths import PARENT
from sketchd.config.model.values import parse_field

_WRAPPERS = re.compile(r"(?<![^.])(resource|attr(ibutes)?|data|after|payload|properties|context|fields|tags|labels)\.")
_SAYS_LITTLE = re.compile(
    r".{,3}|name|code|type|kind|login|email|title|value|total|size|count|address|uuid|request|usage|used|percent"
)
_TYPE_IN_NAME = re.compile(r"(?<=\w):(int|long|float|double|string|token|bool|boolean)$|(?<=\w)\.(S|N|BOOL)$")
# What `promtool check metrics` refuses in a name: units that are abbreviated or no base units, and types of metric.
_UNFIT_WORD = re.compile(
    r"s|ms|us|ns|sec|b|kb|mb|gb|tb|pb|m|h|d|hh|mm|ss"
    r"|minutes|hours|days|weeks|kelvins|fahrenheit|rankine|inches|yards|miles|bits|calories|pounds|ounces"
    r"|(pico|nano|micro|milli|centi|deci|deca|hecto|kilo|kibi|mega|mibi|giga|gibi|tera|tebi|peta|pebi)"
    r"(seconds|bytes|bits|grams|meters|metres|amperes|volts|joules|calories)"
    r"|counter|gauge|histogram|summary"
)


def any_word(names: str) -> re.Pattern[str]:
    """Match a name in snake case that has one of these words."""
    return re.compile(rf"(^|_)({'|'.join(names.split())})(_|$)")


def last_word(names: str) -> re.Pattern[str]:
    """Match a name in snake case that ends in one of these words."""
    return re.compile(rf"(^|_)({'|'.join(names.split())})$")


OF_ROUTING = re.compile(r"(^|_)((src|dst)_(port|as|asn|mask|vlan)|(port|as|asn|mask|vlan)_(src|dst)|iface_(in|out))$")
"""These numbers of a network flow neither measure anything nor name anyone."""


def snake_case(path: str) -> str:
    bare = _TYPE_IN_NAME.sub("", path.replace(PARENT, ""))
    bare = re.sub(r"/s(ec)?\b", " per second", bare)
    spaced = re.sub(r"(?<=[A-Za-z0-9][a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", bare)
    return re.sub(r"[^a-z0-9]+", "_", spaced.lower()).strip("_") or "field"


def short_name(path: str) -> str:
    """Return a path in snake case, without the objects that only wrap the fields."""
    return snake_case(_WRAPPERS.sub("", path))


def brief_name(path: str) -> str:
    """Return the last part of a path in snake case, and the one before it too if the last says little alone."""
    *outer, last = _WRAPPERS.sub("", _TYPE_IN_NAME.sub("", path)).split(".")
    return snake_case("_".join([*outer[-1:], last]) if _SAYS_LITTLE.fullmatch(snake_case(last)) else last)


def metric_stem(path: str) -> str:
    """Turn a field into the stem of a sketch's name. The sketch's help still has the field's name in full."""
    stem = "_".join(word for word in brief_name(path).split("_") if not _UNFIT_WORD.fullmatch(word)) or "value"
    return f"field_{stem}" if stem[0].isdigit() else stem


def can_be_named(path: str) -> bool:
    try:
        return parse_field(path).isprintable() and not path.replace(PARENT, "").startswith("$")
    except ValueError:
        return False


def operand(path: str) -> str:
    """Write a field as an expression does."""
    is_plain = all(word.isascii() and word.isidentifier() and not keyword.iskeyword(word) for word in path.split("."))
    if is_plain and path not in ("true", "false", "null"):
        return path
    return f"field({json.dumps(path, ensure_ascii=False)})"

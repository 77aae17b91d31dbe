"""Parses the PromQL that sketchd takes: a selector, `merge` of a selector over a range, and 1+1."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import re2

from sketchd.config.model.values import parse_duration
from sketchd.config.problems import quoted
from sketchd.serve.errors import HttpError

NAME = "__name__"
MAX_MATCHERS = 32
_REGEX_BYTES = 1 << 20
_TAKEN = (
    'sketchd takes only a selector, as in sketch_users_lower{service="shop"}, or a merge over a range, '
    "as in merge by (service) (sketch_users[1h]). Ask Prometheus for other PromQL."
)
_TOKEN = re.compile(
    r"""(?P<space> \s+ | \#[^\n]* )
      | (?P<word> [a-zA-Z_:][a-zA-Z0-9_:]* )
      | (?P<number> [0-9][0-9a-z.]* )
      | (?P<string> "(?:[^"\\\n]|\\.)*+" | '(?:[^'\\\n]|\\.)*+' | `[^`]*+` )
      | (?P<operator> =~ | !~ | != | = )
      | (?P<other> . )""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(rb"\\(x[0-9a-fA-F]{2}|[0-3][0-7]{2}|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|.)")
_ESCAPED = dict(zip(b"abfnrtv\\\"'", b"\a\b\f\n\r\t\v\\\"'", strict=True))
_PLAIN_CHOICES = re.compile(r"\(([\w/|-]*)\)|([\w/|-]*)")


@dataclass(frozen=True, slots=True)
class Matcher:
    label: str
    matches: Callable[[str], bool]
    """A series that lacks the label has the empty value."""
    values: frozenset[str] | None = None
    """These are all the values that match, if they are known. Keys can then be looked up."""


@dataclass(frozen=True, slots=True)
class Selector:
    matchers: tuple[Matcher, ...]

    def on(self, label: str) -> list[Matcher]:
        return [matcher for matcher in self.matchers if matcher.label == label]

    def values_of(self, label: str) -> list[str] | None:
        """Return all the values that a label may have, or None if the matchers do not list them."""
        listed = [matcher.values for matcher in self.on(label) if matcher.values is not None]
        return sorted(frozenset.intersection(*listed)) if listed else None


@dataclass(frozen=True, slots=True)
class Merge:
    selector: Selector
    range_ms: int
    by: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Number:
    value: float


Expression = Selector | Merge | Number


def parse(text: str) -> Expression:
    """Raises HttpError for all other PromQL."""
    parser = _Parser(text)
    expression = parser.expression()
    parser.take_kind("end")
    return expression


def parse_seconds(text: str) -> int:
    """Parse a duration, which is in seconds if it has no unit, into milliseconds. Raises ValueError."""
    return parse_duration(f"{text}s" if text[-1:].isdigit() else text)


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parser:
    """Reads the tokens one at a time, so that it stops at the first that does not fit."""

    def __init__(self, text: str) -> None:
        tokens = (_Token(str(match.lastgroup), match[0], match.start()) for match in _TOKEN.finditer(text))
        self._tokens = (token for token in tokens if token.kind != "space")
        self._end = _Token("end", "", len(text))
        self._next = next(self._tokens, self._end)

    def expression(self) -> Expression:
        if self._accept("1"):  # Grafana's check of a data source
            self._take("+")
            self._take("1")
            return Number(2)
        return self._merge() if self._accept("merge") else self._selector()

    def take_kind(self, kind: str) -> str:
        if self._next.kind != kind:
            self._refuse()
        token, self._next = self._next, next(self._tokens, self._end)
        return token.text

    def _merge(self) -> Merge:
        by = self._by()
        self._take("(")
        selector = self._selector()
        self._take("[")
        duration = self.take_kind("number")
        self._take("]")
        self._take(")")
        try:
            return Merge(selector, parse_seconds(duration), by or self._by())
        except ValueError as error:
            raise HttpError(f"the range cannot be {quoted(duration)}: {error}.") from None

    def _by(self) -> tuple[str, ...]:
        if not self._accept("by"):
            return ()
        self._take("(")
        labels = []
        while not self._accept(")"):
            labels.append(self._label())
            self._comma_unless(")")
        return tuple(dict.fromkeys(labels))

    def _selector(self) -> Selector:
        matchers = [] if self._next.text == "{" else [_matcher(NAME, "=", self.take_kind("word"))]
        if not self._accept("{"):
            return Selector(tuple(matchers))
        for _ in range(MAX_MATCHERS + 1):
            if self._accept("}"):
                return Selector(tuple(matchers))
            is_quoted, label = self._next.kind == "string", self._label()
            if is_quoted and self._next.kind != "operator":
                matchers.append(_matcher(NAME, "=", label))
            else:
                operator, value = self.take_kind("operator"), _unquoted(self.take_kind("string"))
                is_anything = (operator, value) == ("=~", ".*")  # Grafana's "All" must include the overflow key
                matchers += [] if is_anything else [_matcher(label, operator, value)]
            self._comma_unless("}")
        raise HttpError(f"a selector may have at most {MAX_MATCHERS} matchers.")

    def _label(self) -> str:
        return _unquoted(self.take_kind("string")) if self._next.kind == "string" else self.take_kind("word")

    def _comma_unless(self, closing: str) -> None:
        if self._next.text != closing:
            self._take(",")

    def _accept(self, text: str) -> bool:
        is_next = self._next.text == text
        if is_next:
            self.take_kind(self._next.kind)
        return is_next

    def _take(self, text: str) -> None:
        if not self._accept(text):
            self._refuse()

    def _refuse(self) -> NoReturn:
        found = quoted(self._next.text) if self._next.text else "end of the query"
        raise HttpError(f"unexpected {found} at character {self._next.position + 1}. {_TAKEN}")


def _matcher(label: str, operator: str, value: str) -> Matcher:
    is_negated = operator.startswith("!")
    if not operator.endswith("~"):
        values = frozenset([value])
    elif plain := _PLAIN_CHOICES.fullmatch(value):  # as Grafana writes the values of a variable
        values = frozenset((plain[1] or plain[2] or "").split("|"))
    else:
        matches = _regex(value)
        return Matcher(label, lambda text: matches(text) != is_negated)
    return Matcher(label, lambda text: (text in values) != is_negated, None if is_negated else values)


def _regex(pattern: str) -> Callable[[str], bool]:
    """Compile with RE2, which matches in linear time. It keeps recent patterns, so each gets little memory."""
    options = re2.Options()
    options.log_errors, options.dot_nl, options.max_mem = False, True, _REGEX_BYTES
    try:
        compiled = re2.compile(pattern.encode(), options)
    except re2.error as error:
        reason = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error.args[0]
        raise HttpError(f"{quoted(pattern)} is no regular expression that RE2 takes: {quoted(reason)}.") from None
    return lambda text: compiled.fullmatch(text.encode()) is not None


def _unquoted(literal: str) -> str:
    """Return the text of a string, whose escapes are Go's."""

    def unescaped(match: re.Match[bytes]) -> bytes:
        code = match[1]
        if len(code) == 1:
            return bytes([_ESCAPED[code[0]]])
        if code[:1] in b"uU":
            return chr(int(code[1:], 16)).encode()
        return bytes([int(code[1:], 16) if code.startswith(b"x") else int(code, 8)])

    try:
        return literal[1:-1] if literal[0] == "`" else _ESCAPE.sub(unescaped, literal[1:-1].encode()).decode()
    except (KeyError, ValueError, OverflowError):
        raise HttpError(f"the string {quoted(literal[1:-1])} has a bad escape. Write a backslash twice.") from None

"""Finds out from example events what each field holds."""

import enum
import functools
import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchd.cli.starter.names import any_word, can_be_named, operand, snake_case
from sketchd.cli.starter.privacy import are_private, has_private_name
from sketchd.columnar.arrays import Floats, Ints
from sketchd.config.model.paths import EACH
from sketchd.events.columns import Column
from sketchd.events.missing_fields import leaves
from sketchd.events.values.addresses import Addresses
from sketchd.events.values.date_formats import is_ambiguous
from sketchd.events.values.durations import seconds_of
from sketchd.events.values.timestamps import TimeParser

ENOUGH = 20  # fewer values than this show no pattern
_MOST_FIELDS = 400
_LONGEST_NAME = 100
_PLAUSIBLE_MS = 631_152_000_000, 4_102_444_800_000  # 1990 to 2100
_TIME_NAME = re.compile(r"time|date|(^|_)(t|ts|at|when|created|updated|epoch|start|end|day)(_|$)")
_ADDRESS_NAME = re.compile("addr|ip|src|dst|hop")
_FREE_TEXT_NAME = any_word("message msg description comment text body title summary")
_NAMES_IN_WORDS = re.compile("(name|rule|signature)$")
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d([.,]\d+)?)?( ?[AP]M)?")
_URL = re.compile(r"([A-Z]+ )?(https?://[^/\s]+|/)\S*( HTTP/[\d.]+)?")
_NOT_IN_ROUTE = re.compile(r"https?://[^/]*|[?#].*|(?<=/)[0-9a-fA-F-]{12,}(?=[/?#\s]|$)")
_GENERATED = re.compile(
    r"-[b-df-hj-np-tv-z2-9]{5}$"  # the end of a pod's name, which has no vowels
    r"|(?<![a-z0-9])(?=[a-f]*\d)(?=\d*[a-f])[0-9a-f]{8,}(?![a-z0-9])"  # a hash, or a part of a UUID
    r"|\d+-\d+-\d+-\d+"  # a host that is named after its address
)
_BLANKS = ("-", "NA", "N/A", "null")
_BYTES_OF_ADDRESS = re.compile(r"[\w+/]{6}(?:[\w+/]{16})?==")


class Kind(enum.StrEnum):
    TIME = "time"
    UNCLEAR_DATE = "date, day or month first"
    TIME_OF_DAY = "time of day"
    DURATION = "duration"
    NUMBER = "number"
    TRUTH = "true or false"
    ADDRESS = "address"
    ADDRESS_BYTES = "address as bytes"
    URL = "URL"
    NAME = "name"
    FREE_TEXT = "free text"


@dataclass(frozen=True, eq=False)
class FieldProfile:
    path: str
    texts: list[str]
    """These are the field's values, but for absent and empty ones."""
    events: Ints
    """This has the position of each value's event."""
    share: float
    """This is the share of the events that have a value."""
    has_empty_text: bool
    expression: str | None = None
    """If this is set, the field is to be derived so. Its values are then those of the field that it comes from."""

    @functools.cached_property
    def words(self) -> str:
        return snake_case(self.path)

    @functools.cached_property
    def counts(self) -> Counter[str]:
        return Counter(self.texts)

    @functools.cached_property
    def numbers(self) -> Floats:
        """This has each value as a number, or NaN."""
        return self._column.numbers

    @functools.cached_property
    def times_ms(self) -> Ints:
        return self.times_by(TimeParser())

    def times_by(self, parser: TimeParser) -> Ints:
        return parser.parse(self._column)

    @functools.cached_property
    def _column(self) -> Column:
        return Column.of([text.encode(errors="backslashreplace") for text in self.texts], 0)

    @functools.cached_property
    def is_private(self) -> bool:
        """If this is true, the field's values must not be shown. Of a URL, only the route would be."""
        shown = [_NOT_IN_ROUTE.sub("", text) for text in self.texts] if self.kind == Kind.URL else self.texts
        return has_private_name(self.words) or are_private(self.words, shown)

    @functools.cached_property
    def kind(self) -> Kind:
        given = len(self.texts) - sum(self.counts[blank] for blank in _BLANKS)
        is_numeric = np.isfinite(self.numbers).sum() >= 0.9 * given > 0
        if not is_numeric or _TIME_NAME.search(self.words):
            is_plausible = (self.times_ms > _PLAUSIBLE_MS[0]) & (self.times_ms < _PLAUSIBLE_MS[1])
            if is_plausible.mean() >= 0.99:
                return Kind.TIME
        return Kind.NUMBER if is_numeric else self._kind_of_text()

    def _kind_of_text(self) -> Kind:
        if {text.lower() for text in self.counts} <= {"true", "false"}:
            return Kind.TRUTH
        if Addresses.of(self._column.texts).is_valid.mean() > 0.9:
            if not _BYTES_OF_ADDRESS.fullmatch(self.texts[0]):
                return Kind.ADDRESS
            if _ADDRESS_NAME.search(self.words):
                return Kind.ADDRESS_BYTES
        if all(map(is_ambiguous, self.counts)) and "version" not in self.words:
            return Kind.UNCLEAR_DATE
        if all(map(_TIME_OF_DAY.fullmatch, self.counts)) and not re.search("duration|elapsed", self.words):
            return Kind.TIME_OF_DAY
        if seconds_of(self._column.texts)[0].mean() > 0.9:
            return Kind.DURATION
        if sum(bool(_URL.fullmatch(text)) for text in self.texts) > 0.9 * len(self.texts):
            return Kind.URL
        most_spaces = 0 if _FREE_TEXT_NAME.search(self.words.rpartition("_")[2]) else 4
        is_wordy = sum(text.count(" ") for text in self.texts) > most_spaces * len(self.texts)
        is_wordy = is_wordy and not _NAMES_IN_WORDS.search(self.words)
        return Kind.FREE_TEXT if is_wordy or self._column.texts.lengths.mean() > _LONGEST_NAME else Kind.NAME

    @property
    def distinct(self) -> int:
        return len(self.counts)

    @property
    def repeats(self) -> bool:
        return self.distinct < 0.95 * len(self.texts)

    @property
    def is_constant(self) -> bool:
        return self.distinct == 1 and len(self.texts) >= ENOUGH

    @property
    def has_fractions(self) -> bool:
        return bool((self.numbers % 1 > 0).any())

    @property
    def is_skewed(self) -> bool:
        """This is true if the commonest value stands out from the rest."""
        return max(self.counts.values()) > 3 * len(self.texts) / self.distinct

    @property
    def is_generated(self) -> bool:
        """This is true if a machine made up most of the values, as it does the names of pods. Those come and go."""
        return 2 * sum(bool(_GENERATED.search(text)) for text in self.counts) > self.distinct

    @property
    def returning_share(self) -> float:
        """This is the share of the later half's values that the earlier half has too. A user returns, an order not."""
        middle = len(self.texts) // 2
        earlier = set(self.texts[:middle])
        return sum(text in earlier for text in self.texts[middle:]) / (len(self.texts) - middle)

    @property
    def is_in_array(self) -> bool:
        return EACH in self.path

    @property
    def depth(self) -> int:
        return self.path.count(".")

    @property
    def as_operand(self) -> str:
        return self.expression or operand(self.path)

    def derived(self, name: str, template: str) -> "FieldProfile":
        """Return a field that is computed from this one, which stands for the {} in `template`."""
        return replace(self, path=name, expression=template.replace("{}", self.as_operand, 1))


def profile(examples: Sequence[dict[str, Any]]) -> list[FieldProfile]:
    """Profile the fields in the order that the events have them. Those that a config could not name are left out."""
    values: dict[str, dict[int, str]] = {}
    with_empty_text = set()
    for event, example in enumerate(examples):
        for path, value in leaves(example, step=EACH):
            if value == "":
                with_empty_text.add(path)
            elif value not in (None, [], {}) and (path in values or len(values) < _MOST_FIELDS):
                values.setdefault(path, {})[event] = value if isinstance(value, str) else json.dumps(value)
    return [
        FieldProfile(
            path=path,
            texts=list(texts.values()),
            events=np.fromiter(texts, np.int64),
            share=len(texts) / len(examples),
            has_empty_text=path in with_empty_text,
        )
        for path, texts in values.items()
        if can_be_named(path)
    ]


def values_by_event(fields: Iterable[FieldProfile], events: Ints) -> list[tuple[str | None, ...]]:
    """Return for each of these events the values that it has in the fields."""
    columns = [dict(zip(field.events.tolist(), field.texts, strict=True)) for field in fields]
    return [tuple(column.get(event) for column in columns) for event in events.tolist()]


def combinations(fields: Sequence[FieldProfile]) -> int:
    """Count the different combinations of values in the events that have any of the fields."""
    return len(set(values_by_event(fields, np.unique(np.concatenate([field.events for field in fields])))))

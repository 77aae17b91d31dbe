"""Defines records as they arrive, and the reasons for rejecting one."""

import enum
from dataclasses import dataclass
from typing import Protocol

from sketchd.columnar.arrays import Ints
from sketchd.columnar.strings import StringArray
from sketchd.config.format_catalog import FORMATS

MAX_RECORD_BYTES = 8 << 20
NO_TIME = -(1 << 62)

_OF_FORMATS = {reason.upper(): text for row in FORMATS.values() for reason, text in row.rejects.items()}


class Reject(enum.IntEnum):
    """Says why a record is unreadable. In lower case, the names are the values of the label `reason`.

    Those that are spelt out here can arise in any format, as JSON is what others are transcoded to. The rest come from
    the table of formats, and code looks them up by name, as in `Reject["INVALID_CSV"]`.
    """

    EMPTY = 1
    TOO_LARGE = enum.auto()
    TOO_DEEP = enum.auto()
    INVALID_JSON = enum.auto()
    NOT_AN_OBJECT = enum.auto()
    NO_TIME = enum.auto()
    BAD_TIME = enum.auto()
    AMBIGUOUS_TIME = enum.auto()
    vars().update({name: enum.auto() for name in _OF_FORMATS})

    @property
    def explanation(self) -> str:
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Reject.EMPTY: "it is empty, or a tombstone",
    Reject.TOO_LARGE: f"it has more than {MAX_RECORD_BYTES >> 20} MiB",
    Reject.TOO_DEEP: "it is nested too deeply",
    Reject.INVALID_JSON: "it is not valid JSON",
    Reject.NOT_AN_OBJECT: "it is JSON, but no object",
    Reject.NO_TIME: "the stream's time field is missing or null",
    Reject.BAD_TIME: 'the stream\'s time field holds no time that can be read; "time_format" says how to',
    Reject.AMBIGUOUS_TIME: (
        'its date may have the day or the month first; set "time_format", such as "%d/%m/%Y %H:%M:%S"'
    ),
    **{Reject[name]: text for name, text in _OF_FORMATS.items()},
}


class Envelope(Protocol):
    """Gives access to what comes with records beside their values. Each part is fetched only if a stream reads it."""

    def timestamps_ms(self) -> Ints:
        """Return each record's timestamp, or NO_TIME where it has none."""

    def keys(self) -> list[bytes | None]: ...

    def header(self, name: str) -> list[bytes | None]: ...

    def is_tombstone(self, index: int) -> bool:
        """Return whether a record with an empty value has no value at all."""

    def origin(self, index: int) -> str:
        """Say where a person would look for this record."""


@dataclass(frozen=True, slots=True)
class CsvLayout:
    """Describes how rows of CSV are written."""

    columns: tuple[str, ...]
    separator: str
    quote: str
    header: bytes
    decimal: str | None = None
    """This is the decimal sign that a file's first rows show."""


@dataclass(frozen=True, slots=True)
class Records:
    """Holds a batch of records from one topic or file."""

    topic: str
    values: StringArray
    partitions: Ints
    offsets: Ints
    envelope: Envelope
    epoch: int = 0
    """Tells these records from earlier ones that had the same offsets."""
    table: CsvLayout | None = None
    """For a CSV file, this is the layout that its first lines show."""
    is_transcoded: bool = False
    """This is set if the values are in UTF-8 already, and in JSON if their format has a transcoder."""

    def __len__(self) -> int:
        return len(self.values)

"""Records as they arrive, and the reasons for refusing one."""

import enum
from dataclasses import dataclass
from typing import Protocol

from sketchd.columnar.arrays import Ints
from sketchd.columnar.strings import StringArray

MAX_RECORD_BYTES = 8 << 20
NO_TIME = -(1 << 62)


class Reject(enum.IntEnum):
    """Why a record is unreadable. In lower case, these are the values of the label `reason`."""

    EMPTY = 1
    TOO_LARGE = enum.auto()
    TOO_DEEP = enum.auto()
    INVALID_JSON = enum.auto()
    NOT_AN_OBJECT = enum.auto()
    NO_TIME = enum.auto()
    BAD_TIME = enum.auto()
    AMBIGUOUS_TIME = enum.auto()
    INVALID_CSV = enum.auto()
    WRONG_COLUMNS = enum.auto()
    AMBIGUOUS_NUMBER = enum.auto()
    NO_SCHEMA_ID = enum.auto()
    UNKNOWN_SCHEMA = enum.auto()
    UNUSABLE_SCHEMA = enum.auto()
    INVALID_AVRO = enum.auto()
    INVALID_PROTOBUF = enum.auto()
    NOT_A_CHANGE = enum.auto()
    CANNOT_RETRACT = enum.auto()
    CANNOT_TRUNCATE = enum.auto()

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
    Reject.INVALID_CSV: "it is not one row of CSV: its quotes do not pair up, or it has several lines",
    Reject.WRONG_COLUMNS: 'it has more or fewer cells than there are columns; check "columns" and "separator"',
    Reject.AMBIGUOUS_NUMBER: 'in one of its numbers, a sign may part thousands or begin a fraction; check "decimal"',
    Reject.NO_SCHEMA_ID: 'it names no schema of the registry; records without that prefix need a "schema" file',
    Reject.UNKNOWN_SCHEMA: "the registry does not have its schema",
    Reject.UNUSABLE_SCHEMA: "its schema is of another format, or not valid",
    Reject.INVALID_AVRO: "it is not Avro of its schema",
    Reject.INVALID_PROTOBUF: "it is not Protobuf of its schema",
    Reject.NOT_A_CHANGE: 'it is no Debezium change with "op" and a row; for flattened rows, use format json',
    Reject.CANNOT_RETRACT: (
        'its "before" lacks the old row, so nothing can be retracted; '
        "in PostgreSQL, run ALTER TABLE … REPLICA IDENTITY FULL, and in MySQL set binlog_row_image=FULL"
    ),
    Reject.CANNOT_TRUNCATE: "it truncates one table, and the stream's sketches mix several topics",
}


class Envelope(Protocol):
    """What comes with the records beside their values. Each part is fetched only if a stream reads it."""

    def timestamps_ms(self) -> Ints:
        """NO_TIME where a record has none."""

    def keys(self) -> list[bytes | None]: ...

    def header(self, name: str) -> list[bytes | None]: ...

    def is_tombstone(self, index: int) -> bool:
        """Whether an empty value is no value at all."""

    def origin(self, index: int) -> str:
        """Where a person would look for this record."""


@dataclass(frozen=True, slots=True)
class CsvLayout:
    """How rows of CSV are written."""

    columns: tuple[str, ...]
    separator: str
    quote: str
    header: bytes
    decimal: str | None = None
    """The decimal sign that a file's first rows show."""


@dataclass(frozen=True, slots=True)
class Records:
    """A batch from one topic or file."""

    topic: str
    values: StringArray
    partitions: Ints
    offsets: Ints
    envelope: Envelope
    epoch: int = 0
    """Tells these records from earlier ones that had the same offsets."""
    table: CsvLayout | None = None
    """What a CSV file's start says of its rows."""
    is_transcoded: bool = False
    """Whether the values are in UTF-8 already, and JSON if they were Avro or Protobuf."""

    def __len__(self) -> int:
        return len(self.values)

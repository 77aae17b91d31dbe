"""Lists the formats that records may have.

A row holds what must be known of a format without loading its code. That code is in the folder events/formats/NAME/,
whose `handler` module connects it to the decoder and the commands.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class RecordFormat:
    title: str
    """Help texts and messages call the format by this name."""
    changes_state: bool
    """Set this if its events mean something else than the same fields in JSON, so that switching empties state."""
    needs_messages: bool
    """Set this if reading takes more of a Kafka message than its value: its key, its headers, or whether it is null."""
    options: tuple[str, ...] = ()
    """It takes these stream options beside the common ones. An option that no row lists is common."""
    rejects: Mapping[str, str] = field(default_factory=dict)
    """Maps its own reasons for rejecting a record, which are values of the label `reason`, to their explanations."""
    extra: str | None = None
    """This extra of the sketchd package installs its libraries."""
    has_schemas: bool = False
    """Set this if its records are read by a schema, which comes from the registry or from a `schema` file."""
    file_magic: bytes | None = None
    """Its files start with these bytes."""
    is_envelope: bool = False
    """Set this if it is a structure of change events, whose bytes are in the stream's `converter` format."""
    is_converter: bool = False
    """Set this if it can carry an envelope format. Its records must then be JSON, or be transcoded to JSON."""
    retracts: bool = False
    """Set this if its records can take earlier events back."""
    has_stable_keys: bool = True
    """Set this to False if the records of one row may have different keys."""
    has_batches: bool = False
    """Set this if its records usually hold many events."""
    has_times: bool = False
    """Set this if its events have a time of their own, which counts unless the stream names a `time` field."""


_REGISTRY_REJECTS = {
    "no_schema_id": 'it names no schema of the registry; records without that prefix need a "schema" file',
    "unknown_schema": "the registry does not have its schema",
    "unusable_schema": "its schema is of another format, or not valid",
}

_CHANGE_REJECTS = {
    "not_a_change": 'it is no change event with a row; for flattened rows, use format json with "table"',
}

DEFAULT_FORMAT = "json"

FORMATS = {
    "json": RecordFormat(
        title="JSON",
        changes_state=False,
        needs_messages=False,
        options=("encoding", "split", "scales"),
        is_converter=True,
    ),
    "csv": RecordFormat(
        title="CSV",
        changes_state=False,
        needs_messages=False,
        options=("columns", "separator", "quote", "decimal", "nulls", "verbatim", "encoding"),
        rejects={
            "invalid_csv": "it is not a row of CSV, because its quotes do not pair up",
            "wrong_columns": 'it has more or fewer cells than there are columns; check "columns" and "separator"',
            "ambiguous_number": 'a point or comma in a number may mark thousands or decimals; check "decimal"',
        },
    ),
    "avro": RecordFormat(
        title="Avro",
        changes_state=False,
        needs_messages=True,
        options=("schema", "split"),
        rejects=_REGISTRY_REJECTS | {"invalid_avro": "it is not valid Avro for its schema"},
        extra="avro",
        has_schemas=True,
        file_magic=b"Obj\x01",
        is_converter=True,
    ),
    "protobuf": RecordFormat(
        title="Protobuf",
        changes_state=False,
        needs_messages=True,
        options=("schema", "message", "delimited", "split"),
        rejects=_REGISTRY_REJECTS
        | {
            "invalid_protobuf": "it is not valid Protobuf for its schema",
            "delimited": 'it holds messages that each follow their length; set "delimited: true"',
        },
        extra="protobuf",
        has_schemas=True,
        is_converter=True,
    ),
    "debezium": RecordFormat(
        title="Debezium",
        changes_state=True,
        needs_messages=True,
        options=("converter", "scales"),
        rejects=_CHANGE_REJECTS
        | {
            "cannot_retract": (
                'its "before" lacks the old row, so nothing can be retracted; give the stream a "table", '
                "or in PostgreSQL run ALTER TABLE … REPLICA IDENTITY FULL, and in MySQL set binlog_row_image=FULL"
            ),
            "cannot_truncate": 'it truncates one table, and the sketches mix several topics; give the stream a "table"',
        },
        is_envelope=True,
        retracts=True,
    ),
    "maxwell": RecordFormat(
        title="Maxwell",
        changes_state=True,
        needs_messages=False,
        rejects=_CHANGE_REJECTS,
        has_stable_keys=False,
        is_envelope=True,
        retracts=True,
    ),
    "otlp": RecordFormat(
        title="OTLP",
        changes_state=False,
        needs_messages=False,
        options=("signal",),
        rejects={"invalid_otlp": 'it is not OTLP of the stream\'s "signal"'},
        extra="otlp",
        has_batches=True,
        has_times=True,
    ),
    "logfmt": RecordFormat(
        title="logfmt",
        changes_state=False,
        needs_messages=False,
        options=("encoding",),
        rejects={"invalid_logfmt": "it has no name=value pair, or a quote that is not closed"},
    ),
    "text": RecordFormat(
        title="text",
        changes_state=False,
        needs_messages=False,
        options=("pattern", "encoding"),
        rejects={"no_match": 'it does not match the stream\'s "pattern"'},
    ),
}


KEY_FORMATS = ("text", DEFAULT_FORMAT, *(name for name, row in FORMATS.items() if row.has_schemas), "long", "int")


def formats_by_option() -> dict[str, list[str]]:
    """Map each option that only some formats take to their names. A shared option is listed with its last format."""
    formats: dict[str, list[str]] = {}
    for name, row in FORMATS.items():
        for option in row.options:
            formats[option] = [*formats.pop(option, []), name]
    return formats


def titles_of(names: Iterable[str], conjunction: str = "and") -> str:
    """Join the formats' titles for a sentence, as in "JSON and CSV"."""
    *others, last = (FORMATS[name].title for name in names)
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def titles_taking(option: str) -> str:
    """Name the formats that take an option, for its help text."""
    return titles_of(formats_by_option()[option])

"""Lists the formats that records may have.

A row holds what must be known of a format without loading its code. That code is in the folder events/formats/NAME/,
whose `handler` module connects it to the decoder and the commands.
"""

from collections.abc import Iterable
from dataclasses import dataclass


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
    extra: str | None = None
    """This extra of the sketchd package installs its libraries."""
    has_schemas: bool = False
    """Set this if its records are read by a schema, which comes from the registry or from a `schema` file."""
    file_magic: bytes | None = None
    """Its files start with these bytes."""
    usual_start: bytes = b""
    """This regular expression matches how its records usually begin. A stream of another format names them by it."""
    also_written_in: tuple[str, ...] = ()
    """Its records may have the syntax of these formats."""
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
    trace_field: str | None = None
    """This field names an event's trace. It is the default of `sampled_by`."""


DEFAULT_FORMAT = "json"

FORMATS = {
    "json": RecordFormat(
        title="JSON",
        changes_state=False,
        needs_messages=False,
        options=("encoding", "split", "scales"),
        usual_start=rb'(?:\0.{4}|\0{5}.{4})?[\s\[]*\{\s*"[^"\0-\x1f]*"\s*:',
        is_converter=True,
    ),
    "csv": RecordFormat(
        title="CSV",
        changes_state=False,
        needs_messages=False,
        options=("columns", "separator", "quote", "decimal", "nulls", "verbatim", "encoding"),
    ),
    "avro": RecordFormat(
        title="Avro",
        changes_state=False,
        needs_messages=True,
        options=("schema", "split"),
        extra="avro",
        has_schemas=True,
        file_magic=b"Obj\x01",
        usual_start=rb"\xc3\x01.{8}",
        is_converter=True,
    ),
    "protobuf": RecordFormat(
        title="Protobuf",
        changes_state=False,
        needs_messages=True,
        options=("schema", "message", "delimited", "split"),
        extra="protobuf",
        has_schemas=True,
        is_converter=True,
    ),
    "debezium": RecordFormat(
        title="Debezium",
        changes_state=True,
        needs_messages=True,
        options=("converter", "scales"),
        is_envelope=True,
        retracts=True,
    ),
    "maxwell": RecordFormat(
        title="Maxwell",
        changes_state=True,
        needs_messages=False,
        has_stable_keys=False,
        is_envelope=True,
        retracts=True,
    ),
    "otlp": RecordFormat(
        title="OTLP",
        changes_state=False,
        needs_messages=False,
        options=("signal",),
        extra="otlp",
        also_written_in=("json",),
        has_batches=True,
        has_times=True,
        trace_field="trace_id",
    ),
    "logfmt": RecordFormat(
        title="logfmt",
        changes_state=False,
        needs_messages=False,
        options=("encoding",),
    ),
    "text": RecordFormat(
        title="text",
        changes_state=False,
        needs_messages=False,
        options=("pattern", "encoding"),
    ),
    "msgpack": RecordFormat(
        title="MessagePack",
        changes_state=False,
        needs_messages=False,
        options=("split",),
        usual_start=rb"(?:[\x91-\x9f]|\xdc..)?(?:[\x81-\x8f]|\xde\0.)[\xa1-\xbf\xd9][ -~]",
        is_converter=True,
    ),
}


FORMATS_WITH_SCHEMAS = tuple(name for name, row in FORMATS.items() if row.has_schemas)
INTEGER_KEY_BYTES = {"long": 8, "int": 4}
KEY_FORMATS = ("text", DEFAULT_FORMAT, *FORMATS_WITH_SCHEMAS, *INTEGER_KEY_BYTES)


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

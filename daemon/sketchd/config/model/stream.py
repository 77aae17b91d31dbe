"""Declares the options of a stream, and traces the fields that it reads. Editors show the descriptions."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from sketchd.config.model import stored_forms
from sketchd.config.model.conditions import Conditions, compile_regex, fields_in
from sketchd.config.model.derived import lineage
from sketchd.config.model.expressions import Derivation
from sketchd.config.model.format_catalog import DEFAULT_FORMAT, FORMATS, KEY_FORMATS, titles_taking
from sketchd.config.model.lookups import LookupPath
from sketchd.config.model.paths import EACH, holders, is_beside_value, is_in_array, root_of
from sketchd.config.model.reading_values import DEFAULT_NULLS, Character, Encoding, TimeFormat, Zone
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.state_effects import InDefinition, KeepsState, declares_state_effects
from sketchd.config.model.values import (
    Delay,
    FieldPath,
    Many,
    Section,
    described_as,
    is_number,
    parse_field,
)
from sketchd.sketches.sample_rate.design import MAX_RATE

MAX_DERIVED_FIELDS = 100
DELETED = "__deleted"
"""Debezium's transform that flattens change events marks a delete in this field."""
_TOPIC = r"[A-Za-z0-9._-]{1,249}"

_IF_WINDOWED = "if the sketch has a window"
_IF_TIMES_ARE_READ = "if the sketch has a window, or uses a field that subtracts or orders two others"
_IF_IN_USE = "if the edit concerns a field that the sketch reads"
_IF_ROWS_DIFFER = "if its `key`, `version` or `partial` changes"
_IF_GROUP_IN_USE = "if the sketch reads a group, unless the edit only puts other parts into groups or renames those"
_IF_FORMAT_MATTERS = "if it changes to or from " + " or ".join(
    f"`{name}`" for name, row in FORMATS.items() if row.changes_state
)


def is_pattern(topic: str) -> bool:
    return topic.startswith("^")


def reads_topic(topics: tuple[str, ...], topic: str) -> bool:
    """Return whether a stream with these `topics` reads a topic. A pattern never matches Kafka's internal topics."""
    patterns = (compile_regex(wanted) for wanted in topics if is_pattern(wanted))
    return topic in topics or (not topic.startswith("__") and any(p.search(topic.encode()) for p in patterns))


def _topic(topic: str) -> str:
    if is_pattern(topic):
        compile_regex(topic)
    elif not re.fullmatch(_TOPIC, topic):
        raise ValueError("expected a topic's name, a list such as [a, b], or a regular expression that starts with ^")
    return topic


def _one_topic(topic: str) -> str:
    if not re.fullmatch(_TOPIC, topic):
        raise ValueError("expected a topic's name")
    return topic


def _derived_name(name: str) -> str:
    if name.startswith("$") or "[" in name:
        raise ValueError("expected a name without $ and brackets")
    return name


def _few_enough(derived: dict[str, object]) -> dict[str, object]:
    if len(derived) > MAX_DERIVED_FIELDS:
        raise ValueError(f"expected at most {MAX_DERIVED_FIELDS} fields")
    return derived


def _split_paths(paths: tuple[str, ...]) -> tuple[str, ...]:
    """Read `a[].b[]` as the two paths `a` and `b`."""
    steps = tuple(step for path in paths for step in path.removesuffix(EACH).split(f"{EACH}."))
    if len(steps) > 8 or not all(steps) or any(map(is_beside_value, steps)):
        raise ValueError("expected the path of an array in the record's value, or a list of up to 8")
    return steps


def _sample_rate(value: object) -> str | float | None:
    """Parse a field or a number. The rate 1 gives None, so that it costs nothing and keeps stored state."""
    if not is_number(value):
        return parse_field(value)
    rate = float(str(value))
    if 1 / MAX_RATE <= rate < 1:
        raise ValueError(
            f"expected how many events each one stands for. For a share of {rate:g}, write {1 / rate:.10g}"
        )
    if not 1 <= rate <= MAX_RATE:
        raise ValueError(f"expected a field, or a number from 1 to {MAX_RATE:g}")
    return None if rate == 1 else rate


SampleRate = Annotated[str | float | None, PlainValidator(_sample_rate), described_as("string", "number")]


def _help_for(option: str, text: str) -> str:
    """Begin an option's description with the formats that take it."""
    return f"{titles_taking(option)}: {text}"


if TYPE_CHECKING:  # a type checker cannot follow a Literal that is computed
    FormatName = str
    ConverterName = str
    KeyFormatName = str
else:
    FormatName = Literal[*FORMATS]
    ConverterName = Literal[*(name for name, row in FORMATS.items() if row.is_converter)]
    KeyFormatName = Literal[*KEY_FORMATS]


class TableOptions(Section):
    key: Annotated[tuple[FieldPath, ...], Many] = Field(
        min_length=1, max_length=32, description="The field that names a row, such as id or $key, or a list of fields."
    )
    version: FieldPath | None = Field(
        default=None, description="A change with a lower number or an earlier time in this field is ignored."
    )
    partial: bool = Field(default=False, description="A field that a change leaves out keeps its stored value.")
    whole_snapshots: bool | None = Field(
        default=None,
        description="Whether Debezium's snapshots have every row. If so, a row that a new snapshot lacks is deleted.",
    )

    @model_validator(mode="before")
    @classmethod
    def _is_mapping(cls, value: object) -> object:
        if not isinstance(value, dict):
            raise ValueError("expected the key of its rows, as in table: {key: id}")
        return value


@declares_state_effects
class Stream(Section):
    name: Annotated[str, InDefinition(key="stream")] = Field(
        min_length=1, description="The stream's label in the daemon's own metrics."
    )
    topics: Annotated[tuple[Annotated[str, AfterValidator(_topic)], ...], Many, KeepsState()] = Field(
        default=(), description="The topics to read. One that starts with ^ is a regular expression."
    )
    start: Annotated[Literal["earliest", "latest"], KeepsState()] = Field(
        default="earliest", description="Where to start reading a partition for which no snapshot has an offset."
    )
    format: Annotated[FormatName, InDefinition(stored_forms.format_if_it_changes_state, when=_IF_FORMAT_MATTERS)] = (
        Field(default=DEFAULT_FORMAT, description="How records are encoded.")
    )
    time: Annotated[FieldPath | None, InDefinition(stored_forms.if_windowed, when=_IF_WINDOWED)] = Field(
        default=None, description="The field with the event's time. Default: Kafka's timestamp."
    )
    time_format: Annotated[
        TimeFormat | None, InDefinition(stored_forms.if_windowed_by_field, when=_IF_TIMES_ARE_READ)
    ] = Field(
        default=None, description="A strptime pattern, or a unit such as epoch_ms. Default: detected in each value."
    )
    timezone: Annotated[Zone | None, InDefinition(stored_forms.zone_in_use, when=_IF_TIMES_ARE_READ)] = Field(
        default=None, description="The zone of calendar windows, and of times that name none. Default: UTC."
    )
    clock: Annotated[Literal["wall", "event"], KeepsState()] = Field(
        default="wall", description="Whether windows end at the present time, or at the newest event."
    )
    max_ahead_ms: Annotated[Delay, KeepsState()] = Field(
        default=15 * 60_000, alias="max_ahead", description="Windows skip events dated further into the future."
    )
    delay_ms: Annotated[Delay | None, KeepsState()] = Field(
        default=None, alias="delay", description="How long events take to reach Kafka. Default: it is measured."
    )
    retract_when: Annotated[Conditions, InDefinition(stored_forms.tests)] = Field(
        default={}, description="These events count with the opposite sign."
    )
    table: Annotated[TableOptions | None, InDefinition(stored_forms.table_rules, when=_IF_ROWS_DIFFER)] = Field(
        default=None, description="Each record replaces the row with its key, and the sketches describe the rows."
    )
    truncate_when: Annotated[Conditions, InDefinition(stored_forms.tests)] = Field(
        default={}, description="A record that meets these conditions empties the table."
    )
    sample_rate: Annotated[SampleRate, InDefinition()] = Field(
        default=None, description="How many events each sampled event stands for: a field, or a number."
    )
    sampled_by: Annotated[FieldPath | None, KeepsState()] = Field(
        default=None,
        description="Events with one value of this field were sampled together. Default in OTLP: trace_id.",
    )
    dead_letter: Annotated[Annotated[str, AfterValidator(_one_topic)] | None, KeepsState()] = Field(
        default=None, description="The topic that gets the rejected records."
    )
    derived: Annotated[
        dict[Annotated[FieldPath, AfterValidator(_derived_name)], Derivation],
        AfterValidator(_few_enough),
        InDefinition(stored_forms.expressions_in_use, key="fields", when=_IF_IN_USE),
    ] = Field(default={}, alias="fields", description="Fields that are computed from others, by their expressions.")
    lookups: Annotated[dict[str, LookupPath], KeepsState()] = Field(
        default={}, max_length=MAX_DERIVED_FIELDS, description="The CSV and .mmdb files that lookup() reads, by name."
    )
    key_format: Annotated[
        KeyFormatName, InDefinition(stored_forms.key_format_in_use, when="if the sketch reads `$key`")
    ] = Field(default=KEY_FORMATS[0], description="How the records' keys are encoded.")
    sketches: Annotated[tuple[SketchOptions, ...], KeepsState()] = Field(description="What to measure.")

    encoding: Annotated[Encoding | None, InDefinition(stored_forms.unless("utf-8"))] = Field(
        default=None, description=_help_for("encoding", "the character encoding. Default: UTF-8.")
    )
    split: Annotated[tuple[FieldPath, ...], Many, AfterValidator(_split_paths), InDefinition()] = Field(
        default=(),
        description=_help_for("split", "the array whose elements are the events, or several, outermost first."),
    )
    pattern: Annotated[str | None, InDefinition(stored_forms.pattern_in_use, when=_IF_GROUP_IN_USE)] = Field(
        default=None, description=_help_for("pattern", "a regular expression with named groups, or `combined`.")
    )
    signal: Annotated[Literal["traces", "logs"] | None, InDefinition()] = Field(
        default=None, description=_help_for("signal", "whether the records hold spans or log records.")
    )
    columns: Annotated[
        tuple[str, ...],
        Many,
        InDefinition(stored_forms.positions_in_use, when="if a field that the sketch reads changes its position"),
    ] = Field(default=(), description=_help_for("columns", "the columns' names, in order."))
    separator: Annotated[Character | None, KeepsState()] = Field(
        default=None,
        description=_help_for("separator", "the character between cells. Default: a comma, but a file's is detected."),
    )
    quote: Annotated[Character, KeepsState()] = Field(
        default='"', description=_help_for("quote", "the character around a cell that holds a separator.")
    )
    decimal: Annotated[
        Literal[".", ","] | None, InDefinition(stored_forms.unless("."), when="if it changes to or from `,`")
    ] = Field(default=None, description=_help_for("decimal", "the character before a number's fraction."))
    nulls: Annotated[tuple[str, ...], Many, InDefinition(stored_forms.nulls_unless_default)] = Field(
        default=DEFAULT_NULLS, description=_help_for("nulls", "the words for an absent value, beside an empty cell.")
    )
    verbatim: Annotated[tuple[str, ...], Many, InDefinition(stored_forms.names_in_use, when=_IF_IN_USE)] = Field(
        default=(), description=_help_for("verbatim", "columns that are text as it stands, such as the version 1.10.")
    )
    schema_path: Annotated[Path | None, KeepsState()] = Field(
        default=None, alias="schema", description=_help_for("schema", "a schema file, instead of the registry.")
    )
    message: Annotated[str | None, KeepsState()] = Field(
        default=None, description=_help_for("message", "which message of the schema file the records are.")
    )
    delimited: Annotated[bool, KeepsState()] = Field(
        default=False, description=_help_for("delimited", "a record holds messages that each follow their length.")
    )
    converter: Annotated[ConverterName, KeepsState()] = Field(
        default=DEFAULT_FORMAT, description=_help_for("converter", "how Kafka Connect encodes the changes.")
    )
    scales: Annotated[
        dict[FieldPath, Annotated[int, Field(ge=-1000, le=1000)]],
        InDefinition(stored_forms.entries_in_use, when=_IF_IN_USE),
    ] = Field(
        default={},
        description=_help_for("scales", "the scale of each base64 decimal column, where records carry no schema."),
    )

    @property
    def codec(self) -> str:
        """Return the format in which the records' bytes are written. For an envelope format that is its converter."""
        return self.converter if FORMATS[self.format].is_envelope else self.format

    @property
    def uses_registry(self) -> bool:
        return FORMATS[self.codec].has_schemas and self.schema_path is None

    @property
    def of_keys(self) -> "Stream":
        """Return a stream whose format is this one's `key_format`, which must be in the table of formats."""
        return KeyStream(name=self.name, sketches=(), format=self.key_format)

    @property
    def format_needs_messages(self) -> bool:
        """Return whether decoding takes more of a Kafka message than its value."""
        return FORMATS[self.format].needs_messages or FORMATS[self.codec].needs_messages or self.table is not None

    def reads(self, topic: str) -> bool:
        return reads_topic(self.topics, topic)

    @property
    def has_one_topic(self) -> bool:
        return len(self.topics) <= 1 and not any(map(is_pattern, self.topics))

    @property
    def default_topic(self) -> str:
        """Return the topic of records that do not come from Kafka, such as a file's."""
        return self.topics[0] if self.topics else self.name

    @property
    def has_table(self) -> bool:
        return self.table is not None

    @property
    def needs_time(self) -> bool:
        return any(sketch.has_window or sketch.idle_ms or sketch.retain_ms for sketch in self.sketches)

    @property
    def keeps_untimed(self) -> bool:
        """Return whether an event without a readable time is of any use. If not, its record is rejected."""
        return self.table is not None or not all(sketch.has_window for sketch in self.sketches)

    @property
    def dates_events(self) -> bool:
        """Return whether events have a time of their own, and do not go by Kafka's timestamps."""
        return self.time is not None or FORMATS[self.format].has_times

    @property
    def expects_batches(self) -> bool:
        """Return whether the config implies records with several events. Other streams may have such records too."""
        return bool(self.split or self.delimited or FORMATS[self.format].has_batches)

    @property
    def retracts(self) -> bool:
        return bool(self.retract_when or self.table) or FORMATS[self.format].retracts

    @property
    def follows_table(self) -> bool:
        """Return whether the events are changes to a table, each of which retracts exactly a row that was added."""
        return self.table is not None or (FORMATS[self.format].retracts and not self.retract_when)

    @property
    def key_fields(self) -> tuple[str, ...]:
        """Return the fields of the table's key, in an order that does not depend on the config's."""
        return tuple(sorted(set(self.table.key))) if self.table else ()

    @property
    def version_fields(self) -> tuple[str, ...]:
        """Return the field that holds each row's version, if there is one."""
        return (self.table.version,) if self.table and self.table.version else ()

    @property
    def truncate_sources(self) -> list[str]:
        """List the fields of a record that `truncate_when` reads. With `split`, they are those of the envelope."""
        return list(lineage(fields_in(self.truncate_when), self.derived).sources)

    @property
    def reads_flattened_deletes(self) -> bool:
        """Return whether DELETED removes a row by itself. It does unless `retract_when` says what it means."""
        is_named = DELETED in lineage(fields_in(self.retract_when), self.derived).sources
        return self.has_table and FORMATS[self.format].is_converter and not is_named

    @property
    def is_sampled(self) -> bool:
        return self.sample_rate is not None

    @property
    def rate_fields(self) -> tuple[str, ...]:
        """Return the field that holds each event's sample rate, if there is one."""
        return (self.sample_rate,) if isinstance(self.sample_rate, str) else ()

    @property
    def trace_field(self) -> str | None:
        """Return the field that tells which events the sampling kept or dropped together, if there is one."""
        return (self.sampled_by or FORMATS[self.format].trace_field) if self.is_sampled else None

    @property
    def own_fields(self) -> list[str]:
        """List the fields that the stream itself names."""
        time = [self.time] if self.time else []
        of_truncates = filter(is_beside_value, self.truncate_sources) if self.split else fields_in(self.truncate_when)
        of_table = [*self.key_fields, *self.version_fields, *of_truncates]
        trace = [self.trace_field] if self.trace_field else []
        return [*time, *fields_in(self.retract_when), *of_table, *self.rate_fields, *trace]

    @property
    def fields(self) -> list[str]:
        """List every field that the stream and its sketches name, once each."""
        of_sketches = [field for sketch in self.sketches for field in sketch.fields]
        return list(dict.fromkeys([*self.own_fields, *of_sketches]))

    @property
    def source_fields(self) -> list[str]:
        """List the fields of a record that `fields` come from."""
        return list(lineage(self.fields, self.derived).sources)

    @property
    def numeric_fields(self) -> set[str]:
        operands = (
            field for one in lineage(self.fields, self.derived).derived.values() for field in one.numeric_fields
        )
        return {field for sketch in self.sketches for field in sketch.numeric_fields}.union(operands, self.rate_fields)

    @property
    def value_fields(self) -> list[str]:
        """List the source fields that are in a record's value, and not in its key, topic or headers."""
        return [field for field in self.source_fields if not is_beside_value(field)]

    @property
    def fields_to_read(self) -> list[str]:
        """List what a format's reader looks for: the value fields, and the other places where those may be."""
        fields = [*self.value_fields, DELETED] if self.reads_flattened_deletes else self.value_fields
        return list(dict.fromkeys([*fields, *(place for field in fields for place in self.places_of(field))]))

    def places_of(self, field: str) -> list[str]:
        """List where a source field may be: under its name, in a string that holds JSON, or under a name with `[]`."""
        is_array = any(is_in_array(path) and root_of(path) == field for path in self.fields)
        places = [field, *holders(field)]
        return [*places, field + EACH] if is_array else places


class KeyStream(Stream):
    """Stands for the keys of a stream's records, whose schemas a registry has under other subjects."""

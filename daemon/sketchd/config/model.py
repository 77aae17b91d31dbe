"""Declares every option once. Editors show the descriptions."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from sketchd.config import stored_forms
from sketchd.config.conditions import COMPARISONS, Conditions, compile_regex, fields_in, tests_in
from sketchd.config.derived import lineage
from sketchd.config.expressions import Derivation
from sketchd.config.format_catalog import DEFAULT_FORMAT, FORMATS, KEY_FORMATS, titles_taking
from sketchd.config.paths import EACH, array_of, holders, is_beside_value, is_in_array, root_of
from sketchd.config.reading_values import CALENDAR_MS, DEFAULT_NULLS, Character, Encoding, TimeFormat, Zone
from sketchd.config.state_effects import InDefinition, KeepsState, ThroughMethod, declares_state_effects
from sketchd.config.values import (
    Address,
    Count,
    Duration,
    FieldPath,
    Listen,
    Section,
    Size,
    as_list,
    described_as,
    is_number,
    parse_field,
    spellings,
)
from sketchd.sketches.core.fixed_point import MAX_WEIGHT
from sketchd.sketches.random.generators import Randomness

DEFAULT_PANES = 5
MAX_DERIVED_FIELDS = 100
_TOPIC = r"[A-Za-z0-9._-]{1,249}"

_IF_WINDOWED = "if the sketch has a window"
_IF_IN_USE = "if the edit concerns a field that the sketch reads"
_IF_FORMAT_MATTERS = "if it changes to or from " + " or ".join(
    f"`{name}`" for name, row in FORMATS.items() if row.changes_state
)


def is_pattern(topic: str) -> bool:
    return topic.startswith("^")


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


def _enough_memory(size_bytes: int) -> int:
    if size_bytes < 1 << 20:
        raise ValueError("expected at least 1MiB; a number without a unit is bytes")
    return size_bytes


def _by_label(value: object) -> object:
    if not isinstance(value, list | str):
        return value
    fields = [parse_field(field) for field in as_list(value)]
    labels = {
        re.sub(r"\W+", "_", field.lstrip("$@").removesuffix(EACH).rstrip("]"), flags=re.ASCII): field
        for field in fields
    }
    if len(labels) < len(fields):
        raise ValueError("expected fields that give different labels; name them yourself with {label: field}")
    return labels


def _weight(value: object) -> str | float:
    if not is_number(value):
        return parse_field(value)
    if not 0 < abs(number := float(str(value))) <= MAX_WEIGHT:
        raise ValueError(f"expected a field, or a number other than 0 and at most {MAX_WEIGHT:g}")
    return number


def _item(value: object) -> str:
    if (text := spellings(value)[0]) is None:
        raise ValueError("expected an item")
    return text


def _item_fields(value: object) -> str | tuple[str, ...]:
    if not isinstance(value, list):
        return parse_field(value)
    if not 1 <= len(value) <= 32:
        raise ValueError("expected a field, or a list of up to 32 fields")
    return parse_field(value[0]) if len(value) == 1 else tuple(map(parse_field, value))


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


def _against(value: object) -> str | dict[str, str]:
    if value == "previous":
        return "previous"
    if not isinstance(value, dict) or not value or any(isinstance(text, dict | list) for text in value.values()):
        raise ValueError('expected "previous", or a key\'s labels, as in {version: stable}')
    return {str(label): spellings(text)[0] or "" for label, text in value.items()}


def _property(value: object) -> str:
    parts = as_list(value)
    if not isinstance(parts, list) or not all(isinstance(part, str) for part in parts):
        raise ValueError("expected a single value. Write librdkafka's names whole, as in bootstrap.servers")
    return ",".join(parts)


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

Many = BeforeValidator(as_list)
Item = Annotated[str, PlainValidator(_item), described_as("string", "number", "boolean")]
ItemFields = Annotated[
    str | tuple[str, ...], PlainValidator(_item_fields), described_as("string", "number", "boolean", "array")
]
Property = Annotated[str, PlainValidator(_property), described_as("string", "number", "boolean", "array")]
Against = Annotated[str | dict[str, str], PlainValidator(_against), described_as("string", "object")]
Weight = Annotated[str | float, PlainValidator(_weight), described_as("string", "number")]


@declares_state_effects
class SketchOptions(Section):
    name: Annotated[str, KeepsState()] = Field(
        description="The metrics are sketch_NAME, and that with _variance, _lower and _upper."
    )
    type: Annotated[str, InDefinition()] = Field(description="The question that the sketch answers.")
    method: Annotated[str | None, ThroughMethod(when="unless it names the method in use")] = Field(
        default=None, description="The algorithm. The default suits the type and `deletions`."
    )
    help: Annotated[str | None, KeepsState()] = Field(default=None, description="The metric's help text.")
    by: Annotated[
        dict[str, FieldPath],
        BeforeValidator(_by_label),
        InDefinition(
            stored_forms.fields_without_labels, when="if its fields change, whatever the labels' names and order"
        ),
    ] = Field(default={}, description="One sketch per value of these fields: a list, or a map of label to field.")
    where: Annotated[Conditions, InDefinition(stored_forms.tests)] = Field(
        default={}, description="Only events that meet all of these count."
    )
    weight: Annotated[Weight, InDefinition()] = Field(
        default=1.0, description="The field that holds an event's weight, or a constant."
    )
    deletions: Annotated[bool | None, ThroughMethod()] = Field(
        default=None, description="Whether to pick a method that follows negative weights."
    )
    window_ms: Annotated[Duration | None, InDefinition()] = Field(
        default=None, alias="window", description="How far back to look. Default: all time."
    )
    step_ms: Annotated[Duration | None, InDefinition(stored_forms.effective_step)] = Field(
        default=None, alias="step", description="The window moves by this much."
    )
    calendar: Annotated[Literal["day", "week", "month"] | None, InDefinition()] = Field(
        default=None, description="Instead of `window`: the present day, week or month in the stream's `timezone`."
    )
    closed: Annotated[bool, InDefinition()] = Field(
        default=False, description="Report the latest complete panes, without the open one."
    )
    max_keys: Annotated[Count, KeepsState()] = Field(
        default=1000, description="Further keys share the key __overflow__."
    )
    idle_ms: Annotated[Duration | None, KeepsState()] = Field(
        default=None, alias="idle", description="Drop a key unseen for so long."
    )
    backfill: Annotated[bool | None, KeepsState()] = Field(
        default=None,
        description="Whether a new sketch reads the history that it lacks. Default: with a window or retractions.",
    )

    error: Annotated[float | None, ThroughMethod()] = Field(
        default=None, gt=0, lt=1, description="The target half-width of the interval, relative."
    )
    size: Annotated[Count | None, ThroughMethod()] = Field(
        default=None, description="The method's native size, instead of `error`."
    )
    width: Annotated[Count | None, ThroughMethod()] = Field(
        default=None, description="Counters per row, instead of `error`."
    )
    depth: Annotated[Count | None, ThroughMethod()] = Field(default=None, description="Rows of counters.")

    item: Annotated[ItemFields | None, InDefinition()] = Field(
        default=None, description="The field whose values are counted, or a list of fields."
    )
    k: Annotated[Count | None, ThroughMethod(when="if it is or was above 32")] = Field(
        default=None, description="How many items to report."
    )
    watch: Annotated[tuple[Item, ...], Many, KeepsState()] = Field(
        default=(), min_length=1, description="The items to report."
    )
    p: Annotated[float | None, ThroughMethod(when="")] = Field(default=None, gt=0, description="The power.")
    norm: Annotated[bool, ThroughMethod()] = Field(default=False, description="Report the p-th root of the moment.")
    randomness: Annotated[Randomness | None, ThroughMethod(when="")] = Field(
        default=None, description="Where variates come from. Default: hash."
    )
    against: Annotated[
        Against | None,
        InDefinition(stored_forms.panes_before, key="panes_before", when="if it changes to or from `previous`"),
    ] = Field(
        default=None, description="What to compare with: previous (the window before), or {label: value} (that key)."
    )
    normalize: Annotated[bool, KeepsState()] = Field(
        default=False, description="Divide each side by its total weight before comparing."
    )
    value: Annotated[FieldPath | None, InDefinition()] = Field(
        default=None, description="The field whose percentiles are reported."
    )
    percentiles: Annotated[tuple[Annotated[float, Field(ge=0, le=100)], ...], Many, KeepsState()] = Field(
        default=(), min_length=1, description="From 0 to 100."
    )
    keep: Annotated[tuple[FieldPath, ...], Many, InDefinition(stored_forms.sorted_set)] = Field(
        default=(), description="Fields stored with each sampled event."
    )
    subsets: Annotated[dict[str, Conditions], InDefinition(stored_forms.tests_by_name)] = Field(
        default={}, description="Named conditions, each reported beside `all`."
    )
    text_bytes: Annotated[Count | None, ThroughMethod()] = Field(
        default=None, description="How much of a drawn item's text is kept."
    )

    @property
    def has_window(self) -> bool:
        return bool(self.window_ms or self.calendar)

    @property
    def mean_pane_ms(self) -> int | None:
        """Return the length of a pane, which for a calendar window is only the mean."""
        return CALENDAR_MS[self.calendar] if self.calendar else self.pane_ms

    @property
    def pane_ms(self) -> int | None:
        """Return `step`, or its default: a fifth of a sliding window, and all of a closed one."""
        if self.step_ms or not self.window_ms:
            return self.step_ms
        return self.window_ms if self.closed or self.window_ms % DEFAULT_PANES else self.window_ms // DEFAULT_PANES

    @property
    def panes(self) -> int:
        return self.window_ms // self.pane_ms if self.window_ms and self.pane_ms else 1

    @property
    def panes_before(self) -> int:
        """Return how many panes before the window are read as well."""
        return self.panes if self.against == "previous" else 0

    @property
    def item_fields(self) -> tuple[str, ...]:
        return (self.item,) if isinstance(self.item, str) else self.item or ()

    @property
    def counted_fields(self) -> dict[str, tuple[str, ...]]:
        """Map each option whose fields go into the sketch's updates to those fields. The others are only tested."""
        weight = (self.weight,) if isinstance(self.weight, str) else ()
        value = (self.value,) if self.value else ()
        return {
            "by": (*self.by.values(),),
            "weight": weight,
            "item": self.item_fields,
            "value": value,
            "keep": self.keep,
        }

    @property
    def array(self) -> str:
        """Return the path, with its `[]`, of the array whose elements the sketch counts, or an empty text."""
        arrays = (array_of(field) for fields in self.counted_fields.values() for field in fields)
        return max(arrays, key=len, default="")

    @property
    def fields(self) -> list[str]:
        """List every field that the sketch reads."""
        counted = [field for fields in self.counted_fields.values() for field in fields]
        return counted + [field for tests in (self.where, *self.subsets.values()) for field in fields_in(tests)]

    @property
    def numeric_fields(self) -> list[str]:
        """List the fields that the sketch reads as numbers."""
        tests = (test for conditions in (self.where, *self.subsets.values()) for test in tests_in(conditions))
        compared = [field for field, test, _ in tests if test in COMPARISONS]
        return [field for field in (self.weight, self.value, *compared) if isinstance(field, str)]


class Table(Section):
    key: Annotated[tuple[FieldPath, ...], Many] = Field(
        min_length=1, max_length=32, description="The field that names a row, such as id or $key, or a list of fields."
    )
    whole_snapshots: bool | None = Field(
        default=None,
        description="Whether Debezium's snapshots have every row, so that one which a new snapshot lacks is deleted.",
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
        default="earliest", description="Where no snapshot has an offset."
    )
    format: Annotated[FormatName, InDefinition(stored_forms.format_if_it_changes_state, when=_IF_FORMAT_MATTERS)] = (
        Field(default=DEFAULT_FORMAT, description="How records are encoded.")
    )
    time: Annotated[FieldPath | None, InDefinition(stored_forms.if_windowed, when=_IF_WINDOWED)] = Field(
        default=None, description="The field with the event's time. Default: Kafka's timestamp."
    )
    time_format: Annotated[TimeFormat | None, InDefinition(stored_forms.if_windowed_by_field, when=_IF_WINDOWED)] = (
        Field(
            default=None, description="A strptime pattern, or a unit such as epoch_ms. Default: told from each value."
        )
    )
    timezone: Annotated[Zone | None, InDefinition(stored_forms.zone_in_use, when=_IF_WINDOWED)] = Field(
        default=None, description="The zone of calendar windows, and of times that name none. Default: UTC."
    )
    clock: Annotated[Literal["wall", "event"], KeepsState()] = Field(
        default="wall", description="Windows end now, or at the newest event."
    )
    max_ahead_ms: Annotated[Duration, KeepsState()] = Field(
        default=15 * 60_000, alias="max_ahead", description="Windows skip events dated further into the future."
    )
    retract_when: Annotated[Conditions, InDefinition(stored_forms.tests)] = Field(
        default={}, description="These events count with the opposite sign."
    )
    table: Annotated[Table | None, InDefinition(stored_forms.table_key, when="if its `key` changes")] = Field(
        default=None, description="Each record replaces the row with its key, and the sketches describe the rows."
    )
    dead_letter: Annotated[Annotated[str, AfterValidator(_one_topic)] | None, KeepsState()] = Field(
        default=None, description="The topic that gets the rejected records."
    )
    derived: Annotated[
        dict[Annotated[FieldPath, AfterValidator(_derived_name)], Derivation],
        AfterValidator(_few_enough),
        InDefinition(stored_forms.expressions_in_use, key="fields", when=_IF_IN_USE),
    ] = Field(default={}, alias="fields", description="Fields that are computed from others, by their expressions.")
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
    pattern: Annotated[str | None, KeepsState()] = Field(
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
        default=None, description=_help_for("separator", "default a comma, or in a file what fits.")
    )
    quote: Annotated[Character, KeepsState()] = Field(
        default='"', description=_help_for("quote", "the sign around a cell that holds a separator.")
    )
    decimal: Annotated[
        Literal[".", ","] | None, InDefinition(stored_forms.unless("."), when="if it changes to or from `,`")
    ] = Field(default=None, description=_help_for("decimal", "the sign before a number's fraction."))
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
        return Stream(name=self.name, sketches=(), format=self.key_format)

    @property
    def format_needs_messages(self) -> bool:
        """Return whether decoding takes more of a Kafka message than its value."""
        return FORMATS[self.format].needs_messages or FORMATS[self.codec].needs_messages or self.table is not None

    def reads(self, topic: str) -> bool:
        """Return whether the stream reads this topic. A pattern never matches Kafka's internal topics."""
        patterns = (compile_regex(wanted) for wanted in self.topics if is_pattern(wanted))
        return topic in self.topics or (not topic.startswith("__") and any(p.search(topic.encode()) for p in patterns))

    @property
    def needs_time(self) -> bool:
        return any(sketch.has_window or sketch.idle_ms for sketch in self.sketches)

    @property
    def dates_events(self) -> bool:
        """Return whether events have a time of their own, and do not go by Kafka's timestamps."""
        return self.time is not None or FORMATS[self.format].has_times

    @property
    def expects_batches(self) -> bool:
        """Return whether the config says that a record may hold several events. On other streams one may, too."""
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
    def own_fields(self) -> list[str]:
        """List the fields that the stream itself names."""
        return [*([self.time] if self.time else []), *fields_in(self.retract_when), *self.key_fields]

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
        return {field for sketch in self.sketches for field in sketch.numeric_fields}.union(operands)

    @property
    def value_fields(self) -> list[str]:
        """List the source fields that are in a record's value, and not in its key, topic or headers."""
        return [field for field in self.source_fields if not is_beside_value(field)]

    @property
    def fields_to_read(self) -> list[str]:
        """List what a format's reader looks for: the value fields, and the other places where those may be."""
        fields = self.value_fields
        return list(dict.fromkeys([*fields, *(place for field in fields for place in self.places_of(field))]))

    def places_of(self, field: str) -> list[str]:
        """List where a source field may be: under its name, in a string that holds JSON, or under a name with `[]`."""
        is_array = any(is_in_array(path) and root_of(path) == field for path in self.fields)
        return [field, *holders(field), *[field + EACH] * is_array]


class Tls(Section):
    cert_file: Path = Field(description="The certificate and its chain, in PEM.")
    key_file: Path = Field(description="Its private key, in PEM, without a passphrase.")


class Auth(Section):
    bearer_token_file: Path | None = Field(default=None, description="A file with the token that clients must send.")
    username: str | None = Field(default=None, pattern="^[^:]+$", description="The user for basic authentication.")
    password_file: Path | None = Field(default=None, description="A file with that user's password.")

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if bool(self.username) != bool(self.password_file) or not (self.username or self.bearer_token_file):
            raise ValueError("expected bearer_token_file, or username with password_file, or all three")
        return self


class Server(Section):
    listen: Listen = Field(default=Address("127.0.0.1", 9747), description="HOST:PORT of the HTTP server.")
    refresh_ms: Duration = Field(
        default=2000, alias="refresh", description="How often estimates are brought up to date."
    )
    tls: Tls | None = Field(default=None, description="Serve HTTPS.")
    auth: Auth | None = Field(default=None, description="Ask for credentials on all but the health routes.")


class Snapshots(Section):
    path: Path = Field(
        default=Path("state"), description="The folder for snapshots, relative to the working directory."
    )
    every_ms: Duration = Field(default=30_000, alias="every", description="The time between snapshots.")
    keep: int = Field(default=3, ge=2, le=1000, description="How many generations are kept.")


class Limits(Section):
    memory_bytes: Annotated[Size, AfterValidator(_enough_memory)] = Field(
        default=2 << 30, alias="memory", description="The most memory to take, beyond that of an idle daemon."
    )
    series: Count = Field(default=5_000_000, description="The most series that all sketches together may export.")

    @property
    def sketch_bytes(self) -> int:
        """Return the memory up to which new keys are admitted.

        The rest is needed because keys grow, and because a snapshot that is under way is a copy of them all.
        """
        return self.memory_bytes * 2 // 5


class Cluster(Section):
    shards: int = Field(ge=1, le=1024, description="How many parts the keys are divided into. It can never change.")
    commit_every_ms: Duration = Field(
        default=500, alias="commit_every", description="How long events are gathered before they go to their shards."
    )
    replication_factor: int | None = Field(
        default=None, ge=1, le=100, description="Of the topics that the cluster creates. Default: the brokers'."
    )


class Settings(Section):
    kafka: dict[str, Property] = Field(default={}, repr=False, description="librdkafka properties, as they are.")
    schema_registry: dict[str, Property] = Field(
        default={}, repr=False, description="The Schema Registry client's properties: url, basic.auth.user.info, …"
    )
    server: Server = Server()
    snapshots: Snapshots = Snapshots()
    limits: Limits = Limits()
    cluster: Cluster | None = Field(default=None, description="Share the work among all processes of one group.id.")
    seed: int = Field(default=1, ge=0, lt=2**64, description="All randomness derives from this.")
    confidence: float = Field(default=0.95, ge=0.5, lt=1, description="The chance that an interval holds the truth.")
    streams: tuple[Stream, ...] = Field(description="The events to read, and their sketches.")

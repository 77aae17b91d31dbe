"""Turns the events that a test lists in YAML into Kafka records."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec
import numpy as np

from sketchd.cli.common import parse_instant
from sketchd.columnar.arrays import Ints
from sketchd.columnar.nullable import NullableStrings
from sketchd.columnar.strings import StringArray
from sketchd.config.load.document import Unquoted
from sketchd.config.model.format_catalog import FORMATS, INTEGER_KEY_BYTES
from sketchd.config.model.paths import HEADER, KEY, TOPIC
from sketchd.config.model.stream import Stream
from sketchd.config.model.values import is_number
from sketchd.config.problems import quoted, suggest
from sketchd.events.records import Records

VALUE, TIMESTAMP, REPEAT = "$value", "$timestamp", "$repeat"
MAX_RECORDS = 1_000_000
_OPTIONS = (KEY, VALUE, TOPIC, TIMESTAMP, REPEAT)


class WrittenRecord(NamedTuple):
    origin: str
    topic: str
    key: bytes | None
    value: bytes | None
    headers: dict[str, bytes | None]
    timestamp_ms: int | None
    repeat: int


def record_of(event: Any, stream: Stream, origin: str) -> WrittenRecord:
    """Read one entry of `events`. In a mapping, the names that begin with $ describe the record. Raises ValueError."""
    options = {name: one for name, one in event.items() if name[:1] == "$"} if isinstance(event, dict) else {}
    for name in options:
        if name not in _OPTIONS and not name.startswith(HEADER):
            raise ValueError(f"unknown option {quoted(name)}. {suggest(name, [*_OPTIONS, HEADER + 'NAME'])}")
    value = {name: one for name, one in event.items() if name not in options} if options else event
    if VALUE in options and value:
        raise ValueError(f"an event with {quoted(VALUE)} cannot have fields beside it.")
    topic = options.get(TOPIC, stream.default_topic)
    if TOPIC in options and not (isinstance(topic, str) and stream.reads(topic)):
        raise ValueError(f"stream {quoted(stream.name)} does not read the topic {quoted(topic)}.")
    repeat = options.get(REPEAT, "1")
    if not (isinstance(repeat, str) and re.fullmatch(r"[1-9][0-9]{0,6}", repeat)):
        raise ValueError(f"{quoted(REPEAT)} cannot be {quoted(repeat)}: expected a number from 1 to {MAX_RECORDS:,}.")
    try:
        timestamp_ms = parse_instant(options[TIMESTAMP]) if TIMESTAMP in options else None
    except ValueError as error:
        raise ValueError(f"{quoted(TIMESTAMP)} cannot be {quoted(options[TIMESTAMP])}: {error}.") from None
    headers = {name.removeprefix(HEADER): _encoded(one) for name, one in options.items() if name.startswith(HEADER)}
    key, content = _key(options.get(KEY), stream), _encoded(options.get(VALUE, value))
    return WrittenRecord(origin, str(topic), key, content, headers, timestamp_ms, int(repeat))


def batches_of(records: Sequence[WrittenRecord], stream: Stream, default_ms: int) -> Iterator[Records]:
    """Yield the records as partition 0 of their topics. Those of a binary format are written as JSON."""
    count, is_transcoded = 0, FORMATS[stream.codec].is_converter or "encoding" in FORMATS[stream.codec].options
    for topic, group in itertools.groupby(records, lambda record: record.topic):
        written = list(group)
        at = np.repeat(np.arange(len(written)), [record.repeat for record in written])
        values = StringArray.of_bytes([record.value or b"" for record in written]).take(at).compact()
        partitions, offsets = np.zeros_like(at), count + np.arange(len(at))
        envelope = _Envelope(written, at, default_ms)
        yield Records(topic, values, partitions, offsets, envelope, is_transcoded=is_transcoded)
        count += len(at)


@dataclass(frozen=True, slots=True)
class _Envelope:
    written: Sequence[WrittenRecord]
    at: Ints
    """This has each record's position among the written ones, which may be repeated."""
    default_ms: int

    def timestamps_ms(self) -> Ints:
        own_ms = [self.default_ms if one.timestamp_ms is None else one.timestamp_ms for one in self.written]
        return np.array(own_ms, np.int64)[self.at]

    def keys(self) -> NullableStrings:
        return NullableStrings.of([record.key for record in self.written]).take(self.at).compact()

    def header(self, name: str) -> NullableStrings:
        return NullableStrings.of([record.headers.get(name) for record in self.written]).take(self.at).compact()

    def is_tombstone(self, index: int) -> bool:
        return self.written[int(self.at[index])].value is None

    def origin(self, index: int) -> str:
        return self.written[int(self.at[index])].origin


def _key(key: Any, stream: Stream) -> bytes | None:
    size = INTEGER_KEY_BYTES.get(stream.key_format)
    if size and key is not None:
        try:
            return int(key).to_bytes(size, signed=True)
        except (ValueError, TypeError, OverflowError):
            raise ValueError(f"{quoted(KEY)} cannot be {quoted(key)}: expected a {stream.key_format}.") from None
    return _encoded(key) if key is None or stream.key_format == "text" else msgspec.json.encode(_typed(key))


def _encoded(value: Any) -> bytes | None:
    """Send text as it is, and a mapping or a list as JSON."""
    if value is None:
        return None
    return value.encode() if isinstance(value, str) else msgspec.json.encode(_typed(value))


def _typed(value: Any) -> Any:
    """Give the unquoted scalars the types that they stand for. A number keeps all its digits, and 007 stays text."""
    if isinstance(value, dict):
        return {name: _typed(one) for name, one in value.items()}
    if isinstance(value, list):
        return [_typed(one) for one in value]
    if is_number(value) and not re.match(r"[-+]?0\d", value):
        return msgspec.Raw(str(Decimal(str(value))).encode())
    if isinstance(value, Unquoted) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    return value if value is None else str(value)

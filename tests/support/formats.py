"""Events written in each format by its usual library, and what a stream makes of them."""

import csv
import datetime as dt
import io
import json
from collections import Counter
from decimal import Decimal

import fastavro
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import message_factory

from sketchd.events.decoder import Decoder
from sketchd.events.files.read import read_file
from sketchd.events.formats.protobuf.descriptors import file_descriptors
from sketchd.events.kinds import ABSENT, COMPOSITE
from sketchd.events.records import Reject
from tests.support.engines import config_of, records_of


def avro_record(name="Event", /, **types):
    return {"type": "record", "name": name, "fields": [{"name": field, "type": kind} for field, kind in types.items()]}


MOMENT = dt.datetime(2024, 1, 31, 9, 5, 7, 250_000, tzinfo=dt.UTC)
SIMPLE = avro_record(a="string")
PROTO = """syntax = "proto3"; package shop;
import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
import "google/protobuf/duration.proto"; import "google/protobuf/any.proto"; import "place.proto";
message Other { string x = 1; message Inner { string user_id = 1; } }
message Event {
  enum Kind { VIEW = 0; BUY = 1; }
  uint64 user_id = 1; Kind kind = 2; float price = 3; optional int32 age = 4; bytes raw = 5; Place place = 6;
  repeated string tags = 7; map<string, Kind> kinds = 8; google.protobuf.Timestamp at = 9;
  google.protobuf.Int64Value maybe = 10; google.protobuf.Duration took = 11; google.protobuf.Any extra = 12;
}"""
PLACE = 'syntax = "proto3"; package shop; message Place { string city = 1; Place within = 2; }'


def proto_class(path, text, name="Event"):
    path.write_text(text)
    return message_factory.GetMessageClass(file_descriptors(path)[-1].message_types_by_name[name])


def as_csv(events, **dialect):
    def row(event):
        text = io.StringIO()
        csv.writer(text, **dialect).writerow(event.values())
        return text.getvalue().encode()

    return list(map(row, events))


def bare_avro(schema, event):
    fastavro.schemaless_writer(body := io.BytesIO(), schema, event)
    return body.getvalue()


def as_avro(registry, schema, events, topic="events", headers=None, **options):
    """`registry` has its client's properties."""
    text = json.dumps(schema) if isinstance(schema, dict) else schema
    serialize = AvroSerializer(SchemaRegistryClient(dict(registry)), text, conf=_BY_TOPIC | options)
    return [serialize(event, SerializationContext(topic, MessageField.VALUE, headers)) for event in events]


def as_protobuf(registry, messages, topic="events", **options):
    serialize = ProtobufSerializer(type(messages[0]), SchemaRegistryClient(dict(registry)), _BY_TOPIC | options)
    return [serialize(message, SerializationContext(topic, MessageField.VALUE)) for message in messages]


_BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}


class Reading:
    """A stream that reads `fields`, and `numbers` as numbers. A value is text, None if absent, or ... if composite."""

    def __init__(self, *fields, numbers=(), registry=None, **stream):
        by = {f"f{number}": field for number, field in enumerate(fields)}
        weighted = ({"name": f"w{n}", "type": "total", "weight": field} for n, field in enumerate(numbers))
        window = {"window": "1m"} if "time" in stream else {}  # a stream that needs no time rejects no record for it
        config = config_of({"name": "n", "type": "total", "by": by, **window}, *weighted, stream=stream)
        self.stream = config.settings.streams[0]
        self.decoder = Decoder(self.stream, 1, registry)
        self.rejected = Counter()
        self.times_ms = []
        self._fields = [*fields, *numbers]

    def of(self, *values):
        return self.of_batches([records_of(values)])

    def of_file(self, content):
        return self.of_batches(read_file(io.BytesIO(content), "file", self.stream, 0))

    def of_batches(self, batches):
        """For each event its one field, or a tuple of several."""
        rows = []
        for records in batches:
            decoded = self.decoder.decode(records)
            self.rejected.update(
                Reject(reject_code).name.lower() for reject_code in decoded.reject_codes if reject_code
            )
            self.times_ms += decoded.events.times_ms.tolist() if self.stream.time else []
            rows += zip(*(_values(decoded.events.columns[field]) for field in self._fields), strict=True)
        return [row[0] for row in rows] if len(self._fields) == 1 else rows


def _values(column):
    special = {ABSENT: None, COMPOSITE: ...}
    return [special.get(kind, text.decode()) for kind, text in zip(column.kinds, column.texts.to_bytes(), strict=True)]


def plain(number):
    text = format(Decimal(number), "f")
    text = text.rstrip("0").rstrip(".") if "." in text else text
    return "0" if text == "-0" else text


def number_text(rng):
    digits = lambda most: "".join(rng.choices("0012345678909", k=rng.randint(1, most)))  # noqa: E731
    fraction = rng.choice(["", f".{digits(22)}"])
    exponent = rng.choice(["", "", f"{rng.choice('eE')}{rng.choice(['', '+', '-'])}{rng.randrange(331)}"])
    return f"{rng.choice(['', '-'])}{int(digits(22))}{fraction}{exponent}"

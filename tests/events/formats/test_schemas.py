"""Avro and Protobuf, written by Confluent's serializers."""

import datetime as dt
import io
import json
import subprocess
import sys
import time
import uuid
from dataclasses import replace
from decimal import Decimal
from types import SimpleNamespace

import fastavro
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient, header_schema_id_serializer
from google.protobuf import descriptor_pb2, message_factory, proto

from sketchd.config.load import parse_config
from sketchd.config.problems import ConfigError
from sketchd.events.files import FileError
from sketchd.events.formats.checks import check_can_decode, check_formats
from sketchd.events.registry import client as registry_module
from tests.support.engines import records_of
from tests.support.formats import Reading, as_avro, as_protobuf, avro_record, proto_class
from tests.support.registries import StandIn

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


@pytest.fixture
def stand_in():
    with StandIn() as server:
        yield server


@pytest.fixture
def registry(stand_in):
    return {"url": stand_in.url}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    path = tmp_path_factory.mktemp("proto") / "shop.proto"
    path.with_name("place.proto").write_text(PLACE)
    return SimpleNamespace(path=path, Event=proto_class(path, PROTO))


def bare_avro(schema, event):
    fastavro.schemaless_writer(body := io.BytesIO(), schema, event)
    return body.getvalue()


def test_avro_types(registry):
    logical = lambda kind, name, **more: {"type": kind, "logicalType": name, **more}  # noqa: E731
    cases = {
        "big": ("long", 2**63 - 1, "9223372036854775807"),
        "single": (["null", "float"], 3.14, "3.14"),
        "double": ("double", 1e21, "1" + "0" * 21),
        "absent": (["null", "string"], None, None),
        "kind": ({"type": "enum", "name": "Kind", "symbols": ["VIEW", "BUY"]}, "BUY", "BUY"),
        "raw": ("bytes", b"\xff\0", "/wA="),
        "price": (
            logical("bytes", "decimal", precision=38, scale=2),
            Decimal("-1" + "0" * 30 + ".50"),
            "-1" + "0" * 30 + ".5",
        ),
        "at": (logical("long", "timestamp-micros"), MOMENT, "2024-01-31T09:05:07.250000Z"),
        "local": (logical("long", "local-timestamp-millis"), MOMENT.replace(tzinfo=None), "2024-01-31T09:05:07.250000"),
        "never": (logical("long", "timestamp-millis"), 2**63 - 1, "9223372036854775807"),
        "day": (logical("int", "date"), MOMENT.date(), "2024-01-31"),
        "id": (logical("string", "uuid"), uuid.UUID(int=5), str(uuid.UUID(int=5))),
        "tags": ({"type": "array", "items": "float"}, [0.1], ...),
    }
    schema = avro_record(**{name: case[0] for name, case in cases.items()})
    values = as_avro(registry, schema, [{name: case[1] for name, case in cases.items()}])
    reading = Reading(*cases, "tags[0]", format="avro", time="at", registry=registry)
    assert reading.of(*values) == [(*(case[2] for case in cases.values()), "0.1")]
    assert reading.times_ms == [MOMENT.timestamp() * 1000]


def test_each_record_is_read_by_the_schema_that_wrote_it(registry):
    old = as_avro(registry, avro_record(a="string", n="int"), [{"a": "x", "n": 1}])
    new = as_avro(registry, avro_record(n="double", b="boolean", a="string"), [{"a": "y", "n": 2.5, "b": True}])
    rows = Reading("a", "n", "b", format="avro", registry=registry).of(*old, *new, *old)
    assert rows == [("x", "1", None), ("y", "2.5", "true"), ("x", "1", None)]


def test_avro_references(registry):
    place = json.dumps({**avro_record("Place", lat="float"), "namespace": "geo"})
    SchemaRegistryClient(dict(registry)).register_schema("place", Schema(place, "AVRO"))
    text = json.dumps(avro_record(start="geo.Place", end=["null", "geo.Place"]))
    schema = Schema(text, "AVRO", [SchemaReference("geo.Place", "place", 1)])
    values = as_avro(registry, schema, [{"start": {"lat": 0.1}, "end": {"lat": 0.2}}])
    assert Reading("start.lat", "end.lat", format="avro", registry=registry).of(*values) == [("0.1", "0.2")]


def test_a_guid_in_the_header_or_before_the_body(registry):
    headers = []
    [body] = as_avro(
        registry, SIMPLE, [{"a": "x"}], headers=headers, **{"schema.id.serializer": header_schema_id_serializer}
    )
    [(name, guid)] = headers
    envelope = SimpleNamespace(header={name: [guid, None]}.get)
    records = replace(records_of([body, guid + body]), envelope=envelope)
    assert Reading("a", format="avro", registry=registry).of_batches([records]) == ["x", "x"]


def test_bad_records_have_their_reasons(registry, shop):
    [good] = as_avro(registry, SIMPLE, [{"a": "x"}])
    [foreign] = as_protobuf(registry, [shop.Event()], topic="other")
    reading = Reading("a", format="avro", registry=registry)
    assert reading.of(good[:-1], good + b"\0", b"\0\0\0\0\x63\0", b"{}", b"", foreign, good) == ["x"]
    assert reading.rejected == {
        "invalid_avro": 2,
        "unknown_schema": 1,
        "no_schema_id": 1,
        "empty": 1,
        "unusable_schema": 1,
    }


def test_avro_that_would_exhaust_the_stack_or_the_memory(registry):
    [short] = as_avro(registry, avro_record("Link", next=["null", "Link"]), [{"next": None}])
    [nulls] = as_avro(registry, avro_record(a={"type": "array", "items": "null"}), [{"a": []}], topic="nulls")
    reading = Reading("next", format="avro", registry=registry)
    assert reading.of(short, short[:5] + b"\2" * 500_000 + b"\0", nulls[:5] + b"\xfe" * 8 + b"\1\0") == [None]
    assert reading.rejected == {"too_deep": 1, "unusable_schema": 1}


def test_debezium_in_avro(registry):
    ratio = {**avro_record("V", scale="int", value="bytes"), "connect.name": "io.debezium.data.VariableScaleDecimal"}
    row = avro_record("Row", day={"type": "int", "connect.name": "io.debezium.time.Date"}, ratio=ratio)
    schema = avro_record(before=["null", row], after=["null", "Row"], op="string")
    before, after = ({"day": 19_000, "ratio": {"scale": 1, "value": bytes([n])}} for n in (15, 25))
    values = as_avro(registry, schema, [{"before": before, "after": after, "op": "u"}])
    reading = Reading("day", "ratio", format="debezium", converter="avro", registry=registry)
    assert (reading.of(*values, b""), reading.rejected) == ([("2022-01-08", "1.5"), ("2022-01-08", "2.5")], {})


def test_avro_by_a_schema_file_and_in_a_container(tmp_path):
    (path := tmp_path / "event.avsc").write_text(json.dumps(SIMPLE), "utf-8-sig")
    body = bare_avro(SIMPLE, {"a": "x"})
    assert (
        Reading("a", format="avro", schema=str(path)).of(body, b"\0\0\0\0\7" + body, b"\xc3\1" + bytes(8) + body)
        == ["x"] * 3
    )
    fastavro.writer(file := io.BytesIO(), avro_record(a="float"), [{"a": 0.1}] * 3000, codec="deflate")
    assert Reading("a", format="avro").of_file(file.getvalue()) == ["0.1"] * 3000
    assert Reading("a", format="avro").of_file(b'{"a": "printed by a tool"}') == ["printed by a tool"]
    with pytest.raises(FileError, match="damaged"):
        Reading("a", format="avro").of_file(file.getvalue()[:-20])


def test_protobuf_types_and_defaults(registry, shop):
    full = shop.Event(user_id=2**64 - 1, kind="BUY", price=3.14, age=0, raw=b"\xff\0", tags=["t"], kinds={"k": 7})
    full.place.city, full.maybe.value, full.extra.type_url = "Oslo", 0, "type.googleapis.com/not.Known"
    full.at.seconds, full.at.nanos, full.took.nanos = int(MOMENT.timestamp()), 250_000_000, 1_500_000
    cases = {
        "user_id": ("18446744073709551615", "0"),
        "kind": ("BUY", "VIEW"),
        "price": ("3.14", "0"),
        "age": ("0", None),
        "raw": ("/wA=", ""),
        "place.city": ("Oslo", None),
        "tags[0]": ("t", None),
        "kinds.k": ("7", None),
        "at": ("2024-01-31T09:05:07.250000Z", None),
        "maybe": ("0", None),
        "took": ("0.0015", None),
    }
    values = as_protobuf(registry, [full, shop.Event()])
    reading = Reading(*cases, format="protobuf", registry=registry)
    assert reading.of(*values, values[0][:-1], values[1][:5] + b"\2\x10") == list(zip(*cases.values(), strict=True))
    assert reading.rejected == {"invalid_protobuf": 2}


def test_protobuf_indexes_lead_to_a_nested_message(registry, shop):
    inner = message_factory.GetMessageClass(shop.Event.DESCRIPTOR.file.pool.FindMessageTypeByName("shop.Other.Inner"))
    assert Reading("user_id", format="protobuf", registry=registry).of(
        *as_protobuf(registry, [inner(user_id="u")])
    ) == ["u"]


def test_protobuf_by_a_proto_file_or_a_descriptor_set(shop, tmp_path):
    file = shop.Event.DESCRIPTOR.file
    files = [descriptor_pb2.FileDescriptorProto.FromString(one.serialized_pb) for one in (file.dependencies[-1], file)]
    (tmp_path / "shop.desc").write_bytes(descriptor_pb2.FileDescriptorSet(file=files).SerializeToString())
    body, delimited = shop.Event(user_id=5).SerializeToString(), io.BytesIO()
    for user in (5, 0, 6):
        proto.serialize_length_prefixed(shop.Event(user_id=user), delimited)
    for path, message in ((shop.path, "Event"), (tmp_path / "shop.desc", "shop.Event")):
        reading = Reading("user_id", format="protobuf", schema=str(path), message=message)
        assert reading.of(body, b"\0\0\0\0\7\2\2" + body) == ["5", "5"]
        assert reading.of_file(delimited.getvalue()) == ["5", "0", "6"]


@pytest.mark.parametrize("status", [401, 404, 500])
def test_no_record_is_rejected_while_the_registry_fails(status, stand_in, registry, monkeypatch):
    monkeypatch.setattr(registry_module, "_RETRY_S", 0.01)
    monkeypatch.setattr(registry_module, "PATIENCE_S", 0.05)
    values = as_avro(registry, SIMPLE, [{"a": "x"}])
    reading, stand_in.failure = Reading("a", format="avro", registry=registry), status
    with pytest.raises(registry_module.RegistryError, match=str(status)):
        reading.of(*values)
    assert not reading.decoder.is_ready(records_of(values), 0.05)
    monkeypatch.setattr(registry_module, "PATIENCE_S", 30)
    stand_in.failure = None
    assert (reading.of(*values), reading.rejected) == (["x"], {})


def test_a_schema_that_reaches_the_registry_a_moment_late(registry, monkeypatch):
    register = lambda seconds: as_avro(registry, SIMPLE, [{"a": "x"}])  # noqa: E731
    monkeypatch.setattr(registry_module, "time", SimpleNamespace(monotonic=time.monotonic, sleep=register))
    assert Reading("a", format="avro", registry=registry).of(b"\0\0\0\0\1\2x") == ["x"]


def test_tls_and_a_password(tmp_path, monkeypatch):
    certificate, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    subject = ["-subj", "/CN=registry", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(
        ["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", *subject], check=True, capture_output=True
    )
    with StandIn(user="me:secret", tls=(certificate, key)) as server:
        right = {"url": server.url, "ssl.ca.location": str(certificate), "basic.auth.user.info": "me:secret"}
        values = as_avro(right, SIMPLE, [{"a": "x"}])
        assert Reading("a", format="avro", registry=right | {"timeout": "5"}).of(*values) == ["x"]
        monkeypatch.setattr(registry_module, "_RETRY_S", 0.01)
        monkeypatch.setattr(registry_module, "PATIENCE_S", 0)
        for wrong, why in ((right | {"basic.auth.user.info": "me:guess"}, "401"), ({"url": server.url}, "CERTIFICATE")):
            with pytest.raises(registry_module.RegistryError, match=why):
                Reading("a", format="avro", registry=wrong).of(*values)


def test_a_real_registry(apicurio, shop):
    registry = {"url": apicurio.url}
    values = as_avro(registry, SIMPLE, [{"a": "x"}]) + as_avro(
        registry, avro_record(n="int", a="int"), [{"a": 1, "n": 2}]
    )
    reading = Reading("a", format="avro", registry=registry)
    assert reading.of(*values, b"\0\0\0\0\x63\0", b"\1" * 20) == ["x", "1"]
    assert reading.rejected == {"unknown_schema": 2}
    client = SchemaRegistryClient(registry)  # as the Java serializer does it: in text
    client.register_schema("place.proto", Schema(PLACE, "PROTOBUF"))
    number = client.register_schema(
        "shop", Schema(PROTO, "PROTOBUF", [SchemaReference("place.proto", "place.proto", 1)])
    )
    value = b"\0" + number.to_bytes(4) + b"\2\2" + shop.Event(place={"city": "Oslo"}).SerializeToString()
    assert Reading("place.city", format="protobuf", registry=registry).of(value) == ["Oslo"]


def checked(stream, top=""):
    with pytest.raises(ConfigError) as refusal:
        parse_config(
            f"{top}\nstreams: [{{name: s, sketches: [{{name: n, type: total}}], {stream}}}]",
            check_formats,
            check_can_decode,
        )
    return str(refusal.value)


def test_what_check_says(shop, tmp_path):
    assert 'needs a "schema" file, or schema_registry' in checked("format: avro")
    assert 'Name its "columns"' in checked("format: csv")
    assert "No such file" in checked(f"format: avro, schema: {tmp_path}/none.avsc")
    assert "no valid Avro schema" in checked(f"format: avro, schema: {shop.path}")
    assert '"shop.Other" or "shop.Event"' in checked(f"format: protobuf, schema: {shop.path}")
    assert "starts with http" in checked("format: avro", "schema_registry: {url: registry}")
    assert "properties: basic.auth" in checked(
        "format: avro", "schema_registry: {url: 'http://127.0.0.1', basic.auth: x}"
    )
    assert "go round for ever" in checked("topics: ['^ev.*'], dead_letter: events.bad")


@pytest.mark.parametrize(("codec", "package"), [("avro", "fastavro"), ("protobuf", "grpc_tools")])
def test_a_missing_extra_is_named(codec, package, monkeypatch):
    monkeypatch.delitem(sys.modules, f"sketchd.events.formats.{codec}.reader", raising=False)
    monkeypatch.setitem(sys.modules, package, None)
    assert f"pip install 'sketchd[{codec}]'" in checked(f"format: {codec}")

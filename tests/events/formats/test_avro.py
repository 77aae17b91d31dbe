"""Avro, written by Confluent's serializer and by fastavro."""

import io
import json
import uuid
from decimal import Decimal

import fastavro
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient

from sketchd.events.files.lines import FileError
from tests.support.formats import MOMENT, SIMPLE, Reading, as_avro, as_protobuf, avro_record, bare_avro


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


def test_the_nested_types_of_a_reference_may_be_used(registry):
    unit = {"type": "enum", "name": "Unit", "symbols": ["M", "KM"]}
    place = {**avro_record("Place", at=["null", avro_record("Point", lat="float", unit=unit)]), "namespace": "geo"}
    client = SchemaRegistryClient(dict(registry))
    client.register_schema("place", Schema(json.dumps(place), "AVRO"))
    text = json.dumps(avro_record(unit="geo.Unit", point="geo.Point", place="geo.Place"))
    schema_id = client.register_schema("events-value", Schema(text, "AVRO", [SchemaReference("geo.Place", "place", 1)]))
    point = bare_avro("float", 0.5) + b"\0"
    reading = Reading("unit", "point.lat", "place.at.unit", format="avro", registry=registry)
    assert reading.of(b"\0" + schema_id.to_bytes(4) + b"\2" + point + b"\2" + point) == [("KM", "0.5", "M")]


ORDER = avro_record(id="long", customer="long", status="string", cents="long", note="string")
PREFIX = b"\0\0\0\0\x0a"
"""As bare Avro, this is an order of nothing whose note has five bytes."""
TWO_WAYS = PREFIX + bare_avro(ORDER, {"id": 1, "customer": 2, "status": "", "cents": 3, "note": ""})
ONLY_FRAMED = PREFIX + bare_avro(ORDER, {"id": 1, "customer": 2, "status": "", "cents": 4, "note": "x"})
ONLY_BARE = PREFIX + b"hello"
PLAIN = bare_avro(ORDER, {"id": 1, "customer": 2, "status": "", "cents": 5, "note": ""})


@pytest.mark.parametrize(
    ("earlier", "cents"),
    [
        ([], ["3"]),
        ([ONLY_FRAMED], ["3"]),
        ([PLAIN, ONLY_FRAMED], ["3"]),
        ([ONLY_BARE], ["0"]),
        ([PLAIN], []),
        ([PLAIN, ONLY_BARE, ONLY_FRAMED], []),
    ],
)
def test_a_record_that_is_valid_with_and_without_a_prefix_is_read_as_its_topic_shows(earlier, cents, tmp_path):
    (path := tmp_path / "order.avsc").write_text(json.dumps(ORDER))
    reading = Reading("cents", format="avro", schema=str(path))
    assert len(reading.of(*earlier, b"")) == len(earlier)
    assert (reading.of(TWO_WAYS), reading.rejected["ambiguous_framing"]) == (cents, 1 - len(cents))


def test_a_framed_record_of_another_schema_is_not_read_as_a_bare_one(tmp_path):
    (path := tmp_path / "order.avsc").write_text(json.dumps(ORDER))
    reading = Reading("cents", format="avro", schema=str(path))
    assert (reading.of(ONLY_FRAMED, ONLY_BARE), reading.rejected) == (["4"], {"invalid_avro": 1})

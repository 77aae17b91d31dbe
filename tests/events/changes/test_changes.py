"""Records of every format as upserts and deletes, and the keys that name their rows."""

import json
import math

import pytest
from opentelemetry.proto.logs.v1.logs_pb2 import LogsData

from tests.support.formats import as_avro, avro_record, bare_avro, proto_class
from tests.support.registries import StandIn
from tests.support.tables import ROWS, UNCHANGED, Keyed, TableRig, change

ORDER = avro_record(id="long", status="string")
FEES = "{name: fees, type: total, weight: fee}"


def as_log(row):
    record = (logs := LogsData()).resource_logs.add().scope_logs.add().log_records.add()
    record.attributes.add(key="id").value.int_value = row["id"]
    record.attributes.add(key="status").value.string_value = row["status"]
    return logs.SerializeToString()


@pytest.fixture(params=["json", "arrays", "split", "csv", "logfmt", "text", "avro", "protobuf", "otlp"])
def written(request, tmp_path):
    """A stream's options, and the function that writes a row for it."""
    (avsc := tmp_path / "order.avsc").write_text(json.dumps(ORDER))
    order = proto_class(proto := tmp_path / "o.proto", "syntax='proto3'; message Event {int64 id=1; string status=2;}")
    of_logs = {"signal": "logs", "fields": {"id": "attributes.id", "status": "attributes.status"}}
    return {
        "json": ({}, json.dumps),
        "arrays": ({}, lambda row: [row | {"status": "new"}, row]),
        "split": ({"split": "rows"}, lambda row: {"rows": [row | {"status": "new"}, row]}),
        "csv": ({"format": "csv", "columns": ["id", "status"]}, "{id},{status}".format_map),
        "logfmt": ({"format": "logfmt"}, "id={id} status={status}".format_map),
        "text": ({"format": "text", "pattern": r"(?P<id>\d*) ?(?P<status>\w*)"}, "{id} {status}".format_map),
        "avro": ({"format": "avro", "schema": str(avsc)}, lambda row: bare_avro(ORDER, row)),
        "protobuf": ({"format": "protobuf", "schema": str(proto)}, lambda row: order(**row).SerializeToString()),
        "otlp": ({"format": "otlp", **of_logs}, as_log),
    }[request.param]


@pytest.mark.parametrize("key", ["id", "$key"])
def test_every_format_has_upserts_and_tombstones(written, key):
    options, write = written
    rows = (1, "open"), (2, "open"), (3, "open"), (1, "paid"), (2, None), (9, None), (3, None), (3, "open"), (4, None)
    records = [Keyed(str(id_), status and write({"id": id_, "status": status})) for id_, status in rows]
    rig = TableRig(key=key, **options).send(*records)
    assert (rig.exact(), rig.rejected()) == ({"open": 1, "paid": 1}, {})
    assert rig.send(Keyed("1", None)).exact() == {"open": 1}


@pytest.mark.parametrize(
    ("key", "record_key", "options"),
    [
        ("id", "7", {}),
        ("id", '"7"', {}),
        ("id", {"id": 7}, {}),
        ("id", {"schema": {"type": "struct"}, "payload": {"id": 7}}, {}),
        ("id", {"schema": {"type": "int32"}, "payload": 7}, {}),
        ("id", b'\0\0\0\0\1{"id": 7}', {}),
        ("id", b'\0\0\1\x86\xa1{"id": 7}', {}),
        ("id", (7).to_bytes(8), {"key_format": "long"}),
        ("id", "Struct{id=7}", {}),
        (["shop", "id"], {"id": 7, "shop": "a,b"}, {}),
        (["shop", "id"], "Struct{shop=a,b,id=7}", {}),
        ("$key.id", {"id": 7}, {}),
        (["$topic", "$key"], b"\xff\0", {}),
        ("name", {"id": 7, "shop": "a,b"}, {"fields": {"name": "concat(shop, id)"}}),
        ("only_in_the_key", {"only_in_the_key": 7}, {}),
    ],
)
def test_a_tombstone_finds_its_row_by_the_records_key(key, record_key, options):
    rig = TableRig(key=key, **options).send(Keyed(record_key, {"id": 7, "shop": "a,b", "status": "open"}))
    assert rig.exact() == {"open": 1}
    assert (rig.send(Keyed(record_key, None)).exact(), rig.rejected()) == ({}, {})


def test_keys_in_avro_come_through_the_registry():
    with StandIn() as server:
        registry = {"url": server.url}
        [key] = as_avro(registry, avro_record("Key", id="long"), [{"id": 7}], "keys")
        [value] = as_avro(registry, ORDER, [{"id": 7, "status": "open"}])
        rig = TableRig(format="avro", key_format="avro", settings={"schema_registry": registry})
        assert rig.send(Keyed(key, value)).exact() == {"open": 1}
        assert rig.send(Keyed(key, None)).exact() == {}


@pytest.mark.parametrize("size", [4, 8])
def test_binary_keys_that_look_like_json_stay_apart(size):
    numbers = [*range(1000), *(n << 24 | 0x226122 for n in range(99)), *(0x22612200 + n for n in range(99))]
    rig = TableRig(key="$key").send(*(Keyed(n.to_bytes(size), {"status": "open"}) for n in numbers))
    assert rig.exact() == {"open": len(set(numbers))}


@pytest.mark.parametrize("has_schema", [False, True])
def test_a_decimal_in_a_records_key_is_read_as_in_its_row(has_schema):
    decimal = {"field": "id", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "0"}}

    def written(**row):
        return {"schema": {"type": "struct", "fields": [decimal]}, "payload": row} if has_schema else row

    rig = TableRig(**{} if has_schema else {"scales": {"id": 0}})
    assert rig.send(Keyed(written(id="Bw=="), written(id="Bw==", status="open"))).exact() == {"open": 1}
    assert rig.send(Keyed(written(id="Bw=="), None)).exact() == {}


def test_the_schema_around_a_key_is_no_part_of_it():
    keys = ({"schema": {"type": "struct", "version": version}, "payload": {"id": 1}} for version in (1, 2))
    assert TableRig(key="$key").send(*(Keyed(key, {"status": "open"}) for key in keys)).exact() == {"open": 1}


@pytest.mark.parametrize("value", ["null", '{"schema":null,"payload":null}'])
def test_a_null_that_a_converter_has_written_is_a_tombstone(value):
    assert TableRig(key="$key").send(Keyed("1", {"status": "open"}), Keyed("1", value)).exact() == {}


def test_what_names_no_row_is_rejected_and_the_bounds_allow_for_it():
    rig = TableRig().send({"id": 1, "status": "open"}, {"status": "open"}, {"id": None}, None, Keyed("1", ""), "{")
    assert (rig.estimates("rows"), rig.rejected()) == ({"open": 1}, {"no_key": 3, "empty": 1, "invalid_json": 1})
    assert rig.bounds() == {"open": (0, 4)}  # each of the three may have added a row or changed one


def test_the_parts_of_a_key_stay_apart_and_numbers_are_compared_by_value():
    rows = [{"a": a, "b": b, "status": "open"} for a, b in [(1, 23), (12, 3), (23, 1), (1.0, "23"), ("", "123")]]
    assert TableRig(key=["a", "b"]).send(*rows).exact() == {"open": 4}


def test_an_update_that_changes_the_key_moves_the_row():
    rows = [{"code": code, "status": "open"} for code in "ab"]
    rig = TableRig(key="code", format="debezium").send(change("c", rows[0]), change("u", rows[1], rows[0]))
    assert (rig.exact(), rig.send(change("d", before=rows[1])).exact()) == ({"open": 1}, {})


def test_a_tombstone_deletes_the_row_whose_delete_compaction_has_removed():
    rig = TableRig(format="debezium").send(Keyed({"id": 1}, change("c", {"id": 1, "status": "open"})))
    assert rig.restart().send(Keyed({"id": 1}, None)).exact() == {}


def test_a_soft_delete_removes_the_row_and_may_be_undone():
    rig = TableRig(format="debezium", retract_when={"deleted_at": {"exists": True}})
    rows = [change("u", {"id": 1, "status": "open", "deleted_at": at}) for at in (None, 5, 6, None)]
    assert [rig.send(row).exact() for row in rows] == [{"open": 1}, {}, {}, {"open": 1}]


@pytest.mark.parametrize(
    ("field", "value", "placeholder"),
    [
        ("doc", "x", UNCHANGED),
        ("doc.a", '{"a": "x"}', UNCHANGED),
        ("doc[]", ["x"], [UNCHANGED]),
        ("doc[1]", ["y", "x"], list(UNCHANGED.encode())),
        ("derived", "X", UNCHANGED),
    ],
)
@pytest.mark.parametrize("is_flattened", [False, True])
def test_an_unchanged_large_column_keeps_its_value(field, value, placeholder, is_flattened):
    sketch = {"name": "rows", "type": "total", "by": {"status": "status", "doc": field}}
    rows = {"id": 1, "status": "open", "doc": value}, {"id": 1, "status": "paid", "doc": placeholder}
    rig = TableRig(sketch, format="json" if is_flattened else "debezium", fields={"derived": "lower(doc)"})
    assert rig.send(*(row if is_flattened else change("u", row) for row in rows)).exact() == {("paid", "x"): 1}


@pytest.mark.parametrize(
    ("fee", "options", "total"),
    [
        ({"scale": 3, "value": "fQ=="}, {}, 0.125),
        ({"value": "/w==", "scale": -2}, {}, -100),
        ({"scale": 0, "value": "1234"}, {}, -2658824),
        ({"scale": 0, "value": 1234}, {}, None),
        ({"scale": "high", "value": "fQ=="}, {}, None),
        ("fQ==", {"scales": {"fee": 2}}, 1.25),
    ],
)
@pytest.mark.parametrize(("format_", "key"), [("json", "id"), ("debezium", "id"), ("debezium", None)])
def test_decimals(fee, options, total, format_, key):
    row = {"id": 1, "fee": fee}
    rig = TableRig(FEES, key=key, format=format_, **options).send(row if format_ == "json" else change("c", row))
    assert rig.skipped("fees") == ({} if total else {"not_a_number": 1})
    assert rig.bounds("fees") == {(): (total, total) if total else (-math.inf, math.inf)}


def mongo(op, id_, after=None, before=None):
    images = {"before": before and json.dumps(before), "after": after and json.dumps({"_id": id_} | after)}
    return Keyed({"id": json.dumps(id_)}, {"op": op, **images, "source": {"connector": "mongodb"}})


@pytest.mark.parametrize("key", ["_id", "$key"])
@pytest.mark.parametrize("id_", [7, "7x", {"$oid": "596e275826f08b2730779e1f"}, {"$numberLong": "7"}])
def test_mongodb(key, id_):
    rig = TableRig(ROWS, FEES, key=key, format="debezium")
    for op, fee in (("r", {"$numberLong": "10"}), ("u", {"$numberDecimal": "1.25"}), ("u", {"$numberDouble": "2.0"})):
        rig.send(mongo(op, id_, {"status": op, "fee": fee}))
        assert (rig.exact(), rig.exact("fees")) == ({op: 1}, {(): float(*fee.values())})
    assert rig.send(mongo("u", id_)).causes() == {"unknown_values"}  # the connector did not look the document up
    assert (rig.send(mongo("d", id_)).exact(), rig.rejected()) == ({}, {})


def test_mongodb_without_a_table_needs_pre_images_and_its_dates_are_times():
    open_, paid = ({"status": status, "at": {"$date": 1_800_000_000_000}} for status in ("open", "paid"))
    rig = TableRig("{name: rows, type: total, by: [status], window: 1h}", key=None, format="debezium", time="at")
    assert rig.send(mongo("c", 1, open_), mongo("u", 1, paid, open_)).exact() == {"paid": 1}
    assert rig.send(mongo("u", 1, open_), mongo("u", 1), mongo("d", 1)).rejected() == {"cannot_retract": 3}

"""Deletes that hold the key alone. The samples are from Debezium 3.6.1 on PostgreSQL 15, both at their defaults."""

import io
import json
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import fastavro
import pytest

from sketchd.columnar.nullable import NullableStrings
from sketchd.events.formats.debezium.key_columns import key_columns
from sketchd.events.records import Reject
from tests.events.formats.test_debezium import DEBEZIUM, UNAVAILABLE, change
from tests.support.engines import records_of
from tests.support.formats import Reading, as_avro, as_protobuf, avro_record, proto_class

SAMPLES = Path(__file__).with_name("debezium_samples")
COLUMNS = [{"field": "id"}, {"field": "status", "default": "open"}, {"field": "note", "optional": True}]
SCHEMA = {"fields": [{"field": "before", "fields": COLUMNS}]}


def row(id_, status="open", note=None):
    return {"id": id_, "status": status, "note": note}


def with_schema(*changes):
    return [{"schema": SCHEMA, "payload": one} for one in changes]


def keys_of(changes):
    payloads = (one.get("payload", one) for one in changes)
    return [b'{"id": %d}' % (one["before"] or one["after"])["id"] for one in payloads]


def decode(decoder, values, keys, offset=0, partition=0):
    envelope = SimpleNamespace(
        keys=lambda: NullableStrings.of(keys), header=lambda name: NullableStrings.missing(len(keys))
    )
    codes = decoder.decode(replace(records_of(values, offset, partition), envelope=envelope)).reject_codes
    assert set(codes.tolist()) <= {0, Reject["CANNOT_RETRACT"]}
    return [offset + at for at in codes.nonzero()[0].tolist()]


def refused(values, keys=None, field="status", **stream):
    """The offsets that are refused, which must not depend on the batches."""
    keys, outcomes = keys or [None] * len(values), []
    for size in (1, 2, len(values)):
        decoder = Reading(field, **DEBEZIUM, **stream).decoder
        batches = (decode(decoder, values[i : i + size], keys[i : i + size], i) for i in range(0, len(values), size))
        outcomes.append([offset for batch in batches for offset in batch])
    assert outcomes[0] == outcomes[1] == outcomes[2]
    return outcomes[0]


@pytest.mark.parametrize("name", ["postgres-column-default", "postgres-numeric"])
@pytest.mark.parametrize(("has_schemas", "has_keys"), [(True, True), (True, False), (False, True)])
def test_real_padded_deletes_are_refused(name, has_schemas, has_keys):
    records = [json.loads(line) for line in (SAMPLES / f"{name}.jsonl").read_text().splitlines()]
    values = [(one["value"] and (one["value"] if has_schemas else one["value"]["payload"])) or b"" for one in records]
    keys = [json.dumps(one["key"]).encode() if has_keys else None for one in records]
    assert refused(values, keys) == [3, 5]
    assert refused(values, keys, "id") == []
    if has_schemas:
        assert refused(values[3:], keys[3:]) == [0, 2]


@pytest.mark.parametrize(
    "zero",
    [[], {}, "{}", "0.00", False, 0.0, {"scale": 0, "value": "AA=="}, "00:00:00Z", "1970-01-01T00:00:00.000Z",
     "00000000-0000-0000-0000-000000000000"],
)  # fmt: skip
def test_the_zero_of_each_type_is_padding(zero):
    assert refused([change("d", {"id": 1, "status": "", "other": zero})]) == [0]


def test_a_schema_tells_true_rows_that_look_blank():
    for true_row in (row(1, note=""), row(1, status=""), row(1, "shipped")):
        assert refused(with_schema(change("d", true_row))) == []
    assert refused(with_schema(change("d", row(1)))) == [0]


@pytest.mark.parametrize("has_keys", [False, True])
def test_a_row_of_defaults_is_retracted_if_it_was_read_or_the_table_sends_old_rows(has_keys):
    for earlier in (change("c", after=row(1)), change("u", row(2), row(2, "paid")), change("d", row(2, "paid"))):
        changes = with_schema(earlier, change("d", row(1)))
        assert refused(changes, has_keys and keys_of(changes)) == []


def test_an_update_without_the_old_row_is_evidence_until_the_table_shows_otherwise():
    bare = change("u", None, row(9, "paid"))
    padded = [change("d", row(1)), change("d", row(2))]
    for proof in (change("u", row(9, "paid"), row(9, "sent")), change("d", row(3, "paid"))):
        changes = [bare, *padded, proof, change("d", row(4)), bare, *padded]
        assert refused(changes) == refused(changes, keys_of(changes)) == [0, 1, 2, 5, 6, 7]


def test_a_table_that_stops_sending_old_rows_is_noticed_by_its_deletes():
    changes = [change("c", after=row(1)), change("u", row(1), row(1, "paid")), change("d", row(1)), change("d", row(2))]
    assert refused(changes, keys_of(changes)) == refused(with_schema(*changes), keys_of(changes)) == [2, 3]


def test_evidence_stays_in_its_partition_and_is_forgotten_when_records_are_read_again():
    decoder, delete = Reading("status", **DEBEZIUM).decoder, [change("d", row(1))]
    assert decode(decoder, [change("u", None, row(9))], [None], 5) == [5]
    assert decode(decoder, delete, [None], 6, partition=1) == []
    assert decode(decoder, delete, [None], 6) == [6]
    assert decode(decoder, delete, [None], 0) == []


def test_a_key_that_rows_share_contradicts_nothing():
    changes = [change("c", after=row(1, "paid")), change("c", after=row(2, "sent")), change("d", row(1, "paid"))]
    assert refused(changes, [b'{"tenant": 1}'] * 3) == []


def test_a_change_that_is_delivered_again_is_not_taken_for_padding():
    update = change("u", row(1, "paid"), row(1, "sent"))
    assert refused([update, update], keys_of([update] * 2)) == []


@pytest.mark.parametrize(
    "key",
    [b'{"shop": "x", "id": 300}', b"Struct{shop=x,id=300}", b"\0\0\0\0\1\2x\xd8\4", b"\0\0\0\0\1\0\n\1x\x10\xac\2"],
)
def test_keys_of_several_columns_in_every_converter(key):
    old = {"shop": "x", "id": 300, "status": "", "n": 0}
    assert key_columns(key, old) == ["shop", "id"]
    assert (refused([change("d", old)], [key]), refused([change("d", old)], [key], "id")) == ([0], [])


def test_avro_brings_the_defaults_in_its_schema(registry):
    table = avro_record("Value", shop="int", id="int", status="string", note=["null", "string"])
    day = {"type": "int", "connect.name": "io.debezium.time.Date"}
    price = {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}
    table["fields"][2]["default"] = "open"
    table["fields"] += [{"name": "day", "type": day, "default": 5}, {"name": "price", "type": price, "default": "\x7f"}]
    schema = avro_record("Envelope", before=["null", table], after=["null", "Value"], op="string")
    padded = {"shop": 1, **row(2), "day": 5, "price": Decimal("1.27")}
    key = io.BytesIO()
    fastavro.schemaless_writer(key, avro_record(shop="int", id="int"), padded)
    deletes = [{"op": "d", "before": old, "after": None} for old in (padded, padded | {"day": 6})]
    keys = [b"\0\0\0\0\7" + key.getvalue()] * 2
    assert refused(as_avro(registry, schema, deletes), keys, converter="avro", registry=registry) == [0]


def test_protobuf_has_no_defaults_but_its_rows_are_remembered(registry, tmp_path):
    text = """syntax = "proto3"; message Event { message Value { int32 id = 1; string status = 2; }
    Value before = 1; Value after = 2; string op = 3; }"""
    envelope = proto_class(tmp_path / "change.proto", text)
    changes = [
        envelope(op="c", after={"id": 1, "status": "paid"}),
        envelope(op="d", before={"id": 1, "status": "open"}),
    ]
    keys = [b"\0\0\0\0\7\0\x08\1"] * 2
    assert refused(as_protobuf(registry, changes), keys, converter="protobuf", registry=registry) == [1]


@pytest.mark.parametrize("placeholder", [[UNAVAILABLE], list(UNAVAILABLE.encode())])
def test_an_array_that_was_not_sent_cannot_be_retracted(placeholder):
    assert refused([change("u", row(1, placeholder), row(1, placeholder))]) == [0]

"""Whatever the records hold, the good ones among them count exactly once."""

import json
import random

import pytest
from prometheus_client.parser import text_string_to_metric_families

from sketchd.engine.engine import Engine
from sketchd.serve.exposition import render_sketch
from tests.support.engines import NOW_MS, Rig, config_of, figures, records_of
from tests.support.formats import as_avro, as_csv, as_protobuf, avro_record, proto_class
from tests.support.registries import StandIn

PROTO = 'syntax = "proto3"; message Event { string who = 1; double n = 2; string at = 3; }'
SKETCHES = (
    "{name: all, type: total}",
    "{name: each, type: total, by: who, weight: n, max_keys: 100000}",
    "{name: heavy, type: top, item: who, window: 1h}",
)
PIECES = [
    *map(str.encode, '{}[]",:\\\n\r \0-.e1'),
    b"\xff",
    b"\xed\xa0\x80",
    b"\\ud800",
    b"1e999",
    b"null",
    b"\x80" * 9,
]


def encoders(registry, folder):
    event = proto_class(folder / "event.proto", PROTO)
    decimal = {"field": "n", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "0"}}
    schema = {"fields": [{"field": "after", "fields": [decimal]}]}

    def as_changes(rows):
        changes = ({"op": "u", "before": {**row, "n": 0}, "after": row} for row in rows)
        return [json.dumps({"schema": schema, "payload": change}).encode() for change in changes]

    return {
        "json": lambda events: [json.dumps(one).encode() for one in events],
        "csv": as_csv,
        "avro": lambda events: as_avro(registry, avro_record(who="string", n="double", at="string"), events),
        "protobuf": lambda events: as_protobuf(registry, [event(**one) for one in events]),
        "debezium": as_changes,
    }


def damaged(rng, record, keep):
    """The first `keep` bytes mostly stay, so that the damage gets past the schema's id."""
    if rng.random() < 0.1:
        return rng.randbytes(rng.randrange(40))
    record = bytearray(record)
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0 if rng.random() < 0.02 else min(keep, len(record)), len(record))
        record[at : at + rng.choice([0, 1, 1, 5, 500])] = rng.choice([*PIECES, rng.randbytes(2), b""])
    return bytes(record)


@pytest.mark.parametrize("form", ["json", "csv", "avro", "protobuf", "debezium"])
def test_any_bytes(form, tmp_path):
    rng, good = random.Random(form), [f"neighbour-{n}" for n in range(3000)]
    at = "2027-01-15T07:59:00"
    with StandIn() as registry:
        encode = encoders({"url": registry.url}, tmp_path)[form]
        records = encode([{"who": who, "n": 1, "at": at} for who in good])
        records += [damaged(rng, record, 5) for record in encode([{"who": "other", "n": 1.5, "at": at}]) * 9000]
        rng.shuffle(records)
        stream = {"format": form, "time": "at"} | ({"columns": ["who", "n", "at"]} if form == "csv" else {})
        config = config_of(*SKETCHES, stream=stream, schema_registry={"url": registry.url})
        engine = Engine(config, NOW_MS, lambda *rejects: None)
        for start in range(0, len(records), 500):
            engine.ingest(records_of(records[start : start + 500], start), NOW_MS)
    view = engine.refresh(NOW_MS)
    each, [counted] = figures(view, "each"), view.streams
    assert [each[who].estimate for who in good] == [1] * len(good)
    assert counted.events == len(records)
    assert sum(counted.rejected.values()) > 1000
    if form != "debezium":  # there an update adds and takes back, and a tombstone does neither
        assert figures(view, "all")[()].estimate + sum(counted.rejected.values()) == len(records)
    text = b"".join(part for sketch in view.sketches for part in render_sketch(sketch.estimates)).decode()
    series = [(s.name, *s.labels.values()) for family in text_string_to_metric_families(text) for s in family.samples]
    assert len(series) == len(set(series)) > 4 * len(good)


def test_a_number_beyond_all_decimals_in_a_wrapper_harms_no_neighbour():
    wrapped = '{"schema":{},"payload":{"k":"a","x":1e99999999999999999999}}'
    assert Rig("{name: n, type: total, by: [k]}").send(wrapped, {"k": "a"}).estimates("n") == {"a": 2}

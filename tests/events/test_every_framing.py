"""The same events give the same metrics in every format and framing, or else are rejected and counted."""

import base64
import functools
import json
import random
from collections import Counter

import msgspec
import pytest
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

from sketchd.engine.engine import Engine
from tests.support.engines import NOW_MS, config_of, figures, records_of
from tests.support.formats import as_csv, avro_record, bare_avro, proto_class
from tests.support.seeds import seeds

IDS = range(1, 301)
ORDER = avro_record(
    id="long", customer="long", status="string", cents="long", currency="string", ts="long", note="string"
)
PROTO = """syntax = "proto3"; message Event {
  int64 id = 1; int64 customer = 2; string status = 3; int64 cents = 4; string currency = 5;
  int64 ts = 6; string note = 7;
}"""
SKETCHES = "{name: sum, type: total, weight: cents, by: [status]}", "{name: n, type: total, by: [customer, note]}"
REF = b"\x07\x0a\x05Event"


def orders(draw):
    return [
        {
            "id": draw.randrange(10 ** draw.choice([0, 3, 7])),
            "customer": draw.randrange(10 ** draw.choice([0, 2, 5])),
            "status": draw.choice(["open", "paid", "3.10"]),
            "cents": draw.randrange(10**5),
            "currency": "EUR",
            "ts": NOW_MS + draw.randrange(1000),
            "note": "n" * draw.randint(1, 130),
        }
        for _ in range(30)
    ]


def confluent(number):
    return b"\0" + number.to_bytes(4)


def apicurio(number):
    return b"\0" + number.to_bytes(8)


def guid(number):
    return b"\1" + random.Random(number).randbytes(16)


READ = {
    "json": [confluent, apicurio, guid],
    "avro": [confluent, apicurio, guid, lambda number: b"\xc3\1" + number.to_bytes(8)],
    "protobuf": [lambda number: confluent(number) + b"\0", lambda number: guid(number) + b"\0"],
}
"""A record of each format is read after these prefixes."""
REFUSED = {
    "protobuf": [confluent, apicurio, lambda n: confluent(n) + REF, lambda n: apicurio(n) + REF, lambda n: REF],
    "msgpack": [confluent],
}


@pytest.fixture(scope="module")
def formats(tmp_path_factory):
    """By name: the stream's options, and what writes one event."""
    folder = tmp_path_factory.mktemp("schemas")
    (folder / "order.avsc").write_text(json.dumps(ORDER))
    message = proto_class(folder / "order.proto", PROTO)
    names = [field["name"] for field in ORDER["fields"]]
    pattern = " ".join(rf"(?P<{name}>\S+)" for name in names)
    return {
        "json": ({}, lambda event: json.dumps(event).encode()),
        "csv": ({"columns": names}, lambda event: as_csv([event])[0]),
        "avro": ({"schema": str(folder / "order.avsc")}, functools.partial(bare_avro, ORDER)),
        "protobuf": ({"schema": str(folder / "order.proto")}, lambda event: message(**event).SerializeToString()),
        "msgpack": ({}, msgspec.msgpack.encode),
        "logfmt": ({}, lambda event: " ".join(f"{name}={value}" for name, value in event.items()).encode()),
        "text": ({"pattern": pattern}, lambda event: " ".join(map(str, event.values())).encode()),
        "debezium": ({}, lambda event: json.dumps({"op": "c", "before": None, "after": event}).encode()),
        "maxwell": ({}, lambda event: json.dumps({"type": "insert", "table": "t", "data": event}).encode()),
    }


def outcome(name, options, records_by_topic, **settings):
    """Return the sketches' series and the rejections. Each topic must show its framing by itself."""
    config = config_of(*SKETCHES, stream={"format": name, "topics": ["^t"], **options}, **settings)
    engine = Engine(config, NOW_MS, lambda *rejects: None)
    polled = [records_of(records, topic=f"t{number}") for number, records in enumerate(records_by_topic)]
    engine.input.apply(engine.input.prepare(*polled), NOW_MS)
    view = engine.refresh(NOW_MS)
    series = [{key: one.estimate for key, one in figures(view, sketch).items()} for sketch in ("sum", "n")]
    return series, {reason.name.lower(): count for reason, count in view.streams[0].rejected.items() if count}


def truth(events):
    sums, counts = Counter(), Counter()
    for event in events:
        sums[event["status"]] += event["cents"]
        counts[str(event["customer"]), event["note"]] += 1
    return [sums, counts]


def assert_right_or_ambiguous(series, rejected, events):
    assert not any(Counter(found) - right for found, right in zip(series, truth(events), strict=True))
    assert sum(series[1].values()) + rejected.get("ambiguous_framing", 0) == len(events)


@pytest.mark.parametrize("seed", seeds(1))
def test_every_format_bare_and_with_every_id(formats, seed):
    events = orders(random.Random(seed))
    for name, (options, write) in formats.items():
        bodies, read = list(map(write, events)), functools.partial(outcome, name, options)
        assert read([bodies]) == (truth(events), {}), name
        for prefix in READ.get(name, ()):
            series, rejected = read([[prefix(n) + body for body in bodies] for n in IDS])
            if rejected and prefix is apicurio:  # the end of such an id may pass for the start of a record
                assert_right_or_ambiguous(series, rejected, events * len(IDS))
            else:
                assert (series, rejected) == (truth(events * len(IDS)), {}), name
        for prefix in REFUSED.get(name, ()):
            (sums, _), rejected = read([[prefix(n) + body for body in bodies] for n in IDS])
            assert (sums, sum(rejected.values())) == ({}, len(IDS) * len(events)), name
            assert rejected.keys() <= {"apicurio_framing", "other_format", "delimited"}, name


@pytest.mark.parametrize("seed", seeds(1))
def test_bare_and_framed_avro_in_one_topic_is_right_or_rejected(formats, seed):
    events, (options, write) = orders(random.Random(seed)), formats["avro"]
    bodies = list(map(write, events))
    mixed = [[*bodies, *(confluent(n) + body for body in bodies)] for n in IDS]
    assert_right_or_ambiguous(*outcome("avro", options, mixed), events * 2 * len(IDS))


def avro_versions(events):
    schemas = ORDER, ORDER | {"fields": ORDER["fields"][::-1]}
    return [(json.dumps(schema), [bare_avro(schema, event) for event in events]) for schema in schemas]


def protobuf_versions(events, folder):
    swapped = PROTO.replace("customer = 2", "customer = 4").replace("cents = 4", "cents = 2")
    versions = []
    for text in (PROTO, swapped):
        message = proto_class(folder / "order.proto", text)
        schema = base64.b64encode(message.DESCRIPTOR.file.serialized_pb).decode()
        versions.append((schema, [b"\0" + message(**event).SerializeToString() for event in events]))
    return versions


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("name", ["avro", "protobuf"])
def test_every_id_of_a_registry(formats, name, seed, registry, tmp_path):
    """Odd and even ids have schemas in which other fields come first, so that a record read by the wrong one shows."""
    events, (_, write) = orders(random.Random(seed))[:5], formats[name]
    versions = avro_versions(events) if name == "avro" else protobuf_versions(events, tmp_path)
    client, framed = SchemaRegistryClient(dict(registry)), []
    for number in IDS:
        schema, bodies = versions[number % 2]
        assert client.register_schema(f"t{number - 1}-value", Schema(schema, name.upper())) == number
        framed.append([confluent(number) + body for body in bodies])
    read = functools.partial(outcome, name, {}, schema_registry=registry)
    assert read(framed) == (truth(events * len(IDS)), {})
    (sums, _), rejected = read([list(map(write, events))])
    assert (sums, sum(rejected.values())) == ({}, len(events))

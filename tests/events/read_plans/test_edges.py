"""Records and schemas at the edge of what a plan reads, which random ones seldom reach."""

import io
import json
import subprocess
import sys

import fastavro
import pytest

from sketchd.events.registry.framing import write_varint
from tests.events.read_plans.comparing import Comparison
from tests.support.engines import records_of
from tests.support.formats import SIMPLE, avro_record


def long(number):
    return write_varint((number << 1) ^ (number >> 63))


def text(value):
    return long(len(value)) + value


def field(number, value):
    return write_varint(number << 3 | 2) + write_varint(len(value)) + value


def array(items):
    return {"type": "array", "items": items}


@pytest.fixture
def avro(tmp_path):
    def comparison(schema, *fields, **stream):
        (tmp_path / "event.avsc").write_text(json.dumps(schema))
        return Comparison(fields, format="avro", schema=str(tmp_path / "event.avsc"), **stream)

    return comparison


@pytest.fixture
def protobuf(tmp_path):
    def comparison(schema, *fields):
        (tmp_path / "event.proto").write_text(schema)
        return Comparison(fields, format="protobuf", schema=str(tmp_path / "event.proto"), message="E")

    return comparison


def test_avro_prefixes_and_blocks_with_sizes_need_no_library(avro):
    comparison = avro(avro_record(s="string", a=array("int")), "a[2]")
    body = text(b"x") + long(-2) + long(2) + long(5) + long(6) + long(1) + long(7) + long(0)
    assert comparison.check([body, b"\0\0\0\0\7" + body, b"\xc3\1" + bytes(8) + body]) == ["7"] * 3
    assert comparison.transcoded == 0


def test_avro_names_in_namespaces_need_no_library(avro):
    place = avro_record("Place", lat="int") | {"namespace": "geo"}
    comparison = avro(avro_record("shop.E", a=avro_record("In", p=place), b="In", c="geo.Place"), "b.p.lat", "c.lat")
    assert (comparison.check([long(1) + long(2) + long(3)]), comparison.transcoded) == (["2"], 0)


def test_a_table_gets_the_json_that_the_transcoder_writes(avro):
    decoder = avro(avro_record(id="int", a=["null", array("double")]), "a[]", table={"key": "id"}).planned
    changes = decoder.decode(records_of([long(1) + b"\0", long(2) + b"\2\2" + bytes(9)])).changes
    assert changes.columns["a"].whole_texts().to_strings() == ["", "[0.0]"]


def test_avro_numbers_beyond_their_range(avro):
    comparison = avro(avro_record(a=array("int"), u=["null", "int"], s="string"), "s", "u", "a[]")
    for odd in (*map(long, (-1, -3, 2**31, 2**32, 2**32 + 1, -(2**32), 2**63 - 1, -(2**63))), b"\x80" * 10 + b"\0"):
        comparison.check([odd + bytes(4), odd + bytes(3), b"\0" + odd + b"\0", b"\0\2" + odd + b"\0", b"\0\0" + odd])


def test_batches_and_values_beyond_the_first_buffers(avro):
    comparison = avro(avro_record(s="string", a=array("double")), "s", "a[1]")
    small, tiny = text(b"x") + b"\0", (1).to_bytes(8, "little")
    sizes = (3000, 40_000, 70_000)  # as JSON, the second is too long for the scanner, the third for the token buffer
    large = [text(b'"' * 100_000) + long(count) + tiny * count + b"\0" for count in sizes]
    comparison.check([small] * 3000 + large + [small] * 3000)
    assert (comparison.transcoded, comparison.rejected) == (2, {})


def test_records_that_are_too_large_only_as_json(avro, protobuf):
    name = "n" * 1000
    comparison = avro(avro_record(s="string", a=array(avro_record("I", **{name: "int"}))), "s")
    comparison.check([text(bytes(1_500_000)) + b"\0", b"\0" + long(9000) + bytes(9001), b"\0\0"])
    assert comparison.rejected == {"too_large": 2}
    comparison = protobuf(f'syntax = "proto3"; message E {{ int32 {name} = 1; repeated E e = 2; }}', "nothing")
    comparison.check([field(2, b"") * 9000, field(2, b"")])
    assert comparison.rejected == {"too_large": 1}


def test_any_depth(avro, protobuf):
    comparison = avro(avro_record("Link", next=["null", "Link"], n="int"), "n", "next.n")
    comparison.check([b"\2" * depth + b"\0" + b"\4" * (depth + 1) for depth in (*range(45, 52), 300)])
    assert comparison.rejected == {"too_deep": 1}
    comparison, nested = protobuf('syntax = "proto3"; message E { E e = 1; int32 n = 2; }', "n", "e.n"), [b"\x10\1"]
    for _ in range(110):
        nested.append(field(1, nested[-1]))
    comparison.check(nested)
    assert comparison.rejected == {"invalid_protobuf": 10}


@pytest.mark.parametrize(
    ("schema", "path", "body", "texts"),
    [
        (avro_record(**{"a.b": "int"}), "a.b", b"\2", ["1"]),
        (avro_record(schema="null", payload=avro_record("P", a="int")), "a", b"\2", ["1"]),
        (array(SIMPLE), "a", b"\4\2x\2y\0", ["x", "y"]),
        ({**SIMPLE, "fields": SIMPLE["fields"] * 2}, "a", b"\2x\2y", ["y"]),
        (avro_record(m={"type": "map", "values": "int"}), "m.k", b"\4\2k\2\2k\4\0", ["2"]),
        (avro_record(d={"type": "fixed", "name": "D", "size": 1, "logicalType": "duration"}), "d", b"\0", ["AA=="]),
    ],
    ids=["dotted name", "wrapper", "batch", "name twice", "key twice", "short duration"],
)
def test_odd_avro_schemas(avro, schema, path, body, texts):
    assert avro(schema, path).check([body]) == texts


def test_a_container_among_records_and_the_examples_of_both(avro):
    fastavro.writer(container := io.BytesIO(), SIMPLE, [{"a": "c"}, {"a": "d"}])
    comparison, values = avro(SIMPLE, "a"), [b"\2x", container.getvalue(), b"", b"\2y"]
    assert comparison.check(values) == ["x", "c", "d", "y"]
    assert comparison.rejected == {"empty": 1}
    assert comparison.planned.examples(records_of(values), 9)[0] == [{"a": one} for one in "xcdy"]


def test_protobuf_that_must_be_merged(protobuf):
    schema = """syntax = "proto3"; message E {
      E e = 1; oneof one { string a = 2; string b = 3; } repeated string r = 4; map<string, E> m = 5;
    }"""
    comparison, a, r = protobuf(schema, "a", "e.a", "e.r[]", "r[]", "m.k.a", "m.k"), field(2, b"a"), field(4, b"r")
    key, value = field(1, b"k"), field(2, a)
    entries = [field(5, entry) for entry in (value + key, key, value, key + value + field(3, b""))]
    comparison.check([a + a, a + field(3, b"b"), r + a + r, field(1, a) + field(1, r), *entries])
    assert (comparison.transcoded, comparison.rejected) == (8, {})


def test_protobuf_groups_extensions_and_closed_enums(protobuf):
    schema = """edition = "2023"; enum K { option features.enum_type = CLOSED; A = 1; }
      message E { E g = 1 [features.message_encoding = DELIMITED]; K k = 2; repeated K r = 3; extensions 9; }
      extend E { E more = 9; }"""
    comparison = protobuf(schema, "k", "g.k", "r[]")
    comparison.check([b"\x0b\x10\1\x0c", field(1, b"\x10\1"), b"\x10\5", field(3, b"\1\5\1"), field(9, b"\xff")])
    assert comparison.rejected == {"invalid_protobuf": 1}


def test_a_protobuf_message_with_many_fields(protobuf):
    fields = " ".join(f"string f{number} = {number};" for number in range(1, 80))
    schema = f'syntax = "proto3"; message E {{ repeated W w = 1; W one = 2; }} message W {{ {fields} }}'
    values = [field(number, field(70, b"x")) for number in (1, 2)]
    assert protobuf(schema, "w[0].f70").check(values) == ["x", ""]
    comparison = protobuf(schema, "one.f70", "one.f79")
    assert (comparison.check(values), comparison.transcoded) == (["", "x"], 0)


COMPILED_LATE = """
import sys
from numba.core.dispatcher import Dispatcher
from sketchd.runtime.warmup import warm_up
from tests.support.engines import Rig
from tests.support.formats import SIMPLE, as_avro

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("sketchd.events")]
    return {(k, one) for m in modules for k in vars(m).values() if isinstance(k, Dispatcher) for one in k.signatures}

registry = {"url": sys.argv[1]}
rig = Rig("{name: n, type: total, by: a}", stream={"format": "avro"}, schema_registry=registry)
warm_up(rig.engine.config)
before = loaded()
rig.send(*as_avro(registry, SIMPLE, [{"a": "x"}] * 2), b"")
print(loaded() - before, rig.estimates("n"))
"""


def test_the_kernels_are_loaded_at_the_start(registry, pytestconfig):
    command = [sys.executable, "-c", COMPILED_LATE, registry["url"]]
    assert subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True, timeout=300) == "set() {'x': 2.0}\n"

"""A small record that stands for a huge one is refused before it is built."""

import io
import json
import tracemalloc

import fastavro
import pytest

from sketchd.events.files.lines import FileError
from tests.support.formats import Reading, avro_record, bare_avro

MOST_BYTES = 150 << 20


def container(schema, body, codec="null"):
    """Writes one block of one record, whose bytes are already compressed."""
    meta = {"avro.schema": json.dumps(schema).encode(), "avro.codec": codec.encode()}
    header = b"Obj\1" + bare_avro({"type": "map", "values": "bytes"}, meta) + bytes(16)
    return header + bare_avro("long", 1) + bare_avro("bytes", body) + bytes(16)


def nested_nulls(depth):
    schema = avro_record("N0", **dict.fromkeys("abcdefghij", "null"))
    for level in range(1, depth):
        schema = avro_record(f"N{level}", a=schema, **dict.fromkeys("bcdefghij", f"N{level - 1}"))
    return schema


def zstd_of_zeros(size_bytes):
    """Writes a frame of blocks that each repeat one byte 128 Ki times."""
    block, last = (((128 << 10) << 3 | 2 | is_last).to_bytes(3, "little") + b"\0" for is_last in (0, 1))
    return b"\x28\xb5\x2f\xfd\0\x38" + block * ((size_bytes >> 17) - 1) + last


def array_of(kind, count):
    return container(avro_record(a={"type": "array", "items": kind}), bare_avro("long", count) + bytes(count + 1))


AVRO_BOMBS = {
    "nested nulls": lambda: container(nested_nulls(9), b""),
    "zstd": lambda: container(avro_record(a="string"), zstd_of_zeros(3 << 30), "zstandard"),
    "wide items": lambda: array_of(avro_record("Wide", n="int", **{f"f{n:0100}": "null" for n in range(500)}), 10**6),
    "long symbols": lambda: array_of({"type": "enum", "name": "Long", "symbols": ["x" * 10_000]}, 10**6),
}


@pytest.fixture
def little_memory():
    tracemalloc.start()
    yield
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < MOST_BYTES


@pytest.mark.parametrize("name", AVRO_BOMBS)
def test_an_avro_container_that_would_grow_is_refused(name, request):
    reading, sound = Reading("a", format="avro"), container(avro_record(a="string"), bare_avro("string", "x"))
    assert reading.of(sound) == ["x"]
    request.getfixturevalue("little_memory")
    assert reading.of(AVRO_BOMBS[name](), sound) == ["x"]
    assert reading.rejected == {"too_large": 1}


def test_a_file_of_such_records_is_refused():
    with pytest.raises(FileError, match="8 MiB"):
        Reading("a", format="avro").of_file(AVRO_BOMBS["nested nulls"]())


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2", "xz", "snappy", "zstandard"])
def test_each_codec_is_read_and_limited(codec):
    def written(*texts):
        fastavro.writer(file := io.BytesIO(), avro_record(a="string"), [{"a": text} for text in texts], codec=codec)
        return file.getvalue()

    reading, texts = Reading("a", format="avro"), [f"{n:0100}" for n in range(500)]
    assert reading.of(written(*texts), written("x" * (17 << 20))) == texts
    assert reading.rejected == {"too_large": 1}


@pytest.mark.parametrize("before", [b"", b"\x7b\x7c"], ids=["alone", "after an unknown group"])
def test_millions_of_empty_protobuf_messages_are_refused(tmp_path, before, request):
    (path := tmp_path / "event.proto").write_text(
        'syntax = "proto3"; message Event { string a = 1; repeated Event inner = 2; }'
    )
    reading, few, many = Reading("a", format="protobuf", schema=str(path)), b"\x12\0" * 1000, b"\x12\0" * 3_000_000
    large = b"\x0a\x01x" + few + b"\x7a\x80\x80\x80\x01" + bytes(2 << 20)  # most of it is an unknown field
    assert reading.of(large) == ["x"]
    request.getfixturevalue("little_memory")
    assert reading.of(before + many) == []
    assert reading.rejected == {"too_large": 1}

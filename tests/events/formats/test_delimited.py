"""Protobuf messages that each follow their length."""

import pytest

from tests.support.formats import Reading, proto_class
from tests.support.topics import FLOW_PROTO, flow_records, flows

FEW_FIELDS = 'syntax = "proto3"; message Flow { bytes src_addr = 6; uint64 bytes = 9; }'


def test_records_and_files(tmp_path):
    events, reading = flows(500), Reading("bytes", format="protobuf", schema=str(FLOW_PROTO), delimited=True)
    records, wanted = flow_records(events, tmp_path, 7), [str(event["bytes"]) for event in events]
    assert reading.of(*records) == reading.of_file(b"".join(records)) == wanted
    assert reading.of(b"\x02\x48\x01" + b"\x01\x48" + b"\x00" + b"\x02\x48\x02" + b"\x09\x48") == ["1", "0", "2"]
    assert reading.rejected == {"invalid_protobuf": 2}


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("schema", [FLOW_PROTO.read_text(), FEW_FIELDS], ids=["whole", "part"])
def test_without_the_option_they_are_recognised_one_by_one_and_bare_messages_are_not(schema, size, tmp_path):
    (path := tmp_path / "own.proto").write_text(schema)
    events = [dict(list(event.items())[: 5 + n % 7]) for n, event in enumerate(flows(1500))]
    records, reading = flow_records(events, tmp_path, size), Reading("bytes", format="protobuf", schema=str(path))
    assert [reading.of(record) for record in records] == [[]] * len(records)
    assert reading.rejected == {"delimited": len(records)}
    bare = [record[1:] for record in flow_records(events, tmp_path)]
    assert reading.of(*bare) == [str(event["bytes"]) for event in events]


def test_small_bare_messages_whose_first_byte_is_their_length_are_read(tmp_path):
    message = proto_class(
        path := tmp_path / "a.proto", 'syntax = "proto3"; message Event { uint64 a = 1; string b = 2; }'
    )
    records = [message(a=a, b="x" * length).SerializeToString() for a in range(1, 300) for length in range(3, 7)]
    assert len(Reading("a", format="protobuf", schema=str(path)).of(*records)) == len(records)

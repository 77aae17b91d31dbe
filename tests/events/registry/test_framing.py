"""Where a record names its schema."""

from dataclasses import replace
from types import SimpleNamespace

from confluent_kafka.schema_registry import header_schema_id_serializer

from sketchd.columnar.nullable import NullableStrings
from tests.support.engines import records_of
from tests.support.formats import SIMPLE, Reading, as_avro


def test_a_guid_in_the_header_or_before_the_body(registry):
    headers = []
    [body] = as_avro(
        registry, SIMPLE, [{"a": "x"}], headers=headers, **{"schema.id.serializer": header_schema_id_serializer}
    )
    [(name, guid)] = headers
    envelope = SimpleNamespace(header={name: NullableStrings.of([guid, None])}.get)
    records = replace(records_of([body, guid + body]), envelope=envelope)
    assert Reading("a", format="avro", registry=registry).of_batches([records]) == ["x", "x"]

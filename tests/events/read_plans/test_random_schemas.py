"""Plans read what fastavro and Google's library do. For a longer run, set SKETCHD_SOAK_SCHEMAS."""

import os
import random

import pytest
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

from tests.events.read_plans.comparing import Comparison, damaged, some_fields
from tests.events.read_plans.random_avro import RandomAvro
from tests.events.read_plans.random_protobuf import RandomProtobuf
from tests.support.seeds import seeds

SCHEMAS = int(os.environ.get("SKETCHD_SOAK_SCHEMAS", "40"))
each_format = pytest.mark.parametrize("random_schema", [RandomAvro, RandomProtobuf], ids=["avro", "protobuf"])


@each_format
def test_usual_records_never_reach_the_library(random_schema, tmp_path):
    for seed in seeds(SCHEMAS):
        print("seed", seed)
        schema = random_schema(rng := random.Random(seed), usual=True)
        comparison = Comparison(some_fields(rng, schema.paths), **schema.stream(tmp_path))
        comparison.check([schema.record() for _ in range(30)])
        assert (comparison.transcoded, comparison.rejected) == (0, {})


@each_format
def test_damaged_records_and_rare_types(random_schema, tmp_path):
    """This is the fuzz test of the kernels. The last record of each batch ends where the buffer does."""
    for seed in seeds(SCHEMAS):
        print("seed", seed)
        schema = random_schema(rng := random.Random(-seed), usual=seed % 2)
        comparison = Comparison(some_fields(rng, schema.paths), **schema.stream(tmp_path))
        good = [rng.choice([b"", b"", schema.prefix(seed)]) + schema.record() for _ in range(15)]
        comparison.check([*good, good[0] + good[1], *(damaged(rng, record) for record in good * 20)])
        for record in good[:2]:
            comparison.check([record[: rng.randint(0, len(record))]])
        assert comparison.rejected


@each_format
def test_many_schemas_in_one_batch(random_schema, registry):
    client = SchemaRegistryClient(registry)
    for seed in seeds(SCHEMAS // 20):
        rng, kind = random.Random(seed), random_schema.format.upper()
        schemas = [random_schema(rng, usual=True) for _ in range(6)]
        ids = [client.register_schema("events", Schema(schema.text(), kind)) for schema in schemas]
        fields = list(dict.fromkeys(field for schema in schemas for field in some_fields(rng, schema.paths)))
        comparison = Comparison(fields, registry, format=random_schema.format)
        framed = [(schema.prefix(ids[n]), schema.record()) for n, schema in enumerate(schemas) for _ in range(40)]
        rng.shuffle(framed)
        comparison.check([prefix + body for prefix, body in framed])
        assert (comparison.transcoded, comparison.rejected) == (0, {})
        comparison.check([prefix + rng.choice([body, damaged(rng, body)]) for prefix, body in framed] + [b"", b"{}"])

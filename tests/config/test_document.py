"""YAML as people write and save it, and the JSON Schema that their editors check it with."""

import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from sketchd.config.load.loader import parse_config
from sketchd.config.problems import ConfigError
from sketchd.config.schema import schema_text
from sketchd.kafka.client.properties import check_properties, consumer_properties
from tests.support.engines import config_of

ROOT = Path(__file__).parents[2]
SCHEMA = ROOT / "config" / "sketchd.schema.json"
CONFIG = """\
kafka: {bootstrap.servers: [a:1, b:2], enable.auto.commit: false, fetch.min.bytes: 10, check.crcs: true}
seed: ${SEED:-3}
x-keyed: &keyed {by: service, max_keys: 1e3, window: 5m}
streams:
  - name: blåbær
    topics: web
    time:
    sketches:
      - {<<: *keyed, name: a, type: distinct, item: user, error: 1e-2, where: {country: NO, code: [007, 1.50, null]}}
      - {<<: *keyed, name: 2, type: quantile, value: ms, percentiles: 99, window: 1h, where: {ms: {gt: 1e3}}}
"""


def test_scalars_mean_what_their_option_takes():
    settings = parse_config(CONFIG, check_properties).settings
    first, second = settings.streams[0].sketches
    assert (first.error, first.max_keys, first.window_ms, second.window_ms) == (0.01, 1000, 300_000, 3_600_000)
    assert (first.where["country"].in_, first.where["code"].in_) == (("NO",), (None, "007", "1.5", "1.50"))
    properties = consumer_properties(settings.kafka)
    assert [properties[name] for name in ("bootstrap.servers", "enable.auto.commit")] == ["a:1,b:2", "false"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, line_end):
    assert parse_config(CONFIG.replace("\n", line_end).encode(encoding)) == parse_config(CONFIG)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CONFIG.replace("    topics", "\ttopics"), ":6: YAML does not allow a tab"),
        (CONFIG.replace("topics: ", "topics:\xa0"), "YAML takes only plain spaces"),
        ("kafka:\n  client.id:\xa0a\n" + CONFIG, "The space after its colon is not a plain one"),
        (CONFIG + "seed: 4\n", ':11: "seed" is given twice, first on line 2'),
        (CONFIG.encode("cp1252"), ":5: this line is not valid UTF-8"),
        (CONFIG.replace("commit: false", "commit: true"), ':1: "enable.auto.commit" must be false'),
    ],
)
def test_faults_are_named(content, message):
    with pytest.raises(ConfigError, match=message):
        parse_config(content, check_properties)


def test_only_what_changes_a_fields_meaning_changes_the_definition():
    def definition(**stream):
        return (
            config_of("{name: n, type: total, by: a, window: 1m}", stream={"time": "t", **stream}).plans[0].definition
        )

    table = {"format": "csv", "columns": ["a", "t"]}
    assert definition() == definition(format="avro", dead_letter="dead") == definition(format="csv", decimal=".")
    assert definition(**table) == definition(format="csv", columns=["a", "t", "new"], verbatim="new", separator=";")
    changes = [{"format": "debezium"}, {"timezone": "Asia/Tokyo"}, {"time_format": "epoch_s"}, {"encoding": "cp1252"}]
    changes += [
        table | more for more in ({}, {"columns": ["t", "a"]}, {"decimal": ","}, {"nulls": []}, {"verbatim": "a"})
    ]
    assert len({json.dumps(definition(**change)) for change in [{}, *changes]}) == len(changes) + 1


def test_the_published_schema_is_current():
    assert SCHEMA.read_text() == schema_text(), f"run: python -m sketchd.config.schema > config/{SCHEMA.name}"


def test_the_schema_accepts_the_examples_and_refuses_mistakes():
    jsonschema.Draft202012Validator.check_schema(schema := json.loads(SCHEMA.read_text()))
    validator = jsonschema.Draft202012Validator(schema)
    examples = [*(ROOT / "config").rglob("*.yaml"), *(ROOT / "daemon").rglob("*.yaml")]
    assert examples
    for text in (CONFIG, *(path.read_text() for path in examples)):
        validator.validate(yaml.safe_load(text))
    for right, wrong in (
        ("window", "windw"),
        ("distinct", "distinkt"),
        ("1e-2", "2"),
        ("gt:", "above:"),
        ("1e3,", "x,"),
    ):
        assert not validator.is_valid(yaml.safe_load(CONFIG.replace(right, wrong))), wrong

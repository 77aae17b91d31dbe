import json
import subprocess

import pytest
import yaml
from click.testing import CliRunner

from sketchd.cli.main import main
from tests.support.formats import as_csv
from tests.support.replays import lines_of
from tests.support.shared import shared_data

EVENTS = [
    {"createdAt": 1_700_000_000 + n, "job": "abc"[n % 3], "user": {"id": 2_000_000_000 + n % 150}, "ms": n % 97 / 4}
    for n in range(300)
]


def run(*arguments, status=0, **options):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result.stderr if status else result.stdout


def starter_and_result(path, tmp_path):
    (config := tmp_path / "config.yaml").write_text(run("init", path))
    assert "is valid" in run("check", config)
    result = json.loads(run("replay", config, path, "--output", "json"))
    assert result["streams"][0]["rejected"] == {}
    sums = {sketch["name"]: sum(one["estimate"] for one in sketch["series"]) for sketch in result["sketches"]}
    return yaml.safe_load(config.read_text())["streams"][0], sums


def test_fields_get_the_parts_that_fit_them(tmp_path):
    (path := tmp_path / "web log.jsonl").write_bytes(lines_of(EVENTS))
    stream, sums = starter_and_result(path, tmp_path)
    assert (stream["name"], stream["time"], stream["sketches"][0]["by"]) == ("web_log", "createdAt", {"by_job": "job"})
    assert list(sums) == ["events", "user_id_distinct", "user_id_top", "value_percentiles"]
    assert (sums["events"], sums["user_id_distinct"]) == (300, 150)


@pytest.mark.parametrize(
    ("item", "amounts", "names"),
    [
        ("user", ("latency_ms", "latencyMicroseconds"), ["latency_percentiles", "latency_percentiles_2"]),
        ("summary", ("size_kb", "sent_bytes"), ["size_percentiles", "sent_bytes_percentiles"]),
        ("s_gauge_id", ("days.open", "h"), ["open_percentiles", "value_percentiles"]),
    ],
)
def test_promtool_accepts_the_names(item, amounts, names, tmp_path, needs):
    needs("promtool")
    (path := tmp_path / "a.jsonl").write_bytes(
        lines_of({item: f"u{n % 150}", **dict.fromkeys(amounts, n / 4)} for n in range(300))
    )
    assert list(starter_and_result(path, tmp_path)[1])[-2:] == names
    metrics = run("replay", tmp_path / "config.yaml", path, "--output", "prometheus")
    linted = subprocess.run(["promtool", "check", "metrics"], input=metrics, capture_output=True, text=True)
    assert (linted.returncode, linted.stderr) == (0, "")


def test_csv_with_awkward_names_and_dates(tmp_path):
    events = [{"Day": "01/02/2024", 'a: "b" #c': n % 40 * "x", "${HOME}": n, "null": "ab"[n % 2]} for n in range(100)]
    (path := tmp_path / "a.csv").write_bytes(
        b"".join(as_csv([{name: name for name in events[0]}, *events], delimiter=";"))
    )
    stream, sums = starter_and_result(path, tmp_path)
    assert (stream["format"], stream["separator"], "time" in stream, sums["events"]) == ("csv", ";", False, 100)


@pytest.mark.parametrize(
    ("name", "form", "events"),
    [("wikipedia-edits.jsonl.gz", "json", 39_244), ("debezium/debezium-data-schema-include.txt", "debezium", 10)],
)
def test_real_files(name, form, events, tmp_path):
    stream, sums = starter_and_result(shared_data(name), tmp_path)
    assert (stream["format"], sums["events"]) == (form, events)


def test_secrets_stay_out_of_the_config():
    options = "-X", "sasl.password=hunter2", "--schema-registry", "http://me:hunter2@127.0.0.1:1"
    config = run("init", "-", *options, input=lines_of(EVENTS))
    assert "hunter2" not in config
    assert "${SASL_PASSWORD}" in config


def test_what_cannot_be_sampled():
    assert "--topic and --brokers" in run("init", status=2)
    assert "no records" in run("init", "-", input=b"", status=1)
    assert "not valid JSON" in run("init", "-", input=b"{oops\n", status=1)

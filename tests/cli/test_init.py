import json
import random
import subprocess

import pytest
import yaml
from click.testing import CliRunner
from confluent_kafka import Producer

from sketchd.cli.main import main
from tests.support import topics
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
    assert list(sums) == ["events", "duration_seconds", "user_id_distinct", "user_id_top"]
    assert (sums["events"], sums["user_id_distinct"]) == (300, 150)


@pytest.mark.parametrize(
    ("item", "amounts", "names"),
    [
        ("user", ("latency_ms", "latencyMicroseconds"), ["latency_seconds", "user_distinct"]),
        ("summary", ("size_kb", "sent_bytes"), ["sent_bytes", "value_distinct"]),
        ("s_gauge_id", ("load_days", "usage_kb"), ["load_mean", "usage_mean"]),
    ],
)
def test_promtool_accepts_the_names(item, amounts, names, tmp_path, needs):
    needs("promtool")
    (path := tmp_path / "a.jsonl").write_bytes(
        lines_of({item: f"u{n % 150}", **dict.fromkeys(amounts, n * 37 % 101 / 4)} for n in range(300))
    )
    assert list(starter_and_result(path, tmp_path)[1])[1:3] == names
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
    assert (stream["format"], sums["rows" if "table" in stream else "events"]) == (form, events)


def test_secrets_stay_out_of_the_config():
    options = "-X", "sasl.password=hunter2", "--schema-registry", "http://me:hunter2@127.0.0.1:1"
    config = run("init", "-", *options, input=lines_of(EVENTS))
    assert "hunter2" not in config
    assert "${SASL_PASSWORD}" in config


def test_what_cannot_be_sampled():
    assert "--topic and --brokers" in run("init", status=2)
    assert "no records" in run("init", "-", input=b"", status=1)
    assert "not valid JSON" in run("init", "-", input=b"{oops\n", status=1)


def uses(stream, *options):
    return {sketch[option] for sketch in stream["sketches"] for option in options if option in sketch}


def test_numbers_that_only_name_things_get_no_percentiles_and_a_constant_is_no_time(tmp_path):
    draw = random.Random(1)
    events = [
        {
            "built": "2020-01-01T00:00:00Z",
            "month": draw.randint(1, 12),
            "m": draw.randint(1, 12),
            "p": draw.choice([80, 443, draw.randrange(65_536)]),
            "c": draw.choice([4111111111111111, 5555555555554444, 4012888888881881]),
            "row": n,
            "customer": f"c{int(200 ** draw.random())}@example.com",
            "shop": f"s{int(900 ** draw.random())}",
            "took": f"{draw.randrange(900)}ms",
            "amount": draw.randrange(9999) / 100,
            "seen": 1_700_000_000_000 + n,
            "at": f"2024-01-01T00:{n // 60:02}:{n % 60:02}Z",
        }
        for n in range(1000)
    ]
    (path := tmp_path / "a.jsonl").write_bytes(lines_of(events))
    stream, sums = starter_and_result(path, tmp_path)
    assert (stream["time"], uses(stream, "value"), uses(stream, "weight")) == (
        "at",
        {"took_seconds"},
        {"amount"},
    )
    assert sums["amount"] == pytest.approx(sum(event["amount"] for event in events))
    assert "customer_distinct" in sums
    assert not any(text in run("replay", tmp_path / "config.yaml", path) for text in ("@example", "4111"))


def test_the_lines_of_an_order_are_not_its_events(tmp_path):
    orders = [{"id": n, "items": [{"sku": f"s{n * k % 40}", "n": k} for k in range(1, 6)]} for n in range(300)]
    (path := tmp_path / "a.jsonl").write_bytes(lines_of(orders))
    stream, sums = starter_and_result(path, tmp_path)
    assert ("split" in stream, sums["events"], "items[].sku" in uses(stream, "item")) == (False, 300, True)


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ('level={level} msg="a b" n={n}', {"format": "logfmt"}),
        ("2024-01-01 10:00:{n:02},123 {level} a, b", {"format": "text", "time": "time"}),
        ("[2024-01-01T10:00:{n:02}Z] [{level}] a", {"format": "text"}),
        ("Jan  1 10:00:{n:02} host {level}[{n}]: a", {"format": "text"}),
    ],
)
def test_logs(line, options, tmp_path):
    (path := tmp_path / "a.log").write_text(
        "".join(line.format(n=n, level=("info", "WARN")[n % 2]) + "\n" for n in range(60))
    )
    stream, sums = starter_and_result(path, tmp_path)
    assert (options.items() <= stream.items(), sums["events"], len(stream["sketches"][0]["by"])) == (True, 60, 1)


def test_unreadable_records_are_counted_and_most_of_them_are_a_failure():
    assert "# 30 of 330 records cannot be read as json" in run("init", "-", input=lines_of(EVENTS) + b"{oops\n" * 30)
    assert "400 of 700 records cannot be read as json" in run(
        "init", "-", input=lines_of(EVENTS) + b"x\n" * 400, status=1
    )
    prose = b"".join(b"it went wrong at step %d\n" % n for n in range(50))
    assert "--pattern" in run("init", "-", input=prose, status=1)
    assert "step  number" in run("init", "-", "--pattern", r"at step (?P<step>\d+)", input=prose[:150])


def test_real_kinds_of_topics_run_as_init_leaves_them(kafka, start_daemon, tmp_path):
    count = 2000
    kinds = {
        "nginx": (topics.access_lines(topics.requests(count)), [], {"client", "url_route"}, {"bytes"}),
        "otlp": (
            [one.SerializeToString() for one in topics.otlp_requests(topics.sdk_spans(count))],
            [],
            {"attributes.enduser.id", "duration_seconds"},
            set(),
        ),
        "trail": (topics.trail_files(count), [], {"userIdentity.arn", "eventName"}, set()),
        "flows": (
            topics.flow_records(topics.flows(count), tmp_path),
            ["--schema", topics.FLOW_PROTO],
            {"src_addr_ip", "dst_addr_ip"},
            {"bytes"},
        ),
    }
    for name, (records, options, fields, weights) in kinds.items():
        kafka.produce(topic := kafka.create_topic(name), records)
        config = yaml.safe_load(run("init", "--topic", topic, "--brokers", kafka.bootstrap, *options))
        [stream] = config["streams"]
        assert (fields - uses(stream, "item", "value"), uses(stream, "weight")) == (set(), weights), stream
        daemon = start_daemon(config)
        assert stream.get("sample_rate") == ("sampling_rate" if name == "flows" else None)
        daemon.wait_for_events(count)
        metrics = daemon.wait_for(lambda metrics: metrics.samples("sketch_events_total"))
        assert metrics.sum("sketchd_rejected_events_total") + metrics.sum("sketchd_skipped_events_total") == 0
        assert all(f"# TYPE sketch_{sketch['name']}" in metrics.text for sketch in stream["sketches"])
        daemon.stop()


def test_a_file_of_changes_is_followed_as_a_table_if_a_column_is_plainly_its_key(tmp_path):
    def changes(key):
        rows = ({key: n % 100, "status": "ab"[n // 100 % 2], "cents": n} for n in range(300))
        return lines_of({"database": "shop", "table": "t", "type": "insert", "data": row} for row in rows)

    (path := tmp_path / "a.jsonl").write_bytes(changes("id"))
    stream, sums = starter_and_result(path, tmp_path)
    assert (stream["format"], stream["table"], sums["rows"]) == ("maxwell", {"key": "id"}, 100)
    assert "id" not in uses(stream, "item")
    assert "A million rows take about" in run("check", tmp_path / "config.yaml")
    path.write_bytes(changes("user_id"))
    assert "# table: {key: COLUMN}" in run("init", path)


def order(n):
    return {"shop": 1, "no": n, "status": "ab"[n % 2]}


@pytest.mark.parametrize(
    ("policy", "records", "options", "rows"),
    [
        ("compact", [(str(n % 20), order(n % 20)) for n in range(40)], {"table": {"key": "$key"}}, 20),
        ("delete", [(str(n % 20), order(n) if n < 20 else None) for n in range(35)], {"table": {"key": "$key"}}, 5),
        ("delete", [(str(n % 20), order(n)) for n in range(40)], {}, 40),
        (
            "delete",
            [(f'{{"shop":1,"no":{n % 20}}}', {"op": "u", "before": None, "after": order(n % 20)}) for n in range(40)],
            {"table": {"key": ["shop", "no"]}},
            20,
        ),
        (
            "delete",
            [(f'{{"no":{n % 20}}}', order(n % 20) | {"__deleted": str(n > 29).lower()}) for n in range(40)],
            {"table": {"key": "no"}, "retract_when": {"__deleted": True}},
            10,
        ),
    ],
    ids=["compacted", "tombstones", "only keyed", "debezium", "flattened"],
)
def test_a_topic_that_describes_a_table(kafka, policy, records, options, rows, tmp_path):
    topic = kafka.create_topic(config={"cleanup.policy": policy})
    producer = Producer(kafka.client_config())
    for key, value in records:
        producer.produce(topic, value and json.dumps(value), key)
    assert producer.flush(60) == 0
    (config := tmp_path / "config.yaml").write_text(run("init", "--topic", topic, "--brokers", kafka.bootstrap))
    stream = yaml.safe_load(config.read_text())["streams"][0]
    assert {name: stream[name] for name in ("table", "retract_when") if name in stream} == options
    result = json.loads(run("replay", config, "--output", "json"))
    assert (result["streams"][0]["rejected"], sum(one["estimate"] for one in result["sketches"][0]["series"])) == (
        {},
        rows,
    )


def _token(number, alphabet="abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"):
    return "".join(random.Random(number).choices(alphabet, k=32))


@pytest.mark.parametrize("different", [5, 150], ids=["few", "many"])
@pytest.mark.parametrize(
    ("field", "value", "is_shown"),
    [
        ("api_key", "k{}".format, False),
        ("X-Api-Key", "k{}".format, False),
        ("MSISDN", "25470000{:04}".format, False),
        ("sessionId", "s{}".format, False),
        ("caller", _token, False),
        ("caller", lambda n: _token(n, "0123456789abcdef"), False),
        ("caller", "sk_live_made_up_{}".format, False),
        ("caller", lambda n: f"u{n}" if n else "Bearer made-up-credential", False),
        ("caller", "postgres://me:pw{}@db/shop".format, False),
        ("caller", "+49 30 5550{:04}".format, False),
        ("url", lambda n: f"https://hooks.example/{_token(n)}", False),
        ("path", "/users/u{}@example.com".format, False),
        ("path", lambda n: f"/p{n}?token={_token(n)}", True),
        ("pod", "checkout-7d9f8c6b5-x2k{}".format, True),
        ("caller", "DescribeInstanceStatusV{}".format, True),
        ("session_type", "t{}".format, True),
    ],
)
def test_no_secret_becomes_a_label_or_a_listed_item(field, value, is_shown, different, tmp_path):
    (path := tmp_path / "a.jsonl").write_bytes(lines_of({field: value(n % different)} for n in range(300)))
    sketches = yaml.safe_load(run("init", path))["streams"][0]["sketches"]
    assert any("by" in sketch or sketch["type"] == "top" for sketch in sketches) == is_shown

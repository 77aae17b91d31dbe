"""Each way to write events gives the same right answers from a topic and from a file, in one process and a cluster."""

import json

import pytest
import yaml
from click.testing import CliRunner

from sketchd.cli.main import main
from tests.support import topics
from tests.support.cluster import cluster_config, series_in
from tests.support.daemon import config_for

COUNT = 300


def total(**options):
    return {"type": "total", **options}


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """By name: the stream's options, its one sketch, its records, and the value of one series by its labels."""
    requests, flows, spans = topics.requests(COUNT), topics.flows(COUNT), topics.sdk_spans(COUNT)
    local_times = ["2026-03-07 23:00", "2026-03-08 00:00", "2026-03-08 23:59", "2026-03-09 00:30"]
    return {
        "arrays": ({}, total(weight="n"), ['[{"n": 1}, {"n": 2}]', '{"n": 4}\n{"n": 8}', '{"n": 16}{"n": 32}'], "", 63),
        "split": (
            {"split": "in"},
            total(by={"site": "$parent.site"}),
            ['{"site": "a", "in": [{}, {}]}', '{"site": "b", "in": [{}]}', '{"site": "a", "in": []}'],
            '{site="a"}',
            2,
        ),
        "each": (
            {},
            {"type": "top", "item": ["k", "tags[]"]},
            ['{"k": 1, "tags": ["a", "b", "a"]}'],
            '{item="1,a"}',
            2,
        ),
        "derived": (
            {"fields": {"sum": "log.price * n", "net": "network(ip, 24)"}},
            total(weight="sum", by=["net"], where={"any": [{"ip": {"cidr": "192.0.2.0/25"}}, {"n": 9}]}),
            [json.dumps({"log": '{"price": 0.1}', "n": n, "ip": f"192.0.2.{40 * n}"}) for n in (1, 2, 4)],
            '{net="192.0.2.0/24"}',
            0.3,
        ),
        "days": (
            {"time": "at", "timezone": "America/Los_Angeles", "clock": "event"},
            total(calendar="day", closed=True),
            [json.dumps({"at": at}) for at in local_times],
            "",
            2,
        ),
        "access": (
            {"format": "text", "pattern": "combined"},
            total(weight="bytes"),
            ["\n".join(lines) for lines in topics.in_batches(topics.access_lines(requests), 7)],
            "",
            sum(one["bytes"] for one in requests),
        ),
        "logfmt": (
            {"format": "logfmt", "fields": {"s": "seconds(took)"}},
            total(weight="s"),
            ["took=1m\ntook=5ms"],
            "",
            60.005,
        ),
        "spans": (
            {"format": "otlp", "signal": "traces"},
            total(by=["status"]),
            [one.SerializeToString() for one in topics.otlp_requests(spans)],
            '{status="error"}',
            COUNT / 25,
        ),
        "flows": (
            {"format": "protobuf", "schema": str(topics.FLOW_PROTO), "delimited": True},
            total(weight="packets"),
            topics.flow_records(flows, tmp_path_factory.mktemp("flows"), 4),
            "",
            sum(one["packets"] for one in flows),
        ),
    }


def stream_of(name, case):
    return {"name": name, **case[0], "sketches": [{"name": name, **case[1]}]}


def test_from_files(cases, tmp_path):
    for name, (*_, records, labels, value) in cases.items():
        (tmp_path / "c.yaml").write_text(yaml.safe_dump({"streams": [stream_of(name, cases[name])]}))
        content = b"".join(record if isinstance(record, bytes) else f"{record}\n".encode() for record in records)
        result = CliRunner().invoke(
            main, ["replay", str(tmp_path / "c.yaml"), "-", "--output", "prometheus"], input=content
        )
        assert dict(series_in(result.stdout)).get(f"sketch_{name}{labels}") == value, (name, result.output)


def test_from_topics_in_one_process_and_in_a_cluster(cases, kafka, start_daemon):
    streams = [stream_of(name, case) | {"topics": [kafka.create_topic(name)]} for name, case in cases.items()]
    for stream, case in zip(streams, cases.values(), strict=True):
        kafka.produce(stream["topics"][0], case[2])
    kafka.produce(keyed := kafka.create_topic("keyed"), ["[{}, {}]"], key=(200).to_bytes(8))
    streams += [stream_of("keyed", ({"key_format": "long", "topics": [keyed]}, total(by={"tenant": "$key"})))]
    wanted = {f"sketch_{name}{labels}": value for name, (*_, labels, value) in cases.items()} | {
        'sketch_keyed{tenant="200"}': 2
    }
    for config in (config_for(kafka, *streams), cluster_config(kafka, *streams, shards=3)):
        daemon = start_daemon(config)
        metrics = daemon.wait_for(lambda metrics: wanted.items() <= dict(series_in(metrics.text)).items())
        assert metrics.sum("sketchd_rejected_events_total") + metrics.sum("sketchd_incomplete_keys") == 0
        daemon.stop()

"""Describes the metrics and the routes of running daemons as facts."""

import json
import urllib.error
import urllib.request

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.cluster import cluster_config, exported_shards
from tests.support.daemon import config_for

# The last record is rejected, but is no missing event. One that is would open bounds, which JSON gives as null.
_EVENTS = [*({"k": k, "u": u, "w": 1.5 + u} for k in "abcdef" for u in range(5)), {"k": "a"}, ""]
_TYPES = {dict: "object", list: "array", str: "string", bool: "boolean", int: "number", float: "number"}
_WITHOUT_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def of_one_process(release, kafka, start_daemon):
    stream, requests = _prepare(release, kafka)
    daemon = start_daemon(config_for(kafka, stream, snapshots={"every": "200ms"}))
    return _describe(daemon, requests)


def of_a_cluster(release, kafka, start_daemon):
    """A second instance joins without one of the sketches, to bring out status 421 and sketchd_sketch_withheld."""
    stream, requests = _prepare(release, kafka)
    config = cluster_config(kafka, stream, shards=2)
    first = start_daemon(config)
    facts = _describe(first, requests)
    start_daemon(config | {"streams": [stream | {"sketches": stream["sketches"][1:]}]})

    def is_withholding(metrics):
        for partition in range(2):
            kafka.produce(stream["topics"][0], _EVENTS, partition=partition)
        return metrics.samples("sketchd_sketch_withheld") and len(exported_shards(metrics)) == 1

    facts |= _metrics(first.wait_for(is_withholding, "a sketch that is withheld").text)
    subject = "GET a key of another instance"
    answers = [_answer(first, f"/api/v1/sketches/users/merged?key.k={k}", subject) for k in "abcdef"]
    return facts | max(answers, key=lambda answer: answer[f"{subject}: status"] == 421)


def _prepare(release, kafka):
    served = yaml.safe_load((release / "served.yaml").read_text())
    topic = kafka.create_topic(partitions=2)
    kafka.produce(topic, _EVENTS, partition=0)
    stream = {"name": "s", "topics": [topic], "dead_letter": kafka.create_topic(), "sketches": served["sketches"]}
    return stream, served["requests"]


def _describe(daemon, requests):
    def has_done_everything(metrics):
        has_counted = metrics.sum("sketch_events") == len(_EVENTS) - 1 and metrics.value("sketchd_caught_up")
        return has_counted and metrics.value("sketchd_snapshot_size_bytes")

    facts = _metrics(daemon.wait_for(has_done_everything, "all events and a snapshot").text)
    for path in requests:
        facts |= _answer(daemon, path, f"GET {path}")
    return facts


def _metrics(text):
    """The metrics of the process are left out, because they come from prometheus-client and vary by platform."""
    facts = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples if family.name.startswith("sketch") else ():
            facts[f"metric {sample.name}"] = family.type
            facts |= {f"metric {sample.name}: label {label}": True for label in sample.labels}
            words = sample.labels.keys() & {"reason", "outcome", "limit"}
            facts |= {f"metric {sample.name}: {label} {sample.labels[label]}": True for label in words}
    return facts


def _answer(daemon, path, subject):
    def ask():
        try:
            response = _WITHOUT_PROXY.open(daemon.url + path, timeout=60)
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            is_busy = response.status == 503
            return None if is_busy else (response.status, response.headers.get_content_type(), response.read())

    status, kind, body = daemon.wait_until(ask, f"an answer to {path}", every_s=0.5)
    facts = {f"{subject}: status": status, f"{subject}: content type": kind}
    return facts | dict(_fields(f"{subject}: field ", json.loads(body)) if kind == "application/json" else ())


def _fields(path, value):
    """Yields the path and the type of every field of every object."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield f"{path}.{name}", _TYPES.get(type(inner), "null")
            yield from _fields(f"{path}.{name}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from _fields(f"{path}[]", inner)

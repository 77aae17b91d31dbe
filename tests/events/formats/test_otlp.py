"""OTLP, on bytes from the encoders of the real OpenTelemetry SDK."""

import random
from decimal import Decimal

import pytest
from opentelemetry.exporter.otlp.proto.common.log_encoder import encode_logs
from opentelemetry.logs import SeverityNumber
from opentelemetry.sdk.logs import LoggerProvider
from opentelemetry.sdk.logs.export import InMemoryLogRecordExporter, SimpleLogRecordProcessor
from opentelemetry.sdk.resources import Resource

from tests.support.engines import NOW_MS, Rig
from tests.support.formats import Reading, plain
from tests.support.topics import otlp_json, otlp_requests, sdk_spans

ENCODINGS = {
    "binary": lambda request: request.SerializeToString(),
    "json": otlp_json,
    "json with names": lambda request: otlp_json(
        request, use_integers_for_enums=False, preserving_proto_field_name=True
    ),
}
SPAN_FIELDS = (
    "span_id",
    "trace_id",
    "resource.service.name",
    "scope.name",
    "scope.version",
    "name",
    "kind",
    "status",
    "duration_ms",
    "attributes.http.route",
    "attributes.http.response.status_code",
    "attributes.none",
    "parent_span_id",
)


def fields_of(span):
    return (
        f"{span.context.span_id:016x}",
        f"{span.context.trace_id:032x}",
        span.resource.attributes["service.name"],
        "web",
        "1.2",
        span.name,
        span.kind.name.lower(),
        span.status.status_code.name.lower(),
        plain(Decimal(span.end_time - span.start_time).scaleb(-6)),
        span.attributes["http.route"],
        str(span.attributes["http.response.status_code"]),
        None,
        None,
    )


@pytest.fixture(scope="module")
def spans():
    return sdk_spans(600)


@pytest.mark.parametrize("encodings", [*([name] for name in ENCODINGS), list(ENCODINGS)], ids=str)
def test_spans(spans, encodings):
    draw, reading = random.Random(1), Reading(*SPAN_FIELDS, format="otlp", signal="traces")
    records = [ENCODINGS[draw.choice(encodings)](request) for request in otlp_requests(spans, 40)]
    assert (sorted(reading.of(*records)), reading.rejected) == (sorted(map(fields_of, spans)), {})


def test_files(spans):
    requests, reading = otlp_requests(spans), Reading("span_id", format="otlp", signal="traces")
    binary, lines = [one.SerializeToString() for one in requests], b"\n".join(map(otlp_json, requests))
    wanted = reading.of(*binary)
    for content in (b"".join(binary), b"".join(len(one).to_bytes(4) + one for one in binary), lines, b"\n" + lines):
        assert reading.of_file(content) == wanted
    assert (reading.of(b"\n" + lines), len(wanted)) == (wanted, len(spans))


def log_request(*records):
    exporter, provider = (
        InMemoryLogRecordExporter(),
        LoggerProvider(Resource.create({"service.name": "s"}), shutdown_on_exit=False),
    )
    provider.add_log_record_processor(SimpleLogRecordProcessor(exporter))
    for record in records:
        provider.get_logger("app").emit(**record)
    return encode_logs(exporter.get_finished_logs())


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_logs_with_every_kind_of_value(encoding):
    values = ["é", "", True, False, -3, 0, 2**63 - 1, 0.1, 1e21, 2.5e-7, b"\xff\0", ["a"]]
    records = [{"attributes": {"v": value}, "severity_number": SeverityNumber.WARN2} for value in values]
    records += [{"body": body, "severity_text": "Oops"} for body in ({"user": {"id": 7}}, '{"user": {"id": 8}}')]
    request = ENCODINGS[encoding](log_request(*records))
    found = Reading("attributes.v", "severity", "severity_number", "body.user.id", format="otlp", signal="logs").of(
        request
    )
    texts = ["é", "", "true", "false", "-3", "0", str(2**63 - 1), "0.1", str(10**21), "0.00000025", "/wA=", ...]
    assert found == [(text, "WARN2", "14", None) for text in texts] + [(None, "Oops", None, user) for user in "78"]
    rig = Rig(
        "{name: n, type: top, item: 'attributes.v[]', where: {attributes.v: a}}",
        stream={"format": "otlp", "signal": "logs"},
    )
    assert rig.send(request).estimates("n") == {"a": 1}


def test_the_time_is_the_event_s_own_or_else_when_it_was_observed():
    now_ns, old_ns = NOW_MS * 10**6, (NOW_MS - 3_600_000) * 10**6
    request = log_request(
        *(
            {"timestamp": own, "observed_timestamp": seen}
            for own, seen in [(old_ns, now_ns), (now_ns, old_ns), (0, now_ns), (0, old_ns)]
        )
    )
    rig = Rig("{name: n, type: total, window: 5m}", stream={"format": "otlp", "signal": "logs"}).send(
        request.SerializeToString()
    )
    assert (rig.estimates("n"), rig.skipped("n")) == ({(): 2}, {"late": 2})


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_another_signal_is_rejected(spans, encoding):
    traces, logs = (
        ENCODINGS[encoding](one) for one in (otlp_requests(spans)[0], log_request({"body": "a", "timestamp": 1}))
    )
    for signal, record in (("logs", traces), ("traces", logs), ("traces", b'{"name": "a"}')):
        reading = Reading("scope.name", format="otlp", signal=signal)
        assert (reading.of(record, b"{}"), set(reading.rejected)) == ([], {"invalid_otlp"})


def test_a_bad_span_costs_only_itself(spans):
    [request] = otlp_requests(spans[:9])
    request.resource_spans[0].scope_spans[0].spans[1].trace_id = b"short"
    reading = Reading("name", format="otlp", signal="traces")
    assert (len(reading.of(request.SerializeToString())), reading.rejected) == (8, {"invalid_otlp": 1})
    assert len(reading.of(otlp_json(request).replace(b'"startTimeUnixNano": "', b'"startTimeUnixNano": "x', 1))) == 8

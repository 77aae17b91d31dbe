"""Generated records of the kinds that real topics have, each written as its usual producer would."""

import base64
import datetime
import io
import ipaddress
import json
import random
import uuid
from pathlib import Path

from google.protobuf import json_format, proto
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import SpanKind, StatusCode

from tests.support.formats import proto_class

START_S = 1_767_225_600
FLOW_PROTO = Path(__file__).parents[2] / "config" / "goflow2.proto"


def in_batches(items, size):
    return [items[start : start + size] for start in range(0, len(items), size)]


def _skewed(draw, count):
    return int(count ** draw.random()) - 1


def requests(count):
    draw = random.Random(1)
    return [
        {
            "client": f"198.51.{(user := _skewed(draw, 2000)) // 200}.{user % 200}",
            "at": datetime.datetime.fromtimestamp(START_S + n // 50, datetime.UTC),
            "method": draw.choice(["GET", "GET", "GET", "POST"]),
            "url": draw.choice([f"/items/{draw.randrange(9999)}?ref=home", f"/search?q=w{n}", "/", f"/orders/{n}/pay"]),
            "status": draw.choices([200, 304, 404, 503], [90, 5, 3, 2])[0],
            "bytes": int(draw.lognormvariate(8, 1)),
            "referrer": draw.choice(["-", "https://News.example/a?b", "https://shop.example/"]),
            "agent": "CrawlBot/2.1" if user == 1 else f"Browser/{user % 7}.0 (X11; Linux)",
        }
        for n in range(count)
    ]


def access_lines(events):
    line = '{client} - - [{at:%d/%b/%Y:%H:%M:%S %z}] "{method} {url} HTTP/1.1" {status} {bytes} "{referrer}" "{agent}"'
    return [line.format_map(event) for event in events]


def sdk_spans(count):
    """Finished spans of the real SDK, from three services."""
    draw, exporter, tracers = random.Random(1), InMemorySpanExporter(), []
    for name in ("cart", "search", "pay"):
        provider = TracerProvider(resource=Resource.create({"service.name": name}), shutdown_on_exit=False)
        provider.add_span_processor(SimpleSpanProcessor(exporter))
        tracers.append(provider.get_tracer("web", "1.2"))
    for n in range(count):
        route, start_ns = f"/r{_skewed(draw, 20)}/{{id}}", START_S * 10**9 + n * 10**7 + 1
        attributes = {
            "http.route": route,
            "http.request.method": draw.choice(["GET", "POST"]),
            "http.response.status_code": 500 if n % 25 == 0 else 200,
            "enduser.id": f"u{_skewed(draw, 900)}",
            "server.port": 8080,
        }
        kind = SpanKind.SERVER if n % 4 else SpanKind.CLIENT
        span = draw.choice(tracers).start_span(f"GET {route}", kind=kind, attributes=attributes, start_time=start_ns)
        span.set_status(StatusCode.ERROR if n % 25 == 0 else StatusCode.UNSET)
        span.end(start_ns + int(1e6 * draw.lognormvariate(3, 1)))
    return list(exporter.get_finished_spans())


def otlp_requests(spans, size=100):
    return [encode_spans(batch) for batch in in_batches(spans, size)]


def otlp_json(request, **options):
    """A request in OTLP's JSON, which departs from Protobuf's own: ids are hex, and enums are numbers."""

    def with_hex_ids(entries):
        is_id = {"traceId", "spanId", "parentSpanId", "trace_id", "span_id", "parent_span_id"}.__contains__
        return {name: base64.b64decode(value).hex() if is_id(name) else value for name, value in entries.items()}

    text = json_format.MessageToJson(request, **{"use_integers_for_enums": True} | options)
    return json.dumps(json.loads(text, object_hook=with_hex_ids)).encode()


def trail_files(count):
    """Records in the shape of CloudTrail's files."""
    draw = random.Random(1)
    events = [
        {
            "eventVersion": "1.09",
            "userIdentity": {
                "type": draw.choice(["IAMUser", "AssumedRole"]),
                "arn": f"arn:aws:iam::111122223333:user/u{(user := _skewed(draw, 400))}",
                "accountId": "111122223333",
                "accessKeyId": f"EXAMPLEKEY{user:010}",
            },
            "eventTime": f"{datetime.datetime.fromtimestamp(START_S + n // 20, datetime.UTC):%Y-%m-%dT%H:%M:%SZ}",
            "eventSource": f"{draw.choice(['s3', 'ec2', 'iam', 'sts', 'kms'])}.amazonaws.com",
            "eventName": f"Action{_skewed(draw, 80)}",
            "awsRegion": draw.choice(["us-east-1", "eu-west-1"]),
            "sourceIPAddress": f"203.0.{user // 200}.{user % 200}",
            "requestID": str(uuid.UUID(int=draw.getrandbits(128))),
            "readOnly": n % 3 > 0,
            "resources": [{"ARN": f"arn:aws:s3:::b{_skewed(draw, 9)}"}] * (n % 5 == 0),
            **({"errorCode": "AccessDenied"} if n % 30 == 0 else {}),
        }
        for n in range(count)
    ]
    return [{"Records": batch} for batch in in_batches(events, 50)]


def flows(count):
    draw = random.Random(1)
    return [
        {
            "sampling_rate": 1000 * (n % 2),
            "sequence_num": n // 10,
            "src_addr": ipaddress.ip_address("2001:db8::" if n % 9 == 0 else "198.51.0.0") + _skewed(draw, 5000),
            "dst_addr": ipaddress.ip_address("203.0.112.0") + draw.randrange(512),
            "bytes": draw.randrange(60, 9000),
            "packets": draw.randrange(1, 9),
            "sampler_address": ipaddress.ip_address("192.0.2.1") + n % 2,
            "proto": draw.choice([6, 6, 17]),
            "src_port": draw.randrange(32_768, 61_000),
            "dst_port": draw.choice([53, 80, 443, 443, draw.randrange(65_536)]),
            "time_received_ns": START_S * 10**9 + n * 10**7,
        }
        for n in range(count)
    ]


def flow_records(events, folder, size=1):
    """Messages after their lengths, as goflow2 writes them."""
    message, records = proto_class(folder / "flow.proto", FLOW_PROTO.read_text(), "FlowMessage"), []
    for batch in in_batches(events, size):
        record = io.BytesIO()
        for event in batch:
            proto.serialize_length_prefixed(message(**{k: getattr(v, "packed", v) for k, v in event.items()}), record)
        records.append(record.getvalue())
    return records

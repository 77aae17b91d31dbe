"""Workload R: W's requests as nested JSON of about 1 KB, in which fields come and go, as a log shipper sends them."""

import numpy as np

FIELDS = {
    "service": "service.name",
    "user": "user.id",
    "path": "url.path",
    "bytes": "http.response.bytes",
    "latency_ms": "event.duration_ms",
}
"""This says where each of W's fields is."""
_EVENT = (
    b'{"@timestamp":"2026-01-01T00:00:%02d.%03dZ","message":"request served","log":{"level":"info","logger":"access"},'
    b'"service":{"name":"svc-%d","version":"2.14.%d","environment":"production"},'
    b'"host":{"name":"node-%d.eu-west.example","ip":["10.0.%d.7","fe80::7"],"os":{"type":"linux","kernel":"6.1.0"}},%s'
    b'"trace":{"id":"%016x%016x"},"span":{"id":"%016x"},"user":{"id":"u%06d"%s},'
    b'"url":{"scheme":"https","domain":"shop.example","path":"/items/%d"%s},'
    b'"http":{"version":"2","request":{"method":"GET"%s,"headers":{"accept":"text/html,application/xhtml+xml",'
    b'"accept-language":"en-GB,en;q=0.9"}},"response":{"status_code":200,"mime_type":"text/html","bytes":%d}},'
    b'"user_agent":{"original":"Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0"},'
    b'%s"event":{"kind":"event","category":["web"],"outcome":"success","duration_ms":%.2f}}'
)
_OPTIONAL = (
    b'"kubernetes":{"namespace":"shop","pod":{"name":"web-6d4cf56db6-x7k2p"},"labels":{"app":"web","tier":"front"}},',
    b',"roles":["customer","beta"]',
    b',"query":"utm_source=mail&page=2"',
    b',"referrer":"https://search.example/?q=shoes"',
    b'"geo":{"country":"DE","city":"Berlin","location":{"lat":52.52,"lon":13.405}},',
)
"""Each of these is in half of the events, apart from the others."""
_CHUNK = 50_000


def records(workload):
    random = np.random.default_rng(1)
    for start in range(0, workload.events, _CHUNK):
        rows = np.arange(start, min(start + _CHUNK, workload.events))
        pod, roles, query, referrer, geo = (
            np.array([b"", part], object)[random.integers(0, 2, len(rows))] for part in _OPTIONAL
        )
        service, hosts, ids = workload.service[rows], rows % 40, random.integers(0, 1 << 63, (3, len(rows)))
        columns = rows // 1000 % 60, rows % 1000, service, service % 7, hosts, hosts, pod, *ids, workload.user[rows]
        columns += roles, workload.path[rows], query, referrer, workload.bytes[rows], geo, workload.latency_ms[rows]
        yield from map(_EVENT.__mod__, zip(*(column.tolist() for column in columns), strict=True))

"""`python -m tests.benchmarks.memory_loads`: backlogs that grow in memory, each under a cap.

The cap is `limits.memory` and 512 MiB more. The daemon is killed as soon as its peak of resident memory passes that.
It must catch up with exact totals, and survive 100 snapshots that fail.
"""

import argparse
import functools
import gzip
import json
import re
import resource
import sys
import time
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from tests.benchmarks.variations import broker
from tests.events.formats.test_growth import AVRO_BOMBS
from tests.support.daemon import Daemon, config_for
from tests.support.process import http_get

SPARE_MIB = 512
FAILED_SNAPSHOTS = 100
_BACKSTOP = 3
"""At so many times the cap, allocations fail, even while a scrape keeps us from watching. Unused pages count too."""
_PROTO = 'syntax = "proto3"; message Event { string a = 1; repeated Event inner = 2; }'
_NAMES = "sketch_n", "sketchd_caught_up", "sketchd_rejected_events_total", "sketchd_snapshot_failures_total"
_SCRAPED = "/metrics?" + "&".join(f"name[]={name}" for name in _NAMES)
_LARGE = {"message.max.bytes": 16 << 20}
_ZSTD = {"compression.type": "zstd"}


@dataclass(frozen=True)
class Load:
    """`record` makes the record of a number, which has so many `events`. With none, it must be rejected."""

    record: Callable[[int], bytes]
    records: int
    events: int
    sketches: Iterable[dict] = ({"name": "users", "type": "distinct", "item": "a"},)
    stream: dict = field(default_factory=dict)
    producer: dict = field(default_factory=dict)
    rejected: int = 1
    """A record that is rejected counts as so many."""
    plain_before: int = 0
    """So many small records of one event come first."""
    fails_snapshots: bool = False
    is_cluster: bool = False
    env: dict = field(default_factory=dict)
    may_die: int = 0
    """The daemon may pass the cap so often. It is then killed, and started again."""


def _always(make):
    once = functools.cache(make)
    return lambda number: once()


def _json(value):
    return _always(lambda: json.dumps(value, separators=(",", ":")).encode())


def _log_lines():
    line = '{{"a": "user-{}", "level": "info", "message": "GET /api/items took {} ms"}}'
    return gzip.compress("\n".join(line.format(n % 997, n % 89) for n in range(5000)).encode())


def _hundred(number):
    return json.dumps([{"a": (number * 100 + n) % 1_000_003} for n in range(100)]).encode()


def _long_items(number):
    return json.dumps([{"a": f"{number}-{n}".ljust(1000)} for n in range(100)]).encode()


def _tops(item, count=16):
    return [{"name": f"t{n}", "type": "top", "item": item, "weight": 1 + n} for n in range(count)]


_AVRO = {"format": "avro", "schema": "event.avsc"}
_PROTOBUF = {"format": "protobuf", "schema": "event.proto"}
_WIDE = _json({"a": 1, "b": "x" * 900_000})
_SHARED = _json({"a": "x" * 60_000, "b": [{"c": n} for n in range(20_000)]})
_MANY_TAGS = _json({"a": list(range(490_000))})
_BY_A = {"name": "keys", "type": "total", "by": ["a"], "max_keys": 10**7}

LOADS = {
    "gzip": Load(_always(_log_lines), 3000, 5000),
    "arrays": Load(_json([{}] * 100_000), 100, 100_000),
    "zstd": Load(_WIDE, 4000, 1, producer=_ZSTD),
    "tops": Load(_hundred, 20_000, 100, _tops("a")),
    "avro-nulls": Load(_always(AVRO_BOMBS["nested nulls"]), 100, 0, stream=_AVRO),
    "avro-zstd": Load(_always(AVRO_BOMBS["zstd"]), 20, 0, stream=_AVRO),
    "protobuf": Load(_always(lambda: b"\x12\0" * 3_000_000), 10, 0, stream=_PROTOBUF, producer=_LARGE | _ZSTD),
    "keys": Load(_hundred, 10_000, 100, [_BY_A], fails_snapshots=True),
    "tiny-parts": Load(_json([{}] + [0] * 4_000_000), 4, 0, producer=_LARGE),
    "tags": Load(_json({"a": [0] * 490_000}), 4, 1, _tops("a[]"), producer=_LARGE),
    "split-text": Load(_json({"a": "0 " * 100_000}), 40, 1, _tops("b[]", 2), {"fields": {"b": "split(a, ' ')"}}),
    "shared-tags": Load(_json({"a": [0] * 700, "b": [{}] * 700}), 20, 700, _tops("$parent.a[]", 2), {"split": "b"}),
    "size-jump": Load(_WIDE, 300, 1, plain_before=100_000),
    "python-size-jump": Load(_WIDE, 300, 1, plain_before=100_000, env={"SKETCHD_FETCH": "python"}),
    "ratio-jump": Load(_WIDE, 1000, 1, producer=_ZSTD, plain_before=3_000_000),
    "gzip-jump": Load(_WIDE, 100, 1, producer={"compression.type": "gzip"}, plain_before=3_000_000, may_die=2),
    "many-sketches": Load(_MANY_TAGS, 1, 1, _tops("a[]", 32), producer=_LARGE),
    "cluster-sketches": Load(_MANY_TAGS, 1, 1, _tops("a[]", 16), producer=_LARGE, is_cluster=True),
    "cluster-shared": Load(_SHARED, 2, 20_000, _tops("$parent.a", 2), {"split": "b"}, is_cluster=True),
    "shared-tuples": Load(_SHARED, 2, 0, _tops(["$parent.a", "c"], 2), {"split": "b"}, rejected=20_000),
    "cluster-tops": Load(_long_items, 100, 100, _tops("a"), is_cluster=True),
    "cluster-arrays": Load(_json([{"a": 1}] * 100_000), 10, 100_000, _tops("a", 4), is_cluster=True),
}


def _peak_mib(daemon):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{daemon.pid}/status").read_text())[1]) / 1024


def _watch(daemon, cap_mib, is_done):
    """Returns the first scrape of which `is_done` holds, or None once the cap is passed."""
    scrape_due_s, deadline_s = 0, time.monotonic() + 3600
    while _peak_mib(daemon) <= cap_mib and time.monotonic() < deadline_s:
        if time.monotonic() >= scrape_due_s:
            if is_done(metrics := daemon.scrape(_SCRAPED)):
                http_get(f"{daemon.url}/metrics", 600)  # a whole scrape must fit too
                return metrics if _peak_mib(daemon) <= cap_mib else None
            scrape_due_s = time.monotonic() + 1
        time.sleep(0.02)
    return None


def _daemon_for(kafka, load, topic, memory_mib):
    sketches = [{"name": "n", "type": "total"}, *load.sketches]
    stream = {"name": "s", "topics": [topic], "start": "earliest", "sketches": sketches, **load.stream}
    snapshots = {"every": "100ms" if load.fails_snapshots else "5s"}
    settings = {"limits": {"memory": f"{memory_mib}MiB"}, "server": {"refresh": "2s"}, "snapshots": snapshots}
    config = config_for(kafka, stream, **settings, **({"cluster": {"shards": 1}} if load.is_cluster else {}))
    config["kafka"]["group.id"] = name = uuid.uuid4().hex
    daemon = Daemon(kafka.folder.parent / name, config, env=load.env)
    (daemon.folder / "event.proto").write_text(_PROTO)
    (daemon.folder / "event.avsc").write_text('{"type": "record", "name": "E", "fields": []}')
    if load.fails_snapshots:
        (daemon.folder / "state" / "unfinished.tmp" / "in the way").mkdir(parents=True)
    return daemon


def _survives(kafka, name, topic, records, memory_mib):
    load, cap_mib = LOADS[name], memory_mib + SPARE_MIB
    daemon, started_s = _daemon_for(kafka, load, topic, memory_mib), time.monotonic()

    def is_done(metrics):
        has_failed = not load.fails_snapshots or metrics.sum("sketchd_snapshot_failures_total") >= FAILED_SNAPSHOTS
        return metrics.value("sketchd_caught_up") and has_failed

    deaths, metrics = 0, None
    while metrics is None and deaths <= load.may_die:
        with daemon:
            backstop_bytes = _BACKSTOP * cap_mib << 20
            resource.prlimit(daemon.pid, resource.RLIMIT_DATA, (backstop_bytes, backstop_bytes))
            metrics, peak_mib = _watch(daemon, cap_mib, is_done), _peak_mib(daemon)
            daemon.kill()
        deaths += metrics is None
    counts = metrics and (metrics.sum("sketch_n"), metrics.sum("sketchd_rejected_events_total"))
    is_right = counts == (load.plain_before + records * load.events, 0 if load.events else records * load.rejected)
    verdict = "ok" if is_right else f"FAILED, with {counts} counted and rejected" if counts else "FAILED"
    figures = f"{peak_mib:.0f} of {cap_mib} MiB, {time.monotonic() - started_s:.0f} s, killed {deaths} times"
    print(f"{name}, {records:,} records: {figures}, {verdict}", flush=True)
    return is_right


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loads", nargs="+", choices=LOADS, default=list(LOADS))
    parser.add_argument("--scales", nargs="+", type=int, default=[1, 10], help="multiples of the usual backlog")
    parser.add_argument("--memory-mib", nargs="+", type=int, default=[256, 2048])
    options, outcomes = parser.parse_args(), []
    with broker() as kafka:
        for name in options.loads:
            load, written = LOADS[name], 0
            topic = kafka.create_topic(config={"max.message.bytes": str(16 << 20)})
            kafka.produce(topic, (b'{"a": %d}' % n for n in range(load.plain_before)), client=load.producer)
            for records in sorted(scale * load.records for scale in options.scales):
                kafka.produce(topic, map(load.record, range(written, records)), client=load.producer)
                outcomes += [_survives(kafka, name, topic, records, mib) for mib in options.memory_mib]
                written = records
    return all(outcomes)


if __name__ == "__main__":
    sys.exit(not main())

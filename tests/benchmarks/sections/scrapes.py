"""100,000 series that keep changing under full load: the time of a scrape, and what showing them costs ingestion."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily

from sketchd.snapshots.snapshot import read_snapshot
from tests.benchmarks import tuning
from tests.benchmarks.contenders import produce
from tests.benchmarks.report import print_table, ratio
from tests.benchmarks.variations import broker
from tests.benchmarks.workload import Workload
from tests.support.daemon import Daemon, config_for
from tests.support.process import http_get

KEYS = 50_000
EVENTS = 32_000_000
RUN_S = 8
SCRAPE_EVERY_S = 2
SUFFIXES = ("_lower", "_upper")  # a backlog shows no estimates


class _Afresh:
    def __init__(self):
        self._values = dict(
            zip((f"svc-{key}" for key in range(KEYS)), np.random.default_rng(0).random(KEYS).tolist(), strict=True)
        )

    def collect(self):
        for suffix in SUFFIXES:
            family = GaugeMetricFamily(f"sketch_users{suffix}", "Help.", labels=["service"])
            for key, value in self._values.items():
                family.add_metric([key], value)
            yield family


def _client_s():
    registry = CollectorRegistry()
    registry.register(_Afresh())
    start = time.perf_counter()
    generate_latest(registry)
    return time.perf_counter() - start


def _load(kafka, topic, *, shown):
    """Events/s by the offsets of the last snapshot, which need no refresh; and the time of each scrape."""
    sketch = {**tuning.SKETCHD[0], "by": ["service"], "max_keys": KEYS}
    config = config_for(kafka, {"name": "w", "topics": [topic], "sketches": [sketch]})
    config["kafka"] |= tuning.LIBRDKAFKA
    config["limits"] = {"memory": "8GiB"}
    config["server"] = {"refresh": f"{SCRAPE_EVERY_S}s" if shown else "1h"}
    scrapes_s = []
    with Daemon(tempfile.mkdtemp(dir=kafka.folder.parent), config) as daemon:
        ready_s = time.time()
        for due_s in np.arange(1.25 * SCRAPE_EVERY_S, RUN_S, SCRAPE_EVERY_S) if shown else ():
            time.sleep(max(ready_s + due_s - time.time(), 0))
            start = time.perf_counter()
            page = http_get(f"{daemon.url}/metrics")
            scrapes_s.append(time.perf_counter() - start)
            assert page.count(b"\nsketch_users") == len(SUFFIXES) * KEYS
        time.sleep(max(ready_s + RUN_S - time.time(), 0))
        daemon.stop()
    with max(Path(daemon.folder, "state").glob("snapshot-*")).open("rb") as file:
        snapshot = read_snapshot(file)
    events = sum(snapshot.positions[topic].offsets.values())
    assert events < EVENTS, "the topic ran out"
    return events / (snapshot.taken_ms / 1000 - ready_s), scrapes_s


def run(options):
    workload = Workload(EVENTS, KEYS)
    workload.service = np.random.default_rng(0).integers(KEYS, size=EVENTS)  # so that every key keeps changing
    unseen, shown, scrapes_s, client_s = [], [], [], []
    with broker() as kafka:
        topic = produce(kafka, workload)
        for _ in range(options.rounds):
            unseen.append(_load(kafka, topic, shown=False)[0])
            rate, times_s = _load(kafka, topic, shown=True)
            shown.append(rate)
            scrapes_s += times_s
            client_s.append(_client_s())
    kept = ratio(shown, unseen)
    unseen, shown, scrape_s, client_s = map(statistics.median, (unseen, shown, scrapes_s, client_s))
    rows = [
        ["scrape under load, ms", f"{1000 * scrape_s:.0f}", f"{scrape_s / client_s:.1%}"],
        ["prometheus-client afresh, idle, ms", f"{1000 * client_s:.0f}", ""],
        [f"events/s, refreshed and scraped every {SCRAPE_EVERY_S} s", f"{shown:,.0f}", f"{kept:.0%}"],
        ["events/s, never refreshed", f"{unseen:,.0f}", ""],
    ]
    print_table(["figure", "median", "of the next"], rows)
    return {"scrape_s": scrape_s, "client_s": client_s, "events_per_s": shown, "share_of_unseen": kept}

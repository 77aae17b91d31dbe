"""Workload W from real Kafka with a counter and a histogram, and their scrapes in Protobuf against the text."""

import statistics
import sys
import time

import numpy as np

from sketchd.serve.metrics import Format, MetricsPage
from sketchd.serve.status import Status
from tests.benchmarks import tuning
from tests.benchmarks.contenders import Sketchd
from tests.benchmarks.report import count, print_table, progress, ratio
from tests.benchmarks.variations import broker, compare, variation
from tests.benchmarks.workload import Workload
from tests.support.engines import Rig

USERS, PATHS, _ = tuning.SKETCHD
COUNTER = {"name": "requests", "type": "counter"}
HISTOGRAM = {"name": "durations", "type": "histogram", "value": "latency_ms"}
_SCRAPED = {  # the sketch, its keys, and the events of each
    "gauges of 25,000 keys": (USERS, 25_000, 4),
    "counters of 100,000 keys": (COUNTER, 100_000, 1),
    "histograms of 1,000 full keys": (HISTOGRAM, 1000, 1000),
    "the same with three edges": (HISTOGRAM | {"buckets": [100, 300, 1000]}, 1000, 1000),
    "histograms of 25,000 small keys": (HISTOGRAM, 25_000, 10),
}
_SCRAPES = 15


def add_options(group):
    group.add_argument("--counter-events", type=count, default="8M", metavar="EVENTS", help="(default: 8M)")


def run(options):
    workload = Workload(options.counter_events)
    with broker() as kafka:
        progress(f"Producing {workload.events:,} events")
        plain = variation(kafka, workload, workload.records(), workload.events)
        instead, beside = (
            Sketchd([*others, COUNTER, HISTOGRAM], on_end=_checker(workload))
            for others in ([USERS, PATHS], tuning.SKETCHD)
        )
        variations = {
            "W": plain,
            "both in place of the quantile": plain._replace(contender=instead, questions=("distinct", "top")),
            "both beside W's sketches": plain._replace(contender=beside),
        }
        return {"rates": compare(kafka, variations, options.rounds), "scrapes": scrapes()}


def scrapes():
    """Prints and returns the CPU time of rendering each page in both formats."""
    figures = {}
    for name, (sketch, keys, events_of_each) in _SCRAPED.items():
        workload, rig = Workload(keys * events_of_each), Rig(sketch | {"by": ["service"], "max_keys": keys})
        workload.service = np.arange(workload.events) % keys
        status = Status(rig.send(*workload.records()).view())
        text_s, protobuf_s = zip(*([_scrape_s(status, one) for one in Format] for _ in range(_SCRAPES)), strict=True)
        figures[name] = statistics.median(text_s), statistics.median(protobuf_s), ratio(protobuf_s, text_s)
    rows = [[name, f"{1000 * a:.1f}", f"{1000 * b:.1f}", f"{share:.0%}"] for name, (a, b, share) in figures.items()]
    print_table(["scrape", "text, ms", "Protobuf, ms", "of the text"], rows)
    return figures


def _scrape_s(status, format_):
    start_s = time.process_time()
    sum(map(len, MetricsPage(status, format_=format_)))
    return time.process_time() - start_s


def _checker(workload):
    def check(metrics, usage):
        found = metrics.sum("sketch_requests_total"), metrics.sum("sketch_durations_bucket", le="100")
        if found != (workload.events, np.count_nonzero(workload.latency_ms <= 100)):
            sys.exit(f"the counter and the histogram's bucket read {found}")

    return check

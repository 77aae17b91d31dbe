"""Workload W through a cluster and through one process: CPU per event, and the shuffle's bytes."""

import contextlib
import statistics
import sys
import tempfile
from pathlib import Path

import psutil

from tests.benchmarks.answers import WrongAnswer, worst_errors
from tests.benchmarks.contenders import CONTENDERS, Race, produce, scraped_answers
from tests.benchmarks.report import count, print_table, progress, ratio
from tests.benchmarks.variations import broker
from tests.benchmarks.workload import Workload
from tests.support.daemon import Daemon
from tests.support.metrics import Metrics

INSTANCES, SHARDS = 3, 12
_ALL_JOIN_WITHIN_MS = 4000  # so that no instance starts on the backlog alone
_CAUGHT_UP = "/metrics?name[]=sketchd_caught_up"


def add_options(group):
    group.add_argument("--cluster-events", type=count, default="10M", metavar="EVENTS", help="(default: 10M)")
    group.add_argument("--cluster-keys", type=count, default=100, metavar="KEYS", help="(default: 100)")


def run(options):
    workload = Workload(options.cluster_events, options.cluster_keys)
    properties = {"group.initial.rebalance.delay.ms": _ALL_JOIN_WITHIN_MS}
    rounds = {"one process": [], f"{INSTANCES} instances, {SHARDS} shards": []}
    with broker(properties=properties) as kafka:
        race = Race(kafka.bootstrap, [produce(kafka, workload)], workload, refresh_ms=2000)
        for number in range(1, options.rounds + 1):
            for (name, runs), is_cluster in zip(rounds.items(), (False, True), strict=True):
                runs.append(_run_once(kafka, race, Path(tempfile.mkdtemp(dir=kafka.folder.parent)), is_cluster))
                progress(f"round {number}, {name}: {runs[-1]['cpu_us_per_event']:.2f} µs of CPU per event")
    return _report(rounds, sum(map(len, workload.records())) / workload.events)


def _run_once(kafka, race, folder, is_cluster):
    """CPU counts from when a process has loaded its kernels, until all have caught up with the whole topic."""
    config = CONTENDERS["sketchd"].config(race) | ({"cluster": {"shards": SHARDS}} if is_cluster else {})
    daemons = [Daemon(folder / str(number), config) for number in range(INSTANCES if is_cluster else 1)]
    with contextlib.ExitStack() as running:
        for daemon in daemons:
            running.callback(daemon.spawn().kill)
        cpu_s = 0
        for daemon in daemons:
            daemon.wait_for_log("joining the cluster" if is_cluster else "INFO    ready", 180)
            cpu_s -= _cpu_s(daemon)
        broker_s = -_cpu_s(kafka)

        def have_caught_up():
            return all(daemon.scrape(_CAUGHT_UP).value("sketchd_caught_up") for daemon in daemons)

        daemons[0].wait_until(have_caught_up, "the topic's end", race.timeout_s, every_s=0.5)
        cpu_s, broker_s = cpu_s + sum(map(_cpu_s, daemons)), broker_s + _cpu_s(kafka)
        metrics = Metrics("".join(daemon.get("/metrics") for daemon in daemons))
    try:
        worst_errors(race.workload, scraped_answers(metrics))
    except WrongAnswer as error:
        sys.exit(f"{'cluster' if is_cluster else 'one process'}: {error}")
    events = race.workload.events
    return {
        "cpu_us_per_event": cpu_s / events * 1e6,
        "broker_cpu_us_per_event": broker_s / events * 1e6,
        "shuffle_bytes_per_event": metrics.sum("sketchd_shuffle_bytes_total") / events,
    }


def _cpu_s(process):
    return sum(psutil.Process(process.pid).cpu_times()[:2])


def _report(rounds, input_bytes):
    medians = {name: {f: statistics.median(run[f] for run in runs) for f in runs[0]} for name, runs in rounds.items()}
    cpu_us = {name: [run["cpu_us_per_event"] for run in runs] for name, runs in rounds.items()}
    rows = [
        [
            name,
            f"{median['cpu_us_per_event']:.2f}",
            f"{ratio(cpu_us[name], cpu_us['one process']):.2f}",
            f"{median['broker_cpu_us_per_event']:.2f}",
            f"{median['shuffle_bytes_per_event']:.1f}",
            f"{median['shuffle_bytes_per_event'] / input_bytes:.1%}",
        ]
        for name, median in medians.items()
    ]
    print(f"\nMedians. An event has {input_bytes:.1f} bytes; the shuffle's are before compression.")
    print_table(["sketchd", "CPU µs/event", "÷ one process", "broker µs/event", "shuffle bytes/event", "÷ input"], rows)
    return {"input_bytes_per_event": input_bytes, "medians": medians, "rounds": rounds}

"""Ranges over 35 days of 100 keys beside exact queries in DuckDB, and workload W from real Kafka with `retain`."""

import contextlib
import functools
import importlib
import itertools
import statistics
import sys
import tempfile
import threading
import time
import urllib.error
from pathlib import Path
from unittest import mock

import numpy as np

from sketchd.config.model.retention import DAY_MS
from tests.benchmarks import contenders, tuning
from tests.benchmarks.report import count, print_table, progress
from tests.benchmarks.variations import broker, compare, variation
from tests.benchmarks.workload import Workload
from tests.support.cache import cached_folder, run_quietly
from tests.support.engines import NOW_MS
from tests.support.history import HistoryRig

DAYS = 35
_DUCKDB = "duckdb==1.4.1"
_RETAINED = [sketch | {"retain": f"{DAYS}d"} for sketch in tuning.SKETCHD]
_EXACT = {
    "users": "SELECT count(DISTINCT user_id) FROM events WHERE {}",
    "paths": "SELECT path, sum(bytes) AS weight FROM events WHERE {} GROUP BY path ORDER BY weight DESC LIMIT 10",
    "latency": "SELECT quantile_disc(latency_ms, [0.5, 0.99]) FROM events WHERE {}",
}
_BATCH, _REPEATS, _REFRESH_S = 20_000, 5, 5


def _panels(start="now-1h", step="1m"):
    kinds = "", "&key.service=svc-0", f"&step={step}"
    merged = [(f"{name}/merged", f"from={start}{more}") for name in _EXACT for more in kinds]
    return [*merged, ("users/estimates", f"from={start}&sort=-estimate&limit=10")]


def add_options(group):
    about = "in the ranges. The rates take twice as many, to last for a dashboard's whole period (default: 8M)"
    group.add_argument("--history-events", type=count, default="8M", metavar="EVENTS", help=about)
    group.add_argument("--history-only", choices=["ranges", "rates"], help="(default: both)")


def run(options):
    events, only = options.history_events, options.history_only
    return {
        "ranges": None if only == "rates" else ranges(Workload(events)),
        "rates": None if only == "ranges" else rates(Workload(2 * events), options.rounds),
    }


def ranges(workload):
    """The events are spread evenly. Each range ends 17 minutes ago, so both of its ends cut a pane."""
    times_ms = NOW_MS - DAYS * DAY_MS + np.arange(workload.events) * (DAYS * DAY_MS) // workload.events
    exact, figures = _duckdb_with(workload, times_ms), {}
    with tempfile.TemporaryDirectory() as folder:
        rig = HistoryRig(Path(folder), *(sketch | {"by": ["service"]} for sketch in _RETAINED))
        dated = zip(times_ms.tolist(), workload.records(), strict=True)
        records = (b'{"ts":%d,%s' % (time_ms, record.partition(b",")[2]) for time_ms, record in dated)
        while batch := list(itertools.islice(records, _BATCH)):
            rig.send(*batch)
        progress(f"The history file has {rig.settle().keeper.status.size_bytes / 2**20:,.0f} MiB")
        for name, keys, days in itertools.product(_EXACT, ("one key", "all keys"), (3, 30)):
            end_ms, is_one = NOW_MS - 1_030_000, keys == "one key"
            span = f"from={end_ms - days * DAY_MS}&to={end_ms}" + "&key.service=svc-0" * is_one
            where = f"ts >= {end_ms - days * DAY_MS} AND ts < {end_ms}" + " AND service = 0" * is_one
            own_s = _median_s(functools.partial(rig.get, f"{name}/merged", span))
            figures[f"{name}, {keys}, {days} days"] = own_s, _median_s(functools.partial(exact, name, where))
        for start, step in (("now-1h", "1m"), ("now-30d", "1d")):
            figures[f"ten panels from {start}"] = _median_s(functools.partial(_refresh, rig, start, step)), None
        rig.keeper.close()
    rows = [[name, *("" if s is None else f"{1000 * s:,.0f}" for s in pair)] for name, pair in figures.items()]
    print_table(["range", "sketchd, ms", "DuckDB in memory, ms"], rows)
    return figures


def _refresh(rig, start, step):
    for path, query in _panels(start, step):
        rig.get(path, query)


def rates(workload, rounds):
    """All events are of the last minutes, so the panels read full panes that are mostly not written yet."""
    with broker() as kafka:
        progress(f"Producing {workload.events:,} events")
        plain = variation(kafka, workload, workload.records(), workload.events)
        variations = {
            "W": plain,
            "all retained": plain._replace(contender=contenders.Sketchd(_RETAINED)),
            "all retained, ten panels": plain._replace(contender=_Watched(_RETAINED)),
        }
        return compare(kafka, variations, rounds)


class _Watched(contenders.Sketchd):
    def run(self, race, folder):
        follow = contenders._follow

        def follow_with_dashboard(daemon, race):
            with _dashboard(daemon):
                return follow(daemon, race)

        with mock.patch.object(contenders, "_follow", follow_with_dashboard):
            return super().run(race, folder)


@contextlib.contextmanager
def _dashboard(daemon):
    stop, answered = threading.Event(), []

    def ask(path, query):
        try:
            return bool(daemon.get(f"/api/v1/sketches/{path}?{query}"))
        except urllib.error.HTTPError:
            return False

    def refresh():
        wait_s = 1
        while not stop.wait(wait_s):
            started_s = time.monotonic()
            answered.extend(itertools.starmap(ask, _panels()))
            wait_s = _REFRESH_S - (time.monotonic() - started_s)

    thread = threading.Thread(target=refresh)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    progress(f"{sum(answered)} of {len(answered)} panels were answered")


def _duckdb_with(workload, times_ms):
    """Returns a function that answers exactly. The table has numbers in the place of texts, which favours DuckDB."""

    def install(folder):
        run_quietly(sys.executable, "-m", "uv", "pip", "install", "--target", folder, _DUCKDB)

    sys.path.append(str(cached_folder("duckdb", f"{_DUCKDB} {sys.version}".encode(), install)))
    db = importlib.import_module("duckdb").connect()
    columns = {name: getattr(workload, name) for name in ("service", "path", "bytes", "latency_ms")}
    db.register("columns", columns | {"ts": times_ms, "user_id": workload.user})
    db.execute("CREATE TABLE events AS SELECT * FROM columns")
    return lambda name, where: db.execute(_EXACT[name].format(where)).fetchall()


def _median_s(work):
    def once():
        started_s = time.perf_counter()
        work()
        return time.perf_counter() - started_s

    return statistics.median(once() for _ in range(_REPEATS))

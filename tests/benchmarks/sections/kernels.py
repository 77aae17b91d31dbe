"""One update of a full sketch, hashing included, beside Apache DataSketches."""

import os
import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import datasketches
import numpy as np

from sketchd.columnar.strings import StringArray
from sketchd.sketches import CountMin, HyperLogLog
from sketchd.sketches.core.sketch_array import SketchArray
from sketchd.sketches.core.updates import Updates
from tests.benchmarks import tuning
from tests.benchmarks.report import print_table, progress
from tests.benchmarks.workload import Workload
from tests.support.cache import maven_classpath

ITEMS = 1_000_000
LG_K, DEPTH, WIDTH = 12, 5, 2048
BUSIEST = "u000000"
_JAVA_PEER = Path(__file__).parents[1] / "peers" / "kernels"
_LEAST_JAVA = 25


def _ours(method, items):
    """As the engine does it, in batches: texts to hashes, weights to amounts, and the bank's update."""
    array, texts, size = SketchArray(method), StringArray.of(items), tuning.BATCH_RECORDS
    array.reserve(1)
    cells, ones = np.zeros(size, np.int64), np.ones(size)
    batches = [texts.take(np.arange(start, start + size)) for start in range(0, len(items), size)]
    for _ in range(2):
        start = time.perf_counter_ns()
        for batch in batches:
            array.update(cells, Updates.of(batch.hashes(method.seed), ones, batch.take))
        took_ns = time.perf_counter_ns() - start
    return took_ns / len(items), array.answers(cells[:1], cells[:1], 1).estimate[0]


def _sketchd(items):
    counts_ns, twice = _ours(CountMin(depth=DEPTH, width=WIDTH, watch=(BUSIEST,)), items)
    return *_ours(HyperLogLog(size=1 << LG_K), items), counts_ns, twice / 2


def _python(items):
    distinct, counts = datasketches.hll_sketch(LG_K, datasketches.HLL_8), datasketches.count_min_sketch(DEPTH, WIDTH)
    costs = []
    for update in (distinct.update, counts.update):
        start = time.perf_counter_ns()
        for item in items:
            update(item)
        costs.append((time.perf_counter_ns() - start) / len(items))
    return costs[0], distinct.get_estimate(), costs[1], counts.get_estimate(BUSIEST)


def _new_java():
    homes = [*filter(None, [os.environ.get("JAVA_HOME")]), *Path("/usr/lib/jvm").glob("*")]
    for release in filter(Path.is_file, (Path(home, "release") for home in homes)):
        if int(re.search(r'JAVA_VERSION="(\d+)', release.read_text())[1]) >= _LEAST_JAVA:
            return release.with_name("bin") / "java"
    return None


def _java(items):
    with tempfile.NamedTemporaryFile("w") as file:
        file.write("\n".join(items))
        file.flush()
        program = [_new_java(), *tuning.THROUGHPUT_JVM, "-cp", maven_classpath(_JAVA_PEER), _JAVA_PEER / "Kernels.java"]
        printed = subprocess.check_output([*program, file.name, *map(str, (LG_K, DEPTH, WIDTH))], timeout=300)
    return tuple(map(float, printed.split()))


def run(options):
    items = [f"u{user:06}" for user in Workload(ITEMS).user.tolist()]
    contenders = {"sketchd": _sketchd, "DataSketches for Python": _python, "DataSketches for Java": _java}
    if _new_java() is None:
        progress(f"DataSketches for Java is left out: it needs Java {_LEAST_JAVA}. Set JAVA_HOME.")
        del contenders["DataSketches for Java"]
    costs = {name: [] for name in contenders}
    for _ in range(options.rounds):
        for name, contender in contenders.items():
            distinct_ns, distinct, counts_ns, busiest = contender(items)
            np.testing.assert_allclose([distinct, busiest], [len(set(items)), items.count(BUSIEST)], 0.05, err_msg=name)
            costs[name].append((distinct_ns, counts_ns))
    medians = {name: [statistics.median(column) for column in zip(*runs, strict=True)] for name, runs in costs.items()}
    rows = [
        [name, *(f"{ns:.1f} ({ns / ours:.1f}×)" for ns, ours in zip(figures, medians["sketchd"], strict=True))]
        for name, figures in medians.items()
    ]
    print_table(["contender", "distinct, ns", "count_min, ns"], rows)
    return medians

"""A snapshot of a gigabyte: how long ingestion stands still, beside the time that writing takes."""

import itertools
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sketchd.clock import Clock
from sketchd.pipeline.snapshotter import Snapshotter
from sketchd.runtime.daemon import quieten_collector
from sketchd.runtime.loop import HELPERS
from sketchd.snapshots.disk import Disk
from sketchd.snapshots.folder import SnapshotFolder
from tests.benchmarks import tuning
from tests.benchmarks.report import print_table, ratio
from tests.support.engines import Rig, records_of

KEYS = 8000
ITEMS_PER_KEY = 400  # enough to make each sketch dense
SKETCHES = [
    {"name": f"users_{n}", "type": "distinct", "by": ["k"], "item": f"u{n}", "max_keys": KEYS, "size": 16_384}
    for n in range(8)
]


def _batches():
    """Every batch touches every key, which is the worst case for memory that is copied when it changes."""
    line = '{{"k":{0},' + ",".join(f'"u{n}":{{1}}' for n in range(len(SKETCHES))) + "}}"
    for start in itertools.count(0, tuning.BATCH_RECORDS):
        yield records_of(line.format(n % KEYS, n) for n in range(start, start + tuning.BATCH_RECORDS))


def _snapshot(rig, snapshotter, batches):
    """Seconds: without a batch, of the longest gap between two beyond the usual, of all delays, and of writing."""

    def ingest(records):
        rig.engine.ingest(records, rig.now_ms)
        return time.perf_counter()

    usual_s = statistics.median(b - a for a, b in itertools.pairwise(map(ingest, batches)))
    ends, endless = [time.perf_counter()], itertools.cycle(batches)
    snapshotter.begin(rig.engine.shard, {})
    halt_s = time.perf_counter() - ends[0]
    while snapshotter.busy:
        ends.append(ingest(next(endless)))
        snapshotter.collect()
    assert not snapshotter.status.failures
    delays_s = [b - a - usual_s for a, b in itertools.pairwise(ends)]
    return halt_s, max(delays_s), sum(delays_s), ends[-1] - ends[0]


def run(options):
    rig, batches = Rig(*SKETCHES, limits={"memory": "8GiB"}), _batches()
    for records in itertools.islice(batches, KEYS * ITEMS_PER_KEY // tuning.BATCH_RECORDS):
        rig.engine.ingest(records, rig.now_ms)
    later = list(itertools.islice(batches, 30))
    quieten_collector()
    with tempfile.TemporaryDirectory(prefix="sketchd-bench-") as folder, ThreadPoolExecutor(HELPERS) as helpers:
        snapshotter = Snapshotter(SnapshotFolder(Disk(Path(folder)), 2), helpers, Clock())
        runs = [_snapshot(rig, snapshotter, later) for _ in range(options.rounds)]
    *columns, writes_s = zip(*runs, strict=True)
    names = "no batch is applied", "the longest delay of a batch", "all delays"
    figures = {name: (statistics.median(c), ratio(c, writes_s)) for name, c in zip(names, columns, strict=True)}
    size_bytes, write_s = snapshotter.status.size_bytes, statistics.median(writes_s)
    rows = [[name, f"{1000 * took_s:,.0f}", f"{share:.1%}"] for name, (took_s, share) in figures.items()]
    print_table([f"{size_bytes / 1e9:.2f} GB, written in {write_s:.1f} s", "ms", "of that time"], rows)
    return {"size_bytes": size_bytes, "write_s": write_s, **figures}

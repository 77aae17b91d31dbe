"""A table of ten million rows from real Kafka: its memory, and its updates beside workload W."""

import itertools

import numpy as np

from tests.benchmarks import tuning
from tests.benchmarks.contenders import Sketchd
from tests.benchmarks.report import count, print_table, progress
from tests.benchmarks.variations import Variation, broker, compare, variation
from tests.benchmarks.workload import Workload

_ROW = b'{"id":%d,"ts":1767225600000,"service":"svc-%d","item":"/items/%d","bytes":%d,"latency_ms":12.34,"status":200}'
SKETCHES = tuning.renamed({"user": "item", "path": "item", "bytes": "bytes", "latency_ms": "bytes"})
"""These ask W's three questions of three fields: `service`, an `item` of a million values, and `bytes`."""


def add_options(group):
    group.add_argument("--rows", type=count, default="10M", help="and as many updates, and events of W (default: 10M)")
    group.add_argument("--table-snapshots", default="30s", metavar="EVERY", help="(default: 30s, as sketchd's is)")


def run(options):
    rows, sizes = options.rows, []
    with broker() as kafka:
        progress(f"Producing {rows:,} events, and as many rows and updates")
        events, (first, last) = Workload(rows), (table_workload(rows, seed) for seed in (2, 1))
        variations = {"json": variation(kafka, events, events.records(), rows)}
        topic = kafka.create_topic("table", partitions=tuning.PARTITIONS)
        for partition in range(tuning.PARTITIONS):
            ids = np.arange(partition, rows, tuning.PARTITIONS)
            changes = records(first, ids), records(last, np.random.default_rng(partition).permutation(ids))
            kafka.produce(topic, itertools.chain(*changes), partition=partition, client=tuning.PRODUCER)
        # Partitions are read at different speeds, so the timing begins well after half of all records.
        following = Sketchd(
            SKETCHES, 0.55, {"table": {"key": "id"}}, on_end=lambda *ended: sizes.append(_sizes(*ended))
        )
        following = following._replace(settings={"snapshots": {"path": "state", "every": options.table_snapshots}})
        variations["updates"] = Variation(last, [topic], 2 * rows, following)
        users, _, percentiles = SKETCHES
        summing = following._replace(
            sketches=[users, {"name": "bytes", "type": "total", "weight": "bytes"}, percentiles]
        )
        variations["updates, a sum for the top"] = Variation(
            last, [topic], 2 * rows, summing, ("distinct", "percentile")
        )
        figures = compare(kafka, variations, options.rounds)
    largest = {name: max(one[name] for one in sizes) for name in sizes[0]}
    print_table(
        ["bytes per row", "at most"], [[name, f"{size:.1f}" if size else "none"] for name, size in largest.items()]
    )
    return figures | {"bytes_per_row": largest}


def table_workload(rows, seed):
    workload = Workload(rows, seed=seed)
    workload.path, workload.latency_ms = workload.user, workload.bytes
    return workload


def records(workload, ids):
    for some in np.array_split(ids, 50):
        columns = some, workload.service[some], workload.user[some], workload.bytes[some]
        yield from map(_ROW.__mod__, zip(*(column.tolist() for column in columns), strict=True))


def _sizes(metrics, usage):
    rows = metrics.sum("sketchd_table_rows")
    return {
        "the table": metrics.sum("sketchd_table_memory_bytes") / rows,
        "a snapshot": metrics.sum("sketchd_snapshot_size_bytes") / rows,
        "the whole process, at its peak": usage.peak_bytes / rows,
    }

"""Workload W from real Kafka, one event to a record and in arrays of 100, beside the last release."""

from tests.benchmarks.report import count, progress
from tests.benchmarks.variations import broker, compare, variation
from tests.benchmarks.workload import Workload

_RELEASE, _COMMIT = "0.2.0", "49a5ba8"
_PER_RECORD = 100


def add_options(group):
    group.add_argument("--release-events", type=count, default="24M", metavar="EVENTS", help="(default: 24M)")


def run(options):
    workload, figures = Workload(options.release_events), {}
    inputs = {"json": (workload.records(), 1), "arrays": (workload.arrays(_PER_RECORD), _PER_RECORD)}
    with broker() as kafka:
        for name, (records, per_record) in inputs.items():
            progress(f"Producing {workload.events:,} events as {name}")
            today = variation(kafka, workload, records, workload.events, per_record=per_record)
            released = today._replace(contender=today.contender._replace(commit=_COMMIT))
            pair = {f"{name}, {_RELEASE}": released, name: today}
            figures |= compare(kafka, pair, options.rounds)
    return figures

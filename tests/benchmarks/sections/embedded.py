"""Workload W in 32 topics of the embedded broker, whose fetches are small."""

import itertools
import tempfile
from pathlib import Path
from types import SimpleNamespace

from confluent_kafka import Producer

from tests.benchmarks import tuning
from tests.benchmarks.contenders import CONTENDERS
from tests.benchmarks.report import progress
from tests.benchmarks.sections.options import TOPICS
from tests.benchmarks.variations import Variation, compare
from tests.benchmarks.workload import Workload

_EVENTS_PER_PARTITION = 32_000  # the broker keeps 5 MiB of each
_EVENTS_PER_BATCH = 1000  # and gives one batch of each partition for a fetch


def run(options):
    topics, producer = (
        [f"w{number}" for number in range(TOPICS)],
        Producer({"test.mock.num.brokers": 1, "log_level": 0}),
    )
    partitions = list(itertools.product(topics, range(tuning.PARTITIONS)))
    workload = Workload(len(partitions) * _EVENTS_PER_PARTITION)
    progress(f"Producing {workload.events:,} events")
    records = workload.records()
    for _ in range(_EVENTS_PER_PARTITION // _EVENTS_PER_BATCH):
        for topic, partition in partitions:
            for record in itertools.islice(records, _EVENTS_PER_BATCH):
                producer.produce(topic, record, partition=partition)
            producer.flush(60)
    [node] = producer.list_topics(timeout=60).brokers.values()
    names = "sketchd", "hand-written", "bare-c-loop"
    with tempfile.TemporaryDirectory(prefix="sketchd-bench-") as scratch:
        kafka = SimpleNamespace(bootstrap=f"{node.host}:{node.port}", folder=Path(scratch) / "kafka")
        variations = {name: Variation(workload, topics, workload.events, CONTENDERS[name]) for name in names}
        return compare(kafka, variations, options.rounds)

"""What the Python peers share: reading the job, consuming in batches, and reporting marks and answers."""

import gc
import itertools
import json
import sys
import time
from pathlib import Path

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition


def start_job():
    # At the default threshold the collector would walk every batch of records many times over.
    gc.freeze()
    gc.set_threshold(100_000)
    return json.loads(Path(sys.argv[1]).read_text())


def mark(events, time_s=None):
    print(f"mark {time_s or time.time()} {events}", flush=True)


def batches(job):
    """Yields the topic's records, and leaves a mark when the caller has finished with each batch."""
    consumer = Consumer({**job["kafka"], "enable.auto.commit": False})
    partitions = itertools.product(job["topics"], range(job["partitions"]))
    consumer.assign([TopicPartition(*partition, OFFSET_BEGINNING) for partition in partitions])
    events = 0
    while events < job["events"]:
        batch = consumer.consume(job["batch_records"], timeout=0.1)
        yield batch
        events += len(batch) * job["events_per_record"]
        mark(events)
    consumer.close()


def write_answers(job, answers):
    (Path(job["folder"]) / "answers.json").write_text(json.dumps(answers))

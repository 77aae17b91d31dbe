"""Where sketchd's CPU time goes on workload W: the stages one after the other, on one thread."""

import contextlib
import statistics
import time
from collections import defaultdict

from sketchd.engine.engine import Engine
from sketchd.kafka.source.offsets import OffsetTracker
from sketchd.kafka.source.source import KafkaSource
from sketchd.runtime.daemon import quieten_collector
from sketchd.runtime.warmup import warm_up
from sketchd.serve.exposition import render_sketch
from tests.benchmarks import tuning
from tests.benchmarks.contenders import produce
from tests.benchmarks.report import print_table, turns
from tests.benchmarks.variations import broker
from tests.benchmarks.workload import Workload
from tests.support.engines import NOW_MS, config_of

EVENTS, WARM_UP_EVENTS = 6_000_000, 3_000_000
KEYS = (100, 10_000)


class _Stopwatch(defaultdict):
    def __init__(self):
        super().__init__(float)

    def time(self, stage, work, *arguments):
        start_s = time.thread_time()
        result = work(*arguments)
        self[stage] += time.thread_time() - start_s
        return result


def _read(source, engine, events):
    """Nanoseconds per event, by stage."""
    watch, count = _Stopwatch(), 0
    others_s = time.thread_time() - time.process_time()
    while count < events:
        for records in watch.time("fetch", source.poll, 0.1):
            watch.time("apply", engine.input.apply, watch.time("decode", engine.input.prepare, records), NOW_MS)
            count += len(records)
    stages = {"librdkafka's threads": others_s + time.process_time() - time.thread_time(), **watch}
    return {f"{stage}, ns/event": 1e9 * took_s / count for stage, took_s in stages.items()}


def _measure(kafka, topic, keys):
    sketches = ({"by": ["service"], "max_keys": keys, **sketch} for sketch in tuning.SKETCHD)
    config = config_of(*sketches, stream={"topics": [topic]}, limits={"memory": "8GiB"})
    warm_up(config)
    quieten_collector()
    engine, watch = Engine(config, NOW_MS, print), _Stopwatch()
    properties = {name: str(value).lower() for name, value in kafka.client_config(tuning.LIBRDKAFKA).items()}
    with contextlib.closing(KafkaSource(properties, config.settings.streams, OffsetTracker({}))) as source:
        _read(source, engine, WARM_UP_EVENTS)
        figures = _read(source, engine, 0.9 * (EVENTS - WARM_UP_EVENTS))
    for sketch in watch.time("a refresh", engine.refresh, NOW_MS).sketches:
        watch.time("a scrape's text", sum, map(len, render_sketch(sketch)))
    watch.time("a snapshot's copy", engine.save)
    return figures | {f"{stage}, ms": 1000 * took_s for stage, took_s in watch.items()}


def run(options):
    runs = {keys: [] for keys in KEYS}
    with broker() as kafka:
        topics = {keys: produce(kafka, Workload(EVENTS, keys)) for keys in KEYS}
        for _, keys in turns(options.rounds, KEYS):
            runs[keys].append(_measure(kafka, topics[keys], keys))
    medians = {
        stage: [statistics.median(run[stage] for run in runs[keys]) for keys in KEYS] for stage in runs[KEYS[0]][0]
    }
    rows = [[stage, *(f"{figure:,.0f}" for figure in figures)] for stage, figures in medians.items()]
    print_table(["stage", *(f"{keys:,} keys" for keys in KEYS)], rows)
    return medians

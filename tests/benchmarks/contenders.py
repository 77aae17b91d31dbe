"""How each contender is set up, run once over the topic, and asked for its answers."""

import functools
import itertools
import json
import math
import re
import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from sketchd.kafka.fetch.messages import CHUNK_MESSAGES
from tests.benchmarks import tuning
from tests.benchmarks.report import progress
from tests.benchmarks.timing import Mark, Usage
from tests.benchmarks.workload import PERCENTILES, TOP_K, Workload
from tests.support.cache import MAVEN_COMPILE, cached_folder, maven_classpath, run_quietly
from tests.support.daemon import Daemon
from tests.support.process import Process, http_get, require_programs

_PEERS = Path(__file__).with_name("peers")
_CHECKOUT = Path(__file__).parents[2]
_EVENTS = "sketchd_events_total"
_BEHIND = "sketchd_stream_behind"
_REFRESHED = "sketchd_last_refresh_timestamp_seconds"


class Race(NamedTuple):
    """What all contenders are given."""

    bootstrap: str
    topics: list[str]
    workload: Workload
    refresh_ms: int

    @property
    def timeout_s(self):
        return 120 + self.workload.events / 5_000

    def client_config(self, client_tuning):
        return {**client_tuning, "bootstrap.servers": self.bootstrap, "group.id": f"bench-{uuid.uuid4().hex}"}


def produce(kafka, workload):
    progress(f"Producing {workload.events:,} events with {workload.keys:,} keys")
    return spread(kafka, workload.records(), workload.events)


def spread(kafka, records, count, client=None):
    """A new topic with an equal share of the records in each partition."""
    topic = kafka.create_topic("w", partitions=tuning.PARTITIONS)
    client = tuning.PRODUCER | (client or {})
    for partition in range(tuning.PARTITIONS):
        share = len(range(partition, count, tuning.PARTITIONS))
        kafka.produce(topic, itertools.islice(records, share), partition=partition, client=client)
    return topic


class Outcome(NamedTuple):
    marks: list[Mark]
    usage: Usage
    answers: dict | None


class Peer(NamedTuple):
    """A program in `peers/`. `command()` installs or builds it if need be."""

    command: Callable[[], list]
    client_tuning: dict = tuning.LIBRDKAFKA
    warm_up_share: float = 0.1
    batch_records: int = tuning.BATCH_RECORDS
    events_per_record: int = 1
    job: dict | None = None

    def run(self, race, folder):
        job = {
            "kafka": race.client_config(self.client_tuning),
            "topics": race.topics,
            "partitions": tuning.PARTITIONS,
            "events": race.workload.events,
            "batch_records": self.batch_records,
            "events_per_record": self.events_per_record,
            "commit_every_s": tuning.CHECKPOINT_EVERY_S,
            "top_k": TOP_K,
            "percentiles": PERCENTILES,
            "folder": str(folder),
            **tuning.DATASKETCHES,
            **(self.job or {}),
        }
        (folder / "job.json").write_text(json.dumps(job))
        process = Process("peer", [*self.command(), folder / "job.json"], folder / "log", cwd=_CHECKOUT)
        with process, Usage(process.pid) as usage:
            if status := process.wait(race.timeout_s):
                raise process.failure(f"exited with status {status}")
        marks = [Mark(float(at), int(n)) for at, n in re.findall(r"^mark (\S+) (\d+)$", process.log, re.M)]
        return Outcome(marks, usage, json.loads((folder / "answers.json").read_text()))


class Sketchd(NamedTuple):
    """`sketchd run`, with snapshots and scrapes. Each refresh that it publishes is a mark."""

    sketches: list[dict]
    warm_up_share: float = 0.1
    stream: dict | None = None
    settings: dict | None = None
    client: dict | None = None
    commit: str | None = None
    """With this, the source of that commit is run, on the same dependencies."""
    on_end: Callable = lambda metrics, usage: None

    def config(self, race):
        sketches = [{"by": ["service"], "max_keys": race.workload.keys, **s} for s in self.sketches]
        config = {
            "kafka": race.client_config(tuning.LIBRDKAFKA | (self.client or {})),
            "server": {"refresh": f"{race.refresh_ms}ms"},
            "snapshots": {"path": "state", "every": f"{tuning.CHECKPOINT_EVERY_S}s"},
            "limits": {"memory": "8GiB"},
            "streams": [{"name": "w", "topics": race.topics, "start": "earliest", "sketches": sketches}],
            **(self.settings or {}),
        }
        config["streams"][0] |= self.stream or {}
        return config

    def run(self, race, folder):
        env = {"PYTHONPATH": str(_source_of(self.commit))} if self.commit else None
        with Daemon(folder, self.config(race), env=env) as daemon:
            with Usage(daemon.pid) as usage:
                marks = _follow(daemon, race)
            daemon.wait_until(lambda: has_estimates(daemon), "the estimates")
            for name in (sketch["name"] for sketch in self.sketches if sketch["type"] == "counter"):
                daemon.wait_until(functools.partial(_has_counted, daemon, name), f"the first value of {name}")
            self.on_end(metrics := daemon.scrape(), usage)
            return Outcome(marks, usage, scraped_answers(metrics))


def _source_of(commit):
    def build(folder):
        run_quietly("git", "-C", _CHECKOUT, "archive", "--output", folder / "source.tar", commit, "daemon")
        run_quietly("tar", "-C", folder, "-xf", folder / "source.tar")

    return cached_folder("release", commit.encode(), build) / "daemon"


def has_estimates(daemon):
    return not daemon.scrape(f"/metrics?name[]={_BEHIND}").sum(_BEHIND)


def _has_counted(daemon, name):
    return daemon.scrape().sum(f"sketch_{name}_total") > 0


def last_mark(daemon):
    metrics = daemon.scrape(f"/metrics?name[]={_EVENTS}&name[]={_REFRESHED}")
    return Mark(metrics.value(_REFRESHED) or 0, int(metrics.sum(_EVENTS)))


def _follow(daemon, race):
    """Scrapes in full on schedule, and in between reads just two series, often enough to see each mark."""
    marks = []
    scrape_at = time.monotonic() + tuning.SCRAPE_EVERY_S / 2

    def finished():
        nonlocal scrape_at
        if time.monotonic() >= scrape_at:
            scrape_at += tuning.SCRAPE_EVERY_S
            http_get(f"{daemon.url}/metrics")
        marks.append(last_mark(daemon))
        return marks[-1].events >= race.workload.events

    daemon.wait_until(finished, "the topic's end", race.timeout_s, every_s=0.8 * race.refresh_ms / 1000)
    return marks


def scraped_answers(metrics):
    answers = defaultdict(lambda: {"distinct": math.nan, "top": {}, "percentiles": {}})
    for labels, value in metrics.samples("sketch_users"):
        answers[labels["service"]]["distinct"] = value
    for labels, value in metrics.samples("sketch_paths"):
        answers[labels["service"]]["top"][labels["item"]] = value
    for labels, value in metrics.samples("sketch_latency"):
        answers[labels["service"]]["percentiles"][f"{float(labels['percentile']):g}"] = value
    return dict(answers)


def python_peer(module, interpreter=sys.executable):
    return [interpreter, "-m", f"tests.benchmarks.peers.{module}"]


def _with_own_environment(module, requirements_name):
    """A peer whose packages are installed at its first run, because they are large or at odds with sketchd's."""
    requirements = _PEERS / f"{requirements_name}-requirements.txt"

    def build(folder):
        run_quietly(sys.executable, "-m", "venv", folder)
        run_quietly(folder / "bin" / "python", "-m", "pip", "install", "--requirement", requirements)

    def command():
        environment = cached_folder(requirements_name, requirements.read_bytes() + sys.version.encode(), build)
        return python_peer(module, environment / "bin" / "python")

    return Peer(command)


def _kafka_streams(threads):
    def command():
        require_programs("The Kafka Streams peer", "javac")
        classpath = maven_classpath(_PEERS / "kafka_streams", MAVEN_COMPILE)
        return ["java", *tuning.THROUGHPUT_JVM, "-cp", classpath, "KafkaStreamsPeer", threads]

    return Peer(command, tuning.JAVA_CLIENT, warm_up_share=0.4)  # the JIT takes millions of events to settle


CONTENDERS = {  # they run in this order, so the closest comparisons are neighbours
    "bare-c-loop": Peer(lambda: python_peer("bare_c_loop"), batch_records=CHUNK_MESSAGES),
    "bare-loop": Peer(lambda: python_peer("bare_loop")),
    "sketchd": Sketchd(tuning.SKETCHD),
    "sketchd-many-keys": Sketchd(tuning.SKETCHD),
    "sketchd-ten-sketches": Sketchd(tuning.TEN_SKETCHES, stream={"time": "ts", "clock": "event"}),
    "kafka-streams-2-threads": _kafka_streams(threads=2),
    "clickhouse": _with_own_environment("clickhouse", "clickhouse"),
    "hand-written": Peer(lambda: python_peer("hand_written"), batch_records=CHUNK_MESSAGES),
    "quix-streams": _with_own_environment("quix_streams", "quix"),
}

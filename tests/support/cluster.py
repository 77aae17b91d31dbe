"""Clusters for tests: one without Kafka, fed by hand, and one of real processes."""

import io
import math
import os
import re
import signal
import time
import uuid

import numpy as np
from confluent_kafka import TopicPartition
from confluent_kafka.admin import OffsetSpec

from sketchd.cluster.shards.assigned_shard import AssignedShard
from sketchd.cluster.shards.merged_view import MergedView
from sketchd.cluster.shards.shard import ClusterShard
from sketchd.cluster.shards.snapshot_topic import file_of
from sketchd.cluster.shuffle.message import read_message
from sketchd.cluster.shuffle.outbox import ShuffleIngest
from sketchd.engine.saved_state import SavedState
from sketchd.engine.time.read_progress import ReadProgress
from sketchd.snapshots.snapshot import Snapshot, read_snapshot
from tests.support.daemon import config_for
from tests.support.engines import NOW_MS, figures

SETTLE_MS = 1000
SESSION_S = 4


class Shards:
    """All shards of a cluster, as one instance would hold them. `now_ms` is the wall clock."""

    def __init__(self, config, states=None, *, caught_up=True):
        self.now_ms, self._caught_up = NOW_MS, caught_up
        self.count = config.settings.cluster.shards
        self._own(config, states or [SavedState()] * self.count)

    def router(self, config=None):
        return ShuffleIngest(config or self.config, self.count, lambda *rejects: None)

    def send(self, router, *batches):
        """Send the batches in one transaction. Returns its messages."""
        for records in batches:
            router.apply(router.prepare(records), self.now_ms)
        messages = router.outbox.take(self.now_ms)
        self._note_progress()
        for number, message in messages:
            self.shards[number].apply_message(read_message(message), self.now_ms)
        return messages

    def hand_over(self, config=None):
        """Move the shards through snapshots to an owner with this config."""
        files = [io.BytesIO(file_of(Snapshot(0, {}, shard.save()))) for shard in self.shards]
        self._own(config or self.config, [read_snapshot(file).state for file in files])

    def view(self, router=None):
        self._note_progress()
        assigned_shards = [AssignedShard(shard, 0, 0) for shard in self.shards]
        for assigned in assigned_shards:
            assigned.refresh(self.now_ms, caught_up=True)
        return MergedView(self.config, 0).view(assigned_shards, (router or self.router()).counts(), self.now_ms)

    def estimates(self, name):
        return {labels: series.estimate for labels, series in figures(self.view(), name).items()}

    def _note_progress(self):
        """All that has been sent has been read."""
        for shard in self.shards:
            shard.note_progress(dict.fromkeys(shard.streams, ReadProgress(self.now_ms, is_caught_up=True)))

    def _own(self, config, states):
        self.config = config
        self.shards = [ClusterShard(config, n, state, self.now_ms, SETTLE_MS) for n, state in enumerate(states)]
        for shard in self.shards:
            shard.set_backlog(not self._caught_up)


def series_once_read(shard, sketch):
    """The series of one of a shard's sketches, once the shard is told that all input has reached it."""
    shard.note_progress(dict.fromkeys(shard.streams, ReadProgress(0, is_caught_up=True)))
    return list(shard.refresh(0, caught_up=True)[sketch].estimates.series())


def cluster_config(kafka, *streams, shards=6, **settings):
    """Of a new cluster, which notices a dead instance within seconds."""
    config = config_for(kafka, *streams, **{"snapshots": {"every": "1s"}, **settings})
    timeouts = {"session.timeout.ms": SESSION_S * 1000, "transaction.timeout.ms": 10_000}
    config["kafka"] |= {"group.id": f"cluster-{uuid.uuid4().hex[:12]}", **timeouts}
    return config | {"cluster": {"shards": shards, "commit_every": "200ms"}}


def series_in(text):
    """The sketches' series in one or more scrapes, as pairs of name with labels, and value."""
    return [(name, float(value)) for name, value in re.findall(r"^(sketch_.*) (\S+)$", text, re.M)]


def differences(found, expected, exact=()):
    """In words. Series whose names start with one of `exact` must be equal, and the others equal to 1e-9."""
    values, wanted = dict(found), dict(expected)
    faults = [f"{len(found) - len(values)} series are there twice"] * (len(values) < len(found))
    for name in sorted(values.keys() | wanted.keys()):
        have, want = values.get(name), wanted.get(name)
        tolerance = 0 if name.startswith(tuple(exact)) else 1e-9
        if have is None or want is None:
            faults.append(f"{name} is {'missing' if have is None else 'extra'}")
        elif not (math.isclose(have, want, rel_tol=tolerance) or np.isnan([have, want]).all()):
            faults.append(f"{name} is {have}, not {want}")
    return faults


def settled(instances, timeout_s=90):
    """Their scrapes, once the shards are evenly shared and have all input that was written before this call."""
    shards = int(instances[0].wait_for(lambda m: m.value("sketchd_shards")).value("sketchd_shards"))
    asked_s = time.time()

    def scrapes():
        found = [instance.scrape() for instance in instances]
        held = [exported_shards(metrics) for metrics in found]
        is_shared = sorted(n for own in held for n in own) == list(range(shards))
        is_even = max(map(len, held)) - min(map(len, held)) <= 1
        is_fresh = all(_has_input_until(metrics, asked_s) for metrics in found)
        return found if is_shared and is_even and is_fresh else None

    return instances[0].wait_until(scrapes, "a settled cluster", timeout_s, every_s=0.25)


def fresh_scrape(daemon):
    """A scrape of a single process, once it has all input that was written before this call."""
    asked_s = time.time()
    return daemon.wait_for(lambda metrics: _has_input_until(metrics, asked_s), "all input")


def _has_input_until(metrics, time_s):
    """sketchd_caught_up speaks of the input of 5 seconds ago."""
    return metrics.value("sketchd_caught_up") and metrics.value("sketchd_last_refresh_timestamp_seconds") > time_s + 5


def exported_shards(metrics):
    return [int(shard) for shard, value in metrics.by("sketchd_shard_exported", "shard").items() if value]


def all_series(scrapes):
    return series_in("\n".join(metrics.text for metrics in scrapes))


def freeze(instance):
    os.kill(instance.pid, signal.SIGSTOP)


def thaw(instance):
    os.kill(instance.pid, signal.SIGCONT)


def start_of(kafka, topic, partition):
    admin = kafka.admin()
    [answer] = admin.list_offsets({TopicPartition(topic, partition): OffsetSpec.earliest()}).values()
    return answer.result(60).offset

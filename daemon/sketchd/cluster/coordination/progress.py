"""Follows the whole cluster's progress from Kafka alone: a shard is up to date only if every router is."""

import math
import threading
import time
from collections import deque
from dataclasses import dataclass, field, replace

from confluent_kafka import KafkaException

from sketchd.cluster.clients import ClusterClients
from sketchd.cluster.coordination.offset_store import OffsetStore
from sketchd.kafka.errors import fault_log
from sketchd.kafka.metadata import MetadataPoller, TopicMetadata
from sketchd.kafka.offsets import OffsetTracker
from sketchd.kafka.properties import consumer_properties
from sketchd.kafka.source import close_soon
from sketchd.kafka.watermarks import WatermarkClient
from sketchd.snapshots.snapshot import Positions

_INTERVAL_S = 0.5


@dataclass(frozen=True, slots=True)
class ClusterProgress:
    """Times are on the monotonic clock."""

    started_s: float = -math.inf
    positions: Positions = field(default_factory=dict)
    """With the outcome of every transaction that had written its records by then."""
    shuffle_ends: dict[int, int] = field(default_factory=dict)
    input_s: float = -math.inf
    """All that the input topics held at this time is in the shuffle topic, before those ends."""


class ProgressMonitor:
    """`run` is for a thread of its own. Any thread may read `metadata` and `progress`."""

    def __init__(self, clients: ClusterClients, offset_store: OffsetStore) -> None:
        self.metadata: TopicMetadata | None = None
        self.progress = ClusterProgress()
        self._clients = clients
        self._offset_store = offset_store
        self._watermarks = WatermarkClient(clients.reader())
        self._poller = MetadataPoller(consumer_properties(clients.for_reading), clients.settings.streams)
        self._unreached: deque[TopicMetadata] = deque(maxlen=16)
        self._woken = threading.Event()

    def wake(self) -> None:
        self._woken.set()

    def run(self, stopping: threading.Event) -> None:
        while not stopping.is_set():
            self._woken.clear()
            self._follow_survey()
            try:
                self._read()
            except KafkaException as error:
                fault_log.warning("cannot follow the cluster's topics: %s", self._clients.explain(error.args[0]))
            self._woken.wait(_INTERVAL_S)
        close_soon(self._offset_store.close, self._poller.close, self._watermarks.close)

    def _follow_survey(self) -> None:
        latest = self._poller.latest
        if latest is None or (self.metadata and self.metadata.started_s == latest.started_s):
            return
        watermarks = {
            p: watermarks for p, watermarks in latest.watermarks.items() if p.topic not in self._clients.topics
        }
        self.metadata = replace(latest, watermarks=watermarks)  # a pattern may match our own topics
        for trouble in latest.troubles:
            fault_log.warning("%s", trouble)
        if not latest.troubles:
            self._unreached.append(self.metadata)

    def _read(self) -> None:
        clients, started_s, input_s = self._clients, time.monotonic(), self.progress.input_s
        if not self._offset_store.read_to(self._watermarks.end(clients.positions, 0), 1.0):
            return
        positions = self._offset_store.positions()
        tracker = OffsetTracker(positions)
        while self._unreached and tracker.has_reached(self._unreached[0]):
            input_s = self._unreached.popleft().started_s
        self.progress = ClusterProgress(
            started_s, positions, self._watermarks.ends(clients.shuffle, range(clients.shards)), input_s
        )

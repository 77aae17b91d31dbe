"""Takes the shards' snapshots in turn, and writes them in the background."""

import itertools
import logging
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

from confluent_kafka import KafkaException

from sketchd.cluster.clients import ClusterClients
from sketchd.cluster.coordination.transactions import Fence, Transactions, is_rebalance
from sketchd.cluster.shards.assigned_shard import AssignedShard
from sketchd.cluster.shards.snapshot_topic import SNAPSHOT, SnapshotTopic, aside_name, file_of, shard_snapshot
from sketchd.kafka.errors import fault_log
from sketchd.serve.status import SnapshotStatus
from sketchd.snapshots.snapshot import Snapshot

_TRANSACTION_MS = 60_000
_RETRY_S = 1.0

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class _Outcome:
    size_bytes: int
    duration_s: float
    fault: str | None


@dataclass(frozen=True, slots=True)
class _UnderWay:
    assigned: AssignedShard
    offset: int
    taken_ms: int
    asides: int
    outcome: Future[_Outcome]


class ShardCheckpoints:
    """At most one snapshot is under way, so at most one shard's state exists twice."""

    def __init__(
        self, clients: ClusterClients, store: SnapshotTopic, fence_for: Callable[[AssignedShard], Fence]
    ) -> None:
        self._clients = clients
        self._store = store
        self._fence_for = fence_for
        self._transactions = Transactions(clients, "snapshots", _TRANSACTION_MS)
        self._writer = ThreadPoolExecutor(1, "snapshot")
        self._under_way: _UnderWay | None = None
        self._status = SnapshotStatus()

    def status(self, assigned_shards: Collection[AssignedShard]) -> SnapshotStatus:
        """Its time is that of the oldest among the shards' snapshots. Without shards, nothing is unsaved."""
        now_ms = time.time_ns() // 1_000_000
        return replace(
            self._status, last_success_ms=min((h.stored_ms or 0 for h in assigned_shards), default=now_ms) or None
        )

    def step(self, assigned_shards: Collection[AssignedShard]) -> None:
        """Call this between parcels: the copy and the offset then describe the same events."""
        self._collect(0)
        assigned = min(assigned_shards, key=lambda assigned: assigned.snapshot_due_s, default=None)
        if self._under_way is None and assigned is not None and time.monotonic() >= assigned.snapshot_due_s:
            self._begin(assigned)

    def finish(self, assigned_shards: Collection[AssignedShard], timeout_s: float) -> None:
        """Last snapshots only spare the next owners some reading, so they get little time."""
        deadline_s = time.monotonic() + timeout_s
        self._collect(timeout_s)
        for assigned in assigned_shards:
            if self._under_way is None and time.monotonic() < deadline_s:
                self._begin(assigned)
                self._collect(max(deadline_s - time.monotonic(), 0))

    def close(self) -> None:
        self._transactions.is_closing = True
        self._writer.shutdown(wait=False)

    def _begin(self, assigned: AssignedShard) -> None:
        shard, now_ms = assigned.shard, time.time_ns() // 1_000_000
        assigned.snapshot_due_s = time.monotonic() + self._clients.settings.snapshots.every_ms / 1000
        if assigned.offset == assigned.stored_offset and not shard.set_aside:
            assigned.stored_ms = now_ms
            return
        try:
            fence = self._fence_for(assigned)
        except KafkaException:  # the shard is about to be lost
            return
        states = [(aside_name(state), state) for state in shard.set_aside] + [(SNAPSHOT, shard.save())]
        files = {
            name: shard_snapshot(self._clients, shard.number, assigned.offset, state, now_ms) for name, state in states
        }
        outcome = self._writer.submit(self._write, shard.number, assigned.offset, files, assigned.stored_bytes, fence)
        self._under_way = _UnderWay(assigned, assigned.offset, now_ms, len(shard.set_aside), outcome)

    def _collect(self, timeout_s: float) -> None:
        if self._under_way is None or wait([self._under_way.outcome], timeout_s).not_done:
            return
        done, self._under_way = self._under_way, None
        assigned, outcome = done.assigned, done.outcome.result()
        if outcome.fault is None:
            assigned.stored_offset, assigned.stored_ms, assigned.stored_bytes = (
                done.offset,
                done.taken_ms,
                outcome.size_bytes,
            )
            del assigned.shard.set_aside[: done.asides]
            self._status = replace(self._status, size_bytes=outcome.size_bytes, duration_s=outcome.duration_s)
            return
        assigned.stored_bytes = max(assigned.stored_bytes, outcome.size_bytes)  # it may be committed after all
        assigned.snapshot_due_s = min(assigned.snapshot_due_s, time.monotonic() + _RETRY_S)
        if outcome.fault:
            self._status = replace(self._status, failures=self._status.failures + 1)
            fault_log.error("could not write a snapshot: %s. The earlier one is kept", outcome.fault)

    def _write(self, shard: int, offset: int, files: dict[str, Snapshot], old_bytes: int, fence: Fence) -> _Outcome:
        """A fault is empty where a rebalance got in between, which is no failure."""
        started_s, contents = time.monotonic(), {name: file_of(files.pop(name)) for name in list(files)}
        entries = (
            self._store.entries(shard, n, content, old_bytes * (n == SNAPSHOT)) for n, content in contents.items()
        )
        try:
            # A crash here leaves a transaction that Kafka aborts: the old snapshot, and all parcels since.
            self._transactions.commit(itertools.chain.from_iterable(entries), fence)
        except KafkaException as error:
            fault = "" if is_rebalance(error.args[0]) else self._clients.explain(error.args[0])
            return _Outcome(len(contents[SNAPSHOT]), 0, fault)
        outcome = _Outcome(len(contents[SNAPSHOT]), time.monotonic() - started_s, None)
        try:
            # A crash here leaves parcels that nothing reads, and that go with the next snapshot's.
            self._store.trim_shuffle(shard, offset)
        except KafkaException as error:
            reason = self._clients.explain(error.args[0])
            fault_log.warning("%s grows, because its old records cannot be deleted: %s", self._clients.shuffle, reason)
        return outcome

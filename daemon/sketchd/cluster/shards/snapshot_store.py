"""The snapshot store of a cluster, which writes a shard's snapshot only while this instance owns the shard."""

import functools
import itertools
from collections.abc import Mapping

from confluent_kafka import KafkaException

from sketchd.cluster.clients import ClusterClients
from sketchd.cluster.coordination.membership import Membership
from sketchd.cluster.coordination.transactions import Fence, Transactions, is_rebalance
from sketchd.cluster.shards.shard import ClusterShard
from sketchd.cluster.shards.snapshot_topic import SNAPSHOT, SnapshotTopic, aside_name, file_of, filled
from sketchd.kafka.errors import fault_log
from sketchd.kafka.watermarks import Partition
from sketchd.snapshots.snapshot import Positions, Snapshot
from sketchd.snapshots.store import Fill, PendingWrite, WriteError

_TRANSACTION_MS = 60_000
_RETRY_S = 1.0


class FencedSnapshotStore:
    """Writes a snapshot, and the state that its shard has set aside, in one transaction."""

    def __init__(self, clients: ClusterClients, topic: SnapshotTopic, membership: Membership) -> None:
        self._clients = clients
        self._topic = topic
        self._membership = membership
        self._transactions = Transactions(clients, "snapshots", _TRANSACTION_MS)
        self._most_bytes: dict[int, int] = {}  # by shard, the size that its stored snapshot may have

    def note_size(self, number: int, size_bytes: int) -> None:
        """Note the size of a stored snapshot, so that a smaller one deletes the chunks that it leaves over."""
        self._most_bytes[number] = max(self._most_bytes.get(number, 0), size_bytes)

    def prepare_write(self, shard: ClusterShard, positions: Positions, taken_ms: int) -> PendingWrite:
        offset = positions[self._clients.shuffle].offsets[shard.number]
        try:
            fence = self._membership.fence({Partition(self._clients.shuffle, shard.number): offset})
        except KafkaException as error:
            raise self._failure(error) from None
        aside = {aside_name(state): Snapshot(taken_ms, positions, state) for state in shard.set_aside}
        count = len(shard.set_aside)

        def forget_aside() -> None:
            del shard.set_aside[:count]

        return PendingWrite(functools.partial(self._write, shard.number, offset, aside, fence), forget_aside)

    def close(self) -> None:
        self._transactions.is_closing = True

    def _write(self, number: int, offset: int, aside: Mapping[str, Snapshot], fence: Fence, fill: Fill) -> int:
        content, old_bytes = filled(fill), self._most_bytes.get(number, 0)
        entries = [self._topic.entries(number, name, file_of(snapshot)) for name, snapshot in aside.items()]
        entries.append(self._topic.entries(number, SNAPSHOT, content, old_bytes))
        self.note_size(number, len(content))  # a transaction that fails may be committed after all
        try:
            # A crash here leaves a transaction that Kafka aborts: the old snapshot, and all shuffle messages since.
            self._transactions.commit(itertools.chain.from_iterable(entries), fence)
        except KafkaException as error:
            raise self._failure(error) from None
        self._most_bytes[number] = len(content)
        try:
            # A crash here leaves shuffle messages that nothing reads, and that go with the next snapshot's.
            self._topic.trim_shuffle(number, offset)
        except KafkaException as error:
            reason = self._clients.explain(error.args[0])
            fault_log.warning("%s grows, because its old records cannot be deleted: %s", self._clients.shuffle, reason)
        return len(content)

    def _failure(self, error: KafkaException) -> WriteError:
        if is_fault := not is_rebalance(error.args[0]):
            reason = self._clients.explain(error.args[0])
            fault_log.error("could not write a snapshot: %s. The earlier one is kept", reason)
        return WriteError(retry_s=_RETRY_S, is_fault=is_fault)

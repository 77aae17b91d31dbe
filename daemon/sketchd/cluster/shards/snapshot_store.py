"""Stores the snapshots of a cluster. It writes a shard's snapshot only while this instance owns the shard."""

import functools
import itertools
from collections.abc import Mapping

from confluent_kafka import KafkaException

from sketchd.cluster.clients import ClusterClients
from sketchd.cluster.coordination.membership import Membership
from sketchd.cluster.coordination.transactions import Fence, Transactions, is_rebalance
from sketchd.cluster.shards.generations import Generations
from sketchd.cluster.shards.shard import ClusterShard
from sketchd.cluster.shards.snapshot_topic import SnapshotTopic, aside_name, bytes_written_by, chunks_in, file_of
from sketchd.kafka.client.watermarks import Partition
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
        self.generations: dict[ClusterShard, Generations] = {}
        """The owner of the shards adds and removes them here. A write changes a shard's entry until it is collected."""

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

        write = functools.partial(self._write, shard.number, offset, self.generations[shard], aside, fence)
        return PendingWrite(write, forget_aside)

    def close(self) -> None:
        self._transactions.is_closing = True

    def _write(
        self,
        number: int,
        offset: int,
        generations: Generations,
        aside: Mapping[str, Snapshot],
        fence: Fence,
        fill: Fill,
    ) -> int:
        content = bytes_written_by(fill)
        entries = [self._topic.entries(number, name, file_of(snapshot)) for name, snapshot in aside.items()]
        entries.append(self._topic.next_generation(number, content, generations))
        started_s = self._clients.factory.clock.monotonic_s()
        try:
            # A crash here leaves a transaction that Kafka aborts: the old snapshots, and all shuffle messages since.
            self._transactions.commit(itertools.chain.from_iterable(entries), fence)
        except KafkaException as error:
            raise self._failure(error, kafka_answers=self._membership.is_confirmed_since(started_s)) from None
        needed_from = generations.note_stored(offset, chunks_in(len(content)))
        try:
            # A crash here leaves shuffle messages that nothing reads, and that go with the next snapshot's.
            self._topic.trim_shuffle(number, needed_from)
        except KafkaException as error:
            reason = self._clients.explain(error.args[0])
            self._clients.faults.warning(
                "%s grows, because its old records cannot be deleted: %s", self._clients.shuffle, reason
            )
        return len(content)

    def _failure(self, error: KafkaException, *, kafka_answers: bool = False) -> WriteError:
        is_fault = not is_rebalance(error.args[0])
        if is_fault:
            reason = self._clients.explain_transaction(error.args[0], kafka_answers=kafka_answers)
            self._clients.faults.error("could not write a snapshot: %s. The earlier ones are kept", reason)
        return WriteError(retry_s=_RETRY_S, is_fault=is_fault)

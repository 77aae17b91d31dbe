"""Holds this instance's shards: restores them, feeds them from the shuffle topic, and lets them go."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from sketchd.cluster.clients import ClusterClients
from sketchd.cluster.coordination.membership import Membership
from sketchd.cluster.coordination.transactions import Fence
from sketchd.cluster.shards.assigned_shard import AssignedShard, restore
from sketchd.cluster.shards.snapshot_topic import SnapshotTopic
from sketchd.cluster.shards.snapshotter import ShardCheckpoints
from sketchd.cluster.shuffle.message import is_message, read_message
from sketchd.columnar.arrays import StateError
from sketchd.config.plan import Config
from sketchd.engine.keyed import KeyedSketch
from sketchd.kafka.errors import fault_log
from sketchd.kafka.metadata import Partition
from sketchd.kafka.source import close_soon
from sketchd.kafka.timeouts import StallWatch, in_background

_BATCH_PARCELS = 32
_RESTORES_AT_ONCE = 4
_RETRY_S = 1.0
_RETRY_UNREADABLE_S = 30.0
_LAST_SNAPSHOTS_S = 5.0

log = logging.getLogger(__name__)


class Owner:
    """One thread uses it. A shard that it cannot read is not exported, and its data stays in Kafka as it is."""

    def __init__(self, config: Config, on_released: Callable[[list[AssignedShard]], None]) -> None:
        """`on_released` must take the shards' series from /metrics: another instance exports them next."""
        self.assigned_shards: dict[int, AssignedShard] = {}
        self.lost = 0
        """Offsets of the shuffle topic that no shard has counted."""
        self._config = config
        self._clients = clients = ClusterClients(config.settings)
        self._on_released = on_released
        self._store = SnapshotTopic(clients)
        self._restorers = ThreadPoolExecutor(_RESTORES_AT_ONCE, "restore")
        self._restoring: dict[int, tuple[Future[AssignedShard], threading.Event]] = {}
        self._retry_due_s: dict[int, float] = {}
        self._consumer = Consumer(clients.reader())
        self._stalls = StallWatch()
        self.checkpoints = ShardCheckpoints(clients, self._store, self._fence_for)
        self.membership = Membership(clients, clients.shard_group, self._on_leaving)
        self.membership.want([clients.shuffle])

    @property
    def owned(self) -> list[int]:
        return sorted(partition.number for partition in self.membership.owned)

    def find(self, name: str, shard: int | None) -> KeyedSketch | None:
        assigned = None if shard is None else self.assigned_shards.get(shard)
        return assigned.shard.find(name) if assigned and assigned.views is not None else None

    def step(self, timeout_s: float) -> None:
        self.membership.poll(0)
        self._restore()
        if self._stalls.is_stalled({number: h.offset for number, h in self.assigned_shards.items() if h.is_behind}):
            self._reconnect()
        for message in self._consumer.consume(_BATCH_PARCELS, timeout_s):
            self._take(message)
        self.membership.confirm(
            lambda: {self._partition(n): assigned.offset for n, assigned in self.assigned_shards.items()}
        )
        self.checkpoints.step(self.assigned_shards.values())

    def finish(self) -> None:
        self.checkpoints.finish(self.assigned_shards.values(), _LAST_SNAPSHOTS_S)

    def close(self) -> None:
        self._release(self.owned)
        self._restorers.shutdown(wait=False, cancel_futures=True)
        self.checkpoints.close()
        close_soon(self._consumer.close, self.membership.close, self._store.close)

    def _reconnect(self) -> None:
        in_background("close", self._consumer.close)
        self._consumer = Consumer(self._clients.reader())
        places = [TopicPartition(*self._partition(number), h.offset) for number, h in self.assigned_shards.items()]
        self._consumer.incremental_assign(places)

    def _restore(self) -> None:
        for number in self.owned:
            if number in self._restoring:
                if self._restoring[number][0].done():
                    self._take_restored(number, self._restoring.pop(number)[0])
            elif number not in self.assigned_shards and time.monotonic() >= self._retry_due_s.get(number, 0):
                given_up = threading.Event()
                restoring = self._restorers.submit(restore, self._config, self._store, number, given_up)
                self._restoring[number] = restoring, given_up

    def _take_restored(self, number: int, restored: Future[AssignedShard]) -> None:
        try:
            assigned = self.assigned_shards[number] = restored.result()
        except KafkaException as error:
            fault_log.warning("cannot restore shard %d yet: %s", number, self._clients.explain(error.args[0]))
            self._retry_due_s[number] = time.monotonic() + _RETRY_S
        except StateError as error:
            self._halt(number, f"its snapshot in {self._clients.snapshots}", error)
        else:
            self.lost += assigned.lost
            self._consumer.incremental_assign([TopicPartition(*self._partition(number), assigned.offset)])
            log.info(
                "shard %d: restored %s bytes, up to offset %d", number, f"{assigned.stored_bytes:,}", assigned.offset
            )

    def _take(self, message: Message) -> None:
        number, offset, error = message.partition() or 0, message.offset() or 0, message.error()
        if (assigned := self.assigned_shards.get(number)) is None:
            return
        if error is None and offset >= assigned.offset:
            self._apply(assigned, offset, message.value() or b"")
        elif error is None or error.code() == KafkaError._PARTITION_EOF:  # it reaches past transaction markers
            assigned.offset = max(assigned.offset, offset)
        elif error.code() == KafkaError._BAD_MSG:
            self._release([number])
            self._halt(number, f"offset {offset} of {self._clients.shuffle}", StateError(error.str()))
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            self._release([number])  # a later snapshot may cover the gap; if none does, the restore says so
            self._retry_due_s[number] = time.monotonic() + _RETRY_S
        else:
            fault_log.warning("cannot read %s: %s", self._clients.shuffle, self._clients.explain(error))

    def _apply(self, assigned: AssignedShard, offset: int, value: bytes) -> None:
        try:
            if is_message(value):
                assigned.shard.apply(read_message(value), time.time_ns() // 1_000_000)
            else:
                fault_log.warning("another program writes to %s; its records are passed over", self._clients.shuffle)
            assigned.offset = offset + 1
        except StateError as error:
            self._release([assigned.shard.number])
            self._halt(assigned.shard.number, f"offset {offset} of {self._clients.shuffle}", error)

    def _halt(self, number: int, what: str, error: StateError) -> None:
        fault_log.error("shard %d is not exported, because this instance cannot use %s: %s", number, what, error)
        self._retry_due_s[number] = time.monotonic() + _RETRY_UNREADABLE_S

    def _on_leaving(self, partitions: set[Partition], lost: bool) -> None:
        numbers = sorted(partition.number for partition in partitions)
        self._release(numbers)
        how = "lost with the group session" if lost else "handed over"
        log.log(logging.WARNING if lost else logging.INFO, "shards %s: %s", how, ", ".join(map(str, numbers)))

    def _release(self, numbers: list[int]) -> None:
        for number in numbers:
            self._retry_due_s.pop(number, None)
            if restoring := self._restoring.pop(number, None):
                restoring[0].cancel()
                restoring[1].set()
        if released := [self.assigned_shards.pop(number) for number in numbers if number in self.assigned_shards]:
            self._consumer.incremental_unassign([TopicPartition(*self._partition(h.shard.number)) for h in released])
            self._on_released(released)

    def _fence_for(self, assigned: AssignedShard) -> Fence:
        return self.membership.fence({self._partition(assigned.shard.number): assigned.offset})

    def _partition(self, number: int) -> Partition:
        return Partition(self._clients.shuffle, number)

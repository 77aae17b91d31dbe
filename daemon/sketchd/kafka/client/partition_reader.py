"""Reads one partition of a compacted topic."""

from collections.abc import Mapping
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from sketchd.kafka.client.errors import FaultLog
from sketchd.kafka.client.factory import ClientFactory
from sketchd.kafka.client.timeouts import ReconnectingClient
from sketchd.kafka.client.watermarks import Partition


class PartitionReader:
    """Reads committed records only. It passes an open transaction's first record once that transaction has ended."""

    def __init__(
        self, factory: ClientFactory, properties: Mapping[str, Any], partition: Partition, faults: FaultLog
    ) -> None:
        self.offset = 0
        self._factory = factory
        self._partition = partition
        from_earliest = {**properties, "auto.offset.reset": "earliest"}
        self._connection = ReconnectingClient(lambda: factory.consumer(from_earliest), factory, faults)

    def seek(self, offset: int) -> None:
        self.offset = offset
        self._connection.client.assign([TopicPartition(*self._partition, offset)])

    def read_to(self, end: int, timeout_s: float) -> list[Message]:
        """Read towards `end`. If `offset` is still below that afterwards, call again. Raises KafkaException."""
        behind = {self._partition: self.offset} if self.offset < end else {}
        if self._connection.reconnect_if_stalled(behind):
            self.seek(self.offset)
        clock = self._factory.clock
        deadline_s = clock.monotonic_s() + timeout_s
        records = []
        while self.offset < end and clock.monotonic_s() < deadline_s:
            if (message := self._connection.client.poll(0.05)) is None:
                continue
            if (error := message.error()) is None:
                records.append(message)
                self.offset = (message.offset() or 0) + 1
            elif error.code() == KafkaError._PARTITION_EOF:  # it reaches past transaction markers
                self.offset = max(self.offset, message.offset() or 0)
            elif records:
                break
            else:
                raise KafkaException(error)
        return records

    def close(self) -> None:
        self._factory.close_soon(self._connection.close)

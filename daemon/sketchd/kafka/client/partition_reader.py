"""Reads one partition of a compacted topic."""

from collections.abc import Mapping
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from sketchd.kafka.client.factory import ClientFactory
from sketchd.kafka.client.timeouts import StallWatch


class PartitionReader:
    """Reads committed records only. It passes an open transaction's first record once that transaction has ended."""

    def __init__(self, factory: ClientFactory, properties: Mapping[str, Any], topic: str, number: int) -> None:
        self.offset = 0
        self._factory = factory
        self._partition = topic, number
        self._properties = {**properties, "auto.offset.reset": "earliest"}
        self._consumer = factory.consumer(self._properties)
        self._stalls = StallWatch(factory.clock)

    def seek(self, offset: int) -> None:
        self.offset = offset
        self._consumer.assign([TopicPartition(*self._partition, offset)])

    def read_to(self, end: int, timeout_s: float) -> list[Message]:
        """Read towards `end`. If `offset` is still below that afterwards, call again. Raises KafkaException."""
        if self._stalls.is_stalled({self._partition: self.offset} if self.offset < end else {}):
            self.close()
            self._consumer = self._factory.consumer(self._properties)
            self.seek(self.offset)
        clock = self._factory.clock
        deadline_s, records = clock.monotonic_s() + timeout_s, []
        while self.offset < end and clock.monotonic_s() < deadline_s:
            if (message := self._consumer.poll(0.05)) is None:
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
        self._factory.close_soon(self._consumer.close)

"""Asks where the partitions of the cluster's topics start and end."""

import threading
from collections.abc import Iterable, Mapping
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, OFFSET_END, Consumer, KafkaException, TopicPartition

from sketchd.kafka.source import close_soon
from sketchd.kafka.timeouts import REQUEST_S, timed_out


class WatermarkClient:
    """Any thread may ask. Calls raise KafkaException.

    It is a consumer, because the admin client's `list_offsets` is refused once a partition's leader has changed.
    """

    def __init__(self, properties: Mapping[str, Any]) -> None:
        self._properties = {**properties, "isolation.level": "read_uncommitted"}
        self._client: Consumer | None = None
        self._lock = threading.Lock()

    def start(self, topic: str, number: int) -> int:
        return self._offsets(topic, [number], OFFSET_BEGINNING)[number]

    def end(self, topic: str, number: int) -> int:
        return self.ends(topic, [number])[number]

    def ends(self, topic: str, numbers: Iterable[int]) -> dict[int, int]:
        """Open transactions included."""
        return self._offsets(topic, numbers, OFFSET_END)

    def close(self) -> None:
        def close_when_free() -> None:
            with self._lock:
                self._disconnect()

        close_soon(close_when_free)

    def _disconnect(self) -> None:
        if self._client is not None:
            close_soon(self._client.close)
        self._client = None

    def _offsets(self, topic: str, numbers: Iterable[int], edge: int) -> dict[int, int]:
        with self._lock:
            client = self._client = Consumer(self._properties) if self._client is None else self._client
            try:
                client.poll(0)
                found = client.offsets_for_times([TopicPartition(topic, n, edge) for n in numbers], REQUEST_S)
                if any(partition.error is not None or partition.offset < 0 for partition in found):
                    raise timed_out(f"topic {topic} has a partition whose leader does not answer")
            except KafkaException:
                self._disconnect()  # it would go on for a while with the old leader's epoch
                raise
        return {partition.partition: partition.offset for partition in found}

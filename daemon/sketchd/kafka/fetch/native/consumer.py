"""Consumes through librdkafka's C API, with a handle of its own."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from sketchd.clock import Clock
from sketchd.kafka.client.factory import new_client
from sketchd.kafka.client.timeouts import REQUEST_S
from sketchd.kafka.fetch.fetched import Fetched
from sketchd.kafka.fetch.native.batches import BatchReader
from sketchd.kafka.fetch.native.brake import Brake
from sketchd.kafka.fetch.native.events import GetToken, Hooks, serve_events
from sketchd.kafka.fetch.native.gather import BatchSpec
from sketchd.kafka.fetch.native.library import (
    CONSUMER,
    ERROR_BYTES,
    EVENT_ERROR,
    EVENT_LOG,
    EVENT_STATS,
    EVENT_TOKEN_REFRESH,
    Library,
    text_of,
)


class NativeConsumer:
    """Reads the partitions that it is assigned, and joins no group. It must be closed.

    Apart from `fetch`, its methods do what those of confluent-kafka's consumer do, and raise KafkaException as they do.
    Calls from several threads take turns, so a `close` never frees what another call is using.
    """

    def __init__(
        self,
        library: Library,
        properties: Mapping[str, Any],
        hooks: Hooks,
        spec: BatchSpec,
        clock: Clock,
        limit_bytes: Callable[[], int] | None = None,
    ) -> None:
        """With `limit_bytes`, it has a `Brake`."""
        self._library = library
        self._hooks = hooks
        self._lock = threading.Lock()
        self._client, self._get_token = new_client(functools.partial(_new_handle, library), properties)
        self._events = library.queue_get_main(self._client)
        self._messages = library.queue_get_consumer(self._client)
        library.set_log_queue(self._client, self._events)
        self._brake = limit_bytes and Brake(library, self._client, limit_bytes)
        self._reader = BatchReader(library, self._messages, spec, clock, self._brake)
        if self._get_token is not None:  # the client cannot connect before it has its first token
            self._serve_events()

    def fetch(self, timeout_s: float) -> Fetched:
        with self._in_use():
            fetched = self._reader.read(timeout_s)
            if self._is_given_up:
                return Fetched(fullness=1, is_given_up=True)
            self._serve_events()
            return fetched

    def incremental_assign(self, partitions: list[TopicPartition]) -> None:
        with self._listed(partitions) as listed:
            self._check_error(self._library.incremental_assign(self._client, listed))

    def incremental_unassign(self, partitions: list[TopicPartition]) -> None:
        with self._listed(partitions) as listed:
            self._check_error(self._library.incremental_unassign(self._client, listed))

    def seek(self, partition: TopicPartition) -> None:
        with self._listed([partition]) as listed:
            self._check_error(self._library.seek_partitions(self._client, listed, int(1000 * REQUEST_S)))
            _check_code(self._entry(listed, partition).err)

    def pause(self, partitions: list[TopicPartition]) -> None:
        with self._listed(partitions) as listed:
            _check_code(self._library.pause_partitions(self._client, listed))

    def offsets_for_times(self, partitions: list[TopicPartition], timeout_s: float) -> list[TopicPartition]:
        """Look up the times that stand in place of offsets. A partition that has an error is left out."""
        with self._listed(partitions) as listed:
            _check_code(self._library.offsets_for_times(self._client, listed, int(1000 * timeout_s)))
            found = ((partition, self._entry(listed, partition)) for partition in partitions)
            return [TopicPartition(p.topic, p.partition, entry.offset) for p, entry in found if not entry.err]

    def close(self) -> None:
        """Free the client. With a broker down, that takes long."""
        with self._lock:
            library, client = self._library, self._client
            self._client = 0
            if not client:
                return
            try:
                if self._brake:
                    self._brake.close()
                self._reader.close()
                library.consumer_close(client)
                if not self._is_given_up:  # the brake causes errors
                    serve_events(library, client, self._events, self._hooks, None)
            finally:
                library.queue_destroy(self._messages)
                library.queue_destroy(self._events)
                library.destroy(client)

    @property
    def _is_given_up(self) -> bool:
        return self._brake is not None and self._brake.is_pulled

    def _serve_events(self) -> None:
        serve_events(self._library, self._client, self._events, self._hooks, self._get_token)

    @contextlib.contextmanager
    def _in_use(self) -> Iterator[None]:
        if not self._client:  # this does not wait for a `close` that is under way
            raise RuntimeError("the consumer is closed")
        with self._lock:
            if not self._client:
                raise RuntimeError("the consumer is closed")
            yield

    @contextlib.contextmanager
    def _listed(self, partitions: Sequence[TopicPartition]) -> Iterator[int]:
        """Take a turn at the client, and give the partitions as librdkafka's list."""
        library = self._library
        with self._in_use():
            listed = library.topic_partition_list_new(len(partitions))
            try:
                for partition in partitions:
                    entry = library.topic_partition_list_add(listed, partition.topic.encode(), partition.partition)
                    entry.contents.offset = partition.offset
                    if partition.leader_epoch is not None:
                        library.topic_partition_set_leader_epoch(entry, partition.leader_epoch)
                yield listed
            finally:
                library.topic_partition_list_destroy(listed)

    def _entry(self, listed: int, partition: TopicPartition) -> Any:
        return self._library.topic_partition_list_find(listed, partition.topic.encode(), partition.partition).contents

    def _check_error(self, error: int | None) -> None:
        if error:
            code, text = self._library.error_code(error), text_of(self._library.error_string(error))
            self._library.error_destroy(error)
            raise KafkaException(KafkaError(code, text))


def _check_code(code: int) -> None:
    if code:
        raise KafkaException(KafkaError(code))


def _new_handle(library: Library, properties: dict[str, Any]) -> tuple[int, GetToken | None]:
    """Make a handle, which then owns the configuration, and return it with any `oauth_cb`. Raises KafkaException."""
    get_token = properties.pop("oauth_cb", None)
    encoded = [(name.encode(), str(value).encode()) for name, value in (properties | {"log.queue": "true"}).items()]
    conf, error = library.conf_new(), ctypes.create_string_buffer(ERROR_BYTES)
    is_set = not any(library.conf_set(conf, name, value, error, len(error)) for name, value in encoded)
    library.conf_set_events(conf, EVENT_LOG | EVENT_ERROR | EVENT_STATS | (EVENT_TOKEN_REFRESH if get_token else 0))
    if is_set and (client := library.new(CONSUMER, conf, error, len(error))):
        return int(client), get_token
    library.conf_destroy(conf)
    reason = text_of(error.value)
    if is_set:  # confluent-kafka words it so
        reason = f"Failed to create consumer: {reason}"
    raise KafkaException(KafkaError(KafkaError._INVALID_ARG, reason))

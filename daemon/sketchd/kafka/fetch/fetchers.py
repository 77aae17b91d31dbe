"""Makes a source's consumer, which fetches through librdkafka's C API or confluent-kafka's Python messages."""

import logging
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from confluent_kafka import Consumer

from sketchd.clock import Clock
from sketchd.kafka.client.factory import ClientFactory
from sketchd.kafka.fetch.chunk_size import ChunkSize
from sketchd.kafka.fetch.fetched import Fetched
from sketchd.kafka.fetch.messages import CHUNK_MESSAGES, MessageBuffer, Needs
from sketchd.kafka.fetch.native.consumer import NativeConsumer
from sketchd.kafka.fetch.native.events import Hooks
from sketchd.kafka.fetch.native.gather import BatchSpec
from sketchd.kafka.fetch.native.library import LibraryError, load_library

VARIABLE = "SKETCHD_FETCH"
BATCH_RECORDS = 45_000  # each batch costs a millisecond or more, and each record under way about 2 KB of memory
BATCH_BYTES = 16 << 20
_TICK_S = 0.001  # librdkafka waits for whole milliseconds

log = logging.getLogger(__name__)


class Fetcher(NamedTuple):
    """Has a consumer of either path, and the function that fetches from it."""

    consumer: Consumer | NativeConsumer
    fetch: Callable[[float], Fetched]
    """This takes messages for so many seconds, or until it has a full batch."""

    def close(self) -> None:
        self.consumer.close()


def open_fetcher(
    factory: ClientFactory,
    properties: Mapping[str, str],
    hooks: Hooks,
    needs: Needs,
    only_topic: str | None,
    *,
    may_give_up: bool = False,
) -> Fetcher:
    """Make a consumer, which must be closed. Only a native one ever gives up a fetch. Raises KafkaException."""
    if factory.is_real:
        path = choose_path(properties)
        log.debug("%s", path)
        if path.is_native:
            spec = BatchSpec(
                most_messages=BATCH_RECORDS,
                most_bytes=BATCH_BYTES,
                timestamps=needs.timestamps,
                keys=needs.messages,
                headers=needs.headers,
                originals=needs.originals,
            )
            limit_bytes = factory.limit_bytes if may_give_up else None
            native = NativeConsumer(load_library(), properties, hooks, spec, factory.clock, limit_bytes)
            return Fetcher(native, native.fetch)
    consumer = factory.consumer({**properties, **hooks._asdict()})
    chunk = ChunkSize(CHUNK_MESSAGES, factory.chunk_wait_s)
    return Fetcher(consumer, partial(_fetch_messages, consumer, needs, only_topic, chunk, factory.clock))


def _fetch_messages(
    consumer: Consumer, needs: Needs, only_topic: str | None, chunk: ChunkSize, clock: Clock, timeout_s: float
) -> Fetched:
    held = MessageBuffer(needs, only_topic)
    deadline_s = clock.monotonic_s() + timeout_s
    while True:
        count, wait_s = chunk.next_chunk(deadline_s - clock.monotonic_s(), held.messages)
        before = held.messages
        held.add(consumer.consume(count, wait_s))
        fullness = max(held.messages / BATCH_RECORDS, held.size_bytes / BATCH_BYTES)
        if fullness >= 1 or (held.messages - before < count and deadline_s - clock.monotonic_s() < _TICK_S):
            chunk.learn(held.messages, held.size_bytes)
            return Fetched(held.messages, held.notices, held.batches(), fullness)


class FetchPath(NamedTuple):
    """Says which of the two ways of fetching is used."""

    obstacle: str | None = None
    """This says why the C API is not used, if it is not."""

    @property
    def is_native(self) -> bool:
        return self.obstacle is None

    @property
    def name(self) -> str:
        return "native" if self.is_native else "python"

    def __str__(self) -> str:
        if self.is_native:
            return "fetching through librdkafka's C API"
        return f"fetching through confluent-kafka's Python messages, which takes more CPU, because {self.obstacle}"


def choose_path(properties: Mapping[str, Any]) -> FetchPath:
    """Return the path for a consumer with these properties."""
    if os.environ.get(VARIABLE) == "python":
        return FetchPath(f"{VARIABLE} is python")
    for name, value in properties.items():
        if reason := _needs_confluent_kafka(name, value):
            return FetchPath(f'"{name}" {reason}')
    try:
        load_library()
    except LibraryError as error:
        return FetchPath(str(error))
    return FetchPath()


def _needs_confluent_kafka(name: str, value: Any) -> str | None:
    match name, str(value).lower():
        case "sasl.oauthbearer.metadata.authentication.type", "aws_iam":
            return "gets its tokens from a Python callback"
        case "enable.sasl.oauthbearer.unsecure.jwt", "true" | "t" | "1":
            return "has its tokens renewed by a callback"
        case "plugin.library.paths", _:
            return "is resolved by confluent-kafka"
    return None if isinstance(value, str | int | float) else "is a Python object"

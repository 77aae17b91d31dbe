"""Writes the generated traffic to a broker, as time passes."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
from confluent_kafka import KafkaError, KafkaException, Producer

from sketchd.clock import Clock
from sketchd.demo.traffic import Traffic, WebRequest
from sketchd.kafka.client.errors import SILENT

TOPIC, PAYMENTS_TOPIC = "web.requests", "web.payments"
_TIMEOUT_S = 10.0
_TICK_S = 1.0
_AHEAD_MS = 4000  # requests are sent before their time, so that a busy machine gives the stream no delay
_SENDING_MS = 500  # after a pause, the requests that could not be stored before their time are left out


class SendError(Exception):
    """The broker does not take the traffic."""


class Tick(NamedTuple):
    elapsed_s: float
    from_ms: int
    until_ms: int
    requests: list[WebRequest]
    """These have just been stored, and are all those between the two times."""


class Sender:
    def __init__(self, brokers: str | None) -> None:
        """Connect to `brokers`, or without them start an embedded broker, which lives as long as the sender."""
        self.sent = 0
        self._clock = Clock()
        self._errors: list[KafkaError] = []
        self._producer = Producer(
            {
                **({"bootstrap.servers": brokers} if brokers else {"test.mock.num.brokers": 1}),
                "logger": SILENT,
                "enable.idempotence": bool(brokers),
                "delivery.report.only.error": True,
                "on_delivery": lambda error, message: self._errors.append(error),
            }
        )
        try:
            broker = next(iter(self._producer.list_topics(TOPIC, _TIMEOUT_S).brokers.values()))
        except KafkaException:
            raise SendError(f"no Kafka answers at {brokers}.") from None
        self.address = f"{broker.host}:{broker.port}"

    def ticks(self, duration_s: float, *, past_ms: int = 0, start_ms: int = 0) -> Iterator[Tick]:
        """Send requests once a second.

        The first requests reach back by `past_ms`, and last for a further `start_ms` in which the reader can start.
        """
        traffic, started_s, elapsed_s = Traffic(seed=time.time_ns()), 0.0, 0.0
        now_ms = self._clock.wall_ms()
        from_ms, until_ms = now_ms - past_ms, now_ms + _AHEAD_MS + start_ms
        while elapsed_s < duration_s:
            requests = traffic.requests(until_ms, (until_ms - from_ms) / 1000, elapsed_s + _AHEAD_MS / 1000)
            self.send(TOPIC, requests, keys=[request["user"]["id"] for request in requests])
            self.sent += len(requests)
            yield Tick(elapsed_s, from_ms, until_ms, requests)
            started_s = started_s or time.monotonic()  # the first events may have had to wait for the compiler
            time.sleep(max(started_s + elapsed_s + _TICK_S - time.monotonic(), 0))
            elapsed_s, now_ms = time.monotonic() - started_s, self._clock.wall_ms()
            from_ms, until_ms = max(until_ms, now_ms + _SENDING_MS), max(until_ms, now_ms + _AHEAD_MS)

    def send(self, topic: str, events: list[dict[str, Any]], keys: list[str]) -> None:
        """Store events. Those of the past get their own times as timestamps, as if they had been sent promptly."""
        now_ms = self._clock.wall_ms()
        try:
            for event, key in zip(events, keys, strict=True):
                self._producer.produce(topic, msgspec.json.encode(event), key, timestamp=min(event["ts"], now_ms))
        except KafkaException as error:
            self._errors.append(error.args[0])
        if self._producer.flush(_TIMEOUT_S) or self._errors:
            reason = self._errors[0].str() if self._errors else f"nothing was stored in {_TIMEOUT_S:.0f} s"
            raise SendError(f"cannot write to topic {topic}: {reason}. Does it exist, or may it be created?")

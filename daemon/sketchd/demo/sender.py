"""Writes the generated traffic to a broker, as time passes."""

import time
from collections.abc import Iterator

import msgspec
from confluent_kafka import KafkaError, KafkaException, Producer

from sketchd.demo.traffic import Traffic, WebRequest
from sketchd.kafka.client.errors import SILENT

TOPIC = "web.requests"
_TIMEOUT_S = 10.0
_TICK_S = 1.0
_AHEAD_MS = 2500  # requests are sent just before their time, so that a pane is whole when it closes
_MOST_SPAN_MS = 5000  # after a pause, the rest is left out


class SendError(Exception):
    """The broker does not take the traffic."""


class Sender:
    def __init__(self, brokers: str | None) -> None:
        """Connect to `brokers`, or without them start an embedded broker, which lives as long as the sender."""
        self.sent = 0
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

    def ticks(self, duration_s: float, past_ms: int = 0) -> Iterator[tuple[float, list[WebRequest]]]:
        """Send traffic once a second, and yield the time so far and the requests just stored.

        The first requests reach back by `past_ms`.
        """
        traffic, started_s, elapsed_s = Traffic(seed=time.time_ns()), 0.0, 0.0
        until_ms = time.time_ns() // 1_000_000 - past_ms
        while elapsed_s < duration_s:
            from_ms, until_ms = until_ms, max(time.time_ns() // 1_000_000 + _AHEAD_MS, until_ms)
            requests = traffic.requests(until_ms, min(until_ms - from_ms, _MOST_SPAN_MS + past_ms) / 1000, elapsed_s)
            self._send(requests)
            yield elapsed_s, requests
            started_s = started_s or time.monotonic()  # the first events may have had to wait for the compiler
            time.sleep(max(started_s + elapsed_s + _TICK_S - time.monotonic(), 0))
            elapsed_s = time.monotonic() - started_s

    def _send(self, requests: list[WebRequest]) -> None:
        try:
            for request in requests:
                self._producer.produce(TOPIC, msgspec.json.encode(request), request["user"]["id"])
        except KafkaException as error:
            self._errors.append(error.args[0])
        if self._producer.flush(_TIMEOUT_S) or self._errors:
            reason = self._errors[0].str() if self._errors else f"nothing was stored in {_TIMEOUT_S:.0f} s"
            raise SendError(f"cannot write to topic {TOPIC}: {reason}. Does it exist, or may it be created?")
        self.sent += len(requests)

"""Puts Kafka's errors into an operator's words."""

import logging
import re
import time

from confluent_kafka import KafkaError

SILENT = logging.Logger("silent", logging.CRITICAL + 1)
"""Auxiliary clients log to this, because the consumer reports the same faults."""

_REPEAT_AFTER_S = 300.0
_MOST_REMEMBERED = 1000
_EXPLAINED = re.compile(
    "SASL authentication error|SSL handshake failed|certificate verify failed|Failed to retrieve OIDC token"
)
_VARYING = re.compile(r" \(after \d+ms in state .*|\b\d+ms\b")


class SourceError(Exception):
    """Reading cannot go on."""


def explain(error: KafkaError, topic: str | None = None) -> str:
    detail = _VARYING.sub("", error.str())
    match error.code():
        case KafkaError._AUTHENTICATION | KafkaError.SASL_AUTHENTICATION_FAILED:
            reason = re.sub(r"^\S+://\S+ ", "", detail)  # every broker says the same
            return f"Kafka refused the credentials; check the sasl.* properties ({reason})"
        case KafkaError._SSL:
            return f"TLS with Kafka failed; check security.protocol and the ssl.* properties ({detail})"
        case KafkaError.TOPIC_AUTHORIZATION_FAILED:
            return f"not authorised to read topic {topic}; it needs the ACL Read on that topic"
        case KafkaError.GROUP_AUTHORIZATION_FAILED:
            return "not authorised to commit offsets, which affects only lag tools; it needs the ACL Read on the group"
        case KafkaError._TRANSPORT | KafkaError._TIMED_OUT | KafkaError._RESOLVE | KafkaError._ALL_BROKERS_DOWN:
            return f"Kafka does not answer ({detail})"
    return f"Kafka: {detail}"


class RepeatFilter(logging.Filter):
    """Lets each message through every five minutes, because a fault is retried many times a minute."""

    def __init__(self) -> None:
        super().__init__()
        self._said_s: dict[str, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        message, now_s = _VARYING.sub("", record.getMessage()), time.monotonic()
        if record.name == client_log.name and _EXPLAINED.search(message):
            return False  # `explain` has a better line
        if now_s - self._said_s.get(message, -_REPEAT_AFTER_S) < _REPEAT_AFTER_S:
            return False
        if len(self._said_s) >= _MOST_REMEMBERED:
            self._said_s.clear()
        self._said_s[message] = now_s
        return True

    def forget(self) -> None:
        self._said_s.clear()


repeats = RepeatFilter()
client_log = logging.getLogger("librdkafka")
fault_log = logging.getLogger(__name__)
client_log.addFilter(repeats)
fault_log.addFilter(repeats)

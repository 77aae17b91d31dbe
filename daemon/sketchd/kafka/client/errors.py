"""Puts Kafka's errors into an operator's words."""

import logging
import re
from typing import Any

from confluent_kafka import KafkaError

from sketchd.clock import Clock
from sketchd.log_limit import LogLimit

SILENT = logging.Logger("silent", logging.CRITICAL + 1)
"""Auxiliary clients log to this, because the consumer reports the same faults."""

_REPEAT_AFTER_S = 300.0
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


class FaultLog(logging.LoggerAdapter[logging.Logger]):
    """Logs each message at most every five minutes, because a fault is retried many times a minute."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(logging.getLogger(__name__))
        self.limit = LogLimit(period_s=_REPEAT_AFTER_S, clock=clock)

    def log(self, level: int, msg: object, *args: object, **options: Any) -> None:
        if self.isEnabledFor(level) and self.limit.allows(_subject(str(msg) % args if args else str(msg))):
            super().log(level, msg, *args, **options)

    def for_client(self) -> logging.Logger:
        """Make the logger for a client's own lines. It shares the limit, and drops what `explain` says better."""

        def is_wanted(record: logging.LogRecord) -> bool:
            message = record.getMessage()
            return not _EXPLAINED.search(message) and self.limit.allows(_subject(message))

        logger = logging.Logger("librdkafka")  # not from `getLogger`, whose filters all clients would share
        logger.parent = logging.getLogger("librdkafka")
        logger.addFilter(is_wanted)
        return logger


def _subject(message: str) -> str:
    """Return a message without the durations that differ from one retry to the next."""
    return _VARYING.sub("", message)

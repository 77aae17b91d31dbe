"""Follows Kafka's ids of topics, which alone show that one was deleted and made again.

The client notices nothing, and reads on in the new topic at the old offset. So records are used only while the
ids are fresh: younger than the time that a deletion, a creation and the client's recovery take.
"""

import math
from collections.abc import Collection, Mapping
from concurrent.futures import Future
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicCollection

from sketchd.kafka.client.errors import SILENT
from sketchd.kafka.client.factory import ClientFactory

_ASK_AFTER_S = 0.1
_FRESH_S = 0.25
_TIMEOUT_S = 3.0
_DO_WITHOUT_S = 30.0


def is_real_id(id_: str) -> bool:
    """Return whether a topic's id tells it from others. Brokers without ids, as before Kafka 2.8, give all zeros."""
    return bool(id_.strip("A"))  # in base64


class TopicIds:
    """Asks for the ids in the background, and holds its caller up only when the last answer is too old."""

    def __init__(self, factory: ClientFactory, properties: Mapping[str, str]) -> None:
        quiet: dict[str, Any] = {"logger": SILENT, "error_cb": lambda error: None}
        self._factory = factory
        self._admin = factory.admin({**properties, **quiet})
        self._ids: dict[str, str] = {}
        self._asked_s = self._answered_s = self._without_until_s = -_DO_WITHOUT_S
        self._asked_of: set[str] = set()
        self._awaited = False
        self._pending: dict[str, Future[Any]] = {}

    def fresh(self, topics: Collection[str], wait_s: float) -> Mapping[str, str] | None:
        """Return the ids that the brokers tell, or None while their answer is awaited.

        Where they deny the call or ignore it, the ids are simply missing.
        """
        self._admin.poll(0)
        if self._awaited:  # however slow it is, this answer is younger than the records that wait for it
            self._awaited = not self._collect(wait_s)
            return None if self._awaited else self._ids
        self._collect(0)
        now_s = self._factory.clock.monotonic_s()
        if not topics or now_s < self._without_until_s:
            return {}
        if not self._asked_of.issuperset(topics):  # one may have come back since
            self._pending = {}
            self._answered_s = self._asked_s = -math.inf
        if not self._pending and now_s - self._asked_s > _ASK_AFTER_S:
            self._asked_of = set(topics)
            self._asked_s = now_s
            self._pending = self._admin.describe_topics(TopicCollection(list(topics)), request_timeout=_TIMEOUT_S)
        self._awaited = now_s - self._answered_s > _FRESH_S and not self._collect(wait_s)
        return None if self._awaited else self._ids

    def ask_again(self) -> None:
        """Note that the brokers are back, so that their silence was no refusal."""
        self._without_until_s = -math.inf

    def close(self) -> None:
        """Drop the client, which has no `close`. Its threads end with its last reference."""
        del self._admin

    def _collect(self, wait_s: float) -> bool:
        if not self._pending or not self._factory.threads.wait(self._pending.values(), wait_s):
            return False
        answers = self._pending
        self._pending, self._ids = {}, {}
        for topic, answer in answers.items():
            try:
                if is_real_id(id_ := str(answer.result().topic_id)):
                    self._ids[topic] = id_
            except KafkaException as error:
                if error.args[0].code() == KafkaError._TIMED_OUT:
                    self._without_until_s = self._factory.clock.monotonic_s() + _DO_WITHOUT_S
        self._answered_s = self._asked_s
        return True

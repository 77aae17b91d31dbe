"""Bounds for waits that the Kafka client does not always bound itself."""

import threading
import time
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Future
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException

T = TypeVar("T")

REQUEST_S = 5.0
GRACE_S = 1.0
"""After the client's own timeout, which gives the better message."""


class StallWatch:
    """After a broker's restart, a consumer may fetch nothing and report nothing. A new one does no harm."""

    def __init__(self, patience_s: float = 5.0) -> None:
        self._patience_s = patience_s
        self._stands: dict[Hashable, tuple[int, float]] = {}  # at which offset, and since when

    def is_stalled(self, behind: Mapping[Any, int]) -> bool:
        """`behind` has the offsets in the partitions that have more to read. After True, it waits anew."""
        now_s, before = time.monotonic(), self._stands
        self._stands = {p: before[p] if p in before and before[p][0] == at else (at, now_s) for p, at in behind.items()}
        if any(now_s - since_s > self._patience_s for _, since_s in self._stands.values()):
            self._stands = {}
            return True
        return False


def timed_out(what: str) -> KafkaException:
    return KafkaException(KafkaError(KafkaError._TIMED_OUT, what, retriable=False))


def answer_of(future: Future[T], timeout_s: float) -> T:
    """For a call that was given this timeout. Raises KafkaException."""
    try:
        return future.result(timeout_s + GRACE_S)
    except TimeoutError:
        raise timed_out("the client has not returned from a call") from None


def in_background(name: str, work: Callable[[], T]) -> Future[T]:
    """In a thread that does not hold up the process's exit, as an executor's would."""
    outcome: Future[T] = Future()

    def guarded() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:  # it is raised in the thread that waits
            outcome.set_exception(error)

    threading.Thread(target=guarded, name=name, daemon=True).start()
    return outcome

"""Bounds for waits that the Kafka client does not always bound itself."""

from collections.abc import Hashable, Mapping
from concurrent.futures import Future
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException

from sketchd.clock import Clock

T = TypeVar("T")

REQUEST_S = 5.0
GRACE_S = 1.0
"""A wait lasts this much longer than the client's own timeout, which gives the better message."""


class StallWatch:
    """Notices a reader that has more to read and does not move.

    After a broker's restart, a consumer may fetch nothing and report nothing. Replacing it does no harm.
    """

    def __init__(self, clock: Clock, patience_s: float = 5.0) -> None:
        self.patience_s = patience_s
        self._clock = clock
        self._stands: dict[Hashable, tuple[int, float]] = {}  # at which offset, and since when

    def is_stalled(self, behind: Mapping[Any, int]) -> bool:
        """Return whether one of the offsets has stood for too long, and if so, begin to wait anew.

        `behind` has the present offset of everything that has more to read.
        """
        now_s, before = self._clock.monotonic_s(), self._stands
        self._stands = {p: before[p] if p in before and before[p][0] == at else (at, now_s) for p, at in behind.items()}
        if any(now_s - since_s > self.patience_s for _, since_s in self._stands.values()):
            self._stands = {}
            return True
        return False


def timed_out(what: str) -> KafkaException:
    return KafkaException(KafkaError(KafkaError._TIMED_OUT, what, retriable=False))


def answer_of(future: Future[T], timeout_s: float) -> T:
    """Wait for the result of a call that was given this timeout. Raises KafkaException."""
    try:
        return future.result(timeout_s + GRACE_S)
    except TimeoutError:
        raise timed_out("the client has not returned from a call") from None

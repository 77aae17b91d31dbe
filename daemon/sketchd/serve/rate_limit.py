"""Keeps the API and the page to a share of the time. They hold the GIL, so what they take, ingestion loses."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from sketchd.serve.errors import HttpError

SHARE = 0.1
BURST_S = 0.5
_MAX_REQUESTS = 8
_MAX_WAIT_S = 2.0


class TimeBudget:
    """Earns SHARE of each second as CPU time, and saves up to BURST_S, so that a person's few requests never wait."""

    def __init__(self, monotonic_s: Callable[[], float] = time.monotonic) -> None:
        self._monotonic_s = monotonic_s
        self._in_credit_from_s = monotonic_s() - BURST_S / SHARE
        self._lock = threading.Lock()

    @property
    def wait_s(self) -> float:
        """Return how long it will take to earn back what has been overspent."""
        return max(self._in_credit_from_s - self._monotonic_s(), 0)

    def spend(self, cpu_s: float) -> None:
        with self._lock:
            earliest_s = self._monotonic_s() - BURST_S / SHARE
            self._in_credit_from_s = max(self._in_credit_from_s, earliest_s) + cpu_s / SHARE

    @contextlib.contextmanager
    def spending(self) -> Iterator[None]:
        """Charge the budget with the CPU time that this thread uses inside the block."""
        started_s = time.thread_time()
        try:
            yield
        finally:
            self.spend(time.thread_time() - started_s)


class RequestLimiter:
    """Lets a few HTTP threads work at a time, within a budget. Scrapes and probes do not pass through it."""

    def __init__(self, budget: TimeBudget, place_wait_s: float = 0) -> None:
        self._budget = budget
        self._place_wait_s = place_wait_s
        self._places = threading.BoundedSemaphore(_MAX_REQUESTS)

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        if self._budget.wait_s > _MAX_WAIT_S or not self._places.acquire(timeout=self._place_wait_s):
            raise HttpError.busy()
        try:
            time.sleep(min(self._budget.wait_s, _MAX_WAIT_S))
            with self._budget.spending():
                yield
        finally:
            self._places.release()

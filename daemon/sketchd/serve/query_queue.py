"""Takes the API's queries to the sketches, which only the ingest thread may touch."""

import queue
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol, TypeVar

from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.serve.errors import HttpError
from sketchd.serve.rate_limit import TimeBudget

T = TypeVar("T")

MAX_QUERIES = 16
WAIT_S = 5.0


class Sketches(Protocol):
    """Finds a sketch in an engine, or in the shards that an instance holds."""

    def find(self, name: str, shard: int | None) -> KeyedSketch | None: ...


class QueryQueue:
    def __init__(self, budget: TimeBudget) -> None:
        self._budget = budget
        self._queries: queue.Queue[tuple[Callable[[Sketches], Any], Future[Any]]] = queue.Queue(MAX_QUERIES)

    def ask(self, query: Callable[[Sketches], T], wait_s: float = WAIT_S) -> T:
        """Ask from any thread. `query` must change nothing, and return nothing that the engine will change."""
        answer: Future[T] = Future()
        try:
            self._queries.put_nowait((query, answer))
            return answer.result(wait_s)
        except (queue.Full, TimeoutError):
            answer.cancel()
            raise HttpError.busy() from None

    def answer(self, engine: Sketches) -> None:
        """Answer on the ingest thread, between batches. Queries past the budget wait for a later call."""
        for _ in range(self._queries.qsize()):
            if self._budget.wait_s:
                return
            query, answer = self._queries.get_nowait()
            if answer.set_running_or_notify_cancel():
                with self._budget.spending():
                    try:
                        answer.set_result(query(engine))
                    except Exception as error:  # it is raised in the thread that asked; ingestion goes on
                        answer.set_exception(error)

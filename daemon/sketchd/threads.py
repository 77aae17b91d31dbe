"""The system's threads, as an object that is passed in so that a simulation can decide the order in which they run."""

import concurrent.futures
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, TypeVar

T = TypeVar("T")


class Threads:
    def start(self, name: str, work: Callable[[], T]) -> Future[T]:
        """Run `work` in a new thread. Unlike a pool's, that thread does not hold up the process's exit."""
        outcome: Future[T] = Future()

        def guarded() -> None:
            try:
                outcome.set_result(work())
            except Exception as error:  # it is raised in the thread that waits
                outcome.set_exception(error)

        threading.Thread(target=guarded, name=name, daemon=True).start()
        return outcome

    def pool(self, name: str, size: int) -> Executor:
        return ThreadPoolExecutor(size, name)

    def wait(self, futures: Iterable[Future[Any]], timeout_s: float) -> bool:
        """Wait for all of the futures, and return whether they are done."""
        return not concurrent.futures.wait(futures, timeout_s).not_done

    def event(self) -> threading.Event:
        return threading.Event()

    def lock(self) -> AbstractContextManager[object]:
        return threading.Lock()


def share_out(helpers: Executor, tasks: Sequence[Callable[[], None]]) -> None:
    """Run tasks on this thread, and on whichever helpers come free meanwhile. Returns when all are done."""
    offered = [(helpers.submit(task), task) for task in tasks[1:]]
    try:
        for task in tasks[:1]:
            task()
        for future, task in reversed(offered):
            if future.cancel():
                task()
    finally:
        begun = [future for future, _ in offered if not future.cancel()]
        for future in begun:
            future.exception()
    for future in begun:
        future.result()

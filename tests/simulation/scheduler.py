"""Runs the threads of several simulated processes one at a time, in simulated time, in an order that a seed fixes.

A thread runs until it waits. Waiting costs no real time, and a process can be frozen or killed at any wait.
"""

import heapq
import itertools
import math
from concurrent.futures import Executor, Future

from greenlet import GreenletExit, getcurrent, greenlet

from sketchd.clock import Clock
from sketchd.threads import Threads
from tests.support.engines import NOW_MS


class Scheduler:
    """The code that makes a scheduler is its driver. Whenever the driver waits, the simulated threads run."""

    def __init__(self, random):
        self.random = random
        self.now_s = 0.0
        self.driver = Process(self)
        self._hub = getcurrent()
        self._due = []  # a heap of the time, a number that breaks ties, and the wait that then ends
        self._numbers = itertools.count()

    def sleep(self, duration_s):
        self.suspend(_Wait(), duration_s)

    def suspend(self, wait, timeout_s):
        """Let others run until `wake` is called with this wait, or the time has passed."""
        if wait.process is not None and wait.process.is_dead:
            raise GreenletExit
        if timeout_s is not None and not math.isinf(timeout_s):
            self.wake(wait, timeout_s)
        if wait.thread is not self._hub:
            self._hub.switch()
            return
        while not wait.is_over:
            self._run_next()

    def wake(self, wait, after_s=0):
        heapq.heappush(self._due, (self.now_s + after_s, next(self._numbers), wait))

    def spawn(self, process, work):
        thread = greenlet(work, self._hub)
        thread.process = process
        self.wake(_Wait(thread), self.random.random() * 1e-3)
        return thread

    def _run_next(self):
        assert self._due, "every thread waits for ever"
        self.now_s, _, wait = heapq.heappop(self._due)
        if wait.is_over or (wait.process is not None and wait.process.is_dead):
            return
        if wait.process is not None and wait.process.is_frozen:
            wait.process.overdue.append(wait)
            return
        wait.is_over = True
        if wait.thread is not self._hub:
            wait.thread.switch()


class _Wait:
    __slots__ = ("is_over", "process", "thread")

    def __init__(self, thread=None):
        self.thread = getcurrent() if thread is None else thread
        self.process = getattr(self.thread, "process", None)
        self.is_over = False


class Process:
    """Its `clock` and `threads` take the place of the system's."""

    def __init__(self, scheduler):
        self.scheduler = scheduler
        self.clock, self.threads = _Clock(scheduler), _Threads(self)
        self.is_frozen = self.is_dead = False
        self.overdue = []
        self._threads = []

    def spawn(self, work):
        """Start a thread. What it raises is raised in the driver."""
        if not self.is_dead:
            self._threads = [thread for thread in self._threads if not thread.dead]
            self._threads.append(self.scheduler.spawn(self, work))

    def freeze(self):
        """A thread that freezes its own process stops there."""
        self.is_frozen = True
        if getcurrent() in self._threads:
            self.scheduler.sleep(0)

    def thaw(self):
        self.is_frozen, overdue, self.overdue = False, self.overdue, []
        for wait in overdue:
            self.scheduler.wake(wait, self.scheduler.random.random() * 0.01)

    def kill(self):
        """No thread gets past its present wait. One that kills its own process ends there."""
        self.is_dead = True
        if getcurrent() in self._threads:
            raise GreenletExit

    def reap(self):
        """Kill the process, and free its threads. This is for the driver."""
        self.kill()
        while self._threads:
            self._threads.pop().throw()


class Event:
    def __init__(self, scheduler):
        self._scheduler = scheduler
        self._is_set = False
        self._waits = []

    def is_set(self):
        return self._is_set

    def set(self):
        self._is_set, waits, self._waits = True, self._waits, []
        for wait in waits:
            self._scheduler.wake(wait)

    def clear(self):
        self._is_set = False

    def wait(self, timeout=None):
        if not self._is_set and timeout != 0:
            self._waits = [*(wait for wait in self._waits if not wait.is_over), _Wait()]
            self._scheduler.suspend(self._waits[-1], timeout)
        return self._is_set


class _Semaphore:
    def __init__(self, scheduler, free):
        self._free, self._released = free, Event(scheduler)

    def __enter__(self):
        while not self._free:
            self._released.clear()
            self._released.wait()
        self._free -= 1

    def __exit__(self, *exception):
        self._free += 1
        self._released.set()


class _Future(Future):
    def __init__(self, scheduler):
        super().__init__()
        self.finished = finished = Event(scheduler)
        self.add_done_callback(lambda _: finished.set())

    def run(self, work):
        if self.set_running_or_notify_cancel():
            try:
                self.set_result(work())
            except Exception as error:
                self.set_exception(error)

    def result(self, timeout=None):
        self.finished.wait(timeout)
        return super().result(0)


class _Pool(Executor):
    def __init__(self, process, size):
        self._process, self._free = process, _Semaphore(process.scheduler, size)

    def submit(self, function, /, *arguments):
        future = _Future(self._process.scheduler)

        def work():
            with self._free:
                future.run(lambda: function(*arguments))

        self._process.spawn(work)
        return future


class _Clock(Clock):
    def __init__(self, scheduler):
        self._scheduler = scheduler

    def wall_ms(self):
        return NOW_MS + int(1000 * self._scheduler.now_s)

    def monotonic_s(self):
        return self._scheduler.now_s

    def sleep(self, duration_s):
        self._scheduler.sleep(duration_s)


class _Threads(Threads):
    def __init__(self, process):
        self._process, self._scheduler = process, process.scheduler

    def start(self, name, work):
        future = _Future(self._scheduler)
        self._process.spawn(lambda: future.run(work))
        return future

    def pool(self, name, size):
        return _Pool(self._process, size)

    def wait(self, futures, timeout_s):
        deadline_s = self._scheduler.now_s + timeout_s
        return all(future.finished.wait(max(deadline_s - self._scheduler.now_s, 0)) for future in futures)

    def event(self):
        return Event(self._scheduler)

    def lock(self):
        return _Semaphore(self._scheduler, 1)

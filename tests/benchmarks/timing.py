"""Times a process from outside, in the same way whatever it is written in.

A contender leaves marks, each of which says "at this wall time I had processed exactly so many events". Its
rate is taken between two marks, the first after its warm-up and the last before its input ran out, so event
counts are never interpolated. Only its CPU time is, between samples that lie 25 ms apart.
"""

import threading
import time
from typing import NamedTuple

import numpy as np
import psutil

_SAMPLE_EVERY_S = 0.025


class Mark(NamedTuple):
    time_s: float
    events: int


class Timing(NamedTuple):
    events_per_s: float
    cpu_us_per_event: float
    peak_memory_mib: float
    timed_s: float


class TooFewEvents(Exception):
    pass


class Usage:
    """Samples the CPU time of all a process's threads, and its resident memory, while the block runs."""

    def __init__(self, pid):
        self.times_s = []
        self.cpu_s = []
        self.resident_bytes = []
        self._process = psutil.Process(pid)
        self._done = threading.Event()
        self._sampler = threading.Thread(target=self._sample)

    @property
    def peak_bytes(self):
        return max(self.resident_bytes)

    def __enter__(self):
        self._sampler.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._sampler.join()

    def _sample(self):
        while not self._done.wait(_SAMPLE_EVERY_S):
            try:
                cpu = self._process.cpu_times()
                self.times_s.append(time.time())
                self.cpu_s.append(cpu.user + cpu.system + cpu.children_user + cpu.children_system)
                self.resident_bytes.append(self._process.memory_info().rss)
            except psutil.NoSuchProcess:
                return


def steady_timing(marks, usage, events, warm_up_share):
    steady = sorted(
        mark for mark in marks if warm_up_share * events <= mark.events < events and mark.time_s <= usage.times_s[-1]
    )
    if not steady or steady[0].events == steady[-1].events:
        raise TooFewEvents("it left no two marks between its warm-up and the end; give it more --events")
    first, last = steady[0], steady[-1]
    cpu_first_s, cpu_last_s = np.interp([first.time_s, last.time_s], usage.times_s, usage.cpu_s)
    return Timing(
        events_per_s=(last.events - first.events) / (last.time_s - first.time_s),
        cpu_us_per_event=float(cpu_last_s - cpu_first_s) / (last.events - first.events) * 1e6,
        peak_memory_mib=usage.peak_bytes / 2**20,
        timed_s=last.time_s - first.time_s,
    )

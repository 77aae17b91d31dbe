"""Hands freed memory back to the system."""

import ctypes
import time

from sketchd.resident import resident_bytes

_TRIM_ABOVE_BYTES = 256 << 20
_LEAST_GROWTH_BYTES = 32 << 20
_CHECK_EVERY_CPU_S = 0.01  # the heap cannot grow without work, so an idle process seldom looks

_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_freed_memory() -> None:
    """Trim the heap. glibc keeps what a backlog and a snapshot's copy once took, up to a third of the process."""
    if _malloc_trim is not None:
        _malloc_trim(ctypes.c_size_t(0))


class HeapWatch:
    """Trims the heap when the process nears its cap. That costs page faults, so it is not done sooner."""

    def __init__(self) -> None:
        self._trimmed_bytes = 0
        self._due_cpu_s = 0.0

    def check(self, limit_bytes: int) -> None:
        """Call this between batches, with what `limits.memory` allows the process."""
        if (cpu_s := time.process_time()) < self._due_cpu_s:
            return
        self._due_cpu_s, used_bytes = cpu_s + _CHECK_EVERY_CPU_S, resident_bytes()
        self._trimmed_bytes = min(self._trimmed_bytes, used_bytes)
        if used_bytes > max(limit_bytes + _TRIM_ABOVE_BYTES, self._trimmed_bytes + _LEAST_GROWTH_BYTES):
            release_freed_memory()
            self._trimmed_bytes = resident_bytes()

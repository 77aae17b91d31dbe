"""Hands freed memory back to the system."""

import ctypes
import time

from sketchd.resident import resident_bytes

_TRIM_ABOVE_BYTES = 256 << 20
_THRIFTY_ABOVE_BYTES = 128 << 20
_LEAST_GROWTH_BYTES = 32 << 20
_CHECK_EVERY_CPU_S = 0.01  # the heap cannot grow without work, so an idle process seldom looks

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_THRIFTY_BLOCK_BYTES, _USUAL_BLOCK_BYTES = 2 << 20, 32 << 20  # glibc by itself soon reaches the latter

_malloc_trim, _mallopt = (getattr(ctypes.CDLL(None), name, None) for name in ("malloc_trim", "mallopt"))


def release_freed_memory() -> None:
    """Trim the heap. glibc keeps what a backlog and a snapshot's copy once took, up to a third of the process."""
    if _malloc_trim is not None:
        _malloc_trim(ctypes.c_size_t(0))


def _keep_blocks_below(size_bytes: int) -> None:
    """Let larger blocks go back to the system when they are freed.

    Trimming leaves the end of each thread's own heap alone, and that may keep twice this size.
    """
    if _mallopt is not None:
        _mallopt(_M_MMAP_THRESHOLD, size_bytes)
        _mallopt(_M_TRIM_THRESHOLD, 2 * size_bytes)


class HeapWatch:
    """Trims the heap when the process nears its cap. That costs page faults, so it is not done sooner."""

    def __init__(self) -> None:
        self._trimmed_bytes = 0
        self._due_cpu_s = 0.0
        self._is_thrifty = False

    def check(self, limit_bytes: int) -> None:
        """Call this between batches, with what `limits.memory` allows the process."""
        if (cpu_s := time.process_time()) < self._due_cpu_s:
            return
        self._due_cpu_s, used_bytes = cpu_s + _CHECK_EVERY_CPU_S, resident_bytes()
        self._trimmed_bytes = min(self._trimmed_bytes, used_bytes)
        if used_bytes > max(limit_bytes + _TRIM_ABOVE_BYTES, self._trimmed_bytes + _LEAST_GROWTH_BYTES):
            self._is_thrifty = True
            _keep_blocks_below(_THRIFTY_BLOCK_BYTES)
            release_freed_memory()
            self._trimmed_bytes = resident_bytes()
        elif self._is_thrifty and used_bytes < limit_bytes + _THRIFTY_ABOVE_BYTES:
            self._is_thrifty = False
            _keep_blocks_below(_USUAL_BLOCK_BYTES)

"""Hands freed memory back to the system."""

import ctypes

_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_freed_memory() -> None:
    """Trim the heap. glibc keeps what a backlog and a snapshot's copy once took, up to a third of the process."""
    if _malloc_trim is not None:
        _malloc_trim(ctypes.c_size_t(0))

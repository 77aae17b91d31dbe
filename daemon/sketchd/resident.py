"""Tells how much memory the process has in use."""

import mmap
from pathlib import Path


def resident_bytes() -> int:
    """Return the process's resident memory, or 0 on a system that does not tell."""
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0

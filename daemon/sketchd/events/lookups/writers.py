"""Tells whether a process still has a file open for writing."""

import contextlib
import fcntl
import os
import signal
import sys
from pathlib import Path


def is_being_written(descriptor: int) -> bool:
    """Ask for a read lease, which Linux refuses in that case. It answers only the file's owner and root."""
    if sys.platform != "linux":
        return False
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # a writer that came now would kill us with SIGIO
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError) and _is_local(descriptor)
    return False


def _is_local(descriptor: int) -> bool:
    """Network file systems refuse a lease in the same way unless their server has delegated the file."""
    device = os.fstat(descriptor).st_dev
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
            if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return not line.partition(" - ")[2].startswith(("nfs", "cifs", "smb"))
    return True

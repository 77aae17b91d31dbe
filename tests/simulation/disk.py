"""A disk in memory that fills up, and forgets in a crash whatever was not synced."""

import errno
import io
from pathlib import Path

from sketchd.snapshots.disk import Disk


class Crash(BaseException):
    """The machine stops here."""


class SimulatedDisk(Disk):
    """Any subset of the unsynced changes to the folder may survive a crash. So may any part of an unfinished write."""

    def __init__(self, random):
        super().__init__(Path("/simulated"))
        self.files = {}
        self.full = False
        self.steps_until_crash = None
        self.crashes_in = set()
        self._random = random
        self._durable = {}
        self._unsynced = []

    def lock(self):
        return None

    def names(self):
        return sorted(self.files)

    def open(self, name):
        return io.BytesIO(self.files[name])

    def write(self, name, fill):
        self._step("before write")
        file = io.BytesIO()
        fill(file)
        content = file.getvalue()
        self.files[name] = content = bytearray(content)
        self._unsynced.append({name: content})
        try:
            self._step("in write")
            if self.full:
                raise OSError(errno.ENOSPC, "No space left on device")
        except (Crash, OSError):
            del content[self._random.randrange(len(content) or 1) :]
            raise
        return len(content)

    def rename(self, name, new_name):
        self._step("before rename")
        self.files[new_name] = self.files.pop(name)
        self._unsynced.append({name: None, new_name: self.files[new_name]})

    def remove(self, name):
        self._step("before remove")
        self.files.pop(name, None)
        self._unsynced.append({name: None})

    def sync(self):
        self._step("before sync")
        self._durable, self._unsynced = dict(self.files), []
        self._step("after sync")

    def lose_power(self):
        for change in self._unsynced:
            if self._random.random() < 0.5:
                self._durable.update(change)
        self.files = {name: content for name, content in self._durable.items() if content is not None}
        self._durable, self._unsynced, self.steps_until_crash = dict(self.files), [], None

    def _step(self, name):
        if self.steps_until_crash is not None:
            self.steps_until_crash -= 1
            if self.steps_until_crash < 0:
                self.crashes_in.add(name)
                raise Crash

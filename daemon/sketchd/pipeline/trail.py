"""Notes which records are under way, so that the next start can name one that has killed the process."""

import contextlib
import logging
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from sketchd.events.records import Records
from sketchd.kafka.client.watermarks import Partition
from sketchd.kafka.fetch.fetched import origin_text, spans_by_partition

_STEPS = 256
_MOST_LOGGED = 8
_MOST_FILE_BYTES = 8 << 20

log = logging.getLogger(__name__)


class _Run(NamedTuple):
    """Has the offsets of some records of a partition."""

    topic: str
    partition: int
    first: int
    last: int


class _Note(msgspec.Struct):
    records: int = 0
    runs: list[_Run] = []


class Trail:
    """Keeps the offsets that are being decoded and applied in a file. Without a path, it does nothing.

    The records that a dead process has left there are *suspects*. They are taken in 256 steps, so that each further
    death leaves fewer of them. The file is never synced, and its faults are ignored: no state depends on it.
    """

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self._written = _Note()
        left = _Note()
        if path is not None:
            with contextlib.suppress(OSError, msgspec.DecodeError), path.open("rb") as file:
                left = msgspec.json.decode(file.readline(_MOST_FILE_BYTES), type=_Note)
                self._written = left
        self._suspects = list(left.runs)
        self._step_records = max(math.ceil(left.records / _STEPS), 1)
        if left.runs:
            _log_suspects(left)

    def most_records(self, records: Records) -> int | None:
        """Return how many of a batch's first records may be taken now, or None if it has no suspect."""
        if not self._suspects:
            return None
        is_suspect = np.zeros(len(records), np.bool_)
        for run in self._suspects:
            if run.topic == records.topic:
                is_inside = (records.offsets >= run.first) & (records.offsets <= run.last)
                is_suspect |= is_inside & (records.partitions == run.partition)
        return (int(is_suspect.argmax()) or self._step_records) if is_suspect.any() else None

    def note(self, under_way: Sequence[Records]) -> None:
        """Say which records are under way from now on."""
        if self._path is None:
            return
        note = _Note(sum(map(len, under_way)), [run for records in under_way for run in _runs_of(records)])
        if self._suspects:
            reached = {(run.topic, run.partition): run.last for run in note.runs}
            self._suspects = [run for run in self._suspects if reached.get((run.topic, run.partition), -1) <= run.last]
        if note != self._written:
            self._written = note
            with contextlib.suppress(OSError):
                _overwrite(self._path, msgspec.json.encode(note) + b"\n")


def _overwrite(path: Path, line: bytes) -> None:
    """Replace a file's first line. Truncating the file would make some file systems write it out at once."""
    file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
    try:
        os.write(file, line)
    finally:
        os.close(file)


def _runs_of(records: Records) -> list[_Run]:
    offset, spans = records.offsets.item, spans_by_partition(records.partitions).items()
    return [_Run(records.topic, number, offset(first), offset(last)) for number, (first, last) in spans]


def _log_suspects(note: _Note) -> None:
    if note.records == 1:
        topic, partition, offset, _ = note.runs[0]
        log.warning(
            "the last run ended while it was reading %s. If that happens again, pass over the record with "
            "skip_records: [{topic: %s, partition: %d, offset: %d}]",
            *(origin_text(topic, partition, offset), topic, partition, offset),
        )
        return
    places = [f"{Partition(run.topic, run.partition)} offsets {run.first} to {run.last}" for run in note.runs]
    listed = ", ".join(places[:_MOST_LOGGED]) + (" and more" if len(places) > _MOST_LOGGED else "")
    log.warning("the last run ended while it was reading %s. They are read in small steps now", listed)

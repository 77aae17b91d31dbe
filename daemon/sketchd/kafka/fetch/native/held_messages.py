"""Keeps librdkafka's messages past their fetch, so that only the headers that are asked for need to be parsed.

Parsing costs a tenth of a record's time even if it has no headers, and dead letters need those of few records.
"""

import threading
import weakref

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.kafka.fetch.native import gather
from sketchd.kafka.fetch.native.gather import Functions, Workspace
from sketchd.kafka.fetch.native.headers import Headers, read_headers


class HeldMessages:
    """Gives the headers of one fetch's records to any thread, also after the messages have been destroyed."""

    def __init__(self, c: Functions, messages: Ints) -> None:
        self._functions = c
        self._messages = messages
        self._copy: Headers | None = None
        self._lock = threading.Lock()

    def headers(self, places: Ints) -> Headers:
        with self._lock:
            if self._copy is None:
                return read_headers(self._functions, self._messages[places])
        return self._copy.take(places)

    def copy_headers(self) -> None:
        """Copy all headers. From then on, the messages are not used."""
        with self._lock:
            if self._copy is None:
                self._copy = read_headers(self._functions, self._messages)


class MessageHolder:
    """Owns the messages of the last few fetches."""

    def __init__(self, c: Functions) -> None:
        self._functions = c
        self._fetches: list[tuple[weakref.ref[HeldMessages], Ints]] = []

    def hold(self, space: Workspace) -> HeldMessages:
        """Take over the records in a workspace."""
        messages = np.zeros(space.cursors[gather.MESSAGES], np.int64)
        held = HeldMessages(self._functions, messages)
        self._fetches.append((weakref.ref(held), messages))
        gather.hand_over(space, messages)
        return held

    def release(self, keep: int) -> None:
        """Destroy the messages, except those of the last `keep` fetches whose records are still in use."""
        for number, (reference, messages) in enumerate(self._fetches):
            held = reference()
            if held is None or number < len(self._fetches) - keep:
                if held is not None:
                    held.copy_headers()
                gather.destroy(self._functions, messages)
        self._fetches = [(reference, messages) for reference, messages in self._fetches if messages.any()]

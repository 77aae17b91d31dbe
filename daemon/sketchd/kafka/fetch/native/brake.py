"""Stops librdkafka in the middle of an answer whose decompression would take the process past its cap.

No setting limits what a whole answer is decompressed to, and none of its messages is handed over before its partition's
last. But `receive.message.max.bytes` limits each batch under zstd, and is looked up anew for each. Lowering it in the
live client therefore ends the decompression, and all further receiving. Under the other codecs, which shrink records at
most a thousandfold, the answer at hand is finished.
"""

import ctypes
import threading
from collections.abc import Callable

from sketchd.kafka.fetch.native.library import ERROR_BYTES, Library
from sketchd.resident import resident_bytes

_ABOVE_LIMIT_BYTES = 384 << 20  # the cap is 512 MiB above the limit, and the rest is the stopping distance
_LEAST_GROWTH_BYTES = 64 << 20  # a process that merely stays near its cap is left alone
_FASTEST_BYTES_PER_S = 4 << 30
_LEAST_SLEEP_S = 0.002
_LEAST_RECEIVED = b"receive.message.max.bytes", b"1000"


class Brake:
    """Watches the process's memory on a thread of its own. It must be closed before its client is destroyed."""

    def __init__(self, library: Library, client: int, limit_bytes: Callable[[], int]) -> None:
        """`limit_bytes` tells what `limits.memory` allows the process."""
        self.is_pulled = False
        """Once this is true, nothing that the client hands over may be used."""
        self._library = library
        self._client = client
        self._limit_bytes = limit_bytes
        self._lowest_bytes = resident_bytes()
        self._closing = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="brake", daemon=True)
        self._watcher.start()

    def allows(self, more_bytes: int) -> bool:
        """Return whether there is room for so much more memory. If not, the brake is pulled."""
        if self._room_bytes() < more_bytes:
            self.is_pulled = True
            error = ctypes.create_string_buffer(ERROR_BYTES)
            self._library.conf_set(self._library.conf(self._client), *_LEAST_RECEIVED, error, len(error))
        return not self.is_pulled

    def close(self) -> None:
        self._closing.set()
        self._watcher.join()

    def _watch(self) -> None:
        while self.allows(0):
            if self._closing.wait(max(self._room_bytes() / _FASTEST_BYTES_PER_S, _LEAST_SLEEP_S)):
                return

    def _room_bytes(self) -> int:
        used_bytes = resident_bytes()
        self._lowest_bytes = min(self._lowest_bytes, used_bytes)
        return max(self._limit_bytes() + _ABOVE_LIMIT_BYTES, self._lowest_bytes + _LEAST_GROWTH_BYTES) - used_bytes

"""Keeps shuffle messages on disk until their transaction. One record can give more of them than memory holds."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO


class Spool:
    """Holds pairs of a shard and a message, in a file without a name that exists only while there are any."""

    def __init__(self, folder: Path) -> None:
        self.failure: OSError | None = None
        """If this is set, messages have been lost since the last `clear`."""
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._sizes: list[tuple[int, int]] = []

    def __bool__(self) -> bool:
        return self._file is not None or self.failure is not None

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        if self._file is not None:
            self._file.seek(0)
            for shard, size_bytes in self._sizes:
                yield shard, self._file.read(size_bytes)

    @property
    def size_bytes(self) -> int:
        return sum(size_bytes for _, size_bytes in self._sizes)

    def add(self, messages: Iterable[tuple[int, bytes]]) -> None:
        try:
            if self._file is None:
                self._folder.mkdir(parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._sizes += [(shard, self._file.write(message)) for shard, message in messages]
            self._file.flush()
        except OSError as error:
            self.failure = error

    def clear(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):  # it tries a failed write again
                self._file.close()
        self._file, self._sizes, self.failure = None, [], None

"""Opens a file, and hands it to the format that reads it."""

import gzip
import io
from collections.abc import Iterator
from typing import BinaryIO

from sketchd.config.model.stream import Stream
from sketchd.events.files.input_file import InputFile
from sketchd.events.formats.base import handler_of
from sketchd.events.records import Records

_GZIP_MAGIC = b"\x1f\x8b"


def opened(file: BinaryIO) -> io.BufferedReader:
    """Wrap a file so that it can peek, and so that it is decompressed if it is gzipped."""
    buffered = file if isinstance(file, io.BufferedReader) else io.BufferedReader(file)  # type: ignore[type-var]
    is_packed = buffered.peek(2)[:2] == _GZIP_MAGIC
    return io.BufferedReader(gzip.GzipFile(fileobj=buffered)) if is_packed else buffered  # type: ignore[return-value]


def read_file(file: BinaryIO, name: str, stream: Stream, partition: int) -> Iterator[Records]:
    """Read a file as a partition of the stream's first topic, with the offsets 0, 1, … Raises FileError."""
    return handler_of(stream.codec).read_file(InputFile(opened(file), name, stream.default_topic, partition), stream)

"""Picks the way to read a file, from the stream's format and the file's start."""

import gzip
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.columnar.strings import StringArray
from sketchd.config.model import Stream
from sketchd.events.files.lines import FileEnvelope, FileError, text_chunks
from sketchd.events.formats.csv.files import csv_records
from sketchd.events.formats.json.files import json_records
from sketchd.events.records import MAX_RECORD_BYTES, Records
from sketchd.events.registry.framing import SchemaError, read_varint

_AVRO_MAGIC = b"Obj\x01"
_GZIP_MAGIC = b"\x1f\x8b"
_JSON_START = re.compile(rb'(?:\xef\xbb\xbf)?[\s\[]*\{\s*"[^"\0-\x1f]*"\s*:')
_BATCH_RECORDS = 10_000


def opened(file: BinaryIO) -> io.BufferedReader:
    """With gzip undone, and able to peek."""
    buffered = file if isinstance(file, io.BufferedReader) else io.BufferedReader(file)  # type: ignore[type-var]
    is_packed = buffered.peek(2)[:2] == _GZIP_MAGIC
    return io.BufferedReader(gzip.GzipFile(fileobj=buffered)) if is_packed else buffered  # type: ignore[return-value]


def format_of(source: io.BufferedReader) -> str:
    """A guess, from the file's start."""
    start = source.peek(1024)
    if start.startswith(_AVRO_MAGIC):
        return "avro"
    return "json" if start.lstrip(b"\xef\xbb\xbf\xff\xfe\0\x1e \t\r\n")[:1] in (b"{", b"[") else "csv"


def read_file(file: BinaryIO, name: str, stream: Stream, partition: int) -> Iterator[Records]:
    """The file is taken for a partition of the stream's first topic, its records for offsets 0, 1, …

    Raises FileError. An Avro or Protobuf stream also takes JSON, which is how tools print such topics.
    """
    source, topic = opened(file), [*stream.topics, stream.name][0]
    if stream.codec == "csv":
        table, rows = csv_records(text_chunks(source, name, stream.encoding, strict=True), stream)
        return (replace(records, table=table) for records in _records(rows, name, topic, partition))
    if stream.codec == "json" or _JSON_START.match(source.peek(1024)) or not source.peek(1):
        return read_lines(source, name, topic, partition, stream.encoding)
    if stream.codec == "avro":
        return _records(_batched(_from_container(source)), name, topic, partition)
    messages = _records(_batched(_delimited(source)), name, topic, partition)
    return (replace(records, is_transcoded=False) for records in messages)


def read_lines(file: BinaryIO, name: str, topic: str, partition: int, encoding: str | None = None) -> Iterator[Records]:
    """As `read_file`, for JSON."""
    return _records(json_records(text_chunks(opened(file), name, encoding, strict=False)), name, topic, partition)


def _records(batches: Iterator[tuple[StringArray, Ints]], name: str, topic: str, partition: int) -> Iterator[Records]:
    count = 0
    for values, lines in batches:
        partitions, offsets = np.full(len(lines), partition), count + np.arange(len(lines))
        yield Records(topic, values, partitions, offsets, FileEnvelope(name, lines), is_transcoded=True)
        count += len(lines)


def _batched(records: Iterator[bytes]) -> Iterator[tuple[StringArray, Ints]]:
    count = 0
    while batch := list(itertools.islice(records, _BATCH_RECORDS)):
        yield StringArray.of_bytes(batch), count + np.arange(len(batch))
        count += len(batch)


def _from_container(source: io.BufferedReader) -> Iterator[bytes]:
    from sketchd.events.formats.avro.reader import container_as_json  # an extra

    if not source.peek(4).startswith(_AVRO_MAGIC):
        raise FileError("it is neither an Avro container file nor JSON")
    try:
        yield from container_as_json(source)
    except SchemaError as error:
        raise FileError(str(error)) from None


def _delimited(source: io.BufferedReader) -> Iterator[bytes]:
    """Each message follows its length, as `writeDelimitedTo` has it."""
    for number in itertools.count(1):
        if not source.peek(1):
            return
        try:
            length = read_varint(source)
        except ValueError:
            length = MAX_RECORD_BYTES + 1
        if length > MAX_RECORD_BYTES or len(message := source.read(length)) < length:
            raise FileError(f"message {number} is cut short, or the messages do not each follow their length")
        yield message

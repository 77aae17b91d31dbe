"""From a stream's Avro or Protobuf records to JSON ones."""

import importlib
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Bytes
from sketchd.columnar.strings import StringArray
from sketchd.config.model import Stream
from sketchd.events.records import MAX_RECORD_BYTES, Records, Reject
from sketchd.events.registry.client import Registry
from sketchd.events.registry.framing import SCHEMA_ID_HEADER, Decode, FramedRecord, parse_frame


def codec_of(stream: Stream) -> Any:
    """The module with `from_file` and `from_registry`. Raises ImportError if its extra is not installed."""
    return importlib.import_module(f"sketchd.events.formats.{stream.codec}.reader")


class Transcoder:
    """A stream with a schema file does not use the registry. With the registry, each record is read as written."""

    def __init__(self, stream: Stream, registry: Mapping[str, str]) -> None:
        codec = codec_of(stream)
        self._has_indexes = stream.codec == "protobuf"
        self._invalid = Reject[f"INVALID_{stream.codec.upper()}"]
        self._local: Decode | None = codec.from_file(stream) if stream.schema_path else None
        self._registry = Registry(registry, stream.codec, codec.from_registry) if registry else None
        self._framed: tuple[Records, list[FramedRecord | None]] | None = None

    def is_ready(self, records: Records, wait_s: float) -> bool:
        if self._local or self._registry is None or records.is_transcoded:
            return True
        return self._registry.has({frame.schema_id for frame in self._frames(records) if frame}, wait_s)

    def to_json(self, records: Records) -> tuple[Bytes, StringArray]:
        """For each record its Reject or 0, and its JSON. That of an empty or rejected record is empty."""
        lengths = records.values.lengths
        reject_codes = np.where(lengths > MAX_RECORD_BYTES, Reject.TOO_LARGE, 0).astype(np.uint8)
        texts = [b""] * len(records)
        jobs = self._jobs(records)
        present = lengths > 0
        if self._has_indexes:  # a message that has only default values takes no bytes
            for index in np.flatnonzero(~present).tolist():
                present[index] = not (isinstance(jobs[index][0], Reject) or records.envelope.is_tombstone(index))
        for index in np.flatnonzero(present & (reject_codes == 0)).tolist():
            decode, body, indexes = jobs[index]
            try:
                if isinstance(decode, Reject):
                    reject_codes[index] = decode
                else:
                    texts[index] = decode(body, indexes)
            except ValueError:
                reject_codes[index] = self._invalid
            except RecursionError:
                reject_codes[index] = Reject.TOO_DEEP
        return reject_codes, StringArray.of_bytes(texts)

    def _jobs(self, records: Records) -> list[tuple[Decode | Reject, bytes, tuple[int, ...]]]:
        if self._local or self._registry is None:
            return [(self._local or Reject.UNKNOWN_SCHEMA, value, ()) for value in records.values.to_bytes()]
        frames, self._framed = self._frames(records), None
        decoders = self._registry.decoders({frame.schema_id for frame in frames if frame})
        return [(decoders[f.schema_id], f.body, f.indexes) if f else (Reject.NO_SCHEMA_ID, b"", ()) for f in frames]

    def _frames(self, records: Records) -> list[FramedRecord | None]:
        if self._framed is None or self._framed[0] is not records:
            parts = records.values.to_bytes(), records.envelope.header(SCHEMA_ID_HEADER)
            self._framed = records, list(map(parse_frame, *parts, itertools.repeat(self._has_indexes)))
        return self._framed[1]

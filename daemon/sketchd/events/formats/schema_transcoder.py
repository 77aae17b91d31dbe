"""Turns the records of a format with schemas into JSON."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from sketchd.columnar.arrays import Bytes
from sketchd.columnar.strings import StringArray
from sketchd.config.model import Stream
from sketchd.events.records import MAX_RECORD_BYTES, Records, Reject
from sketchd.events.registry.client import Registry
from sketchd.events.registry.framing import SCHEMA_ID_HEADER, Decode, FramedRecord, SchemaText, parse_frame

_NO_SCHEMA_ID, _UNKNOWN_SCHEMA = Reject["NO_SCHEMA_ID"], Reject["UNKNOWN_SCHEMA"]


@dataclass(frozen=True, kw_only=True)
class SchemaCodec:
    """Says how one format is framed, and how its schemas become functions that decode records."""

    from_file: Callable[[Stream], Decode]
    """Builds the function for a stream's `schema` file. Raises SchemaError or OSError."""
    from_registry: Callable[[SchemaText], Decode]
    """Builds the function for a schema of the registry. Raises SchemaError."""
    invalid: Reject
    """A record that does not fit its schema is rejected with this reason."""
    has_indexes: bool = False
    """Set this if the schema's id is followed by indexes that pick a message in the schema."""
    may_be_empty: bool = False
    """Set this if a value of no bytes is a record, unless it is a tombstone."""
    registry_form: str | None = None
    """Schemas are requested from the registry with this as the parameter `format`."""


class SchemaTranscoder:
    """Decodes each record by the registry's schema that wrote it, or all by the stream's schema file if it has one."""

    def __init__(self, codec: SchemaCodec, stream: Stream, registry: Mapping[str, str]) -> None:
        self._codec = codec
        self._local: Decode | None = codec.from_file(stream) if stream.schema_path else None
        self._registry = (
            Registry(registry, stream.codec, codec.registry_form, codec.from_registry) if registry else None
        )
        self._framed: tuple[Records, list[FramedRecord | None]] | None = None

    def is_ready(self, records: Records, wait_s: float) -> bool:
        if self._local or self._registry is None or records.is_transcoded:
            return True
        return self._registry.has({frame.schema_id for frame in self._frames(records) if frame}, wait_s)

    def to_json(self, records: Records) -> tuple[Bytes, StringArray]:
        lengths = records.values.lengths
        reject_codes = np.where(lengths > MAX_RECORD_BYTES, Reject.TOO_LARGE, 0).astype(np.uint8)
        texts = [b""] * len(records)
        jobs = self._jobs(records)
        present = lengths > 0
        if self._codec.may_be_empty:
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
                reject_codes[index] = self._codec.invalid
            except RecursionError:
                reject_codes[index] = Reject.TOO_DEEP
        return reject_codes, StringArray.of_bytes(texts)

    def _jobs(self, records: Records) -> list[tuple[Decode | Reject, bytes, tuple[int, ...]]]:
        if self._local or self._registry is None:
            return [(self._local or _UNKNOWN_SCHEMA, value, ()) for value in records.values.to_bytes()]
        frames, self._framed = self._frames(records), None
        decoders = self._registry.decoders({frame.schema_id for frame in frames if frame})
        return [(decoders[f.schema_id], f.body, f.indexes) if f else (_NO_SCHEMA_ID, b"", ()) for f in frames]

    def _frames(self, records: Records) -> list[FramedRecord | None]:
        if self._framed is None or self._framed[0] is not records:
            parts = records.values.to_bytes(), records.envelope.header(SCHEMA_ID_HEADER)
            self._framed = records, list(map(parse_frame, *parts, itertools.repeat(self._codec.has_indexes)))
        return self._framed[1]

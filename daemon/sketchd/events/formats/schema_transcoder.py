"""Turns the records of a format with schemas into JSON."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sketchd.columnar.strings import StringArray
from sketchd.config.model import Stream
from sketchd.events.records import MAX_RECORD_BYTES, Records, Reject
from sketchd.events.registry.client import Registry
from sketchd.events.registry.framing import SCHEMA_ID_HEADER, Decode, FramedRecord, SchemaText, parse_frame

_NO_SCHEMA_ID, _UNKNOWN_SCHEMA = Reject["NO_SCHEMA_ID"], Reject["UNKNOWN_SCHEMA"]

_Job = tuple[Decode | Reject, bytes, tuple[int, ...]]  # how to decode a record or why not, its body, and its indexes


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
    unpacker: Callable[[Stream], Callable[[Records], Records]] = lambda stream: lambda records: records
    """Builds the function that splits a stream's records into those that are decoded, and may refuse some."""
    self_described: tuple[bytes, Decode] | None = None
    """A record that begins with these bytes brings its own schema, and is decoded by this function."""


class SchemaTranscoder:
    """Decodes each record by the registry's schema that wrote it, or all by the stream's schema file if it has one."""

    def __init__(self, codec: SchemaCodec, stream: Stream, registry: Mapping[str, str]) -> None:
        self._codec = codec
        self._local: Decode | None = codec.from_file(stream) if stream.schema_path else None
        self._registry = (
            Registry(registry, stream.codec, codec.registry_form, codec.from_registry) if registry else None
        )
        self._unpack = codec.unpacker(stream)
        self._framed: tuple[Records, Records, list[FramedRecord | None]] | None = None

    def is_ready(self, records: Records, wait_s: float) -> bool:
        if self._local or self._registry is None or records.is_transcoded:
            return True
        return self._registry.has({frame.schema_id for frame in self._frames(records)[1] if frame}, wait_s)

    def to_json(self, records: Records) -> Records:
        records, jobs = self._jobs(records)
        lengths = records.values.lengths
        reject_codes = np.where(lengths > MAX_RECORD_BYTES, Reject.TOO_LARGE, 0).astype(np.uint8)
        texts = [b""] * len(records)
        reject_codes = (
            reject_codes if records.refusals is None else reject_codes | records.refusals * (reject_codes == 0)
        )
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
        return replace(records, values=StringArray.of_bytes(texts)).refusing(reject_codes)

    def _jobs(self, records: Records) -> tuple[Records, list[_Job]]:
        """Unpack the records, and say for each how to decode what."""
        jobs: list[_Job]
        if self._local or self._registry is None:
            records = self._unpack(records)
            jobs = [(self._local or _UNKNOWN_SCHEMA, value, ()) for value in records.values.to_bytes()]
        else:
            (records, frames), self._framed = self._frames(records), None
            decoders = self._registry.decoders({frame.schema_id for frame in frames if frame})
            jobs = [(decoders[f.schema_id], f.body, f.indexes) if f else (_NO_SCHEMA_ID, b"", ()) for f in frames]
        if self._codec.self_described:
            magic, decode = self._codec.self_described
            at = np.flatnonzero(records.values.first_bytes() == magic[0])
            for index, value in zip(at.tolist(), records.values.take(at).to_bytes(), strict=True):
                jobs[index] = (decode, value, ()) if value.startswith(magic) else jobs[index]
        return records, jobs

    def _frames(self, records: Records) -> tuple[Records, list[FramedRecord | None]]:
        if self._framed is None or self._framed[0] is not records:
            unpacked = self._unpack(records)
            parts = unpacked.values.to_bytes(), unpacked.envelope.header(SCHEMA_ID_HEADER)
            self._framed = records, unpacked, list(map(parse_frame, *parts, itertools.repeat(self._codec.has_indexes)))
        return self._framed[1:]

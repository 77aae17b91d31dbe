"""Decodes a stream's records into its events."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.config.model import HEADER, Stream
from sketchd.events.batch import Events
from sketchd.events.columns import Column
from sketchd.events.formats.base import handler_of
from sketchd.events.missing_fields import EXAMPLES, MissingFieldDetector
from sketchd.events.reader import Rows
from sketchd.events.records import NO_TIME, Records
from sketchd.events.values.timestamps import TimeParser, may_be_days

_DAYS_ADVICE = 'its times are read as seconds, in 1970. If they count days, set "time_format" to excel or epoch_days.'

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Decoded:
    events: Events
    reject_codes: Bytes
    """Holds each record's Reject, or 0."""
    truncated_at: int | None = None
    """If the batch empties the stream's sketches, this is how many of its events come before that."""
    void_records: int = 0
    """So many of its records come before that."""


class Decoder:
    """Reads each field that the stream's sketches use, once for all of them."""

    def __init__(self, stream: Stream, seed: int, registry: Mapping[str, str] | None = None) -> None:
        """Create the stream's decoder. `registry` has the properties of the Schema Registry client."""
        self.watch = MissingFieldDetector(stream.name, stream.value_fields)
        self._stream = stream
        self._seed = seed
        self._outer = [name for name in stream.fields if name not in stream.value_fields]
        self._reader = handler_of(stream.format).reader(stream, seed)
        self._transcoder = handler_of(stream.codec).transcoder(stream, registry or {})
        self._times = TimeParser(stream.time_format, stream.timezone)
        self._doubts_times = stream.time_format is None

    def is_ready(self, records: Records, wait_s: float) -> bool:
        """Return whether `decode` has the schemas that it needs. If not, they are being fetched; ask again."""
        return self._transcoder is None or self._transcoder.is_ready(records, wait_s)

    def decode(self, records: Records) -> Decoded:
        """Decode a batch. Unless the decoder `is_ready`, this waits for the registry, and may raise RegistryError."""
        as_read, rows = self._read(records)
        usable = rows.reject_codes[rows.records] == 0 if rows.reject_codes.any() else np.ones(len(rows.records), bool)
        if self.watch.unseen:
            readable = rows.records[usable]
            self.watch.observe(rows.columns, len(readable), lambda: self._reader.examples(as_read, readable[:EXAMPLES]))
        columns = rows.columns | {name: self._outer_column(name, records).take(rows.records) for name in self._outer}
        times_ms = None if self._stream.time is None else self._time(columns[self._stream.time], rows, usable)
        positions, retracted = rows.records, rows.retracted
        if not usable.all():
            at = np.flatnonzero(usable)
            positions, columns = positions[at], {name: column.take(at) for name, column in columns.items()}
            times_ms = None if times_ms is None else times_ms[at]
            retracted = None if retracted is None else retracted[at]
        events = Events(records, positions, columns, times_ms, self._seed, retracted, retracted)
        if self._stream.retract_when:
            takes_back, events.unsigned = events.judge(self._stream.retract_when)
            events.retracted = takes_back ^ (False if retracted is None else retracted)
        truncated_at = None if rows.truncated_at is None else int(np.searchsorted(positions, rows.truncated_at))
        return Decoded(events, rows.reject_codes, truncated_at, rows.truncated_at or 0)

    def examples(self, records: Records, most: int) -> list[dict[str, Any]]:
        """Return the first readable records, with all their fields."""
        records, rows = self._read(records)
        return self._reader.examples(records, rows.records[rows.reject_codes[rows.records] == 0][:most])

    def _read(self, records: Records) -> tuple[Records, Rows]:
        """Transcode the records if they need it, and read them. Returns them as the reader got them, and their rows."""
        refusals, encoding = None, self._stream.encoding
        if self._transcoder is not None and not records.is_transcoded:
            refusals, values = self._transcoder.to_json(records)
            records = replace(records, values=values)
        elif encoding not in (None, "utf-8") and not records.is_transcoded:
            texts = [value.decode(encoding, "backslashreplace") for value in records.values.to_bytes()]
            records = replace(records, values=StringArray.of(text.encode(errors="backslashreplace") for text in texts))
        rows = self._reader.read(records)
        if refusals is not None:
            np.copyto(rows.reject_codes, refusals, where=refusals > 0)
        return records, rows

    def _time(self, column: Column, rows: Rows, usable: Mask) -> Ints:
        """Parse the rows' times, mark those without one as unusable, and reject the records left with no row.

        A table's row that had no time was never added, so an update that gives it one only adds.
        """
        times_ms = self._times.parse(column)
        if self._doubts_times and usable.any():
            self._doubts_times = False
            if may_be_days(column.take(np.flatnonzero(usable))):
                log.warning("stream %s: %s", self._stream.name, _DAYS_ADVICE)
        timeless = np.flatnonzero(usable & (times_ms == NO_TIME))
        if len(timeless):
            usable[timeless] = False
            rows.reject_codes[rows.records[timeless]] = self._times.reject_codes(column.take(timeless))
            rows.reject_codes[rows.records[usable]] = 0
        return times_ms

    def _outer_column(self, name: str, records: Records) -> Column:
        if name == "$topic":
            return Column.constant(records.topic, len(records), self._seed)
        envelope = records.envelope
        return Column.of(envelope.keys() if name == "$key" else envelope.header(name.removeprefix(HEADER)), self._seed)

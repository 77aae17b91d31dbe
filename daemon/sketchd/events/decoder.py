"""Decodes a stream's records into its events."""

import functools
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.config.model.expected_fields import expected_fields
from sketchd.config.model.format_catalog import FORMATS
from sketchd.config.model.paths import KEY, TOPIC, holders, is_beside_value, is_in_array, is_in_key, root_of
from sketchd.config.model.stream import Stream
from sketchd.events.allowance import Allowance, BatchTooLargeError
from sketchd.events.array_sizes import MAX_ELEMENTS_PER_RECORD, ArraySizes
from sketchd.events.batch import Events
from sketchd.events.changes.changes import TableChanges
from sketchd.events.changes.findings import Findings
from sketchd.events.changes.plain_values import plain_values
from sketchd.events.changes.reader import ChangeReader, ReadBatch
from sketchd.events.changes.zoneless_times import LocalTimeDetector, ZoneDoubt, ZonelessTimes
from sketchd.events.columns import Column
from sketchd.events.copied_texts import MAX_COPIED_BYTES_PER_RECORD, CopiedTexts
from sketchd.events.expressions.fields import DerivedFields
from sketchd.events.field_presence import Presence
from sketchd.events.foreign_records import name_foreign, refusing_binary
from sketchd.events.formats.base import handler_of
from sketchd.events.headers import HeaderReader
from sketchd.events.kinds import SCALAR
from sketchd.events.missing_fields import MissingFieldDetector
from sketchd.events.parts import cut_at
from sketchd.events.paths import ElementColumns, follow
from sketchd.events.reader import Rows
from sketchd.events.record_keys import KeyReader
from sketchd.events.records import NO_TIME, Records, Reject
from sketchd.events.registry.requests import REAL_REGISTRY, RegistryAccess, RegistryFactory
from sketchd.events.text.encodings import records_as_utf8, without_marks
from sketchd.events.unpacking import inflated
from sketchd.events.values.substrings import has_suffix
from sketchd.events.values.timestamps import TimeParser
from sketchd.log_limit import LogLimit

_IMPLAUSIBLE_TIMES = (
    'its time field holds numbers that are no plausible times since 1970, so they are not read. Set "time_format" to '
    'excel or epoch_days if they count days, or to their unit, such as epoch_s. Convert other counts under "fields".'
)

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Decoded:
    events: Events
    reject_codes: Bytes
    """Holds the Reject or 0 of each of `events.records`, where a record that was split stands as its elements."""
    truncated_at: int | None = None
    """If the batch empties the stream's sketches, this is how many of its events come before that."""
    void_records: int = 0
    """So many of its records come before that."""
    changes: TableChanges | None = None
    """On a stream with `table`, the sketches count these. The events are then the new rows that have a time."""
    fields: list[tuple[str, Presence]] = field(default_factory=list)
    """This says whether events have each `ExpectedField`, by its id, as far as that is known after this batch."""
    findings: Findings = field(default_factory=Findings)
    """On a change stream without `table`, this marks the records that only a table could follow."""
    zone_doubt: ZoneDoubt = field(default_factory=ZoneDoubt)


class Decoder:
    """Reads each field that the stream's sketches use, once for all of them."""

    def __init__(
        self,
        stream: Stream,
        seed: int,
        registry: Mapping[str, str] | None = None,
        registries: RegistryFactory = REAL_REGISTRY,
    ) -> None:
        """Create the stream's decoder. `registry` has the properties of the Schema Registry client."""
        access = RegistryAccess(registry, registries) if registry else None
        self.allowance = Allowance(stream)
        self._stream = stream
        self._seed = seed
        self._sources = stream.source_fields
        self._derived = DerivedFields(stream, stream.fields, seed)
        in_arrays = [field for field in stream.fields if is_in_array(field) and root_of(field) in stream.value_fields]
        expected = {id_: one for sketch in stream.sketches for id_, one in expected_fields(sketch, stream).items()}
        watched = [*stream.value_fields, *in_arrays]
        self.watch = MissingFieldDetector(stream.name, watched, expected.values(), has_one_topic=stream.has_one_topic)
        outer = (place for field in self._sources if is_beside_value(field) for place in (field, *holders(field)))
        self._outer = [place for place in dict.fromkeys(outer) if not is_in_key(place)]
        self._names_key = any(map(is_in_key, self._sources))
        self._keys = KeyReader(stream, seed, access) if self._names_key or stream.table else None
        self._changes = ChangeReader(stream, seed, self._keys) if self._keys and stream.table else None
        self._transcoder = handler_of(stream.codec).transcoder(stream, access)
        handler = handler_of(stream.format)
        self._direct = self._transcoder and handler.direct_reader(stream, seed, self._transcoder)
        self._reader = self._direct or handler.reader(stream, seed)
        self._reads_once = FORMATS[stream.format].retracts  # its reader would take a second reading for repeats
        self._arrays = ArraySizes(stream)
        self._copied = CopiedTexts(stream)
        self._zoneless = ZonelessTimes(stream, seed, self._transcoder)
        self._unpacked: tuple[Records, Records] | None = None
        self._times = TimeParser(stream.time_format, stream.timezone)
        self._local_times = LocalTimeDetector(stream, seed, self._times, self._zoneless)
        self._headers = HeaderReader(stream, seed)
        self._log_limit = LogLimit()

    def batches(self, polled: Sequence[Records]) -> list[Records]:
        """Make the batches to decode of one poll's topics. Each batch costs a millisecond or more, however small.

        The topics are joined, unless they hold changes to tables, which are followed topic by topic.
        """
        if len(polled) < 2:
            return list(polled)
        if not (self._stream.table or FORMATS[self._stream.format].retracts):
            return [Records.join(polled)]
        # The topics may share a buffer, and some stages take time for all of a buffer that they get.
        return [replace(records, values=records.values.compact()) for records in polled]

    def is_ready(self, records: Records, wait_s: float) -> bool:
        """Return whether `decode` has the schemas that it needs. If not, they are being fetched; ask again."""
        try:
            with self.allowance.enforced(len(records) > 1):
                has_values = self._transcoder is None or self._transcoder.is_ready(self._unpack(records), wait_s)
        except BatchTooLargeError:
            has_values = None  # the halves are asked below, once the traceback has let go of what was unpacked
        if has_values is None:
            return all(self.is_ready(half, wait_s) for half in cut_at(records, len(records) // 2))
        return has_values and (self._keys is None or self._keys.is_ready(records, wait_s))

    def decode(self, records: Records, *, may_refuse: bool = False) -> Decoded:
        """Decode a batch. Unless the decoder `is_ready`, this waits for the registry, and may raise RegistryError.

        With `may_refuse`, several records that outgrow the `allowance` raise BatchTooLargeError.
        """
        may_refuse &= len(records) > 1
        with self.allowance.enforced(may_refuse):
            elements, rows = self._read(records)
        outer = self._outer_columns(records, elements, rows)
        read = rows.columns | _by_row(outer, elements, rows)
        is_flat = not FORMATS[self._stream.codec].is_converter  # a reader of JSON has looked inside objects already
        columns = follow(self._sources, read, len(rows.records), self._seed, into_composites=is_flat)
        with self.allowance.enforced(may_refuse and not self._reads_once):
            columns = self._with_bounded_growth(columns, elements, rows)
        usable = rows.reject_codes[rows.records] == 0 if rows.reject_codes.any() else np.ones(len(rows.records), bool)
        if self._stream.follows_table or FORMATS[self._stream.format].retracts:
            columns = {name: plain_values(column) for name, column in columns.items()}
        fields = self._watch_fields(elements, rows, columns, usable)
        is_zoneless = self._zoneless.among(records, elements)
        if self._changes is not None:
            examples = functools.partial(self._reader.examples, elements)
            changes = self._changes.read(ReadBatch(records, elements, rows, outer, columns, examples))
            return replace(self._dated(changes, rows, is_zoneless), fields=fields, zone_doubt=self._local_times.doubt)
        columns = self._derived.added_to(columns, len(usable))
        time, positions, retracted = self._stream.time, rows.records, rows.retracted
        times_ms = rows.times_ms if time is None else self._time(columns[time], elements, rows, usable, is_zoneless)
        if not usable.all():
            at = np.flatnonzero(usable)
            positions, columns = positions[at], {name: column.take(at) for name, column in columns.items()}
            times_ms = None if times_ms is None else times_ms[at]
            retracted = None if retracted is None else retracted[at]
        events = Events(
            elements, positions, ElementColumns(columns), times_ms, self._seed, retracted, old_rows=retracted
        )
        events.committed_ms = None if rows.committed_ms is None else rows.committed_ms[usable]
        if time is not None and times_ms is not None and times_ms.min(initial=0) == NO_TIME:
            events.untimed = times_ms == NO_TIME
        if self._stream.retract_when:
            takes_back, events.unsigned = events.judge(self._stream.retract_when)
            events.retracted = takes_back ^ (False if retracted is None else retracted)
        truncated_at = None if rows.truncated_at is None else int(np.searchsorted(positions, rows.truncated_at))
        return Decoded(
            events=events,
            reject_codes=rows.reject_codes,
            truncated_at=truncated_at,
            void_records=rows.truncated_at or 0,
            fields=fields,
            findings=rows.findings,
            zone_doubt=self._local_times.doubt,
        )

    def examples(self, records: Records, most: int) -> tuple[list[dict[str, Any]], Bytes]:
        """Return the first readable events with all their fields, and the Reject or 0 of all of the batch's."""
        elements, rows = self._read(records)
        readable = rows.records[rows.reject_codes[rows.records] == 0]
        return self._reader.examples(elements, readable[:most]), rows.reject_codes

    def _unpack(self, records: Records) -> Records:
        """Decompress the values, and convert them to UTF-8 if they are text. The last result is kept."""
        if self._unpacked is None or self._unpacked[0] is not records:
            self._unpacked = None
            allowed = self.allowance.granted_to(records)
            if records.is_transcoded:  # A file that was joined from several has byte-order marks on later lines.
                unpacked = replace(allowed, values=without_marks(records.values))
            elif "encoding" in FORMATS[self._stream.codec].options:
                unpacked = records_as_utf8(refusing_binary(inflated(allowed)), self._stream.encoding)
            else:
                unpacked = inflated(allowed)
            self._unpacked = records, unpacked
        return self._unpacked[1]

    def _read(self, records: Records) -> tuple[Records, Rows]:
        """Read the records. Returns them as the reader has left them, which may be split, and their rows."""
        records = unpacked = self._unpack(records)
        if self._keys is not None:
            self.allowance.claim(size_bytes=self._keys.most_json_bytes(records))
        self._unpacked = None
        if self._transcoder is not None and not (self._direct or records.is_transcoded):
            records = self._transcoder.to_json(records)
        if self._reads_once:
            self.allowance.claim(events=len(records), elements=self._arrays.of_unread(records.values))
        rows = self._reader.read(records)
        elements = records if rows.elements is None else rows.elements
        if elements.refusals is not None:
            np.copyto(rows.reject_codes, elements.refusals, where=elements.refusals > 0)
        if rows.reject_codes.any():
            elements = name_foreign(unpacked, elements, rows.reject_codes, codec=self._stream.codec)
        return elements, rows

    def _with_bounded_growth(self, columns: dict[str, Column], elements: Records, rows: Rows) -> dict[str, Column]:
        """Reject the records whose arrays or shared texts are too large, and take their values out.

        Claim memory for the others.
        """
        sizes = self._arrays.of_rows(columns, len(rows.records))
        copied_bytes = self._copied.of_rows(columns, sizes, is_split=elements.is_split)
        for amounts, most in (sizes, MAX_ELEMENTS_PER_RECORD), (copied_bytes, MAX_COPIED_BYTES_PER_RECORD):
            if amounts is not None and amounts.sum() > most:
                owners = elements.owners[rows.records]
                if (is_too_large := (np.bincount(owners, amounts) > most)[owners]).any():
                    rows.reject_codes[rows.records[is_too_large]] = Reject.TOO_MANY_EVENTS
                    amounts[is_too_large], absent = 0, Column.absent(len(amounts), self._seed)
                    columns = {field: column.choose(~is_too_large, absent) for field, column in columns.items()}
        size_bytes = 0 if copied_bytes is None else int(copied_bytes.sum())
        self.allowance.claim(events=len(rows.records), elements=int(sizes.sum()), size_bytes=size_bytes)
        return columns

    def _watch_fields(
        self, elements: Records, rows: Rows, columns: dict[str, Column], usable: Mask
    ) -> list[tuple[str, Presence]]:
        """Show the readable rows to the detector. A table's old rows often hold only the key, so they are left out."""
        if self._stream.table and rows.retracted is not None:
            usable = usable & ~rows.retracted
        positions = rows.records
        if not usable.all():
            at = np.flatnonzero(usable)
            positions, columns = positions[at], {name: column.take(at) for name, column in columns.items()}
        firsts = elements.first_by_topic()
        starts = np.searchsorted(positions, list(firsts.values())).tolist()
        spans = dict(zip(firsts, map(slice, starts, [*starts[1:], len(positions)]), strict=True))

        def examples(at: Ints) -> Iterator[dict[str, Any]]:
            for position in positions[at]:  # as Python's objects, a record takes many times its size
                yield from self._reader.examples(elements, np.array([position]))

        return self.watch.observe(ElementColumns(columns), spans, examples)

    def _dated(self, changes: TableChanges, rows: Rows, is_zoneless: Mask | None) -> Decoded:
        """Find the times of a table's new rows. A row without one is stored all the same."""
        at, time = np.arange(len(changes.upserts)), self._stream.time
        times_ms = None if rows.times_ms is None else rows.times_ms[changes.rows]
        if time is not None:
            times_ms = self._parse_times(
                changes.own_columns[time], changes.records, rows.records[changes.rows], is_zoneless
            )
            at = np.flatnonzero(times_ms != NO_TIME)
            times_ms = times_ms[at]
        events = Events(changes.records, rows.records[changes.rows[at]], ElementColumns({}), times_ms, self._seed)
        events.committed_ms = None if rows.committed_ms is None else rows.committed_ms[changes.rows[at]]
        return Decoded(
            events, rows.reject_codes, changes=replace(changes, dated=at, own_times_ms=times_ms if time else None)
        )

    def _parse_times(self, column: Column, elements: Records, positions: Ints, is_zoneless: Mask | None) -> Ints:
        """Parse the times of rows, whose elements are at these positions. A marked element's is local time."""
        has_stamps = self._stream.needs_time  # otherwise Kafka's timestamps are not fetched
        stamps_ms = (lambda: elements.envelope.timestamps_ms()[positions]) if has_stamps else None
        times_ms = self._times.parse(column, stamps_ms)
        if is_zoneless is not None and is_zoneless.any():
            is_read_as_utc = ~np.isnan(column.numbers) | has_suffix("Z", column.texts)
            at = np.flatnonzero(is_zoneless[positions] & is_read_as_utc & (times_ms != NO_TIME))
            times_ms[at] = self._times.from_local(times_ms[at])
        times_ms[self._local_times.doubtful(elements, positions, column, times_ms)] = NO_TIME
        if self._times.has_met_implausible and self._log_limit.allows():
            log.warning("stream %s: %s", self._stream.name, _IMPLAUSIBLE_TIMES)
        return times_ms

    def _time(self, column: Column, elements: Records, rows: Rows, usable: Mask, is_zoneless: Mask | None) -> Ints:
        """Parse the rows' times, and if no sketch can use those without one, mark them as unusable.

        That rejects the records that are left with no row. A table's row that had no time was never added, so an
        update that gives it one only adds.
        """
        times_ms = self._parse_times(column, elements, rows.records, is_zoneless)
        timeless = np.flatnonzero(usable & (times_ms == NO_TIME))
        if len(timeless) and not self._stream.keeps_untimed:
            usable[timeless] = False
            rows.reject_codes[rows.records[timeless]] = self._times.reject_codes(column.take(timeless))
            rows.reject_codes[rows.records[usable]] = 0
        return times_ms

    def _topic_column(self, records: Records) -> Column:
        names, _, which = records.topics()
        return Column(np.full(len(names), SCALAR, np.uint8), names, self._seed).spread(which)

    def _outer_columns(self, records: Records, elements: Records, rows: Rows) -> dict[str, Column]:
        """Read each record's topic, headers and key, and reject the records whose key is unreadable."""
        columns = {
            name: self._topic_column(records) if name == TOPIC else self._headers.read(records, name)
            for name in self._outer
        }
        if self._keys is not None and self._names_key:
            refusals, columns[KEY] = self._keys.read(records)
            np.copyto(rows.reject_codes, refusals[elements.owners], where=rows.reject_codes == 0)
        return columns


def _by_row(columns: dict[str, Column], elements: Records, rows: Rows) -> dict[str, Column]:
    """Give each row the values of its record. Most often each record is one row."""
    if not columns:
        return columns
    owners = elements.owners[rows.records]
    if all(len(column.kinds) == len(owners) for column in columns.values()) and (np.diff(owners) == 1).all():
        return columns
    return {name: column.spread(owners) for name, column in columns.items()}

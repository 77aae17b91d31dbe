"""Finds the times that Debezium has taken from columns without a zone. It writes those as if they were in UTC."""

import contextlib
import functools
import json
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.columnar.id_table import IdTable
from sketchd.columnar.strings import StringArray
from sketchd.config.model.derived import lineage
from sketchd.config.model.format_catalog import FORMATS
from sketchd.config.model.reading_values import LOCAL_EPOCH
from sketchd.config.model.stream import Stream
from sketchd.events.columns import Column
from sketchd.events.formats.base import Transcoder
from sketchd.events.formats.schema_transcoder import SchemaTranscoder
from sketchd.events.json.scanner import JsonScanner
from sketchd.events.records import NO_TIME, Records
from sketchd.events.values.substrings import has_prefix
from sketchd.events.values.timestamps import TimeParser
from sketchd.log_limit import LogLimit

TIME_TYPES_HEADER = "__time_types"
"""Records from a file that has its own schema carry the types of their times in this header."""
_OF_DEBEZIUM = tuple(f"io.debezium.time.{unit}Timestamp" for unit in ("", "Micro", "Nano", "Iso"))
CONNECT_TIMESTAMP = "org.apache.kafka.connect.data.Timestamp"
"""Debezium uses this for columns without a zone too, but other connectors use it for any time."""
_INSERTS_COMPARED = 64  # of each batch
_DECIDING_INSERTS = 3
_NEAR_MS = 120_000
_LOOKS_LOCAL = (
    "stream %s: its times are not read, because new rows have the local time, written as if it were UTC. If the column "
    'has no zone, set "time_format: local_epoch". If it holds true epoch times, set their unit, such as epoch_ms.'
)

_MAY_BE_LOCAL = (
    "stream %s: its times are numbers without a schema, and are read as UTC. Its windows are marked until a new row "
    'shows that to be right. Set "time_format" to local_epoch if the column has no zone, or else to their unit.'
)

log = logging.getLogger(__name__)


class ZonelessTimes:
    """Reads from the records' schemas whether the stream's `time` is such a column."""

    def __init__(self, stream: Stream, seed: int, transcoder: Transcoder | None) -> None:
        of_time = lineage([stream.time] if stream.time and stream.timezone else [], stream.derived)
        nodes = (node for expression in of_time.derived.values() for node in expression.nodes())
        is_computed = any(node.operation not in ("field", "coalesce") for node in nodes)
        is_possible = FORMATS[stream.codec].is_converter and not (
            is_computed or stream.split or stream.time_format == LOCAL_EPOCH
        )
        is_debezium = stream.format == "debezium"
        self._columns = frozenset(field.rpartition(".")[2] for field in of_time.sources if is_possible)
        self._types = (*_OF_DEBEZIUM, CONNECT_TIMESTAMP) if is_debezium else _OF_DEBEZIUM
        self._are_dates = is_debezium and stream.time_format == "epoch_days"
        self._transcoder = transcoder if isinstance(transcoder, SchemaTranscoder) else None
        self._wrapper = JsonScanner(["schema"], seed)

    def among(self, records: Records, elements: Records) -> Mask | None:
        """Mark those elements of the batch just read whose time has no zone. This is None if none can be such."""
        if not self._columns:
            return None
        if self._are_dates:
            return np.ones(len(elements), np.bool_)
        if records.is_transcoded and self._transcoder is not None:
            of_containers = self._by_schemas(elements.envelope.header(TIME_TYPES_HEADER).texts)
            return of_containers | self._by_wrappers(elements)
        if self._transcoder is None:
            return self._by_wrappers(elements)
        marked, assignment = np.zeros(len(records), np.bool_), self._transcoder.last_assignment
        assert assignment is not None
        for schema, _, at in assignment.by_schema():
            if schema.texts:
                marked[assignment.records.owners[at]] = self._is_zoneless_in(schema.texts)
            else:
                own_schemas = map(self._transcoder.codec.own_schema, assignment.bodies.take(at).to_bytes())
                marked[assignment.records.owners[at]] = [self._is_zoneless_in((one,)) for one in own_schemas]
        of_elements: Mask = marked[elements.owners]
        return of_elements

    def lacks_schemas(self, elements: Records) -> bool:
        """Return whether the time may be such a column, and the records cannot tell."""
        return bool(self._columns) and self._transcoder is None and not _may_have_wrappers(elements.values)

    def _by_wrappers(self, elements: Records) -> Mask:
        values = elements.values
        if not _may_have_wrappers(values):
            return np.zeros(len(elements), np.bool_)
        return self._by_schemas(self._wrapper.read(values)["schema"].composite_texts())

    def _by_schemas(self, schemas: StringArray) -> Mask:
        which, firsts = IdTable().assign(schemas.hashes(0))
        of_schemas = [self._is_zoneless_in((text,)) for text in schemas.take(firsts).to_bytes()]
        marked: Mask = np.array(of_schemas, np.bool_)[which]
        return marked

    def _is_zoneless_in(self, schemas: tuple[str | bytes, ...]) -> bool:
        return self._columns <= _columns_of_types(schemas, self._types)


class ZoneDoubt(NamedTuple):
    """Says what a batch has shown of times that were read as UTC, but may be local."""

    until_ms: int = NO_TIME
    """The batch has such times, and none is later than this by either reading."""
    is_dispelled: bool = False
    """If this is true, a new row has shown that they are in UTC."""


class LocalTimeDetector:
    """Notices such a column without a schema: a new row's time then differs from its commit by the zone's offset.

    That may also be a true time, such as an expiry in an hour. So the numbers are refused, and the user must choose.
    """

    def __init__(self, stream: Stream, seed: int, times: TimeParser, zoneless: ZonelessTimes) -> None:
        self.doubt = ZoneDoubt()
        """This is of the last batch."""
        self._log_limit = LogLimit()
        self._name = stream.name
        self._times = times
        self._zoneless = zoneless
        self._scanner = JsonScanner(["op", "source.ts_ms"], seed)
        self._is_undecided = stream.format == "debezium" and bool(stream.timezone) and stream.time_format is None
        self._votes_for_local = 0  # less those for UTC

    def doubtful(self, elements: Records, positions: Ints, column: Column, times_ms: Ints) -> Ints:
        """Return which of these rows' times are not to be trusted. `positions` has each row's element."""
        self.doubt = ZoneDoubt()
        if self._is_undecided and len(at := np.flatnonzero(~np.isnan(column.numbers) & (times_ms != NO_TIME))):
            last = at[-_INSERTS_COMPARED:]
            self._vote(elements.values.take(positions[last]), times_ms[last])
            if self._votes_for_local < 0:
                self.doubt = ZoneDoubt(is_dispelled=True)
            elif self._is_undecided and self._zoneless.lacks_schemas(elements):
                self._note_doubt(times_ms[at])
        if self._votes_for_local < _DECIDING_INSERTS:
            return np.zeros(0, np.int64)
        return np.flatnonzero(~np.isnan(column.numbers))

    def _note_doubt(self, times_ms: Ints) -> None:
        local_ms = self._times.from_local(times_ms)
        self.doubt = ZoneDoubt(int(np.maximum(times_ms, local_ms).max(initial=NO_TIME, where=local_ms != times_ms)))
        if self.doubt.until_ms != NO_TIME and self._log_limit.allows():
            log.warning(_MAY_BE_LOCAL, self._name)

    def _vote(self, changes: StringArray, times_ms: Ints) -> None:
        read = self._scanner.read(changes)
        is_insert, committed_ms = read["op"].among("c"), read["source.ts_ms"].numbers
        fits_utc = is_insert & (np.abs(times_ms - committed_ms) < _NEAR_MS)
        fits_local = is_insert & (np.abs(self._times.from_local(times_ms) - committed_ms) < _NEAR_MS)
        self._votes_for_local += int(fits_local.sum() - fits_utc.sum())
        self._is_undecided = abs(self._votes_for_local) < _DECIDING_INSERTS
        if self._votes_for_local >= _DECIDING_INSERTS:
            log.error(_LOOKS_LOCAL, self._name)


def time_types_in(schema: str) -> bytes:
    """Cut a schema down to the columns that may be times without a zone."""
    kinds = (*_OF_DEBEZIUM, CONNECT_TIMESTAMP)
    fields = [{"field": name, "name": kind} for kind in kinds for name in _columns_of_types((schema,), (kind,))]
    return json.dumps({"fields": fields}).encode()


def _may_have_wrappers(values: StringArray) -> bool:
    """Look for Kafka Connect's wrapper as it writes it. Only the first record is searched for any other spelling."""
    [first] = values.take(np.flatnonzero(values.lengths)[:1]).to_bytes() or [b""]
    return b'"payload"' in first or bool(has_prefix('{"schema"', values).any())


@functools.lru_cache(maxsize=256)
def _columns_of_types(schemas: tuple[str | bytes, ...], types: tuple[str, ...]) -> frozenset[str]:
    """Name the columns that have one of these types, in schemas of Kafka Connect or of Avro."""
    with contextlib.suppress(ValueError, RecursionError):
        return frozenset(name for text in schemas for name in _find_columns(json.loads(text), types))
    return frozenset()


def _find_columns(schema: Any, types: tuple[str, ...], column: str = "") -> Iterator[str]:
    if isinstance(schema, list):
        for part in schema:
            yield from _find_columns(part, types, column)
    elif isinstance(schema, dict):
        if schema.get("connect.name", schema.get("name")) in types:
            yield str(schema.get("field", column))
        yield from _find_columns(schema.get("fields"), types)
        yield from _find_columns(schema.get("type"), types, str(schema.get("name")))

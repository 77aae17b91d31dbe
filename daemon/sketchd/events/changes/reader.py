"""Turns the rows that a format's reader has found into changes, and adds the tombstones, which have no row."""

from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Hashes, Ints, Mask
from sketchd.config.derived import lineage
from sketchd.config.format_catalog import FORMATS
from sketchd.config.model import Stream
from sketchd.config.paths import KEY
from sketchd.config.table_plan import TIME
from sketchd.events.changes.changes import Action, Changes
from sketchd.events.changes.row_keys import FoundKeys, RowKeys, is_named
from sketchd.events.columns import Column
from sketchd.events.conditions import judge
from sketchd.events.derived.fields import DerivedFields
from sketchd.events.formats.debezium.placeholders import is_unavailable
from sketchd.events.paths import ElementColumns, follow
from sketchd.events.reader import Rows
from sketchd.events.record_keys import KeyReader
from sketchd.events.records import NO_TIME, Records, Reject

_NULLS = (b"null", b'{"schema":null,"payload":null}', b'{"schema": null, "payload": null}')
"""Some converters write a tombstone so."""
_KEYS_COMPARED = 32  # of each batch
_NO_ROW = -1


class ReadBatch(NamedTuple):
    """Holds a batch as far as the decoder reads it for any stream."""

    records: Records
    elements: Records
    rows: Rows
    outer: dict[str, Column]
    """This has the topic, headers and key of each record, where the stream names them."""
    columns: dict[str, Column]


class _Marks(NamedTuple):
    """Says what each row is."""

    is_readable: Mask
    is_old: Mask
    deletes: Mask
    is_blank: Mask


class _Part(NamedTuple):
    """Holds changes of one origin: rows, tombstones or truncates."""

    owners: Ints
    """These are the positions of their records."""
    elements: Ints
    rows: Ints
    actions: Bytes
    keys: Hashes


class ChangeReader:
    def __init__(self, stream: Stream, seed: int, record_keys: KeyReader) -> None:
        self._stream = stream
        self._seed = seed
        self._format = FORMATS[stream.format]
        self._record_keys = record_keys
        self._row_keys = RowKeys(stream, seed, record_keys)
        self._derived = DerivedFields(stream, stream.own_fields, seed)
        self._places = {field: stream.places_of(field) for field in stream.value_fields}
        self._time_sources = list(lineage([stream.time] if stream.time else [], stream.derived).sources)
        self._has_compared_keys = False

    def read(self, batch: ReadBatch) -> Changes:
        """Read the changes. It also rejects the records that have no key, and accepts the tombstones."""
        rows, owners, count = batch.rows, batch.elements.owners, len(batch.rows.records)
        tombstones = self._tombstones(batch.records)
        is_readable = rows.reject_codes[rows.records] == 0
        if len(tombstones):
            rows.reject_codes[is_tombstone := np.isin(owners, tombstones, kind="table")] = 0
            is_readable &= ~is_tombstone[rows.records]
        own = self._derived.added_to(batch.columns, count)
        marks = self._marks(rows, own, is_readable)
        found = self._row_keys.of_rows(batch.columns, count)
        needs_keys = len(tombstones) or marks.deletes.any() or not (found.is_whole.all() and self._has_compared_keys)
        keys = self._keys_of(batch) if needs_keys and self._row_keys.in_value else None
        is_keyed_otherwise = keys is not None and self._differ(batch, keys, found, is_readable & ~marks.deletes)
        if keys is not None and not found.is_whole.all():
            found = self._completed(batch, keys, found, marks)
        parts = [self._of_rows(batch, found, marks)]
        parts += [self._of_tombstones(batch, keys, tombstones)] if len(tombstones) else []
        if rows.details is not None and len(at := rows.details.truncates):
            parts.append(_without_rows(owners[at], at, np.full(len(at), Action.TRUNCATE), np.ones(len(at), np.uint64)))
        return self._in_order(batch, parts, own, marks.is_blank, is_keyed_otherwise)

    def _marks(self, rows: Rows, own: dict[str, Column], is_readable: Mask) -> _Marks:
        """A row for which `retract_when` is undecided counts as one whose values are unknown."""
        none = np.zeros_like(is_readable)
        is_old = none if rows.retracted is None else rows.retracted
        is_blank = none if rows.details is None else rows.details.is_blank
        if not self._stream.retract_when:
            return _Marks(is_readable, is_old, is_old, is_blank)
        verdict = judge(self._stream.retract_when, ElementColumns(own), len(none))
        return _Marks(is_readable, is_old, is_old | verdict.holds, is_blank | (verdict.may_hold & ~verdict.holds))

    def _completed(self, batch: ReadBatch, keys: Column, found: FoundKeys, marks: _Marks) -> FoundKeys:
        """Take the keys that rows lack from their records."""
        at = np.flatnonzero(~found.is_whole)
        sources = {field: batch.columns[field].take(at) for field in self._row_keys.sources}
        keys, may_be_whole = keys.take(batch.elements.owners[batch.rows.records[at]]), marks.deletes | marks.is_blank
        hashes, is_whole = found.hashes.copy(), found.is_whole.copy()
        hashes[at], is_whole[at] = self._row_keys.with_record_keys(sources, keys, may_be_whole[at])
        return FoundKeys(hashes, is_whole)

    def _tombstones(self, records: Records) -> Ints:
        values, lengths = records.values, records.values.lengths
        at = np.flatnonzero(lengths == 0)
        is_tombstone = np.zeros(len(records), np.bool_)
        is_tombstone[at] = np.fromiter(map(records.envelope.is_tombstone, at.tolist()), np.bool_, len(at))
        if FORMATS[self._stream.codec].is_converter and not FORMATS[self._stream.codec].has_schemas:
            at = np.flatnonzero(np.isin(lengths, list(map(len, _NULLS)), kind="table"))
            nulls = Column.of(_NULLS, self._seed).hashes
            is_tombstone[at] = np.isin(values.take(at).hashes(self._seed), nulls)
        return np.flatnonzero(is_tombstone)

    def _keys_of(self, batch: ReadBatch) -> Column:
        self._has_compared_keys = True
        return self._record_keys.parsed(batch.outer.get(KEY) or self._record_keys.read(batch.records)[1])

    def _keys_in(self, batch: ReadBatch, keys: Column | None, at: Ints) -> FoundKeys:
        """Find the keys of rows from these records without their values."""
        outer = {name: column.take(at) for name, column in batch.outer.items()}
        sources = follow(self._row_keys.sources, outer, len(at), self._seed)
        if keys is None:
            return self._row_keys.of_rows(sources, len(at))
        return self._row_keys.with_record_keys(sources, keys.take(at), np.ones(len(at), np.bool_))

    def _differ(self, batch: ReadBatch, keys: Column, found: FoundKeys, is_upsert: Mask) -> bool:
        """Return whether a delete, which has only its record's key, would miss some of the first rows."""
        at = np.flatnonzero(is_upsert & found.is_whole)[:_KEYS_COMPARED]
        owners = batch.elements.owners[batch.rows.records[at]]
        from_keys, keys = self._keys_in(batch, keys, owners), keys.take(owners)
        if self._format.is_envelope:  # its deletes have the columns that the record's key names, whatever its format
            return bool((is_named(keys) & ~from_keys.is_whole).any())
        return bool(((keys.texts.lengths > 0) & (from_keys.hashes != found.hashes[at])).any())

    def _of_rows(self, batch: ReadBatch, found: FoundKeys, marks: _Marks) -> _Part:
        """List the rows' changes. The old row of an update is a delete only if the key has changed."""
        positions, keys, (is_readable, is_old, deletes, _) = batch.rows.records, found.hashes, marks
        is_updated, keeps_key = np.zeros((2, len(positions)), np.bool_)
        is_updated[:-1], keeps_key[:-1] = is_old[:-1] & (positions[:-1] == positions[1:]), keys[:-1] == keys[1:]
        is_readable = is_readable & ~(is_updated & (keeps_key | ~found.is_whole))
        actions = deletes * np.uint8(Action.DELETE)
        if self._format.pads_old_rows:
            actions[is_old & ~is_updated] = Action.DOUBTFUL_DELETE
        if (is_keyless := is_readable & ~found.is_whole).any():
            batch.rows.reject_codes[positions[is_keyless]] = Reject.NO_KEY
            actions[is_keyless] = Action.BLIND_DELETE
        at = np.flatnonzero(is_readable & (found.is_whole | is_old))
        return _Part(batch.elements.owners[positions[at]], positions[at], at, actions[at], keys[at])

    def _of_tombstones(self, batch: ReadBatch, keys: Column | None, at: Ints) -> _Part:
        found, owners = self._keys_in(batch, keys, at), batch.elements.owners
        if self._format.is_envelope:
            actions, is_kept = np.full(len(at), Action.TOMBSTONE), found.is_whole
        else:
            actions = np.where(found.is_whole, Action.DOUBTFUL_DELETE, Action.BLIND_DELETE)
            is_kept = found.is_whole if keys is None else found.is_whole | (keys.texts.lengths[at] > 0)
            batch.rows.reject_codes[np.isin(owners, at[~found.is_whole], kind="table")] = Reject.NO_KEY
        at = at[is_kept]
        return _without_rows(at, np.searchsorted(owners, at), actions[is_kept], found.hashes[is_kept])

    def _in_order(
        self, batch: ReadBatch, parts: list[_Part], own: dict[str, Column], is_blank: Mask, is_keyed_otherwise: bool
    ) -> Changes:
        merged, records, details = parts[0], batch.records, batch.rows.details
        if len(parts) > 1:
            order = np.argsort(np.concatenate([part.owners for part in parts]), kind="stable")
            merged = _Part(*(np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True)))
        stamps_ms, tables = records.envelope.timestamps_ms()[merged.owners], np.zeros(len(merged.keys), np.uint64)
        stamps_us = np.where(stamps_ms == NO_TIME, NO_TIME, np.minimum(stamps_ms, 1 << 52) * 1000)
        if details is not None:
            own_us, tables = details.stamps_us[merged.elements], details.tables[merged.elements]
            stamps_us = np.where(own_us == NO_TIME, stamps_us, own_us)
        upserts = np.flatnonzero(merged.actions == Action.UPSERT)
        rows = merged.rows[upserts]

        def of_upserts(columns: dict[str, Column]) -> dict[str, Column]:
            return columns if len(rows) == len(is_blank) else {name: one.take(rows) for name, one in columns.items()}

        where = merged.owners, records.partitions[merged.owners], records.offsets[merged.owners]
        return Changes(
            batch.elements, merged.actions, merged.keys, tables, *where, stamps_us, is_keyed_otherwise,
            upserts, rows, of_upserts(batch.columns), of_upserts(own), self._unchanged(batch, rows), is_blank[rows],
            np.arange(len(rows)),
        )  # fmt: skip

    def _unchanged(self, batch: ReadBatch, rows: Ints) -> dict[str, Mask]:
        """Find the placeholders of large values, also where a field lies inside such a value."""
        by_place = {place: is_unavailable(column)[rows] for place, column in batch.rows.columns.items()}
        unchanged = {}
        for field, places in self._places.items():
            if marks := [by_place[place] for place in places if place in by_place and by_place[place].any()]:
                unchanged[field] = np.any(marks, axis=0)
        if marks := [unchanged[field] for field in self._time_sources if field in unchanged]:
            unchanged[TIME] = np.any(marks, axis=0)
        return unchanged


def _without_rows(owners: Ints, elements: Ints, actions: Ints, keys: Hashes) -> _Part:
    return _Part(owners, elements, np.full(len(owners), _NO_ROW), actions.astype(np.uint8), keys)

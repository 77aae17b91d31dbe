"""Turns the rows that a format's reader has found into changes, and adds the tombstones, which have no row."""

from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Hashes, Ints, Mask
from sketchd.config.compile.table_plan import TIME
from sketchd.config.model.derived import lineage
from sketchd.config.model.format_catalog import FORMATS, KEY_FORMATS
from sketchd.config.model.paths import KEY, is_in_key
from sketchd.config.model.stream import Stream
from sketchd.events.changes.changes import Action, Assumption, TableChanges
from sketchd.events.changes.key_mismatch import mismatches
from sketchd.events.changes.row_keys import FoundKeys, RowKeys
from sketchd.events.columns import Column
from sketchd.events.conditions import judge
from sketchd.events.expressions.fields import DerivedFields
from sketchd.events.formats.debezium.placeholders import is_unavailable
from sketchd.events.paths import ElementColumns, follow
from sketchd.events.reader import Rows
from sketchd.events.record_keys import KeyReader, ParsedKeys
from sketchd.events.records import NO_TIME, Records, Reject

_JSON_TOMBSTONES = (b"null", b'{"schema":null,"payload":null}', b'{"schema": null, "payload": null}')
"""Some converters write one of these in place of a tombstone."""
_KEYS_COMPARED = 32  # of each batch
_NO_ROW = -1


class ReadBatch(NamedTuple):
    """Holds a batch after the decoding steps that all streams share."""

    records: Records
    elements: Records
    rows: Rows
    outer: dict[str, Column]
    """This has the topic, headers and key of each record, where the stream names them."""
    columns: dict[str, Column]


class _RowFlags(NamedTuple):
    """Marks the rows that are readable, that are old rows, that delete, and whose values are unknown."""

    is_readable: Mask
    is_old: Mask
    deletes: Mask
    is_blank: Mask


class _ChangeList(NamedTuple):
    """Holds the changes from one source: rows, tombstones, truncates, or the starts or ends of snapshots."""

    owners: Ints
    """Gives the position of each change's record."""
    elements: Ints
    rows: Ints
    actions: Bytes
    assumptions: Bytes
    keys: Hashes


class ChangeReader:
    """Reads the batches of a stream with `table` as upserts and deletes, each with the hash of its row's key."""

    def __init__(self, stream: Stream, seed: int, record_keys: KeyReader) -> None:
        self._stream = stream
        self._seed = seed
        self._format = FORMATS[stream.format]
        self._record_keys = record_keys
        self._row_keys = RowKeys(stream, seed)
        self._derived = DerivedFields(stream, stream.own_fields, seed)
        self._places = {field: stream.places_of(field) for field in stream.value_fields}
        self._time_sources = list(lineage([stream.time] if stream.time else [], stream.derived).sources)
        self._has_compared_keys = False
        is_unstable = not self._format.has_stable_keys and any(map(is_in_key, self._row_keys.sources))
        self._assumed_mismatches = int(Assumption.KEY_COLUMNS) if is_unstable else 0

    def read(self, batch: ReadBatch) -> TableChanges:
        """Read the changes. It also rejects the records that have no key, and accepts the tombstones."""
        rows, owners, count = batch.rows, batch.elements.owners, len(batch.rows.records)
        tombstones = self._tombstones(batch.records)
        is_readable = rows.reject_codes[rows.records] == 0
        if len(tombstones):
            is_tombstone = np.isin(owners, tombstones, kind="table")
            rows.reject_codes[is_tombstone] = 0
            is_readable &= ~is_tombstone[rows.records]
        own = self._derived.added_to(batch.columns, count)
        flags = self._row_flags(rows, own, is_readable)
        columns_as_read = batch.columns
        batch = self._with_whole_keys(batch)
        found = self._row_keys.of_rows(batch.columns, count)
        keys = None
        mismatched = self._assumed_mismatches
        needs_keys = len(tombstones) or flags.deletes.any() or not (found.is_whole.all() and self._has_compared_keys)
        if needs_keys and self._row_keys.in_value:
            keys = self._record_keys.parse(batch.records, with_strings=True)
            upserts = np.flatnonzero(is_readable & ~flags.deletes & found.is_whole)
            mismatched = self._mismatches(batch, keys, upserts, found)
            self._has_compared_keys = count > 0
        completed = found if keys is None or found.is_whole.all() else self._completed(batch, keys, found, flags)
        parts = [self._of_rows(batch, completed, flags, ~found.is_whole)]
        if len(tombstones):
            parts.append(self._of_tombstones(batch, keys, tombstones))
        if details := rows.details:  # within one record, changes keep the order of these lists
            parts = [
                _of_table(owners, details.snapshot_firsts, Action.SNAPSHOT_BEGINS),
                *parts,
                _of_table(owners, details.snapshot_lasts, Action.SNAPSHOT_ENDS),
                _of_table(owners, details.truncates, Action.TRUNCATE),
            ]
        batch = batch._replace(columns=columns_as_read)
        return self._build_changes(batch, _merged(parts), own, flags.is_blank, mismatched)

    def _with_whole_keys(self, batch: ReadBatch) -> ReadBatch:
        """Remove Kafka Connect's wrapper from `$key`, so that a change of the key's schema does not change the key."""
        if KEY not in self._stream.key_fields or self._stream.key_format != KEY_FORMATS[0]:
            return batch
        keys = self._record_keys.parse(batch.records, with_strings=False).column
        of_rows = keys.spread(batch.elements.owners[batch.rows.records])
        return batch._replace(outer=batch.outer | {KEY: keys}, columns=batch.columns | {KEY: of_rows})

    def _row_flags(self, rows: Rows, own: dict[str, Column], is_readable: Mask) -> _RowFlags:
        """Classify the rows. If `retract_when` is undecided for a row, its values count as unknown."""
        none = np.zeros_like(is_readable)
        is_old = none if rows.retracted is None else rows.retracted
        is_blank = none if rows.details is None else rows.details.is_blank
        if not self._stream.retract_when:
            return _RowFlags(is_readable, is_old, is_old, is_blank)
        retracts = judge(self._stream.retract_when, ElementColumns(own), len(none))
        return _RowFlags(is_readable, is_old, is_old | retracts.holds, is_blank | retracts.is_undecided)

    def _completed(self, batch: ReadBatch, keys: ParsedKeys, found: FoundKeys, flags: _RowFlags) -> FoundKeys:
        """Complete the keys that rows lack from the keys of their records."""
        at = np.flatnonzero(~found.is_whole)
        sources = {field: batch.columns[field].take(at) for field in self._row_keys.sources}
        keys, may_be_whole = keys.take(batch.elements.owners[batch.rows.records[at]]), flags.deletes | flags.is_blank
        hashes, is_whole = found.hashes.copy(), found.is_whole.copy()
        hashes[at], is_whole[at] = self._row_keys.with_record_keys(sources, keys, may_be_whole[at])
        return FoundKeys(hashes, is_whole)

    def _tombstones(self, records: Records) -> Ints:
        values, lengths = records.values, records.values.lengths
        at = np.flatnonzero(lengths == 0)
        is_tombstone = np.zeros(len(records), np.bool_)
        is_tombstone[at] = np.fromiter(map(records.envelope.is_tombstone, at.tolist()), np.bool_, len(at))
        if FORMATS[self._stream.codec].is_converter and not FORMATS[self._stream.codec].has_schemas:
            at = np.flatnonzero(np.isin(lengths, list(map(len, _JSON_TOMBSTONES)), kind="table"))
            nulls = Column.of(_JSON_TOMBSTONES, self._seed).hashes
            is_tombstone[at] = np.isin(values.take(at).hashes(self._seed), nulls)
        return np.flatnonzero(is_tombstone)

    def _keys_in(self, batch: ReadBatch, keys: ParsedKeys | None, at: Ints) -> FoundKeys:
        """Find the row keys of these records from their record keys, topics and headers alone."""
        outer = {name: column.take(at) for name, column in batch.outer.items()}
        sources = follow(self._row_keys.sources, outer, len(at), self._seed)
        if keys is None:
            return self._row_keys.of_rows(sources, len(at))
        return self._row_keys.with_record_keys(sources, keys.take(at), np.ones(len(at), np.bool_))

    def _mismatches(self, batch: ReadBatch, keys: ParsedKeys, upserts: Ints, found: FoundKeys) -> int:
        if not self._format.has_stable_keys:
            return 0
        at = upserts[:_KEYS_COMPARED]
        owners = batch.elements.owners[batch.rows.records[at]]
        columns = {field: batch.columns[field].take(at) for field in self._row_keys.in_value}
        return mismatches(
            keys=keys.take(owners),
            found=self._keys_in(batch, keys, owners),
            of_rows=found.hashes[at],
            columns=columns,
            is_envelope=self._format.is_envelope,
        )

    def _of_rows(self, batch: ReadBatch, found: FoundKeys, flags: _RowFlags, is_from_record: Mask) -> _ChangeList:
        """List the rows' changes. The old row of an update is a delete only if the key has changed."""
        positions, keys, details = batch.rows.records, found.hashes, batch.rows.details
        is_before, keeps_key = np.zeros((2, len(positions)), np.bool_)
        is_before[:-1] = flags.is_old[:-1] & (positions[:-1] == positions[1:])
        keeps_key[:-1] = keys[:-1] == keys[1:]
        is_change = flags.is_readable & ~(is_before & (keeps_key | ~found.is_whole))
        actions = flags.deletes * np.uint8(Action.DELETE)
        is_keyless = is_change & ~found.is_whole
        if is_keyless.any():
            batch.rows.reject_codes[positions[is_keyless]] = Reject.NO_KEY
            actions[is_keyless] = Action.BLIND_DELETE

        is_delete = flags.deletes & ~is_before
        assumptions = (is_delete & is_from_record) * np.uint8(Assumption.RECORD_KEY)
        may_be_padded = is_delete & flags.is_old if self._format.is_envelope else is_delete
        if details is not None:  # an update without its old row may have had another key
            may_be_padded |= details.is_update & (~np.roll(is_before, 1) | bool(self._assumed_mismatches))
        assumptions |= may_be_padded * np.uint8(Assumption.KEY_COLUMNS)
        at = np.flatnonzero(is_change & (found.is_whole | flags.deletes))
        return _ChangeList(
            batch.elements.owners[positions[at]], positions[at], at, actions[at], assumptions[at], keys[at]
        )

    def _of_tombstones(self, batch: ReadBatch, keys: ParsedKeys | None, at: Ints) -> _ChangeList:
        """List the tombstones as changes.

        A tombstone without a key deletes nothing. Among change events, a tombstone only repeats the delete before it.
        """
        found, owners = self._keys_in(batch, keys, at), batch.elements.owners
        if self._format.is_envelope:
            actions = np.full(len(at), Action.TOMBSTONE)
            assumption = 0
            is_kept = found.is_whole
        else:
            actions = np.where(found.is_whole, Action.DELETE, Action.BLIND_DELETE)
            assumption = int(Assumption.RECORD_KEY)
            is_kept = found.is_whole if keys is None else found.is_whole | (keys.raw.lengths[at] > 0)
            batch.rows.reject_codes[np.isin(owners, at[~found.is_whole], kind="table")] = Reject.NO_KEY
        at, actions = at[is_kept], actions[is_kept].astype(np.uint8)
        assumptions, rows = np.full(len(at), assumption, np.uint8), np.full(len(at), _NO_ROW)
        return _ChangeList(at, np.searchsorted(owners, at), rows, actions, assumptions, found.hashes[is_kept])

    def _build_changes(
        self, batch: ReadBatch, merged: _ChangeList, own: dict[str, Column], is_blank: Mask, mismatched: int
    ) -> TableChanges:
        records, details = batch.records, batch.rows.details
        stamps_ms, tables = records.envelope.timestamps_ms()[merged.owners], np.zeros(len(merged.keys), np.uint64)
        stamps_us = np.where(stamps_ms == NO_TIME, NO_TIME, np.minimum(stamps_ms, 1 << 52) * 1000)
        if details is not None:
            own_us, tables = details.stamps_us[merged.elements], details.tables[merged.elements]
            stamps_us = np.where(own_us == NO_TIME, stamps_us, own_us)
        upserts = np.flatnonzero(merged.actions == Action.UPSERT)
        rows = merged.rows[upserts]

        def of_upserts(columns: dict[str, Column]) -> dict[str, Column]:
            return columns if len(rows) == len(is_blank) else {name: one.take(rows) for name, one in columns.items()}

        return TableChanges(
            records=batch.elements,
            actions=merged.actions,
            assumptions=merged.assumptions,
            keys=merged.keys,
            tables=tables,
            owners=merged.owners,
            partitions=records.partitions[merged.owners],
            offsets=records.offsets[merged.owners],
            stamps_us=stamps_us,
            mismatches=mismatched,
            owns_topic=details is not None and details.owns_topic,
            upserts=upserts,
            rows=rows,
            columns=of_upserts(batch.columns),
            own_columns=of_upserts(own),
            unchanged=self._unchanged(batch, rows),
            is_blank=is_blank[rows],
            dated=np.arange(len(rows)),
        )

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


def _of_table(owners: Ints, at: Ints, action: Action) -> _ChangeList:
    """List one change that concerns a whole table for each of these elements."""
    actions, assumptions = np.full(len(at), action, np.uint8), np.zeros(len(at), np.uint8)
    return _ChangeList(owners[at], at, np.full(len(at), _NO_ROW), actions, assumptions, np.ones(len(at), np.uint64))


def _merged(parts: list[_ChangeList]) -> _ChangeList:
    if len(filled := [part for part in parts if len(part.owners)]) <= 1:
        return (filled or parts)[0]
    owners, elements, *others = map(np.concatenate, zip(*filled, strict=True))
    order = np.lexsort((elements, owners))
    return _ChangeList(*(array[order] for array in (owners, elements, *others)))

"""Reads the timestamps, keys and headers of gathered records as columns."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, runs
from sketchd.columnar.nullable import NullableStrings
from sketchd.columnar.strings import StringArray
from sketchd.events.records import NO_TIME
from sketchd.kafka.fetch.fetched import Original, origin_text
from sketchd.kafka.fetch.native import gather
from sketchd.kafka.fetch.native.gather import NULL, BatchSpec
from sketchd.kafka.fetch.native.headers import Headers, HeldMessages


@dataclass(frozen=True)
class ColumnEnvelope:
    """Has one topic's part of the table and of the buffer. Only what `spec` asked for can be read."""

    topic: str
    table: Ints
    data: Bytes
    spec: BatchSpec
    held: HeldMessages | None
    places: Ints
    """This has each record's place in its fetch."""

    @property
    def partitions(self) -> Ints:
        return self._column(gather.PARTITION)

    @property
    def offsets(self) -> Ints:
        return self._column(gather.OFFSET)

    @cached_property
    def values(self) -> NullableStrings:
        return _spans(self.data, self._column(gather.START), self._column(gather.VALUE_BYTES))

    def timestamps_ms(self) -> Ints:
        assert self.spec.timestamps
        return np.where(self._column(gather.STAMP_MS) < 0, NO_TIME, self._column(gather.STAMP_MS))

    def keys(self) -> NullableStrings:
        return self._keys.compact()

    def header(self, name: str) -> NullableStrings:
        counts, names, values = self._headers
        if not len(names):
            return NullableStrings.missing(len(counts))
        owners, wanted = runs(counts), np.frombuffer(name.encode(), np.uint8)
        at = np.flatnonzero(names.lengths == len(wanted))
        at = at[(names.take(at).compact().data.reshape(len(at), len(wanted)) == wanted).all(axis=1)]
        at = at[np.diff(owners[at], append=-1) != 0]
        present = np.zeros(len(self.offsets), np.bool_)
        present[owners[at]] = values.present[at]
        return NullableStrings(values.texts.take(at).compact().placed(owners[at], len(present)), present)

    def is_tombstone(self, index: int) -> bool:
        return not self.values.present[index]

    def origin(self, index: int) -> str:
        return origin_text(self.topic, self.partitions[index], self.offsets[index])

    def originals(self) -> list[Original]:
        counts, names, values = self._headers
        pairs = zip(names.to_strings(), values.to_list(), strict=True)
        headers = [list(itertools.islice(pairs, count)) for count in counts.tolist()]
        stamps_ms = self._column(gather.STAMP_MS).tolist()
        return list(map(Original, self._keys.to_list(), self.values.to_list(), headers, stamps_ms))

    def take(self, at: Ints) -> "ColumnEnvelope":
        return replace(self, table=self.table.take(at, axis=1), places=self.places[at])

    def _column(self, number: int) -> Ints:
        column: Ints = self.table[number]
        return column

    @cached_property
    def _keys(self) -> NullableStrings:
        assert self.spec.keys
        return _spans(self.data, self.values.texts.ends, self._column(gather.KEY_BYTES))

    @cached_property
    def _headers(self) -> Headers:
        assert self.held is not None
        return self.held.headers(self.places)


def _spans(data: Bytes, starts: Ints, lengths: Ints) -> NullableStrings:
    return NullableStrings(StringArray(data, starts, starts + np.maximum(lengths, 0)), lengths != NULL)

"""Reads the keys of records, in the stream's `key_format`."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.columnar.format_int import integer_texts
from sketchd.columnar.nullable import NullableStrings
from sketchd.columnar.strings import StringArray
from sketchd.config.model.format_catalog import FORMATS, INTEGER_KEY_BYTES
from sketchd.config.model.stream import Stream
from sketchd.events.columns import Column
from sketchd.events.formats.base import handler_of
from sketchd.events.formats.growth import MAX_KEY_GROWTH
from sketchd.events.formats.json.reader import without_prefixes
from sketchd.events.json.scanner import VALUE, JsonScanner
from sketchd.events.kinds import COMPOSITE, OPEN_OBJECT, QUOTE, RAW_BYTES
from sketchd.events.records import Envelope, Records, Reject
from sketchd.events.registry.requests import RegistryAccess
from sketchd.events.text.encodings import without_marks
from sketchd.events.values.substrings import has_prefix


class ParsedKeys(NamedTuple):
    raw: StringArray
    column: Column
    """This has each key as one text, without Kafka Connect's wrapper."""
    objects: StringArray
    """This has the keys that are objects in JSON, with any prefix and wrapper. The others are empty."""

    def take(self, at: Ints) -> "ParsedKeys":
        return ParsedKeys(self.raw.take(at), self.column.take(at), self.objects.take(at))


class KeyReader:
    """Gives each key as one text. That of an object is its JSON, into which paths can go on."""

    def __init__(self, stream: Stream, seed: int, registry: RegistryAccess | None) -> None:
        self._format = stream.key_format
        self._seed = seed
        self._scanner = JsonScanner([VALUE, f"{VALUE}.schema", f"{VALUE}.payload"], seed, any_value=True)
        self._transcoder = None
        self._as_records: tuple[Records, Records] | None = None
        if self._format in FORMATS:
            self._transcoder = handler_of(self._format).transcoder(stream.of_keys, registry)

    def is_ready(self, records: Records, wait_s: float) -> bool:
        return self._transcoder is None or self._transcoder.is_ready(self._keys_of(records), wait_s)

    def most_json_bytes(self, records: Records) -> int:
        """Return how large the keys may become as JSON, apart from the names of their fields."""
        return MAX_KEY_GROWTH * int(records.envelope.keys().texts.lengths.sum()) if self._transcoder else 0

    def read(self, records: Records) -> tuple[Bytes, Column]:
        """Return each record's Reject or 0, and its key. A record may well have no key."""
        if self._format == "text":
            return np.zeros(len(records), np.uint8), Column.of_strings(records.envelope.keys(), self._seed)
        keys, self._as_records = self._keys_of(records), None
        if self._format in INTEGER_KEY_BYTES:
            is_bad, column = self._integers(keys.values, INTEGER_KEY_BYTES[self._format])
        else:
            is_bad, column = self._json((self._transcoder.to_json(keys) if self._transcoder else keys).values)
        return np.where(is_bad & (keys.values.lengths > 0), Reject.BAD_KEY, 0).astype(np.uint8), column

    def parse(self, records: Records, *, with_strings: bool) -> ParsedKeys:
        """Read the keys, and those that are JSON objects as such, even with `key_format: text`.

        Then JSON strings are read only `with_strings`, because the bytes of a binary number may pass for one.
        """
        keys, self._as_records = self._keys_of(records), None
        if self._format in INTEGER_KEY_BYTES:
            column = self._integers(keys.values, INTEGER_KEY_BYTES[self._format])[1]
            return ParsedKeys(keys.values, column, StringArray.blank(len(keys)))
        texts = (self._transcoder.to_json(keys) if self._transcoder else keys).values
        if self._format == "text":
            may_be_json = has_prefix('{"', without_prefixes(texts)) | (texts.first_bytes() == OPEN_OBJECT)
            texts = texts.emptied(~(may_be_json | (with_strings & (texts.first_bytes() == QUOTE))))
        is_bad, column = self._json(texts)
        objects = without_marks(texts).emptied(is_bad | (column.texts.first_bytes() != OPEN_OBJECT))
        if self._format == "text" and is_bad.any():
            column = column.choose(~is_bad, self.read(records)[1])
        return ParsedKeys(keys.values, column, objects)

    def _keys_of(self, records: Records) -> Records:
        if self._as_records is None or self._as_records[0] is not records:
            self._as_records = records, Records.join([_keys_as_values(part) for part, _ in records.by_topic()])
        return self._as_records[1]

    def _integers(self, keys: StringArray, size: int) -> tuple[Mask, Column]:
        fits, numbers = keys.lengths == size, np.zeros(len(keys), np.int64)
        numbers[fits] = keys.take(np.flatnonzero(fits)).compact().data.view(f">i{size}")
        return ~fits, Column.where(fits, integer_texts(numbers), self._seed)

    def _json(self, keys: StringArray) -> tuple[Mask, Column]:
        values = without_marks(without_prefixes(keys))
        reject_codes, found = self._scanner.find(values)
        whole, _, payload = self._scanner.columns(values, found).values()
        column = payload.choose((found.starts[1] > 0) & (found.starts[2] > 0), whole)  # in Kafka Connect's wrapper
        at = np.flatnonzero(column.kinds == COMPOSITE)
        texts = Column.from_raw(np.full(len(at), RAW_BYTES, np.uint8), column.take(at).composite_texts(), self._seed)
        return reject_codes > 0, replace(column.replace(at, texts), composites=None)


def _keys_as_values(records: Records) -> Records:
    keys = records.envelope.keys()
    return Records(records.topic, keys.texts, records.partitions, records.offsets, _KeyEnvelope(records.envelope, keys))


@dataclass(frozen=True, slots=True)
class _KeyEnvelope:
    """Lets a transcoder take the keys of records for their values."""

    envelope: Envelope
    own_keys: NullableStrings

    def timestamps_ms(self) -> Ints:
        return self.envelope.timestamps_ms()

    def keys(self) -> NullableStrings:
        return self.own_keys

    def header(self, name: str) -> NullableStrings:
        return self.envelope.header(name.replace("value", "key"))

    def is_tombstone(self, index: int) -> bool:
        return not self.own_keys.present[index]

    def origin(self, index: int) -> str:
        return self.envelope.origin(index)

"""Defines records as they arrive, and the reasons for rejecting one."""

import enum
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, cast

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, offsets_of
from sketchd.columnar.nullable import NullableStrings
from sketchd.columnar.strings import StringArray
from sketchd.events.formats.rejects import FORMAT_REJECTS

MAX_RECORD_BYTES = 8 << 20
MAX_EVENTS_PER_RECORD = 100_000
NO_TIME = -(1 << 62)


class Reject(enum.IntEnum):
    """Says why a record is unreadable. In lower case, the names are the values of the label `reason`.

    Those that are spelt out here can arise in any format, as JSON is what others are transcoded to. The rest come from
    FORMAT_REJECTS, and code looks them up by name, as in `Reject["INVALID_CSV"]`.
    """

    EMPTY = 1
    TOO_LARGE = enum.auto()
    TOO_DEEP = enum.auto()
    INVALID_JSON = enum.auto()
    NOT_AN_OBJECT = enum.auto()
    TOO_MANY_EVENTS = enum.auto()
    NO_ARRAY = enum.auto()
    BAD_KEY = enum.auto()
    NO_KEY = enum.auto()
    NO_TIME = enum.auto()
    BAD_TIME = enum.auto()
    AMBIGUOUS_TIME = enum.auto()
    vars().update({reason.upper(): enum.auto() for reason in FORMAT_REJECTS})

    @property
    def explanation(self) -> str:
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Reject.EMPTY: 'it is empty, or a tombstone, which deletes a row only on a stream with "table"',
    Reject.TOO_LARGE: f"it has more than {MAX_RECORD_BYTES >> 20} MiB, or is gzipped and would grow too much",
    Reject.TOO_DEEP: "it is nested too deeply",
    Reject.INVALID_JSON: "it is not valid JSON",
    Reject.NOT_AN_OBJECT: "it is JSON, but no object",
    Reject.TOO_MANY_EVENTS: f"it holds more than {MAX_EVENTS_PER_RECORD:,} events, or arrays that are too long",
    Reject.NO_ARRAY: 'it has no array where the stream\'s "split" says',
    Reject.BAD_KEY: 'its key is not of the stream\'s "key_format"',
    Reject.NO_KEY: 'a field of the key in the stream\'s "table" is missing or null',
    Reject.NO_TIME: "the stream's time field is missing or null",
    Reject.BAD_TIME: (
        "the stream's time field holds no time that can be read, or a number that is no plausible time since 1970; "
        '"time_format" says how to read it'
    ),
    Reject.AMBIGUOUS_TIME: (
        'its date may have the day or the month first; set "time_format", such as "%d/%m/%Y %H:%M:%S". '
        'Or it names a zone by an abbreviation such as CST; set "timezone" to the zone that is meant'
    ),
    **{Reject[reason.upper()]: text for reason, text in FORMAT_REJECTS.items()},
}


class Envelope(Protocol):
    """Gives access to what comes with records beside their values. Each part is fetched only if a stream reads it."""

    def timestamps_ms(self) -> Ints:
        """Return each record's timestamp, or NO_TIME where it has none."""

    def keys(self) -> NullableStrings: ...

    def header(self, name: str) -> NullableStrings:
        """Return each record's value of a header. Where a record has it twice, that is the last."""

    def is_tombstone(self, index: int) -> bool:
        """Return whether a record with an empty value has no value at all."""

    def origin(self, index: int) -> str:
        """Say where a person would look for this record."""


@dataclass(frozen=True, slots=True)
class ElementEnvelope:
    """Gives each element of a record that record's envelope."""

    whole: Envelope
    owners: Ints
    """Gives the position of each element's record. The positions ascend."""

    def indexes(self, at: Ints) -> Ints:
        """Return the place of these elements in their records, counted from 0."""
        return at - np.searchsorted(self.owners, self.owners[at])

    def timestamps_ms(self) -> Ints:
        return self.whole.timestamps_ms()[self.owners]

    def keys(self) -> NullableStrings:
        return self.whole.keys().take(self.owners)

    def header(self, name: str) -> NullableStrings:
        return self.whole.header(name).take(self.owners)

    def is_tombstone(self, index: int) -> bool:
        return self.whole.is_tombstone(int(self.owners[index]))

    def origin(self, index: int) -> str:
        first, end = np.searchsorted(self.owners, self.owners[index] + np.arange(2))
        origin = self.whole.origin(int(self.owners[index]))
        return f"{origin}, element {index - first}" if end - first > 1 else origin


@dataclass(frozen=True, slots=True)
class JoinedEnvelope:
    """Gives the envelopes of several batches, one after the other."""

    parts: Sequence["Records"]
    firsts: Ints
    """Gives the position of each part's first record, and then the number of all records."""

    def timestamps_ms(self) -> Ints:
        return np.concatenate([part.envelope.timestamps_ms() for part in self.parts])

    def keys(self) -> NullableStrings:
        return NullableStrings.concatenate([part.envelope.keys() for part in self.parts])

    def header(self, name: str) -> NullableStrings:
        return NullableStrings.concatenate([part.envelope.header(name) for part in self.parts])

    def is_tombstone(self, index: int) -> bool:
        envelope, index = self._find(index)
        return envelope.is_tombstone(index)

    def origin(self, index: int) -> str:
        envelope, index = self._find(index)
        return envelope.origin(index)

    def _find(self, index: int) -> tuple[Envelope, int]:
        number = int(np.searchsorted(self.firsts, index, side="right")) - 1
        return self.parts[number].envelope, index - int(self.firsts[number])


@dataclass(frozen=True, slots=True)
class CsvLayout:
    """Describes how rows of CSV are written."""

    columns: tuple[str, ...]
    separator: str
    quote: str
    header: bytes
    decimal: str | None = None
    """This is the decimal sign that a file's first rows show."""
    nulls: tuple[str, ...] = ()
    """A file with a `#fields` line has these further words for an absent value."""
    has_comments: bool = False
    """In such a file, every line that begins with # is a comment."""


@dataclass(frozen=True, slots=True)
class Records:
    """Holds a batch of records from Kafka or a file. Once they are split, each of their elements stands for one."""

    topic: str
    """This is empty if the batches of several topics were joined. `by_topic` then tells the topics and epochs."""
    values: StringArray
    partitions: Ints
    offsets: Ints
    envelope: Envelope
    epoch: int = 0
    """Tells these records from earlier ones that had the same offsets."""
    table: CsvLayout | None = None
    """For a CSV file, this is the layout that its first lines show."""
    is_transcoded: bool = False
    """This is set if the values are in UTF-8 already, and in JSON if their format has a transcoder."""
    refusals: Bytes | None = None
    """If some are known to be unreadable already, this has each record's Reject, or 0."""

    @classmethod
    def of_values(cls, values: StringArray) -> "Records":
        """Wrap values that are of no topic, for code that never asks for their envelope."""
        zeros = np.zeros(len(values), np.int64)
        return cls("", values, zeros, zeros, cast(Envelope, None))

    @classmethod
    def join(cls, parts: Sequence["Records"]) -> "Records":
        """Join batches as Kafka gave them. Values that share a buffer are not copied."""
        if len(parts) == 1:
            return parts[0]
        values = [part.values for part in parts]
        if all(own.data is values[0].data for own in values):
            starts, ends = np.concatenate([own.starts for own in values]), np.concatenate([own.ends for own in values])
            joined = StringArray(values[0].data, starts, ends)
        else:
            joined = StringArray.concatenate(values)
        partitions, offsets = np.concatenate([p.partitions for p in parts]), np.concatenate([p.offsets for p in parts])
        return cls("", joined, partitions, offsets, JoinedEnvelope(parts, offsets_of(np.array([*map(len, parts)]))))

    def by_topic(self) -> Iterator[tuple["Records", slice]]:
        """Yield the records of each batch that was joined into this one, and where they are here."""
        whole = self.whole_envelope
        if not isinstance(whole, JoinedEnvelope):
            yield self, slice(0, len(self))
            return
        owners = self.owners
        bounds = np.searchsorted(owners, whole.firsts).tolist()
        for part, first, at in zip(whole.parts, whole.firsts, map(slice, bounds, bounds[1:]), strict=False):
            values = StringArray(self.values.data, self.values.starts[at], self.values.ends[at])
            envelope = ElementEnvelope(part.envelope, owners[at] - first) if self.is_split else part.envelope
            yield Records(part.topic, values, self.partitions[at], self.offsets[at], envelope, part.epoch), at

    def first_by_topic(self) -> dict[str, int]:
        """Return where each topic's records begin. This is much quicker than `by_topic`."""
        whole = self.whole_envelope
        if not isinstance(whole, JoinedEnvelope):
            return {self.topic: 0}
        firsts = np.searchsorted(self.owners, whole.firsts) if self.is_split else whole.firsts
        return dict(zip((part.topic for part in whole.parts), firsts.tolist(), strict=False))

    def topics(self) -> tuple[StringArray, Ints, Ints]:
        """Return the names and the epochs of the topics, and each record's position among them."""
        parts = [part for part, _ in self.by_topic()]
        which = np.repeat(np.arange(len(parts)), [*map(len, parts)])
        return StringArray.of(part.topic for part in parts), np.array([part.epoch for part in parts]), which

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_split(self) -> bool:
        return isinstance(self.envelope, ElementEnvelope)

    @property
    def owners(self) -> Ints:
        """Gives for each element the position of its record, before any was split."""
        return self.envelope.owners if isinstance(self.envelope, ElementEnvelope) else np.arange(len(self))

    def refusing(self, reject_codes: Bytes) -> "Records":
        """Note that some records are unreadable. Those that were already keep their first reason."""
        if not reject_codes.any():
            return self
        earlier = self.refusals
        return replace(self, refusals=reject_codes if earlier is None else np.where(earlier, earlier, reject_codes))

    def split(self, owners: Ints, values: StringArray, refusals: Bytes | None = None) -> tuple["Records", Ints]:
        """Replace the records by their elements, which are given after the position of each one's record.

        Returns the elements as records, and again those positions. A record that is refused, or would have too many
        events, becomes one empty element that is refused.
        """
        wholes, refused = self.owners, np.zeros(len(self), np.uint8) if self.refusals is None else self.refusals
        refusals = np.zeros(len(owners), np.uint8) if refusals is None else refusals
        is_void = refused > 0
        if len(owners) > MAX_EVENTS_PER_RECORD:
            too_many = np.bincount(wholes[owners], minlength=wholes[-1] + 1)[wholes] > MAX_EVENTS_PER_RECORD
            is_first = np.diff(wholes, prepend=-1) > 0
            refused, is_void = (
                np.where(too_many, is_first * np.uint8(Reject.TOO_MANY_EVENTS), refused),
                is_void | too_many,
            )
        if is_void.any():
            kept, empty = np.flatnonzero(~is_void[owners]), np.flatnonzero(refused)
            order, nothing = np.argsort(np.append(owners[kept], empty), kind="stable"), np.zeros_like(empty)
            starts, ends = (np.append(edges[kept], nothing)[order] for edges in (values.starts, values.ends))
            owners, refusals = np.append(owners[kept], empty)[order], np.append(refusals[kept], refused[empty])[order]
            values = StringArray(values.data, starts, ends)
        elements = replace(self, values=values, refusals=refusals if refusals.any() else None)
        if len(owners) == len(self) and (owners == np.arange(len(self))).all():
            return elements, owners
        envelope, partitions = ElementEnvelope(self.whole_envelope, wholes[owners]), self.partitions[owners]
        return replace(elements, envelope=envelope, partitions=partitions, offsets=self.offsets[owners]), owners

    @property
    def whole_envelope(self) -> Envelope:
        """Gives the envelope of the records as they were before any was split."""
        return self.envelope.whole if isinstance(self.envelope, ElementEnvelope) else self.envelope

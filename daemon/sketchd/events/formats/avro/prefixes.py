"""Tells bare Avro from Avro after a prefix that names a schema, for a stream with a schema file.

Avro has no mark of its own, so a prefix such as `00 00 00 00 26` is often the start of a valid record too. Both
readings are checked. If both are valid, the topic's other records decide, or else the record is refused.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sketchd.columnar.arrays import Bytes, Hashes, Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.events.records import Records, Reject

_ID_BYTES, _LONG_ID_BYTES, _GUID_BYTES, _SINGLE_OBJECT_BYTES = 5, 9, 17, 10
_SINGLE_OBJECT = b"\xc3\x01"
_AMBIGUOUS = Reject["AMBIGUOUS_FRAMING"]
_USUAL_ZEROS = 2
"""A prefix with an id under 2^24 begins with so many zeros. Bare records resemble other prefixes much more often."""
_WITNESSES = 64
"""Of the records that have only their topic's usual reading, so many in a batch are noted as evidence."""
_REMEMBERED_RECORDS = 10_000
_MOST_PREFIXES = 1000
_MOST_TOPICS = 1000
_NEVER = -(1 << 62)


@dataclass
class _Evidence:
    """Remembers a topic's records that had only one reading, by how many records the topic had had by then."""

    records: int = 0
    last_bare: int = _NEVER
    lookalikes: dict[int, int] = field(default_factory=dict)
    """This has the last bare record that began like a prefix, by the number of zeros with which it began."""
    bare: dict[int, int] = field(default_factory=dict)
    """This has the last bare record that began like each prefix, by the prefix's hash."""
    framed: dict[int, int] = field(default_factory=dict)

    @property
    def has_bare(self) -> bool:
        return self.records - self.last_bare <= _REMEMBERED_RECORDS

    @property
    def has_framed(self) -> bool:
        return self.records - next(reversed(self.framed.values()), _NEVER) <= _REMEMBERED_RECORDS

    def note(self, sightings: dict[int, int], prefixes: Hashes) -> None:
        for prefix in np.unique(prefixes)[:_WITNESSES].tolist():
            sightings.pop(prefix, None)
            sightings[prefix] = self.records
            if len(sightings) > _MOST_PREFIXES:
                del sightings[next(iter(sightings))]

    def is_framed(self, prefix: int, *, zeros: int) -> bool | None:
        """Judge the records with two readings that begin so, or return None."""
        lead = self.framed.get(prefix, _NEVER) - self.bare.get(prefix, _NEVER)
        if abs(lead) > _REMEMBERED_RECORDS:
            return lead > 0
        if prefix in self.framed:
            return None
        is_usual = zeros >= _USUAL_ZEROS
        if not self.has_bare:
            return True if is_usual else None
        is_habit = self.records - self.lookalikes.get(zeros, _NEVER) <= _REMEMBERED_RECORDS and not self.has_framed
        return False if is_habit or not is_usual else None


class PrefixStripper:
    def __init__(self, are_valid: Callable[[StringArray], Mask]) -> None:
        """`are_valid` marks the bytes that are one whole record of the schema."""
        self._are_valid = are_valid
        self._evidence: dict[str, _Evidence] = {}

    def __call__(self, records: Records) -> tuple[Records, StringArray]:
        """Return the records, with those refused whose framing is unclear, and their bodies."""
        values = records.values
        skipped, refusals = np.zeros(len(values), np.int64), np.zeros(len(values), np.uint8)
        for part, at in records.by_topic():
            if part.topic not in self._evidence and len(self._evidence) >= _MOST_TOPICS:
                del self._evidence[next(iter(self._evidence))]
            evidence = self._evidence.setdefault(part.topic, _Evidence())
            evidence.records += len(part)
            self._judge(part.values, evidence, skipped=skipped[at], refusals=refusals[at])
        return records.refusing(refusals), StringArray(values.data, values.starts + skipped, values.ends)

    def _judge(self, values: StringArray, evidence: _Evidence, *, skipped: Ints, refusals: Bytes) -> None:
        """Fill in how many bytes of each record are a prefix, and its Reject or 0."""
        sizes = _prefix_sizes(values)
        plain = np.flatnonzero((sizes == 0) & (values.lengths > 0))[:_WITNESSES]
        if len(plain) and self._are_valid(values.take(plain)).any():
            evidence.last_bare = evidence.records
        at = np.flatnonzero(sizes)
        if not len(at):
            return
        wholes = values.take(at)
        sizes, has_two_sizes = self._with_long_ids(wholes, sizes[at])
        as_bare, as_framed, is_framed = self._readings(wholes, _after(wholes, sizes), usually_bare=evidence.has_bare)
        prefixes = StringArray(wholes.data, wholes.starts, wholes.starts + sizes)
        evidence.note(evidence.framed, prefixes.take(np.flatnonzero(as_framed & ~as_bare)).hashes(0))
        only_bare = as_bare & ~as_framed
        if evidence.has_framed and not evidence.has_bare:  # they more likely name another schema than the file's
            is_framed |= only_bare & (_leading_zeros(prefixes) >= _USUAL_ZEROS)
            only_bare &= ~is_framed
        if only_bare.any():
            evidence.last_bare = evidence.records
            own = prefixes.take(np.flatnonzero(only_bare))
            evidence.lookalikes |= dict.fromkeys(np.unique(_leading_zeros(own)).tolist(), evidence.records)
            evidence.note(evidence.bare, own.hashes(0))
        both = np.flatnonzero(as_bare & as_framed)
        is_framed[both], is_unclear = _verdicts(prefixes.take(both), evidence)
        refusals[at[both[is_unclear]]] = refusals[at[is_framed & has_two_sizes]] = _AMBIGUOUS
        skipped[at] = sizes * is_framed

    def _with_long_ids(self, wholes: StringArray, sizes: Ints) -> tuple[Ints, Mask]:
        """Allow for Apicurio's ids of 8 bytes, which begin like the id 0. Marks the records valid after both."""
        has_two_sizes = np.zeros(len(wholes), np.bool_)
        at = np.flatnonzero(wholes.lengths >= _LONG_ID_BYTES)
        at = at[wholes.data[wholes.starts[at] + _ID_BYTES - 1] == 0]
        start = wholes.data[wholes.starts[at, None] + np.arange(_LONG_ID_BYTES)]
        at = at[~start[:, : _ID_BYTES + 1].any(axis=1) & start.any(axis=1)]
        if len(at):
            at = at[self._are_valid(_after(wholes.take(at), _LONG_ID_BYTES))]
            sizes[at], has_two_sizes[at] = _LONG_ID_BYTES, self._are_valid(_after(wholes.take(at), _ID_BYTES))
        return sizes, has_two_sizes

    def _readings(self, wholes: StringArray, bodies: StringArray, *, usually_bare: bool) -> tuple[Mask, Mask, Mask]:
        """Mark the records that are known to be valid as bare, those valid as framed, and those to read as framed.

        A record that is invalid in the unusual way will be read in the usual one, so that needs no check here.
        """
        usual, unusual = (wholes, bodies) if usually_bare else (bodies, wholes)
        as_unusual, as_usual = self._are_valid(unusual), np.zeros(len(wholes), np.bool_)
        is_checked = as_unusual.copy()
        is_checked[np.flatnonzero(~as_unusual)[:_WITNESSES]] = True
        as_usual[is_checked] = self._are_valid(usual.take(np.flatnonzero(is_checked)))
        return (as_usual, as_unusual, as_unusual.copy()) if usually_bare else (as_unusual, as_usual, ~as_unusual)


def _verdicts(prefixes: StringArray, evidence: _Evidence) -> tuple[Mask, Mask]:
    """Of records with two readings, mark those that are framed, and those that stay unclear."""
    hashes, firsts, which = np.unique(prefixes.hashes(0), return_index=True, return_inverse=True)
    verdicts = [
        evidence.is_framed(hashed, zeros=zeros)
        for hashed, zeros in zip(hashes.tolist(), _leading_zeros(prefixes.take(firsts)).tolist(), strict=True)
    ]
    is_framed = np.array([verdict is True for verdict in verdicts], np.bool_)
    return is_framed[which], np.array([verdict is None for verdict in verdicts], np.bool_)[which]


def _leading_zeros(prefixes: StringArray) -> Ints:
    """Count the zeros with which each prefix begins, up to the three of an id under 65,536."""
    zeros, is_zero = np.zeros(len(prefixes), np.int64), np.ones(len(prefixes), np.bool_)
    for place in range(3):
        is_zero &= prefixes.data[prefixes.starts + place] == 0
        zeros += is_zero
    return zeros


def _prefix_sizes(values: StringArray) -> Ints:
    """Return the size of the prefix that each value may have, or 0."""
    first, second = values.first_bytes(), _after(values, 1).first_bytes()
    sizes = np.zeros(len(values), np.int64)
    sizes[(first == 0) & (second < 0x80)] = _ID_BYTES
    sizes[first == 1] = _GUID_BYTES
    sizes[(first == _SINGLE_OBJECT[0]) & (second == _SINGLE_OBJECT[1])] = _SINGLE_OBJECT_BYTES
    sizes[sizes > values.lengths] = 0
    return sizes


def _after(values: StringArray, skipped: Ints | int) -> StringArray:
    return StringArray(values.data, values.starts + skipped, values.ends)

"""Holds the values that one field has in a batch of events."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from sketchd.columnar.arrays import Bytes, Floats, Hashes, Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.events.formats.json.composites import elements_of, trimmed
from sketchd.events.kinds import ABSENT, COMPOSITE, OPEN_ARRAY, RAW_BYTES, SCALAR
from sketchd.events.values.canonicalize import canonicalize
from sketchd.events.values.numbers import parse_numbers


@dataclass(frozen=True)
class Column:
    """Holds one field's values as valid UTF-8 text, with numbers in their shortest plain form.

    A value's text is empty unless its kind is SCALAR.
    """

    kinds: Bytes
    texts: StringArray
    seed: int
    composites: StringArray | None = None
    """If there are objects or arrays, this has the JSON from each one's opening bracket on. Other spans are empty."""

    @classmethod
    def from_raw(cls, kinds: Bytes, texts: StringArray, seed: int) -> "Column":
        """Build a column from values of which some may still be raw, and canonicalize those."""
        return cls(*canonicalize(kinds, texts), seed)

    @classmethod
    def from_json(cls, kinds: Bytes, texts: StringArray, record_ends: Ints, seed: int) -> "Column":
        """Build a column from raw values, where the empty text of an object or an array is at its opening bracket."""
        is_composite, composites = kinds == COMPOSITE, None
        if is_composite.any():
            composites = StringArray(texts.data, texts.starts, np.where(is_composite, record_ends, texts.starts))
        return cls(*canonicalize(kinds, texts), seed, composites)

    @classmethod
    def of(cls, values: Sequence[bytes | None], seed: int) -> "Column":
        present = np.not_equal(np.array(values, object), np.array(None))
        texts = StringArray.of_bytes(values if present.all() else [value or b"" for value in values])  # type: ignore[arg-type]
        return cls.from_raw(np.where(present, RAW_BYTES, ABSENT).astype(np.uint8), texts, seed)

    @classmethod
    def constant(cls, text: str, count: int, seed: int) -> "Column":
        return cls(np.full(count, SCALAR, np.uint8), StringArray.of([text]).take(np.zeros(count, np.int64)), seed)

    @cached_property
    def hashes(self) -> Hashes:
        return self.texts.hashes(self.seed)

    @cached_property
    def numbers(self) -> Floats:
        """Parse the values as numbers, with NaN where the text is no finite number."""
        return parse_numbers(self.texts)

    @cached_property
    def longest(self) -> int:
        return int(self.texts.lengths.max(initial=0))

    @cached_property
    def elements(self) -> "Elements | None":
        """Read the elements of the column's arrays, if it has any arrays."""
        if self.composites is None:
            return None
        at = np.flatnonzero(self.kinds == COMPOSITE)
        at = at[self.composites.data[self.composites.starts[at]] == OPEN_ARRAY]
        if not len(at):
            return None
        owners, kinds, texts = elements_of(self.composites.take(at))
        return Elements(at, at[owners], Column.from_raw(kinds, texts, self.seed))

    def composite_texts(self) -> StringArray:
        """Return the JSON of each object and array, and an empty text for any other value."""
        return StringArray.blank(len(self.kinds)) if self.composites is None else trimmed(self.composites)

    def take(self, at: Ints) -> "Column":
        composites = None if self.composites is None else self.composites.take(at)
        return Column(self.kinds[at], self.texts.take(at), self.seed, composites)

    def among(self, *words: str) -> Mask:
        found: Mask = np.isin(self.hashes, _hashes_of(words, self.seed)) & (self.kinds == SCALAR)
        return found

    def distinct(self, at: Ints) -> tuple[list[str], Ints]:
        """Return the different texts at these positions, and which of them each position has."""
        texts = self.texts.take(at)
        _, firsts, which = np.unique(texts.hashes(self.seed), return_index=True, return_inverse=True)
        return texts.take(firsts).to_strings(), which

    def replace(self, at: Ints, values: "Column") -> "Column":
        kinds = self.kinds.copy()
        kinds[at] = values.kinds
        composites = None
        if self.composites is not None or values.composites is not None:
            own, others = (column.composites or StringArray.blank(len(column.kinds)) for column in (self, values))
            composites = replaced(own, at, others)
        return Column(kinds, replaced(self.texts, at, values.texts), self.seed, composites)

    def respell(self, chosen: Mask, spell: Callable[[str], str | None]) -> "Column":
        """Replace the chosen values by what `spell` returns for them, where None makes a value absent.

        `spell` runs once for each different text.
        """
        if not chosen.any():
            return self
        at = np.flatnonzero(chosen)
        texts, which = self.distinct(at)
        spelt = Column.of([None if text is None else text.encode() for text in map(spell, texts)], self.seed)
        return self.replace(at, spelt.take(which))


@dataclass(frozen=True, slots=True)
class Elements:
    """Holds the elements of a column's arrays. Those of a nested array count as elements of the outermost."""

    arrays: Ints
    """Gives the positions in the column that hold an array."""
    owners: Ints
    """Gives the position of each element's array."""
    values: Column

    def any_of(self, marked: Mask, otherwise: Mask) -> Mask:
        """Mark the arrays that have a marked element. The column's other values are marked as in `otherwise`."""
        found = otherwise.copy()
        found[self.arrays] = False
        found[self.owners[marked]] = True
        return found


def replaced(texts: StringArray, at: Ints, others: StringArray) -> StringArray:
    """Return the texts with those at some positions replaced. Spans of the old buffer stay valid in the new one."""
    shift = 0 if others.data is texts.data else len(texts.data)
    starts, ends = texts.starts.copy(), texts.ends.copy()
    starts[at], ends[at] = others.starts + shift, others.ends + shift
    return StringArray(
        texts.data if others.data is texts.data else np.concatenate([texts.data, others.data]), starts, ends
    )


@lru_cache(maxsize=256)
def _hashes_of(words: tuple[str, ...], seed: int) -> Hashes:
    return StringArray.of(words).hashes(seed)

"""Holds the values that one field has in a batch of events."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sketchd.columnar.arrays import Bytes, Floats, Hashes, Ints, Mask
from sketchd.columnar.id_table import IdTable
from sketchd.columnar.nullable import NullableStrings
from sketchd.columnar.strings import StringArray
from sketchd.events.json.composites import elements_of, trimmed
from sketchd.events.kinds import ABSENT, COMPOSITE, OPEN_ARRAY, RAW_BYTES, SCALAR
from sketchd.events.values.addresses import Addresses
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
    """Holds the JSON of each object and array, if there are any.

    A span starts at the opening bracket and may reach past the closing one. Other values have empty spans.
    """
    invalid: Mask | None = None
    """Marks the values of a derived field that are absent because an operand was of the wrong kind."""
    origin: "tuple[Column, Ints] | None" = None
    """If many events share each value, this holds the shared values and each event's position among them."""
    listed: "Elements | None" = None
    """For a path with `[]`, this holds the path's value in each element of the array."""

    @classmethod
    def from_raw(cls, kinds: Bytes, texts: StringArray, seed: int) -> "Column":
        """Build a column from values of which some may still be raw, and canonicalize those."""
        return cls(*canonicalize(kinds, texts), seed)

    @classmethod
    def from_json(cls, kinds: Bytes, texts: StringArray, seed: int) -> "Column":
        """Build a column from the JSON scanner's output, where a composite is an empty span at its opening bracket."""
        is_composite, composites = kinds == COMPOSITE, None
        if is_composite.any():
            composites = StringArray(texts.data, texts.starts, np.where(is_composite, len(texts.data), texts.starts))
        return cls(*canonicalize(kinds, texts), seed, composites)

    @classmethod
    def from_whole_texts(cls, kinds: Bytes, texts: StringArray, seed: int) -> "Column":
        """Build a column from its kinds and `whole_texts`."""
        if not (is_composite := kinds == COMPOSITE).any():
            return cls(kinds, texts, seed)
        return cls(kinds, texts.emptied(is_composite), seed, texts.emptied(~is_composite))

    @classmethod
    def of(cls, values: Sequence[bytes | None], seed: int) -> "Column":
        return cls.of_strings(NullableStrings.of(values), seed)

    @classmethod
    def of_strings(cls, values: NullableStrings, seed: int) -> "Column":
        is_ascii = values.texts.data.max(initial=0) < 0x80  # ASCII text is canonical already
        return cls.from_raw(values.present * np.uint8(SCALAR if is_ascii else RAW_BYTES), values.texts, seed)

    @classmethod
    def constant(cls, text: str, count: int, seed: int) -> "Column":
        return cls(np.full(1, SCALAR, np.uint8), StringArray.of([text]), seed).spread(np.zeros(count, np.int64))

    @classmethod
    def absent(cls, count: int, seed: int) -> "Column":
        return cls(np.zeros(count, np.uint8), StringArray.blank(count), seed)

    @classmethod
    def where(cls, present: Mask, texts: StringArray, seed: int, invalid: Mask | None = None) -> "Column":
        """Build a column from canonical texts, of which only the marked ones are values."""
        invalid = invalid if invalid is not None and invalid.any() else None
        return cls(present * np.uint8(SCALAR), texts if present.all() else texts.emptied(~present), seed, None, invalid)

    @staticmethod
    def as_objects(columns: "Mapping[str, Column]", count: int) -> list[dict[str, Any]]:
        """Turn columns into one object for each event, with the values that it has. This is meant for examples."""
        objects: list[dict[str, Any]] = [{} for _ in range(count)]
        for name, column in columns.items():
            texts, composites = column.texts.to_strings(), column.composite_texts().to_strings()
            for index in np.flatnonzero(column.kinds).tolist():
                objects[index][name] = (
                    json.loads(composites[index], strict=False) if composites[index] else texts[index]
                )
        return objects

    @property
    def is_missing(self) -> Mask:
        """Marks the values that are missing or null, as opposed to those that could not be computed."""
        is_absent: Mask = self.kinds == ABSENT
        return is_absent if self.invalid is None else is_absent & ~self.invalid

    @cached_property
    def hashes(self) -> Hashes:
        if self.origin is not None:
            return self.origin[0].hashes[self.origin[1]]
        if not (self.kinds == SCALAR).any():
            return np.repeat(_hashes_of(("",), self.seed), len(self.kinds))
        return self.texts.hashes(self.seed)

    @cached_property
    def numbers(self) -> Floats:
        """Parse the values as numbers, with NaN where the text is no finite number."""
        return parse_numbers(self.texts) if self.origin is None else self.origin[0].numbers[self.origin[1]]

    @cached_property
    def addresses(self) -> Addresses:
        return Addresses.of(self.texts)

    @cached_property
    def longest(self) -> int:
        return int(self.texts.lengths.max(initial=0))

    @cached_property
    def elements(self) -> "Elements | None":
        """Read the elements of the column's arrays, if it has any arrays."""
        if self.composites is None:
            return self.listed
        if not len(at := self.composites_opened_by(OPEN_ARRAY)):
            return None
        owners, kinds, texts = elements_of(self.composites.take(at))
        return Elements(at, at[owners], Column.from_json(kinds, texts, self.seed))

    def composite_texts(self) -> StringArray:
        """Return the JSON of each object and array, and an empty text for any other value."""
        return StringArray.blank(len(self.kinds)) if self.composites is None else trimmed(self.composites)

    def composites_opened_by(self, bracket: int) -> Ints:
        """Return the positions of the objects, or of the arrays."""
        if self.composites is None:
            return np.zeros(0, np.int64)
        return np.flatnonzero(self.composites.first_bytes() == bracket)

    def whole_texts(self) -> StringArray:
        """Return each value's text, which for an object or an array is its JSON."""
        if self.composites is None:
            return self.texts
        at = np.flatnonzero(self.kinds == COMPOSITE)
        return self.texts.replaced(at, trimmed(self.composites.take(at)))

    def take(self, at: Ints) -> "Column":
        composites = None if self.composites is None else self.composites.take(at)
        invalid = None if self.invalid is None else self.invalid[at]
        origin = None if self.origin is None else (self.origin[0], self.origin[1][at])
        return Column(self.kinds[at], self.texts.take(at), self.seed, composites, invalid, origin)

    def spread(self, at: Ints) -> "Column":
        """Do as `take` does, for positions that repeat. Hashes and numbers are then computed once for each value."""
        taken = self.take(at)
        return taken if self.origin is not None else dataclasses.replace(taken, origin=(self, at))

    def choose(self, kept: Mask, other: "Column") -> "Column":
        """Keep the marked values, and take the rest from another column."""
        at = np.flatnonzero(~kept)
        return self if not len(at) else other if len(at) == len(kept) else self.replace(at, other.take(at))

    def or_else(self, other: "Column") -> "Column":
        """Fill the absent values from another column."""
        return self.choose((self.kinds != ABSENT) | other.is_missing, other)

    def different_texts(self) -> tuple[StringArray, Ints]:
        """Return the different texts, and which of them each position has."""
        which, firsts = IdTable(len(self.kinds)).assign(self.hashes)
        return self.texts.take(firsts), which

    def test_distinct(self, test: Callable[[StringArray], Mask]) -> Mask:
        """Mark the scalars that pass a test, which sees each different text once."""
        texts, which = self.different_texts()
        passed: Mask = test(texts)[which] & (self.kinds == SCALAR)
        return passed

    def among(self, *words: str) -> Mask:
        """Mark the scalars that equal one of these words."""
        found: Mask = np.isin(self.hashes, _hashes_of(words, self.seed)) & (self.kinds == SCALAR)
        return found

    def distinct(self, at: Ints) -> tuple[list[str], Ints]:
        """Return the different texts at these positions, and which of them each position has."""
        texts, which = self.take(at).different_texts()
        return texts.to_strings(), which

    def replace(self, at: Ints, values: "Column") -> "Column":
        kinds = self.kinds.copy()
        kinds[at] = values.kinds
        composites = invalid = None
        if self.invalid is not None or values.invalid is not None:
            invalid = np.zeros(len(kinds), np.bool_) if self.invalid is None else self.invalid.copy()
            invalid[at] = False if values.invalid is None else values.invalid
        if self.composites is not None or values.composites is not None:
            own, others = (column.composites or StringArray.blank(len(column.kinds)) for column in (self, values))
            composites = own.replaced(at, others)
        return Column(kinds, self.texts.replaced(at, values.texts), self.seed, composites, invalid)

    def rewritten(self, chosen: Mask, rewrite: Callable[[str], str | None]) -> "Column":
        """Replace the chosen values by what `rewrite` returns for them, where None makes a value absent.

        `rewrite` runs once for each different text.
        """
        if not chosen.any():
            return self
        at = np.flatnonzero(chosen)
        texts, which = self.distinct(at)
        results = Column.of([None if text is None else text.encode() for text in map(rewrite, texts)], self.seed)
        return self.replace(at, results.take(which))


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


@lru_cache(maxsize=256)
def _hashes_of(words: tuple[str, ...], seed: int) -> Hashes:
    return StringArray.of(words).hashes(seed)

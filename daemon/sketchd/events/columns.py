"""Holds the values that one field has in a batch of events."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from sketchd.columnar.arrays import Bytes, Floats, Hashes, Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.events.kinds import ABSENT, RAW_BYTES, SCALAR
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

    @classmethod
    def from_raw(cls, kinds: Bytes, texts: StringArray, seed: int) -> "Column":
        """Build a column from values of which some may still be raw, and canonicalize those."""
        return cls(*canonicalize(kinds, texts), seed)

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

    def take(self, at: Ints) -> "Column":
        return Column(self.kinds[at], self.texts.take(at), self.seed)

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
        return Column(kinds, replaced(self.texts, at, values.texts), self.seed)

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

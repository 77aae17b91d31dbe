"""Finds the row of a look-up file that has a key as its text."""

import logging

import numpy as np

from sketchd.columnar.arrays import Hashes, Ints, Mask
from sketchd.columnar.arrow import compute, strings_of
from sketchd.columnar.id_table import NO_ID, IdTable
from sketchd.columnar.strings import StringArray
from sketchd.config.problems import quoted
from sketchd.events.columns import Column
from sketchd.events.kinds import COMPOSITE, SCALAR
from sketchd.events.values.regex import has_match, substituted

_EXAMINED_BATCHES = 100
_EXAMINED_KEYS = 100
_MISSES_THAT_WARN = 20
_WHOLE_WITH_POINT = r"^(-?\d+)\.0$"
_NEEDLESS_ZEROS = r"^0+(\d)|\.0+$|(\.\d*[1-9])0+$"

log = logging.getLogger(__name__)


class KeyIndex:
    """Compares keys by their hashes, as sketches do. It warns of the first sign that they are not the events' keys."""

    def __init__(self, keys: Column, name: str, label: str) -> None:
        """`name` is that of the keys' column, and `label` begins a warning."""
        self._ids = IdTable(len(keys.kinds))
        ids, firsts = self._ids.assign(keys.hashes)
        self.first_rows = firsts[ids]
        """For each row, this is the first one with the same key."""
        self.hashes = keys.hashes
        if has_match(_WHOLE_WITH_POINT, keys.texts).all():  # a data frame writes ids so if one of them is missing
            _, aliased = self._ids.assign(substituted(_WHOLE_WITH_POINT, r"\1", keys.texts).hashes(keys.seed))
            firsts = np.append(firsts, aliased)
        self._rows = np.append(firsts, NO_ID).astype(np.int32)
        loose = _loose_hashes(keys.texts, keys.seed)
        self._loose = np.sort(loose[loose != keys.hashes])
        self._name = name
        self._label = label
        self._misses = 0
        self._has_matched = False
        self._batches_left = _EXAMINED_BATCHES

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self._ids, self.first_rows, self.hashes, self._rows, self._loose))

    def rows_of(self, keys: Column) -> tuple[Ints, Mask]:
        """Return the row of each key or -1, and mark the values that cannot be keys."""
        rows = self._rows[self._ids.find(keys.hashes)].astype(np.int64)
        if self._batches_left > 0:
            self._has_matched |= bool((rows != NO_ID).any())
            if len(missed := np.flatnonzero((rows == NO_ID) & (keys.kinds == SCALAR))):
                self._examine(keys.take(missed[:_EXAMINED_KEYS]))
        return rows, keys.kinds == COMPOSITE

    def _examine(self, missed: Column) -> None:
        self._batches_left -= 1
        self._misses += len(missed.kinds)
        loose = _loose_hashes(missed.texts, missed.seed)
        is_among_loose = np.searchsorted(self._loose, loose, "right") > np.searchsorted(self._loose, loose)
        if len(near := np.flatnonzero(is_among_loose | (self._ids.find(loose) != NO_ID))):
            self._batches_left = 0
            log.warning(
                "%s lacks the key %s, but has one that differs only in zeros, spaces or letter case. Keys are "
                'compared as text, so 007 is not 7. Write them alike, or convert the key under "fields".',
                self._label,
                quoted(missed.texts.take(near[:1]).to_strings()[0]),
            )
        elif self._misses >= _MISSES_THAT_WARN and not self._has_matched:
            self._batches_left = 0
            log.warning(
                "%s has none of the first events' keys, such as %s. They are looked for in its first column, %s.",
                self._label,
                quoted(missed.texts.to_strings()[0]),
                quoted(self._name),
            )


def _loose_hashes(texts: StringArray, seed: int) -> Hashes:
    """Hash texts in lower case, and without the spaces and zeros that do not change a number."""
    texts = strings_of(compute("utf8_lower", strings_of(compute("utf8_trim_whitespace", texts))))
    return substituted(_NEEDLESS_ZEROS, r"\1\2", texts).hashes(seed)

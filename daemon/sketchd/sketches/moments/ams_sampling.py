"""Estimates frequency moments from uniformly sampled positions in the stream."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Words
from sketchd.columnar.hashing import random_words
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.row_method import RowMethod
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.moments.base import Moment, PowerError
from sketchd.sketches.sampling.gamma_interval import gamma_margins
from sketchd.sketches.structures.ams_reservoir import AmsReservoir


@dataclass(frozen=True, kw_only=True)
class AmsSampling(Moment, RowMethod):
    """Estimates Σx^p for p ≥ 1 and positive weights, without bias and with a variance of at most p n^(1−1/p) F_p²/size.

    Memory: 72 bytes per copy. Update: one look-up; over a stream of total weight m, each copy also moves ln m times.
    Alon, Matias and Szegedy, "The space complexity of approximating the frequency moments" (1996).

    A copy is a uniform position, and r is its item's weight from there on. It estimates m(r^p − (r − 1)^p), or
    m p r^(p−1) once a weight has had a fraction. The interval allows for the largest item that all copies may have
    missed. The sample depends on the order of the updates, and two samples cannot be merged.
    """

    size: int | None = None
    """The sketch samples this many positions, each of which is called a copy."""

    name = "ams_sampling"
    merges = False

    def __post_init__(self) -> None:
        if not self.p >= 1:
            raise PowerError(f'method "{self.name}" estimates only p of at least 1')
        super().__post_init__()

    @cached_property
    def _reservoir(self) -> AmsReservoir:
        """Size the reservoir. The default is enough for data whose heaviest item has a tenth of the weight."""
        return AmsReservoir(max(self.size or math.ceil(4 * self.p * (self.z / self.moment_error) ** 2), 32))

    @cached_property
    def _seed_word(self) -> int:
        return int(random_words(self.seed, "positions", 1)[0])  # stored state depends on this name of the reservoir

    @property
    def words(self) -> int:
        return self._reservoir.end

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"size": self._reservoir.copies}

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        self._reservoir.update(rows, slots, updates.items, updates.weights, self._seed_word)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        """Copy sketches into empty ones. Raises ValueError for any other merge."""
        if self._reservoir.length(rows)[slots].any() or len(np.unique(slots)) < len(slots):
            raise ValueError(f'cannot merge sketches of method "{self.name}"')
        rows[slots] = other[other_slots]

    def is_sound(self, rows: Words) -> bool:
        return self._reservoir.is_sound(rows)

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        copies, length = self._reservoir.copies, self._reservoir.length(rows)
        terms = length[:, None] * self._slopes(rows)
        estimate, variance, least = terms.mean(axis=1), terms.var(axis=1, ddof=1) / copies, terms.min(axis=1)
        misses = -math.log(self.tail)  # an item that `misses` copies should be on has none with the chance `tail`
        unseen = np.minimum((misses + 1) / copies, 1) ** self.p * length**self.p
        unit = np.maximum((terms.max(axis=1) - least) / copies, unseen / misses) * (self.p > 1)
        down, up = gamma_margins(np.maximum(estimate - least, 0), variance, unit, self.tail)
        return self.report(estimate, variance, estimate - down, estimate + up, self.size)

    def _slopes(self, rows: Words) -> Floats:
        """Return, by row and copy, how fast x^p grows at the copy's r."""
        counts = np.maximum(self._reservoir.counts(rows), 0)
        rounded_up = np.maximum(np.ceil(counts), 2)
        steps = np.where(counts > 1, -(rounded_up**self.p) * np.expm1(self.p * np.log1p(-1 / rounded_up)), 1)
        smooth = self._reservoir.has_fractions(rows)[:, None] | (self.p == 1)
        return np.where(smooth, self.p * counts ** (self.p - 1), steps)


@dataclass(frozen=True, kw_only=True)
class TwoPass(AmsSampling):
    """Estimates Σx^p for p ≥ 1 and positive weights that can be read twice, with less variance than `AmsSampling`.

    Memory: 72 bytes per copy. Update: one look-up in each pass, and in the first also the moves of `AmsSampling`. Alon,
    Matias and Szegedy, "The space complexity of approximating the frequency moments" (1996).

    The first pass picks positions as `AmsSampling` does. After a rewind, the second counts their items exactly, and
    each copy estimates m x^(p−1). Until the rewind, it answers as `AmsSampling`.
    """

    name = "two_pass"
    passes = 2

    def rewind(self, rows: Words, slots: Ints) -> None:
        self._reservoir.rewind(rows, slots)

    def _slopes(self, rows: Words) -> Floats:
        reservoir = self._reservoir
        rewound = reservoir.is_rewound(rows)
        if not np.allclose(reservoir.length_since_rewind(rows)[rewound], reservoir.length(rows)[rewound], 1e-9, 0):
            raise ValueError("the second pass did not read the same updates as the first")
        return np.where(rewound[:, None], np.maximum(reservoir.counts(rows), 0) ** (self.p - 1), super()._slopes(rows))

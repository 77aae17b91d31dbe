"""Draws items from a vector, under deletions."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Words, lowest_of_each, offsets_of
from sketchd.columnar.hashing import GOLDEN, mix, unit_interval
from sketchd.columnar.intrinsics import u64
from sketchd.columnar.jit import kernel
from sketchd.columnar.string_pool import StringPool
from sketchd.columnar.strings import StringArray
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.row_method import RowMethod
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.core.updates import Updates
from sketchd.sketches.sampling.precision_sampling import PrecisionMethod, uniforms
from sketchd.sketches.structures.levelled_iblt import LevelledIblt

MAX_SIZE = 1000
MAX_TEXT_BYTES = 1024


@dataclass(frozen=True, kw_only=True)
class Sample(RowMethod):
    """Reports one answer per draw: the item and its weight.

    A sketch with a failed draw has fewer answers, and is undersized.
    """

    size: int = 10
    """The sketch makes this many draws."""
    text_bytes: int = 64
    """A longer item is drawn like any other, and shown as this much of its text, "…" and its hash."""

    label: ClassVar[str | None] = "item"
    follows_deletions = True
    needs_text = True

    def __post_init__(self) -> None:
        if not 1 <= self.size <= MAX_SIZE:
            raise ValueError(f"size must be from 1 to {MAX_SIZE}")
        if not 1 <= self.text_bytes <= MAX_TEXT_BYTES:
            raise ValueError(f"text_bytes must be from 1 to {MAX_TEXT_BYTES}")
        if self.error is not None:
            raise ValueError('a sample has no target error: give its "size"')
        super().__post_init__()

    @property
    def answers_per_sketch(self) -> int:
        return self.size

    @property
    def stored_text_bytes(self) -> int:
        return self.text_bytes + 1  # one more tells that there was more

    def shown(self, texts: StringArray, items: Hashes) -> StringArray:
        """Return the labels of these items: their text, cut short and followed by the hash where it is too long."""
        long = np.flatnonzero(texts.lengths > self.text_bytes)
        if not len(long):
            return texts
        labels = texts.to_bytes()
        for i in long:
            labels[i] = f"{labels[i][: self.text_bytes].decode(errors='ignore')}…{items[i]:016x}".encode()
        return StringArray.of_bytes(labels)


@dataclass(frozen=True, kw_only=True)
class L0Sample(Sample):
    """Draws `size` different items, uniformly from those whose weights do not sum to 0, with their exact weights.

    Memory: 624 × (size + 6) × (7 + text_bytes/7) bytes. Update: three buckets per 7 bytes of text. Cormode and Firmani,
    "A unifying framework for ℓ0-sampling algorithms" (2014). A draw may fail, but never gives a wrong item.
    """

    name = "l0"

    @cached_property
    def _iblt(self) -> LevelledIblt:
        return LevelledIblt(0, self.size + 6, self.stored_text_bytes)

    @property
    def words(self) -> int:
        return self._iblt.end

    @property
    def layout(self) -> dict[str, int | float | str]:
        return {"size": self.size, "text_bytes": self.stored_text_bytes}

    def update(self, rows: Words, slots: Ints, updates: Updates) -> None:
        self._iblt.update(rows, slots, updates)

    def merge(self, rows: Words, slots: Ints, other: Words, other_slots: Ints) -> None:
        self._iblt.merge(rows, slots, other, other_slots)

    def is_sound(self, rows: Words) -> bool:
        return self._iblt.is_sound(rows)

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        found = self._iblt.recover(rows, enough=self.size)
        failed = (np.bincount(found.sketch_index, minlength=len(rows)) < self.size) & ~found.solved.all(axis=1)
        return replace(self._lowest(found.sketch_index, found.updates), undersized=np.flatnonzero(failed))

    def exact(self, vectors: Entries, texts: StringPool) -> Answers:
        return self._lowest(vectors.sketch_index, vectors.updates)

    def _lowest(self, sketch_index: Ints, entries: Updates) -> Answers:
        at = lowest_of_each(sketch_index, entries.items, self.size)
        drawn = entries.take(at)
        return Answers.exact(drawn.weights, sketch_index=sketch_index[at], label=self.shown(drawn.texts(), drawn.items))


@dataclass(frozen=True, kw_only=True)
class L2Sample(Sample, PrecisionMethod):
    """Makes `size` independent draws, each of an item with chance x²/F₂. So a heavy item comes up more than once.

    Memory: 10 KiB × (size + 10) for the count tables, half that without `fractions`, and an `L0Sample` of 18 + size/2.
    Update: ten counters, and three buckets per 7 bytes of text. Andoni, Krauthgamer and Onak, "Streaming algorithms via
    precision sampling" (2011).

    Each item has a Poisson clock that rings at the rate x², and the draws are the first rings of all clocks. An item's
    first ring is at E/x², for the exponential E = −ln(1 − u), so the items that ring first are among those with the
    largest |x|/√u. A ring that might come after that of an item which the sketch cannot name is a failed draw.
    """

    name = "l2"

    @property
    def draws(self) -> int:
        return self.size

    def estimate(self, rows: Words, texts: StringPool) -> Answers:
        leaders = self.leaders(rows, texts)
        at, times = self._rings(leaders.weights.sketch_index, leaders.items, leaders.sizes, len(rows))
        at = at[times * leaders.hidden[leaders.weights.sketch_index[at]] ** 2 < 1]
        drawn = leaders.weights.take(at)
        failed = (np.bincount(drawn.sketch_index, minlength=len(rows)) < self.size) & (leaders.hidden > 0)
        return replace(drawn, label=self.shown(drawn.label, leaders.items[at]), undersized=np.flatnonzero(failed))

    def exact(self, vectors: Entries, texts: StringPool) -> Answers:
        sketch_index, entries = vectors.sketch_index, vectors.updates
        at, _ = self._rings(sketch_index, entries.items, entries.weights, len(vectors.lengths))
        drawn = entries.take(at)
        return Answers.exact(drawn.weights, sketch_index=sketch_index[at], label=self.shown(drawn.texts(), drawn.items))

    def _rings(self, sketch_index: Ints, items: Hashes, sizes: Floats, sketches: int) -> tuple[Ints, Floats]:
        """Find the first `size` rings of each sketch. Returns the index of each one's item, and its time."""
        firsts = -np.log1p(-uniforms(items)) / sizes**2
        soonest = lowest_of_each(sketch_index, firsts, self.size)
        offsets = offsets_of(np.bincount(sketch_index[soonest], minlength=sketches))
        ringer, times = np.full((sketches, self.size), -1), np.empty((sketches, self.size))
        _ring(offsets, items[soonest], sizes[soonest] ** 2, firsts[soonest], ringer, times)
        return soonest[ringer[ringer >= 0]], times[ringer >= 0]


@kernel
def _ring(offsets: Ints, streams: Words, rates: Floats, next_time: Floats, ringer: Ints, times: Floats) -> None:
    for sketch in range(len(ringer)):
        start, end = offsets[sketch], offsets[sketch + 1]
        for draw in range(ringer.shape[1] if start < end else 0):
            first = start
            for i in range(start, min(start + draw + 1, end)):
                if next_time[i] < next_time[first]:
                    first = i
            ringer[sketch, draw], times[sketch, draw] = first, next_time[first]
            streams[first] += u64(GOLDEN)
            next_time[first] -= math.log(unit_interval(mix(streams[first]))) / rates[first]

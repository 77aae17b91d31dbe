"""Defines what a sketching method must provide.

A method summarises vectors of item weights. A sketch starts sparse, as the exact list of its items and their weights.
When that outgrows the method's `exact_limit`, `SketchArray` turns it dense, into the method's own summary. So a method
has two jobs: to answer from exact vectors, and to update and answer from the dense form. Both work on many sketches in
one call.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, Generic, Literal, Self, TypeVar

import numpy as np
from scipy import special

from sketchd.columnar.arrays import Hashes, Ints, State
from sketchd.columnar.string_pool import StringPool
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.sparse import Entries, items_that_fit
from sketchd.sketches.core.updates import Updates

MAX_DENSE_BYTES = 1 << 28
_ALWAYS_EXACT_BYTES = 32 * 24
_SIZES = ("size", "width", "depth", "k", "text_bytes")

Reads = Literal["items", "values", "events", "weights", "pairs"]
"""This says what a method takes as the item: a field's text, a field's number, the event itself, or nothing.

With "pairs", the item's hash covers the text of two fields, and its text is that of the first alone.
"""


class DenseStore(ABC):
    """Holds the dense sketches of one method, in slots numbered from 0."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def resize(self, slots: int) -> None:
        """Set the number of slots. New slots hold empty sketches."""

    @abstractmethod
    def update(self, slots: Ints, updates: Updates) -> Ints | None:
        """Apply each update to its slot. Returns the indices of the updates whose text must be remembered."""

    @abstractmethod
    def merge(self, slots: Ints, other: Self, other_slots: Ints) -> None:
        """Add the sketch in other_slots[i] of `other` to the one in slots[i]. A slot may be named more than once."""

    @abstractmethod
    def estimate(self, texts: StringPool) -> Answers:
        """Compute the answers of every slot. This is called on a copy of the sketches, which it may overwrite."""

    @abstractmethod
    def clear(self, slots: Ints) -> None: ...

    @abstractmethod
    def save(self, slots: Ints) -> State: ...

    @abstractmethod
    def check(self, sketches: int, state: State) -> None:
        """Raise StateError unless `state` holds this many sketches. It runs before room is made for them."""

    @abstractmethod
    def load(self, slots: Ints, state: State) -> None:
        """Fill empty slots from checked state."""

    def merge_exact(self, slots: Ints, entries: Updates) -> Ints | None:
        """Add the entries of sparse sketches, as part of a merge. Returns what `update` does."""
        return self.update(slots, entries)

    def rewind(self, slots: Ints) -> None:
        """Prepare these sketches for a second pass over the same updates."""
        self.clear(slots)

    def named_items(self, slots: Ints) -> Hashes:
        """Return the items whose text these sketches still need."""
        return np.zeros(0, np.uint64)


S = TypeVar("S", bound=DenseStore)


@dataclass(frozen=True, kw_only=True)
class Method(ABC, Generic[S]):
    """Describes one way to sketch, with its sizes and its seed. It holds no state."""

    seed: int = 1
    confidence: float = 0.95
    error: float | None = None
    """The interval should have at most this half-width. It sets the sizes that are not given."""

    name: ClassVar[str]
    reads: ClassVar[Reads] = "items"
    label: ClassVar[str | None] = None
    """Where a sketch has several estimates, this says what `Answers.label` holds."""
    largest_value: ClassVar[float] = math.inf
    """A method that adds up its values cannot take larger ones."""
    follows_deletions: ClassVar[bool] = False
    needs_text: ClassVar[bool] = False
    has_variance: ClassVar[bool] = True
    default_error: ClassVar[float | None] = None
    """This is the target error where neither `error` nor a size is given."""
    sized_by: ClassVar[tuple[str, ...]] = ("size", "width")
    """These are the size options that `error` sets when they are not given."""
    rounds_size: ClassVar[bool] = False
    """If true, the method rounds its size up to one that it can use, so the size need not be whole."""
    merges: ClassVar[bool] = True
    """If true, two sketches add up to the sketch of both streams. Windows need that."""
    passes: ClassVar[int] = 1
    """The updates must be read this many times, with a rewind in between."""

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**64:
            raise ValueError("seed must be a whole number from 0 to 2^64 - 1")
        if not 0.5 <= self.confidence < 1:
            raise ValueError("confidence must be at least 0.5 and less than 1")
        if self.error is not None and not 1e-9 <= self.error < 1:
            raise ValueError("error must be between 0 and 1")
        for name in _SIZES:
            self._check_size(name)
        if self.dense_bytes > MAX_DENSE_BYTES:
            raise ValueError(
                f"one sketch would take {self.dense_bytes >> 20:,} MiB, and the limit is {MAX_DENSE_BYTES >> 20} MiB"
            )

    def _check_size(self, name: str) -> None:
        """Refuse a negative, infinite or fractional size, and convert a whole one to int. 0 means not given."""
        size = getattr(self, name, None)
        if size is None:
            return
        if not isinstance(size, Real) or not 0 <= float(size) < math.inf:
            raise ValueError(f"{name} must be a positive number, not {size!r}")
        if size == math.floor(size):
            object.__setattr__(self, name, math.floor(size))
        elif not self.rounds_size:
            raise ValueError(f"{name} must be a whole number, not {size!r}")

    @property
    @abstractmethod
    def dense_bytes(self) -> int:
        """Return the size of one dense sketch."""

    @property
    @abstractmethod
    def layout(self) -> dict[str, int | float | str]:
        """Return the parameters, other than the seed, that give stored state its meaning.

        Methods with the same name and layout can load each other's state. The keys are part of the stored format.
        """

    @abstractmethod
    def new_store(self) -> S: ...

    @abstractmethod
    def exact(self, vectors: Entries, texts: StringPool) -> Answers:
        """Compute the answers from exact vectors, in which no weight is 0."""

    def packed(self, state: State) -> State:
        """Return the saved state of a SketchArray in the form in which it is stored."""
        return state

    def unpacked(self, state: State) -> State:
        """Undo `packed`. Raises StateError."""
        return state

    def as_stored(self, cells: Ints, updates: Updates) -> tuple[Ints, Updates]:
        """Return the cells and updates to apply in place of these. A method may add updates of its own here."""
        return cells, updates

    @property
    def takes_sums(self) -> bool:
        """Tell whether an item's updates may be summed before they are applied. Samplers of events need each one."""
        return self.merges and self.reads != "events"

    @property
    def exact_limit(self) -> int:
        """Return the most items that a sparse sketch holds. It turns dense when it has seen more."""
        return items_that_fit(max(self.dense_bytes, _ALWAYS_EXACT_BYTES))

    @property
    def answers_per_sketch(self) -> int:
        """Return the most estimates that one sketch reports."""
        return 1

    @property
    def tail(self) -> float:
        """Return the chance that the truth lies beyond one given end of the interval."""
        return (1 - self.confidence) / 2

    @property
    def z(self) -> float:
        """Return the interval's half-width, in standard deviations of a normally distributed estimate."""
        return float(special.ndtri(1 - self.tail))

    def target(self, size: object) -> float | None:
        """Return the error to aim for: `error` if it is given, or else None if `size` is, or else the default."""
        return self.error or (self.default_error if size is None else None)

"""What a sketching method must provide.

A method sketches item vectors. `Bank` keeps a vector exact while that is smaller, so a method has two jobs: to answer
from exact vectors, and to keep and answer from the dense form. Both work on many sketches in one call.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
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

Reads = Literal["items", "values", "events", "weights"]
"""What stands for the item: a field's text, a field's number, the event itself, or nothing."""


class DenseStore(ABC):
    """The dense sketches of one method, in slots numbered from 0."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def resize(self, slots: int) -> None:
        """Have this many slots. New ones are empty sketches."""

    @abstractmethod
    def update(self, slots: Ints, updates: Updates) -> Ints | None:
        """Apply each update to its slot. Returns the positions of those whose text must be remembered."""

    @abstractmethod
    def merge(self, slots: Ints, other: Self, other_slots: Ints) -> None:
        """Add sketches of `other`. A slot may be named more than once."""

    @abstractmethod
    def estimate(self, texts: StringPool) -> Answers:
        """Answer for every slot. This is called on a copy, which it may spoil."""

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

    def rewind(self, slots: Ints) -> None:
        """Get ready for the same updates once more."""
        self.clear(slots)

    def named_items(self, slots: Ints) -> Hashes:
        """The items whose text these sketches still need."""
        return np.zeros(0, np.uint64)


S = TypeVar("S", bound=DenseStore)


@dataclass(frozen=True, kw_only=True)
class Method(ABC, Generic[S]):
    """A way to sketch, with its sizes and randomness. It holds no state."""

    seed: int = 1
    confidence: float = 0.95
    error: float | None = None
    """The target half-width of the interval. It sets the sizes that are not given."""

    name: ClassVar[str]
    reads: ClassVar[Reads] = "items"
    label: ClassVar[str | None] = None
    """What `Answers.label` holds, where a sketch has several estimates."""
    follows_deletions: ClassVar[bool] = False
    needs_text: ClassVar[bool] = False
    has_variance: ClassVar[bool] = True
    default_error: ClassVar[float | None] = None
    """The target where neither `error` nor a size is given."""
    sized_by: ClassVar[tuple[str, ...]] = ("size", "width")
    """The native sizes that `error` stands in for."""
    merges: ClassVar[bool] = True
    """Whether two sketches add up to the sketch of both streams. Windows need that."""
    passes: ClassVar[int] = 1
    """How often the updates must be read, with a rewind in between."""

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**64:
            raise ValueError("seed must be a whole number from 0 to 2^64 - 1")
        if not 0.5 <= self.confidence < 1:
            raise ValueError("confidence must be at least 0.5 and less than 1")
        if self.error is not None and not 1e-9 <= self.error < 1:
            raise ValueError("error must be between 0 and 1")
        if self.dense_bytes > MAX_DENSE_BYTES:
            raise ValueError(
                f"one sketch would take {self.dense_bytes >> 20:,} MiB, and the limit is {MAX_DENSE_BYTES >> 20} MiB"
            )

    @property
    @abstractmethod
    def dense_bytes(self) -> int:
        """The size of one dense sketch."""

    @property
    @abstractmethod
    def layout(self) -> dict[str, int | float | str]:
        """All that gives stored state its meaning, the seed aside. Methods alike in name and layout share state."""

    @abstractmethod
    def new_store(self) -> S: ...

    @abstractmethod
    def exact(self, vectors: Entries, texts: StringPool) -> Answers:
        """Answer from exact vectors, which hold no zero."""

    @property
    def exact_limit(self) -> int:
        """A vector turns dense when it has seen more items than this."""
        return items_that_fit(max(self.dense_bytes, _ALWAYS_EXACT_BYTES))

    @property
    def answers_per_sketch(self) -> int:
        """The most estimates that one sketch reports."""
        return 1

    @property
    def tail(self) -> float:
        """The chance of missing on one side of the interval."""
        return (1 - self.confidence) / 2

    @property
    def z(self) -> float:
        """The interval's half-width in standard deviations of a normal estimate."""
        return float(special.ndtri(1 - self.tail))

    def target(self, size: object) -> float | None:
        """The error to aim for: the one given, or else none if the size was given, or else the default."""
        return self.error or (self.default_error if size is None else None)

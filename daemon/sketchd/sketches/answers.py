"""What sketches report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sketchd.sketches.arrays import Floats, Ints, Mask
from sketchd.sketches.texts import Texts


@dataclass(frozen=True, slots=True)
class Answers:
    """Estimates for several sketches, each of which may have any number of them."""

    owner: Ints
    """For each estimate, the index of its sketch."""
    label: Texts
    """What tells one sketch's estimates apart: an item, a subset, a percentile. Empty where it has only one."""
    estimate: Floats
    variance: Floats
    lower: Floats
    upper: Floats
    undersized: Ints
    """The sketches that miss their target error."""

    @classmethod
    def of(
        cls,
        estimate: Floats,
        variance: Floats,
        lower: Floats,
        upper: Floats,
        *,
        missed: Mask | None = None,
        owner: Ints | None = None,
        label: Texts | None = None,
    ) -> "Answers":
        """`missed` marks the estimates that miss the target error. Without `owner`, each sketch has one estimate."""
        owner = np.arange(len(estimate)) if owner is None else owner
        label = Texts.blank(len(estimate)) if label is None else label
        undersized = owner[:0] if missed is None else np.unique(owner[missed])
        return cls(owner, label, estimate, variance, lower, upper, undersized)

    @classmethod
    def exact(cls, values: Floats, *, owner: Ints | None = None, label: Texts | None = None) -> "Answers":
        return cls.of(values, np.zeros(len(values)), values, values, owner=owner, label=label)

    @classmethod
    def none(cls) -> "Answers":
        return cls.exact(np.zeros(0))

    @classmethod
    def gather(cls, parts: Sequence["Answers"]) -> "Answers":
        """All of `parts`, by ascending owner, sharing no memory with them."""
        parts = parts or [cls.none()]
        joined = cls(
            np.concatenate([part.owner for part in parts]),
            Texts.concatenate([part.label for part in parts]),
            np.concatenate([part.estimate for part in parts]),
            np.concatenate([part.variance for part in parts]),
            np.concatenate([part.lower for part in parts]),
            np.concatenate([part.upper for part in parts]),
            np.sort(np.concatenate([part.undersized for part in parts])),
        )
        return joined if (np.diff(joined.owner) >= 0).all() else joined.take(np.argsort(joined.owner, kind="stable"))

    def __len__(self) -> int:
        return len(self.owner)

    def take(self, at: Ints) -> "Answers":
        return Answers(
            self.owner[at], self.label.take(at),
            self.estimate[at], self.variance[at], self.lower[at], self.upper[at], self.undersized,
        )  # fmt: skip

    def renumbered(self, numbers: Ints) -> "Answers":
        """The same, with sketch i called numbers[i]."""
        return replace(self, owner=numbers[self.owner], undersized=numbers[self.undersized])

    def unknown_where(self, unknown: Mask) -> "Answers":
        """The same, with NaN for the sketches that `unknown` marks. No size would help those."""
        figures = (self.estimate, self.variance, self.lower, self.upper)
        estimate, variance, lower, upper = (np.where(unknown[self.owner], np.nan, figure) for figure in figures)
        undersized = self.undersized[~unknown[self.undersized]]
        return Answers(self.owner, self.label, estimate, variance, lower, upper, undersized)

    def without(self, dropped: Mask) -> "Answers":
        """The answers of the sketches that `dropped` does not mark."""
        kept = self.take(np.flatnonzero(~dropped[self.owner]))
        return replace(kept, undersized=self.undersized[~dropped[self.undersized]])


def misses(error: float | None, lower: Floats, upper: Floats, scale: Floats) -> Mask:
    """Where an interval's half-width exceeds `error` × `scale`. A sketch that was given its size has no target."""
    if error is None:
        return np.zeros(len(lower), np.bool_)
    return ~((upper - lower) / 2 <= error * np.abs(scale))


def each_of(labels: Texts, sketches: int) -> tuple[Ints, Texts]:
    """`owner` and `label` for sketches that all have one estimate per label."""
    return np.repeat(np.arange(sketches), len(labels)), labels.take(np.tile(np.arange(len(labels)), sketches))

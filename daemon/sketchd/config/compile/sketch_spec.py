"""Says what it takes to keep a sketch's state up to date. A cluster sends this to instances whose config lacks it."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from sketchd.config.compile.catalog import type_of
from sketchd.config.model.expected_fields import ExpectedField
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.stream import Stream, reads_topic
from sketchd.config.sketch_types.base import READING_SUFFIXES, Export, SketchType
from sketchd.sketches.core.method import Method
from sketchd.sketches.quantiles.histogram import Histogram
from sketchd.sketches.sample_rate.design import SCALABLE, SamplingDesign

DIFFERS = "_differs"
MOST_DIFFERENCES = 3
"""So many of a key's differences are exported, as metrics with that suffix."""
_KEY_BYTES = 400  # a new key's labels, table entries and first items
_ANSWER_BYTES = 200  # an estimate in the published view, in the one before, and on its way from one to the other


@dataclass(frozen=True, kw_only=True)
class ReceivedStream:
    """Describes a stream of another instance's config. Each field means what it does in a `Stream`."""

    name: str
    topics: tuple[str, ...]
    start: Literal["earliest", "latest"]
    clock: Literal["wall", "event"]
    max_ahead_ms: int
    delay_ms: int | None = None
    timezone: str | None
    sample_rate: str | float | None
    sketches: tuple[SketchOptions, ...]
    retracts: bool
    follows_table: bool
    expects_batches: bool
    dates_events: bool
    has_table: bool = False
    trace_field: str | None = None

    @property
    def is_sampled(self) -> bool:
        return self.sample_rate is not None

    def reads(self, topic: str) -> bool:
        return reads_topic(self.topics, topic)


StreamSpec = Stream | ReceivedStream
"""A stream's state may depend only on what these two have in common."""


def fingerprint_of(definition: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(definition, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class SketchSpec(ABC):
    """Joins one sketch's options with its stream and its method. That is all that a shard needs of it."""

    sketch: SketchOptions
    stream: StreamSpec
    method: Method[Any]

    @property
    @abstractmethod
    def definition(self) -> dict[str, Any]:
        """This has all that gives the sketch's state its meaning. State is restored only into an equal definition."""

    @property
    @abstractmethod
    def counts_rows(self) -> bool:
        """This is true if a cell is known to count things that are there, so that it cannot be negative."""

    @property
    def expected_fields(self) -> Mapping[str, ExpectedField]:
        """The sketch is known to need these fields of a record, by their ids."""
        return {}

    @property
    def pattern(self) -> str | None:
        """Return the stored form of the pattern by which the sketch's fields are read, as far as that is known."""
        return self.definition.get("pattern")

    @property
    def times(self) -> str | None:
        """Return how the sketch's derived fields read times, if they may, and as far as that is known."""
        return self.definition.get("times")

    @property
    def fingerprint(self) -> str:
        return fingerprint_of(self.definition)

    @property
    def name(self) -> str:
        return self.sketch.name

    @cached_property
    def sketch_type(self) -> SketchType:
        return type_of(self.sketch)

    @property
    def target_error(self) -> float | None:
        """Return the error that the sketch is sized for, or None if its size is given directly or it takes no error."""
        if "error" not in self.sketch_type.options:
            return None
        is_sized_directly = any(getattr(self.sketch, size) for size in self.method.sized_by)
        return self.method.error or (None if is_sized_directly else self.method.default_error)

    @property
    def is_sample(self) -> bool:
        """Return whether this is a sample. That exports only how many items it holds, as each would be a new series."""
        return self.sketch_type.export is Export.ITEM_COUNT

    @property
    def has_readings(self) -> bool:
        """Return whether Prometheus gets counters or histograms, and not the answers, which only the API then has."""
        return self.sketch_type.export in READING_SUFFIXES

    @property
    def lists_differences(self) -> bool:
        """Return whether the view says what differs from the other side, beside the sketch's own answers."""
        return bool(self.sketch.against and self.sketch_type.differences)

    @cached_property
    def is_cumulative(self) -> bool:
        """Return whether Prometheus gets counters or histograms that never go back."""
        return self.has_readings and not (self.sketch.has_window or self.takes_retractions)

    @property
    def has_closed_window(self) -> bool:
        """Return whether the window leaves out the pane that is filling.

        One that is compared with the window before always does, because steady traffic would otherwise read as a fall.
        So does one that could not be cut at its ends.
        """
        can_be_cut = self.method.merges and self.sketch_type.between is not None
        return self.sketch.closed or self.sketch.against == "previous" or bool(self.sketch.window_ms and not can_be_cut)

    @cached_property
    def takes_retractions(self) -> bool:
        """Return whether a later event can undo an earlier one, so that the sketch needs all earlier events."""
        return self.method.follows_deletions and bool(self.stream.retracts or self.sketch.deletions)

    @property
    def backfills(self) -> bool:
        """Return whether the sketch reads the earlier records that it lacks."""
        if self.sketch.backfill is not None:
            return self.sketch.backfill
        return self.stream.start != "latest"

    @property
    def needs_history(self) -> bool:
        """Return whether the earlier records matter to the answers even if the sketch is not to read them."""
        return self.sketch.has_window or self.takes_retractions

    @property
    def is_scaled(self) -> bool:
        """Return whether the sketch's weights are multiplied by sample rates."""
        return self.stream.is_sampled and self.sketch_type.scales_with_rate and type(self.method) in SCALABLE

    @property
    def sampling_design(self) -> SamplingDesign:
        rate, weight = self.stream.sample_rate, self.sketch.weight
        is_constant = not isinstance(weight, str)
        is_bundled = self.sketch.array or self.stream.trace_field  # an array or a trace has any length
        return SamplingDesign(
            scales=self.is_scaled,
            rate=None if isinstance(rate, str) else rate,
            weight=abs(float(weight)) if is_constant and not is_bundled else None,
            is_signed=self.takes_retractions or (is_constant and float(weight) < 0),
        )

    @property
    def suffixes(self) -> tuple[str, ...]:
        """Return the suffixes of the metrics that the sketch exports."""
        if self.has_readings:
            return READING_SUFFIXES[self.sketch_type.export]
        if self.is_sample:
            return ("",)
        if self.sketch.noise:
            return ("", "_variance", "_lower", "_upper", "_noise")
        return ("", "_variance", "_lower", "_upper") if self.method.has_variance else ("", "_lower", "_upper")

    @cached_property
    def series_per_key(self) -> int:
        """Return the series of one key. A histogram counts in its classic form, which has more."""
        if isinstance(self.method, Histogram):
            return len(self.method.buckets) + len(self.suffixes)
        return (1 if self.is_sample else self._answers_per_key) * len(self.suffixes)

    def series_of(self, keys: int) -> int:
        """Return the most series that the sketch exports if it holds so many keys, and the overflow key."""
        most = self.sketch.most_exported_keys
        return (min(keys, keys if most is None else most) + 1) * self.series_per_key if self.sketch.export else 0

    @cached_property
    def published_key_bytes(self) -> int:
        """Return the memory that one key's published estimates take."""
        return self._answers_per_key * _ANSWER_BYTES

    @property
    def new_key_bytes(self) -> int:
        return _KEY_BYTES + self.published_key_bytes

    @property
    def _answers_per_key(self) -> int:
        return self.method.answers_per_sketch + (MOST_DIFFERENCES if self.lists_differences else 0)

"""Holds a checked config, in which each sketch's method is chosen and sized."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from sketchd.config.compile.catalog import build_method, type_of
from sketchd.config.compile.sketch_spec import DIFFERS, SketchSpec
from sketchd.config.model.conditions import fields_in
from sketchd.config.model.derived import Lineage, lineage
from sketchd.config.model.expected_fields import ExpectedField, expected_fields
from sketchd.config.model.export import MAX_KEYS_IF_FEW_ARE_EXPORTED
from sketchd.config.model.lookups import LookupColumn, columns_looked_up
from sketchd.config.model.paths import HEADER, is_beside_value
from sketchd.config.model.settings import Settings
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.state_effects import InDefinition, Usage, state_effects
from sketchd.config.model.stream import Stream
from sketchd.config.model.values import format_duration
from sketchd.config.sketch_types.base import SketchType
from sketchd.sketches.core.method import Method
from sketchd.sketches.core.sparse import SLOT_BYTES
from sketchd.sketches.moments.distance import Distance
from sketchd.sketches.sample_rate.rate_stats import COLUMNS
from sketchd.sketches.sampling.differences import LABEL

FEWEST_SUMMED_PANES = 3
"""A sum of fewer panes would not be worth its memory."""
_FEW_ITEMS = 5
_CELL_BYTES = 160  # a further cell's number, times and tallies


@dataclass(frozen=True)
class Plan(SketchSpec):
    """Is a sketch of this process's config. Beyond its spec, it knows how to read events and how to show answers."""

    stream: Stream
    with_defaults: "Plan | None" = None
    """If this plan follows the options of a stored sketch, a new sketch would get that plan instead."""
    stored_entries: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """The definition has these entries of a stored sketch in the place of its own."""

    @property
    def metric(self) -> str:
        return f"sketch_{self.name}"

    @property
    def main_metric(self) -> str:
        """Return the name to look for first in Prometheus."""
        return self.metric + self.suffixes[0] if len(self.suffixes) == 1 else self.metric

    @cached_property
    def counts_rows(self) -> bool:
        """Return whether each cell counts things that were added and not yet retracted, and so cannot be negative.

        That is false if a retraction may go to another key, item or pane than the event that it takes back.
        """
        weight = self.sketch.weight
        return not isinstance(weight, str) and weight > 0 and self.retracts_in_place

    @cached_property
    def retracts_in_place(self) -> bool:
        """Return whether a retraction goes to the cell and the item of the event that it takes back."""
        sketch, stream = self.sketch, self.stream
        if not (stream.retracts and self.takes_retractions):
            return False
        if stream.table:
            return True
        own, of_sign, of_time = (
            lineage(fields, stream.derived).sources.keys()
            for fields in (sketch.fields, fields_in(stream.retract_when), [stream.time] if stream.time else [])
        )
        of_change = [field for field in own if field.startswith(HEADER if is_beside_value(field) else "$")]
        is_dated_by_row = stream.follows_table and bool(of_time) and not any(field[0] == "$" for field in of_time)
        return not (of_change or own & of_sign) and (is_dated_by_row or not sketch.has_window)

    @property
    def has_certain_bounds(self) -> bool:
        return not (self.method.has_variance or self.stream.is_sampled)

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.sketch.by, *([self.method.label] if self.method.label else []))

    @property
    def metric_labels(self) -> tuple[str, ...]:
        return tuple(self.sketch.by) if self.is_sample or self.has_readings else self.labels

    @cached_property
    def of_differences(self) -> "Plan":
        """Return the plan by which the differences of a subset sum are shown."""
        return _PlanOfDifferences(self.sketch.model_copy(update={"help": None}), self.stream, self.method)

    @property
    def shown_plans(self) -> tuple["Plan", ...]:
        """Return a plan for each set of metrics that the sketch has."""
        return (self, self.of_differences) if self.lists_differences else (self,)

    @property
    def window(self) -> str:
        return format_duration(self.sketch.window_ms) if self.sketch.window_ms else self.sketch.calendar or "all"

    @property
    def help(self) -> str:
        sketch = self.sketch
        if sketch.help:
            return sketch.help
        weight = sketch.weight if isinstance(sketch.weight, str) else "events"
        words = dict(sketch) | {
            "weight": weight,
            "measure": f"their share of {weight}" if sketch.normalize else weight,
            "against": "the window before" if sketch.panes_before else "the reference key",
            "of": ",".join(dict.fromkeys(fields_in(sketch.of))),
            "item": ",".join(sketch.item_fields),
            "distinct": ",".join(sketch.distinct_fields),
        }
        return f"{self.sketch_type.help.format_map(words)}{self._help_period}."

    @property
    def _help_period(self) -> str:
        """Return the words of the help text that say which time the sketch covers."""
        if self.sketch.calendar:
            period = f"{'last' if self.has_closed_window else 'this'} {self.window}"
            period = {"this day": "today", "last day": "yesterday"}.get(period, period)
            return f", {period} in {self.stream.timezone or 'UTC'}"
        return self.sketch_type.help_window.format(window=self.window) if self.sketch.window_ms else ""

    @property
    def panes_held(self) -> int:
        """Return how many panes of a key may hold state at once, not counting those in the future."""
        has_further_pane = self.sketch.window_ms is not None or self.has_closed_window  # it is filling, or straddles
        return self.sketch.panes_before + self.sketch.panes + has_further_pane

    @property
    def most_keys(self) -> int:
        return self.sketch.max_keys + 1 if self.sketch.by else 1

    @property
    def is_bounded_by_memory(self) -> bool:
        """Return whether `export` has lifted the limit on keys, so that the memory at that limit says nothing."""
        is_lifted = self.sketch.most_exported_keys is not None and self.sketch.max_keys == MAX_KEYS_IF_FEW_ARE_EXPORTED
        return is_lifted and bool(self.sketch.by)

    @property
    def most_series(self) -> int:
        return self.series_of(self.most_keys - 1)

    @property
    def key_bytes(self) -> int:
        """Return the most memory that a key takes, not counting its items' text.

        That is when its panes are all dense, or else all nearly so, because a sum of sparse panes has all their items.
        """
        summed_panes = self.sketch.panes - (not self.has_closed_window)
        sums = (2 if self.sketch.panes_before else 1) if summed_panes >= FEWEST_SUMMED_PANES else 0
        cells, most_items = self.panes_held + sums, max(self.method.exact_limit, 0)
        dense_bytes = cells * (self.method.dense_bytes + self._sampling_bytes)
        sparse_bytes = self.panes_held * _bytes_of_items(most_items) + sums * _bytes_of_items(summed_panes * most_items)
        shown_bytes = self.new_key_bytes + (self.method.dense_bytes if self.has_readings else 0)
        return max(dense_bytes, sparse_bytes if sums else 0) + (cells - 1) * _CELL_BYTES + shown_bytes

    @property
    def small_key_bytes(self) -> int:
        """Return the memory of a key that has a few items in one pane."""
        is_sparse = self.method.exact_limit >= _FEW_ITEMS
        cell_bytes = _bytes_of_items(_FEW_ITEMS) if is_sparse else self.method.dense_bytes + self._sampling_bytes
        return min(cell_bytes + self.new_key_bytes, self.key_bytes)

    @property
    def _sampling_bytes(self) -> int:
        """Return the memory that allowing for the sampling adds to a dense cell."""
        if not self.stream.is_sampled:
            return 0
        of_variances = self.sampling_design.variance_method(self.method)
        return 8 * COLUMNS + (of_variances.dense_bytes if of_variances else 0)

    @cached_property
    def lineage(self) -> Lineage:
        """Trace the fields that the sketch's state depends on: its own, and those that its stream reads for it."""
        time = [self.stream.time] if self.sketch.has_window and self.stream.time else []
        of_stream = [*fields_in(self.stream.retract_when), *time, *self.stream.key_fields, *self.stream.rate_fields]
        of_table = [*self.stream.version_fields, *fields_in(self.stream.truncate_when)]
        return lineage([*self.sketch.fields, *of_stream, *of_table], self.stream.derived)

    @cached_property
    def fields(self) -> frozenset[str]:
        """Return the fields of a record that the sketch's state depends on."""
        return frozenset(self.lineage.sources)

    @property
    def looked_up(self) -> list[LookupColumn]:
        """List the columns of look-up files that the sketch's state depends on."""
        return columns_looked_up(self.lineage.derived.values())

    @cached_property
    def expected_fields(self) -> dict[str, ExpectedField]:
        return expected_fields(self.sketch, self.stream)

    @property
    def pattern(self) -> str | None:
        return (self.with_defaults or self).definition.get("pattern")

    @cached_property
    def definition(self) -> dict[str, Any]:
        """Collect all that gives the sketch's state its meaning. State is restored only into an equal definition.

        It holds the method, and each option that is declared `InDefinition`. Entries that are unset or empty are left
        out, so that a new option outdates no stored state.
        """
        usage = Usage(
            has_window=self.sketch.has_window,
            has_calendar=self.sketch.calendar is not None,
            pane_ms=self.sketch.pane_ms,
            panes_before=self.sketch.panes_before,
            time_field=self.stream.time,
            key_fields=self.stream.key_fields,
            lineage=self.lineage,
            places_of=self.stream.places_of,
        )
        entries: dict[str, Any] = {"method": self.method.name, "layout": self.method.layout, "seed": self.method.seed}
        for section in (self.stream, self.sketch):
            for name, effect in state_effects(type(section)).items():
                if isinstance(effect, InDefinition):
                    key = effect.key or name
                    assert key not in entries, f"two options are stored as {key}"
                    entries[key] = effect.form(getattr(section, name), usage)
        entries["times"] = self.times
        as_stored = json.loads(json.dumps(entries | dict(self.stored_entries)))
        return {key: value for key, value in as_stored.items() if value is not False and value not in (None, [], {})}

    @property
    def times(self) -> str | None:
        """Say how the sketch's derived fields read times, unless it has a window whose options say so already."""
        is_said = self.sketch.has_window and self.stream.time
        if is_said or not any(one.may_read_times for one in self.lineage.derived.values()):
            return None
        return f"{self.stream.time_format or 'any format'} in {self.stream.timezone or 'UTC'}"


class _PlanOfDifferences(Plan):
    @property
    def metric(self) -> str:
        return super().metric + DIFFERS

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.sketch.by, LABEL)

    @cached_property
    def sketch_type(self) -> SketchType:
        declared = type_of(self.sketch).differences
        assert declared is not None
        return declared


def _bytes_of_items(items: int) -> int:
    """Return the memory of a sparse cell. Its slots double before three quarters of them are taken."""
    return SLOT_BYTES << (items * 4 // 3).bit_length() if items else 0


def method_for(sketch: SketchOptions, stream: Stream, settings: Settings) -> Method[Any]:
    """Choose and size the method of a stream's sketch. Raises MethodError."""
    weight = sketch.weight
    is_negative = isinstance(weight, float) and weight < 0
    deletions = stream.retracts or is_negative if sketch.deletions is None else sketch.deletions
    method = build_method(sketch, deletions=deletions, seed=settings.seed, confidence=settings.confidence)
    if not (isinstance(method, Distance) and method.noise):
        return method
    retracts_in_place = Plan(sketch, stream, method).retracts_in_place
    if isinstance(weight, float) and (retracts_in_place or not stream.retracts):
        return replace(method, unit=abs(weight))
    return replace(method, retractions=retracts_in_place)


@dataclass(frozen=True)
class Config:
    settings: Settings
    plans: tuple[Plan, ...]
    warnings: tuple[str, ...] = ()

    def plans_of(self, stream: Stream) -> list[Plan]:
        return [plan for plan in self.plans if plan.stream.name == stream.name]

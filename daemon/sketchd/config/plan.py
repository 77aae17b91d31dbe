"""A checked config, with each sketch's method chosen and sized."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sketchd.config.catalog import TYPES
from sketchd.config.conditions import Conditions
from sketchd.config.format_catalog import FORMATS
from sketchd.config.model import Settings, SketchOptions, Stream
from sketchd.config.reading_values import DEFAULT_NULLS
from sketchd.config.values import format_duration
from sketchd.sketches.core.method import Method
from sketchd.sketches.sampling.lp_samplers import Sample

_KEY_BYTES = 400  # a new key's labels, table entries and first items
_ANSWER_BYTES = 200  # an estimate in the published view, in the one before, and on its way from one to the other


@dataclass(frozen=True)
class Plan:
    """One sketch: its options, its stream and its method."""

    sketch: SketchOptions
    stream: Stream
    method: Method[Any]

    @property
    def name(self) -> str:
        return self.sketch.name

    @property
    def metric(self) -> str:
        return f"sketch_{self.name}"

    @property
    def is_sample(self) -> bool:
        """A sample's items would be ever new series, so it exports only how many it holds."""
        return isinstance(self.method, Sample)

    @property
    def suffixes(self) -> tuple[str, ...]:
        """Of the gauges that it exports."""
        if self.is_sample:
            return ("",)
        return ("", "_variance", "_lower", "_upper") if self.method.has_variance else ("", "_lower", "_upper")

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.sketch.by, *([self.method.label] if self.method.label else []))

    @property
    def metric_labels(self) -> tuple[str, ...]:
        return tuple(self.sketch.by) if self.is_sample else self.labels

    @property
    def window(self) -> str:
        return format_duration(self.sketch.window_ms) if self.sketch.window_ms else "all"

    @property
    def help(self) -> str:
        weight = self.sketch.weight if isinstance(self.sketch.weight, str) else "events"
        against = "the window before" if self.sketch.panes_before else "the reference key"
        answers = TYPES[self.sketch.type].answers.format_map(dict(self.sketch) | {"weight": weight, "against": against})
        return self.sketch.help or (f"{answers} over {self.window}." if self.sketch.window_ms else f"{answers}.")

    @property
    def panes_held(self) -> int:
        """How many panes of a key may hold state at once, those in the future aside."""
        return self.sketch.panes_before + self.sketch.panes + self.sketch.closed

    @property
    def most_keys(self) -> int:
        return self.sketch.max_keys + 1 if self.sketch.by else 1

    @property
    def most_series(self) -> int:
        return self.most_keys * self.series_per_key

    @cached_property
    def series_per_key(self) -> int:
        return (1 if self.is_sample else self.method.answers_per_sketch) * len(self.suffixes)

    @cached_property
    def published_key_bytes(self) -> int:
        """What it takes to show one key."""
        return self.method.answers_per_sketch * _ANSWER_BYTES

    @property
    def new_key_bytes(self) -> int:
        return _KEY_BYTES + self.published_key_bytes

    @property
    def key_bytes(self) -> int:
        """The memory of a key whose panes are all dense, its items' text aside."""
        return self.panes_held * self.method.dense_bytes + self.new_key_bytes

    @cached_property
    def definition(self) -> dict[str, Any]:
        """All that gives the sketch's state its meaning. State is restored only into an equal definition.

        Options that are unset or empty are left out, so that a new option outdates no stored state.
        """
        sketch, stream = self.sketch, self.stream
        definition = {
            "type": sketch.type,
            "method": self.method.name,
            "layout": self.method.layout,
            "seed": self.method.seed,
            "stream": stream.name,
            "time": stream.time if sketch.window_ms else None,
            **_reading(stream, sketch),
            "retract_when": _tests(stream.retract_when),
            "by": sorted(sketch.by.values()),
            "where": _tests(sketch.where),
            "weight": sketch.weight,
            "item": sketch.item,
            "value": sketch.value,
            "window_ms": sketch.window_ms,
            "step_ms": sketch.pane_ms,
            "closed": sketch.closed or None,
            "panes_before": sketch.panes_before or None,
            "keep": sorted(set(sketch.keep)),
            "subsets": {name: _tests(conditions) for name, conditions in sketch.subsets.items()},
        }
        used = {name: value for name, value in definition.items() if value not in (None, [], {})}
        return dict(json.loads(json.dumps(used)))

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(json.dumps(self.definition, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Config:
    settings: Settings
    plans: tuple[Plan, ...]
    warnings: tuple[str, ...] = ()

    def plans_of(self, stream: Stream) -> list[Plan]:
        return [plan for plan in self.plans if plan.stream.name == stream.name]


def _reading(stream: Stream, sketch: SketchOptions) -> dict[str, Any]:
    """The options that change what the sketch's fields hold. Moving from JSON to Avro, or adding a column, does not."""
    timed = bool(sketch.window_ms and stream.time)
    fields = {*sketch.fields, *stream.retract_when, *([stream.time] if timed else [])}
    return {
        "format": stream.format if FORMATS[stream.format].changes_state else None,
        "time_format": stream.time_format if timed else None,
        "timezone": stream.timezone if timed else None,
        "encoding": stream.encoding if stream.encoding != "utf-8" else None,
        "columns": {name: place for place, name in enumerate(stream.columns) if name in fields},
        "decimal": stream.decimal if stream.decimal == "," else None,
        "nulls": ["", *sorted(set(stream.nulls))] if set(stream.nulls) != set(DEFAULT_NULLS) else None,
        "verbatim": sorted(fields.intersection(stream.verbatim)),
        "scales": {name: scale for name, scale in stream.scales.items() if name in fields},
    }


def _tests(conditions: Conditions) -> dict[str, Any]:
    return {field: condition.tests for field, condition in conditions.items()}

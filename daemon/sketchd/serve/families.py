"""Says which families of metrics Prometheus gets of a sketch, whatever the format in which they are written."""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Floats, Ints, offsets_of, sum_by
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.plan import Plan
from sketchd.config.sketch_types.base import Export
from sketchd.engine.counters.readings import Readings
from sketchd.engine.gaps.gaps import Reason
from sketchd.engine.updates.extract import key_fields
from sketchd.engine.view import Estimates, SketchView
from sketchd.sketches.quantiles.histogram import Histogram

PIECE_BYTES = 1 << 20
"""A family is written in pieces of this much room, unless a single series needs more."""


class Spans(NamedTuple):
    """Holds a `StringArray` as a tuple, which a kernel can take."""

    data: Bytes
    starts: Ints
    ends: Ints

    @classmethod
    def of(cls, texts: StringArray, span: slice = slice(None)) -> "Spans":
        return cls(texts.data, texts.starts[span], texts.ends[span])


@dataclass(frozen=True, eq=False, kw_only=True)
class Scalars:
    """Is a family of gauges or counters. The last three fields have an entry for each series."""

    plan: Plan
    name: str
    help: str
    kind: Literal["gauge", "counter"]
    key_labels: StringArray
    key_index: Ints
    own_labels: StringArray
    values: Floats

    @property
    def label_bytes(self) -> Ints:
        return self.key_labels.lengths[self.key_index] + self.own_labels.lengths


@dataclass(frozen=True, eq=False)
class Histograms:
    """Is a family of histograms, one for each key."""

    plan: Plan
    readings: Readings
    suffixes: tuple[str, ...]
    """The classic series with these suffixes were asked for."""

    @property
    def method(self) -> Histogram:
        assert isinstance(self.plan.method, Histogram)
        return self.plan.method

    def in_order(self, keys: slice) -> Readings:
        """Return a run of keys, each with its buckets in the native order.

        Fractional counts are then always added up in one order, so that rounding never makes their sum go back.
        """
        own, grid = self.readings.cut(keys), self.method.grid
        at = np.argsort(own.key_index * len(grid) + grid.native_order[own.buckets])
        return replace(own, buckets=own.buckets[at], counts=own.counts[at])

    def classic_counts(self, readings: Readings) -> Floats:
        """Return a row for each key, with its count up to each classic edge and then up to +Inf."""
        columns = len(self.method.buckets) + 1
        places = readings.key_index * columns + self.method.grid.classic[readings.buckets]
        return sum_by(places, readings.counts, len(readings) * columns).reshape(-1, columns).cumsum(axis=1)


Family = Scalars | Histograms


def families_of(sketch: SketchView, names: Collection[str] | None = None) -> Iterator[Family]:
    """Yield all of a sketch's families, or those in `names`."""
    plan = sketch.plan
    if not plan.sketch.export:
        return
    if not plan.has_readings:
        yield from _gauges_of(sketch.present or sketch.estimates, names)
        if sketch.differences:
            yield from _gauges_of(sketch.differences, names)
        return
    wanted = tuple(end for end in plan.suffixes if names is None or plan.metric + end in names or plan.metric in names)
    if not (wanted and sketch.readings):
        return
    readings = Readings.concatenate(sketch.readings)
    if plan.sketch_type.export is Export.HISTOGRAM:
        yield Histograms(plan, readings, wanted)
    else:
        yield Scalars(
            plan=plan,
            name=plan.metric + wanted[0],
            help=plan.help,
            kind="counter",
            key_labels=readings.labels,
            key_index=np.arange(len(readings)),
            own_labels=StringArray.blank(len(readings)),
            values=readings.sums,
        )


def _gauges_of(estimates: Estimates, names: Collection[str] | None) -> Iterator[Scalars]:
    """Yield all gauges of some estimates, or those in `names`.

    A key that is behind has only its bounds, so that a graph has a gap and not a cliff.
    """
    estimates = estimates.exported()
    plan, answers, known = estimates.plan, estimates.answers, _without_behind(estimates)
    percent = "certain" if plan.has_certain_bounds else f"{100 * plan.method.confidence:g}%"
    gauges = {
        "": (plan.help, known, known.answers.estimate),
        "_variance": (f"Variance of {plan.metric}; 0 where it is exact.", known, known.answers.variance),
        "_lower": (f"Lower end of the {percent} interval of {plan.metric}.", estimates, answers.lower),
        "_upper": (f"Upper end of the {percent} interval of {plan.metric}.", estimates, answers.upper),
        "_noise": (f"What {plan.metric} stays under by chance alone.", known, known.answers.noise_or_nan),
    }
    for suffix in plan.suffixes:
        if names is None or plan.metric + suffix in names:
            text, shown, values = gauges[suffix]
            yield Scalars(
                plan=plan,
                name=plan.metric + suffix,
                help=text,
                kind="gauge",
                key_labels=shown.key_labels,
                key_index=shown.answers.sketch_index,
                own_labels=shown.answers.label,
                values=values,
            )


def label_parts(plan: Plan) -> Ints:
    """Return which part of a key's packed labels each label of `by` is."""
    fields = key_fields(plan)
    return np.array([fields.index(field) for field in plan.sketch.by.values()], np.int64)


def pieces_of(most_bytes: Ints) -> list[tuple[slice, int]]:
    """Split series that each take at most so many bytes into runs, each with the room that it needs."""
    offsets = offsets_of(most_bytes)
    cuts = np.unique([*np.searchsorted(offsets, np.arange(0, offsets[-1], PIECE_BYTES)), len(most_bytes)]).tolist()
    return [(slice(start, end), int(offsets[end] - offsets[start])) for start, end in itertools.pairwise(cuts)]


def _without_behind(estimates: Estimates) -> Estimates:
    if estimates.reasons is None or not (estimates.reasons & Reason.BEHIND.value).any():
        return estimates
    return estimates.take(np.flatnonzero(estimates.reasons[estimates.answers.sketch_index] & Reason.BEHIND.value == 0))

"""Draws the values of a series as SVG paths: a line for the estimate, inside a band for the interval."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Mask
from sketchd.config.model.retention import DAY_MS, MINUTE_MS
from sketchd.serve.page.times import ROUND_DURATIONS_MS, in_utc

WIDTH, HEIGHT = 1000, 200
_MARGIN = 12
_LEAST_SPAN_MS = 20_000
_MOST_TICKS = 8
_EDGE = 0.02  # the label of a tick that is nearer to an end would stick out


@dataclass(frozen=True)
class Axis:
    """Says which time the charts of a table cover, and for which times they have values."""

    from_ms: int
    to_ms: int
    times_ms: Ints
    step_ms: int = 0
    """Each value is for so long from its time on. If this is 0, it is the answer at that moment."""

    @classmethod
    def up_to_last(cls, times_ms: Ints) -> "Axis":
        return cls(int(times_ms[-1]) - span_ms(times_ms), int(times_ms[-1]), times_ms)

    @property
    def partial_ms(self) -> int:
        """This is the length of the last step if the range ends before that does, and otherwise 0."""
        last_ms = self.to_ms - int(self.times_ms[-1])
        return last_ms if last_ms < self.step_ms else 0

    @cached_property
    def ticks(self) -> list[tuple[float, str]]:
        """These are round times in UTC, each as its share of the width and its label."""
        length_ms = self.to_ms - self.from_ms
        every_ms = next(ms for ms in ROUND_DURATIONS_MS if ms * _MOST_TICKS >= length_ms)
        times_ms = range(self.from_ms + -self.from_ms % every_ms, self.to_ms, every_ms)
        ticks = (((time_ms - self.from_ms) / length_ms, _tick_label(time_ms, every_ms)) for time_ms in times_ms)
        return [(share, label) for share, label in ticks if _EDGE < share < 1 - _EDGE]


@dataclass(frozen=True, slots=True)
class Chart:
    line: str
    band: str
    low: float
    high: float
    """The bottom of the chart stands for `low`, and the top for `high`."""
    noise: str = ""
    partial: str = ""
    """The line of a shorter last step is drawn apart, because a count in it would look like a fall."""
    points: str = ""
    """The readout gets each time's estimate, bounds and reasons for being incomplete from here."""


def span_ms(times_ms: Ints) -> int:
    return max(int(times_ms[-1] - times_ms[0]), _LEAST_SPAN_MS)


def draw(times_ms: Ints, values: Floats, beside: Floats | None = None) -> Chart | None:
    """Draw a chart from an estimate, its bounds and perhaps its noise for each time. Returns None without any estimate.

    Where an estimate is missing, the paths have a gap. The band of an infinite bound runs past the scale to the
    chart's edge. The scale also covers the values in `beside`.
    """
    return _paths(Axis.up_to_last(times_ms), times_ms, values, beside) if len(times_ms) else None


def draw_steps(axis: Axis, values: Floats, reasons: Sequence[str]) -> Chart | None:
    """Draw a chart in which each value is level for the length of its step."""
    corners_ms = np.column_stack([axis.times_ms, np.minimum(axis.times_ms + axis.step_ms, axis.to_ms)]).ravel()
    return with_readout(_paths(axis, corners_ms, np.repeat(values, 2, axis=0), None), values, reasons)


def with_readout(chart: Chart | None, values: Floats, reasons: Sequence[str] = ()) -> Chart | None:
    rows = zip(values[:, :3].tolist(), reasons or [""] * len(values), strict=True)
    points = (f"{estimate:.7g} {lower:.7g} {upper:.7g} {reason}" for (estimate, lower, upper), reason in rows)
    return chart and replace(chart, points=";".join(points).replace("inf ", "Infinity "))


def bar_scale(sums: Iterable[Mapping[str, float]]) -> float:
    """Return what the whole width of these sums' bars stands for. It leaves room to show an open upper bound."""
    ends = (one["upper"] if math.isfinite(one["upper"]) else 1.15 * one["estimate"] for one in sums)
    return max(filter(math.isfinite, ends), default=0)


def _paths(axis: Axis, times_ms: Ints, values: Floats, beside: Floats | None) -> Chart | None:
    known = np.isfinite(values[:, 0])
    if not known.any():
        return None
    covered = values[known] if beside is None else np.append(values[known], beside)
    finite = covered[np.isfinite(covered)]
    low, high = float(finite.min()), float(finite.max())
    x = np.rint(WIDTH * (times_ms - axis.from_ms) / (axis.to_ms - axis.from_ms)).astype(np.int64)
    heights = np.nan_to_num((values.clip(low, high) - low) / (high - low)) if high > low else np.full(values.shape, 0.5)
    y = np.rint(HEIGHT - _MARGIN - heights * (HEIGHT - 2 * _MARGIN)).astype(np.int64)
    y[np.isposinf(values)], y[np.isneginf(values)] = 0, HEIGHT
    runs = _runs(known)
    band = "".join(f"M{_points(x[run], y[run, 2])} {_points(x[run[::-1]], y[run[::-1], 1])}Z" for run in runs)
    noise = _line(x, y[:, 3], np.isfinite(values[:, 3])) if values.shape[1] > 3 else ""
    is_partial = np.zeros(len(times_ms), np.bool_)
    is_partial[-2:] = axis.partial_ms > 0  # a step has two corners
    line, partial = _line(x, y[:, 0], known & ~is_partial), _line(x, y[:, 0], known & is_partial)
    return Chart(line, band, low, high, noise, partial)


def _tick_label(time_ms: int, every_ms: int) -> str:
    if every_ms > 28 * DAY_MS:
        return f"{in_utc(time_ms):%b %Y}"
    if time_ms % DAY_MS == 0:
        return f"{in_utc(time_ms):%d %b}".removeprefix("0")
    return f"{in_utc(time_ms):%H:%M:%S}" if every_ms < MINUTE_MS else f"{in_utc(time_ms):%H:%M}"


def _runs(known: Mask) -> list[Ints]:
    at = np.flatnonzero(known)
    return np.split(at, np.flatnonzero(np.diff(at) > 1) + 1) if len(at) else []


def _line(x: Ints, y: Ints, known: Mask) -> str:
    return "".join(f"M{_points(x[run], y[run])}h0" for run in _runs(known))  # h0 makes a dot of a lone point


def _points(x: Ints, y: Ints) -> str:
    return " ".join(map(str, np.column_stack([x, y]).ravel().tolist()))

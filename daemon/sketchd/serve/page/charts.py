"""Draws the recent values of a series as SVG paths: a line for the estimate, inside a band for the interval."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Mask

WIDTH, HEIGHT = 1000, 200
_MARGIN = 12
_LEAST_SPAN_MS = 20_000


@dataclass(frozen=True, slots=True)
class Chart:
    line: str
    band: str
    low: float
    high: float
    """The bottom of the chart stands for `low`, and the top for `high`."""
    noise: str = ""


def span_ms(times_ms: Ints) -> int:
    return max(int(times_ms[-1] - times_ms[0]), _LEAST_SPAN_MS)


def draw(times_ms: Ints, values: Floats, beside: Floats | None = None) -> Chart | None:
    """Draw a chart from an estimate, its bounds and perhaps its noise for each time. Returns None without any estimate.

    Where an estimate is missing, the paths have a gap. The band of an infinite bound runs past the scale to the
    chart's edge. The scale also covers the values in `beside`.
    """
    known = np.isfinite(values[:, 0])
    if not known.any():
        return None
    covered = values[known] if beside is None else np.append(values[known], beside)
    finite = covered[np.isfinite(covered)]
    low, high = float(finite.min()), float(finite.max())
    x = np.rint(WIDTH * (1 - (times_ms[-1] - times_ms) / span_ms(times_ms))).astype(np.int64)
    heights = np.nan_to_num((values.clip(low, high) - low) / (high - low)) if high > low else np.full(values.shape, 0.5)
    y = np.rint(HEIGHT - _MARGIN - heights * (HEIGHT - 2 * _MARGIN)).astype(np.int64)
    y[np.isposinf(values)], y[np.isneginf(values)] = 0, HEIGHT
    runs = _runs(known)
    band = "".join(f"M{_points(x[run], y[run, 2])} {_points(x[run[::-1]], y[run[::-1], 1])}Z" for run in runs)
    noise = _line(x, y[:, 3], np.isfinite(values[:, 3])) if values.shape[1] > 3 else ""
    return Chart(_line(x, y[:, 0], known), band, low, high, noise)


def bar_scale(sums: Iterable[Mapping[str, float]]) -> float:
    """Return what the whole width of these sums' bars stands for. It leaves room to show an open upper bound."""
    ends = (one["upper"] if math.isfinite(one["upper"]) else 1.15 * one["estimate"] for one in sums)
    return max(filter(math.isfinite, ends), default=0)


def _runs(known: Mask) -> list[Ints]:
    at = np.flatnonzero(known)
    return np.split(at, np.flatnonzero(np.diff(at) > 1) + 1) if len(at) else []


def _line(x: Ints, y: Ints, known: Mask) -> str:
    return "".join(f"M{_points(x[run], y[run])}h0" for run in _runs(known))  # h0 makes a dot of a lone point


def _points(x: Ints, y: Ints) -> str:
    return " ".join(map(str, np.column_stack([x, y]).ravel().tolist()))

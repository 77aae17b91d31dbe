"""Chooses the step of a window for which the config gives none."""

import math
from typing import Any

from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.values import parse_duration
from sketchd.sketches.core.method import Method

MIN_STEP_MS = 10
# There are few sizes, because sketches with equal panes share the work of grouping a batch's events.
_MOST_PANES, _PANES_OF_LARGE_CELLS, _PANES_OF_HUGE_CELLS = 30, 10, 5
_LARGE_CELL_BYTES, _HUGE_CELL_BYTES = 20 << 10, 200 << 10
_ROUND_STEPS_MS = [
    parse_duration(f"{number}{unit}")
    for unit, numbers in {
        "ms": (10, 20, 50, 100, 200, 250, 500),
        "s": (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30),
        "m": (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 45),
        "h": (1, 2, 3, 4, 6, 8, 12),
        "d": (1, 2, 3, 5, 7),
    }.items()
    for number in numbers
]


def with_default_step(sketch: SketchOptions, method: Method[Any]) -> SketchOptions:
    """Fill in the step of a window: a round duration near a thirtieth of it, or a longer one if cells are large.

    A sketch that exports only a few of its keys is meant to hold very many, so it gets the longer one too.
    """
    window_ms = sketch.window_ms
    if window_ms is None or sketch.step_ms or sketch.closed or not method.merges:
        return sketch
    has_many_keys = bool(sketch.by) and sketch.most_exported_keys is not None
    panes = _PANES_OF_LARGE_CELLS if method.dense_bytes > _LARGE_CELL_BYTES or has_many_keys else _MOST_PANES
    if method.dense_bytes * (2 if sketch.against == "previous" else 1) > _HUGE_CELL_BYTES:
        panes = _PANES_OF_HUGE_CELLS
    return sketch.model_copy(update={"step_ms": _step_near(window_ms, panes)})


def _step_near(window_ms: int, panes: int) -> int:
    """Return the round step that comes nearest to giving so many panes. If none comes near, any whole one will do."""

    def distance(step_ms: int) -> float:
        return abs(math.log(window_ms / step_ms / panes))

    # The panes at a window's two ends widen a total's bounds. With over 25 panes, they are under 8% of the window.
    fewest = 0.85 * panes if panes == _MOST_PANES else panes / 2
    round_ms = [ms for ms in _ROUND_STEPS_MS if window_ms % ms == 0 and fewest < window_ms / ms < 2 * panes]
    whole_ms = [window_ms // count for count in range(1, 2 * _MOST_PANES) if window_ms % count == 0]
    return min(round_ms or [ms for ms in whole_ms if ms >= MIN_STEP_MS] or [window_ms], key=distance)

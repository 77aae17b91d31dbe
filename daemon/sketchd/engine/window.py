"""Says which panes a window covers. Pane n starts n steps after the Unix epoch."""

from dataclasses import dataclass
from typing import TypeVar

from sketchd.columnar.arrays import Ints
from sketchd.config.plan import Plan

Times = TypeVar("Times", int, Ints)


@dataclass(frozen=True, slots=True)
class Window:
    step_ms: int
    panes: int
    closed: bool
    panes_before: int
    """So many earlier panes are held as well, to compare the window with."""

    @classmethod
    def of(cls, plan: Plan) -> "Window | None":
        sketch = plan.sketch
        return cls(sketch.pane_ms, sketch.panes, sketch.closed, sketch.panes_before) if sketch.pane_ms else None

    def pane(self, time_ms: Times) -> Times:
        return time_ms // self.step_ms

    def last(self, now_ms: Times) -> Times:
        return self.pane(now_ms) - self.closed

    def first(self, now_ms: Times) -> Times:
        return self.last(now_ms) - (self.panes - 1)

    def oldest_held(self, now_ms: Times) -> Times:
        """Return the oldest pane that will still be read."""
        return self.first(now_ms) - self.panes_before

    def oldest_remembered(self, now_ms: Times) -> Times:
        """Return the oldest pane that keeps a key. A key with none so new has read 0 for a whole window."""
        return self.oldest_held(now_ms) - self.panes

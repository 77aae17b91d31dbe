"""Says which panes a window covers. Pane n starts n steps after the Unix epoch, unless it follows a calendar."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.config.plan import Plan
from sketchd.engine.calendar_panes import CalendarPanes

Times = TypeVar("Times", int, Ints)


@dataclass(frozen=True, slots=True)
class Window:
    step_ms: int
    """With a calendar, this is only the mean."""
    panes: int
    closed: bool
    panes_before: int
    """So many earlier panes are held as well, to compare the window with."""
    calendar: CalendarPanes | None = None

    @classmethod
    def of(cls, plan: Plan) -> "Window | None":
        sketch, step_ms = plan.sketch, plan.sketch.mean_pane_ms
        calendar = CalendarPanes(sketch.calendar, plan.stream.timezone or "UTC") if sketch.calendar else None
        return cls(step_ms, sketch.panes, sketch.closed, sketch.panes_before, calendar) if step_ms else None

    def pane(self, time_ms: Times) -> Times:
        if self.calendar is None:
            return time_ms // self.step_ms
        if isinstance(time_ms, np.ndarray):
            return self.calendar.of(time_ms)
        return int(self.calendar.of(np.array([time_ms]))[0])

    def start_ms(self, pane: int) -> int:
        return self.calendar.start_ms(pane) if self.calendar else pane * self.step_ms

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

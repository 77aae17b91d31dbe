"""Charges the events that came later than the clock to their keys, since more such events may be on their way."""

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.engine.gaps.charges import LATE, LATE_ADDED, LATE_REMOVED, Charges, no_amounts
from sketchd.engine.time.timing import Timing
from sketchd.engine.time.window import Window
from sketchd.engine.updates.extract import KeyedUpdates


def late_charges(keyed: KeyedUpdates, timing: Timing, window: Window) -> list[Charges]:
    """Charge a batch's late events to the pane in which the next may come. They count until the window has left it.

    Those that the clock is slowing down for count only until it has. The present day, week or month has all events
    that have come, whatever the clock, and a closed window lacks only those of its own panes.
    """
    late = timing.latecomers
    if late is None or not (window.slides or window.closed):
        return []
    at = np.flatnonzero(late.marked[keyed.rows])
    at = at[window.pane(timing.times_ms[keyed.rows[at]]) <= window.last(late.clock_ms[keyed.rows[at]])]
    if not len(at):
        return []
    keyed = keyed.take(at)
    came, due = window.pane(late.clock_ms[keyed.rows]), window.pane((late.clock_ms + late.held_ms)[keyed.rows])
    slowed = np.minimum(window.first(late.slowed_by_ms) + 1, came)
    panes = np.where(late.is_waited_for[keyed.rows], slowed, _rounded_up(due, due - came))
    amounts, weights = no_amounts(len(at)), keyed.updates.weights
    amounts[:, LATE] = 1 if keyed.events is None else keyed.events
    amounts[:, LATE_ADDED], amounts[:, LATE_REMOVED] = weights.clip(0), (-weights).clip(0)
    return [Charges.to_keys(panes, amounts, keyed.keys, keyed.labels_at)]


def _rounded_up(panes: Ints, ahead: Ints) -> Ints:
    """Move panes on by at most a quarter of how far they are ahead, so that distant ones share their cells."""
    units: Ints = 1 << np.log2(np.maximum(ahead // 4, 1)).astype(np.int64)
    return -(-panes // units) * units

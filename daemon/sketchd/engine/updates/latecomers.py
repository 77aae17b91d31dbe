"""Charges the events that came later than the clock to their keys, since more such events may be on their way."""

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Mask
from sketchd.columnar.hashing import combine
from sketchd.engine.gaps.charges import LATE, LATE_ADDED, LATE_REMOVED, Charges, no_amounts
from sketchd.engine.time.delays import RECENT_MS
from sketchd.engine.time.timing import HELD_DELAYS, Latecomers, Timing
from sketchd.engine.time.window import Window
from sketchd.engine.updates.extract import KeyedUpdates

_WINDOWS_HELD = 2  # of a recurring flush, the later half is then held with 2 ln 2 = 1.4 times the events of a window


def late_charges(keyed: KeyedUpdates, timing: Timing, window: Window) -> list[Charges]:
    """Charge a batch's late events to the pane in which the next may come. They count until the window has left it.

    Those that the clock is slowing down for count only until it has. The present day, week or month has all events
    that have come, whatever the clock, and a closed window lacks only those of its own panes.
    """
    late = timing.latecomers
    if late is None or not (window.slides or window.closed):
        return []
    at = np.flatnonzero(late.marked[keyed.rows])
    last = window.last(late.clock_ms[keyed.rows[at]])
    if late.kept_by_shards_ms is not None:
        last = np.minimum(last, window.oldest_held(late.kept_by_shards_ms) - 1)
    at = at[window.pane(timing.times_ms[keyed.rows[at]]) <= last]
    if not len(at):
        return []
    keyed = keyed.take(at)
    amounts, weights = no_amounts(len(at)), keyed.updates.weights
    amounts[:, LATE] = 1 if keyed.events is None else keyed.events
    amounts[:, LATE_ADDED], amounts[:, LATE_REMOVED] = weights.clip(0), (-weights).clip(0)
    return [Charges.to_keys(_due_panes(keyed, timing.times_ms, late, window), amounts, keyed.keys, keyed.labels_at)]


def _due_panes(keyed: KeyedUpdates, times_ms: Ints, late: Latecomers, window: Window) -> Ints:
    """Return the pane in which the next events of each one's producer may come, which is its own delay ahead.

    A long delay that has not recurred may be from an outage, so its pane is at most a window after its arrival. The
    charge then lasts as long as a key that gets no further event.
    """
    clock_ms, delays_ms = late.clock_ms[keyed.rows], late.delays_ms[keyed.rows]
    is_held, is_long = _stand_for_next_flush(keyed, late, window), delays_ms > RECENT_MS
    is_sampled_out = is_long & (late.recurring[keyed.rows] == 1)
    ahead_ms = np.where(is_sampled_out, 0, delays_ms) + late.unread_ms[keyed.rows]
    came, due = window.pane(clock_ms), window.pane(clock_ms + np.where(is_held, HELD_DELAYS * delays_ms, ahead_ms))
    due = _rounded_up(due, due - came)
    slowed = np.minimum(window.first(late.slowed_by_ms) + 1, came)
    arrived = np.maximum(window.pane(times_ms[keyed.rows] + delays_ms), came)
    capped = np.minimum(due, arrived + window.panes)
    panes: Ints = np.select([is_held, late.is_waited_for[keyed.rows], is_long], [due, slowed, capped], due)
    return panes


def _stand_for_next_flush(keyed: KeyedUpdates, late: Latecomers, window: Window) -> Mask:
    """Choose some events of a recurring flush. However seldom it comes, a window lacks only a window's worth of them.

    The chance falls as the delay grows, so a tail of days-old events widens the bounds by only a few times its rate.
    """
    recurring = late.recurring[keyed.rows]
    if not recurring.any():
        return np.zeros(len(recurring), np.bool_)
    chances = recurring * np.minimum(_WINDOWS_HELD * window.length_ms / late.delays_ms[keyed.rows].clip(1), 1)
    draws = combine(keyed.keys, (late.clock_ms - late.delays_ms)[keyed.rows].view(np.uint64))
    return _systematic_sample(chances, keyed.keys, int(draws[0]) / 2**64)


def _systematic_sample(chances: Floats, keys: Hashes, start: float) -> Mask:
    """Choose each entry with its chance, and of each key as many as its chances add up to, give or take one."""
    order, is_chosen = np.argsort(keys, kind="stable"), np.empty(len(keys), np.bool_)
    is_chosen[order] = np.diff(np.floor(start + np.cumsum(chances[order])), prepend=0) > 0
    return is_chosen


def _rounded_up(panes: Ints, ahead: Ints) -> Ints:
    """Move panes on by at most a quarter of how far they are ahead, so that distant ones share their cells."""
    units: Ints = 1 << np.log2(np.maximum(ahead // 4, 1)).astype(np.int64)
    return -(-panes // units) * units

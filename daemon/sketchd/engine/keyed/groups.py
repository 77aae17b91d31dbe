"""Groups a batch's events by key and pane.

A batch has far fewer of these than events, so keys, limits and cells are dealt with once per group. Sketches that
count the same events over the same window share the grouping itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.columnar.hashing import combine
from sketchd.columnar.id_table import IdTable
from sketchd.columnar.jit import kernel
from sketchd.engine.time.timing import Timing
from sketchd.engine.time.window import Window
from sketchd.engine.updates.extract import KeyedUpdates
from sketchd.events.records import NO_TIME


@dataclass(frozen=True, slots=True)
class Groups:
    """Lists the groups in the order of their first events."""

    kept: Ints | None
    """These are the positions of the events that matter to the window, or None if all do."""
    of_event: Ints
    """This has the group of each of those events."""
    first: Ints
    """This has the position of each group's first event among those."""
    pane: Ints
    arrival_ms: Ints
    """Each group's last event arrived at this time."""
    late: int
    future: int
    oldest_ms: Ints
    newest_ms: Ints
    """Each group's events are dated from the first of these times to the second."""


def group(keyed: KeyedUpdates, timing: Timing, window: Window | None, kept_ms: int, *, singly: bool) -> Groups:
    """Group the updates that a window could hold if it ends no sooner than `kept_ms`.

    With `singly`, each event is a group of its own.
    """
    pane = _only_pane(timing, window, kept_ms) if window else None
    shape = id(keyed.keys), window if pane is None else None, singly
    if shape not in timing.shared:  # the array is kept too, so that no other can take its id
        timing.shared[shape] = _group(keyed, timing, window, kept_ms, singly, pane), keyed.keys
    groups: Groups = timing.shared[shape][0]
    return groups if pane is None else replace(groups, pane=np.full(len(groups.first), pane))


def _only_pane(timing: Timing, window: Window, kept_ms: int) -> int | None:
    """Return the pane of all events, if they have but one and the window holds it. That is so for most batches."""
    pane = window.pane(timing.oldest_ms)
    is_held = pane == window.pane(timing.newest_ms) and pane >= window.oldest_held(kept_ms)
    return pane if is_held and not timing.ahead.any() else None


def _group(
    keyed: KeyedUpdates, timing: Timing, window: Window | None, kept_ms: int, singly: bool, only_pane: int | None
) -> Groups:
    keys, arrivals_ms = keyed.keys, timing.arrivals_ms[keyed.rows]
    kept, late, future = None, 0, 0
    panes = np.zeros(len(keys), np.int64)
    has_panes = window is not None and only_pane is None
    if window is not None and has_panes:
        panes = window.pane(timing.times_ms[keyed.rows])
        is_late, is_future = panes < window.oldest_held(np.minimum(arrivals_ms, kept_ms)), timing.ahead[keyed.rows]
        late, future = keyed.count(is_late), keyed.count(is_future)
        # An event that was on time, but whose key would have left again by the end of the batch, is not admitted.
        dropped = is_late | is_future | (panes < window.oldest_remembered(kept_ms))
        if dropped.any():
            kept = np.flatnonzero(~dropped)
            keys, panes, arrivals_ms = keys[kept], panes[kept], arrivals_ms[kept]
    if singly:
        of_event = first = np.arange(len(keys))
    else:
        of_event, first = IdTable(len(keys)).assign(combine(keys, panes.view(np.uint64)) if has_panes else keys)
    last_arrivals_ms = np.empty(len(first), np.int64)
    last_arrivals_ms[of_event] = arrivals_ms
    oldest_ms, newest_ms = np.full(len(first), -NO_TIME), np.full(len(first), NO_TIME)
    latest_ms = timing.times_ms if timing.latest_ms is None else timing.latest_ms
    rows = keyed.rows if kept is None else keyed.rows[kept]
    _note_times(of_event, rows, timing.times_ms, latest_ms, oldest_ms, newest_ms)
    return Groups(kept, of_event, first, panes[first], last_arrivals_ms, late, future, oldest_ms, newest_ms)


@kernel
def _note_times(of_event: Ints, rows: Ints, times_ms: Ints, latest_ms: Ints, oldest_ms: Ints, newest_ms: Ints) -> None:
    for i in range(len(rows)):
        oldest_ms[of_event[i]] = min(oldest_ms[of_event[i]], times_ms[rows[i]])
        newest_ms[of_event[i]] = max(newest_ms[of_event[i]], latest_ms[rows[i]])

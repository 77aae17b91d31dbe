"""Loads the sketches that earlier releases have stored in another form.

Where only one array or field is absent, the `load` that reads it allows for that itself.
"""

from dataclasses import replace

import numpy as np

from sketchd.columnar.arrays import State, nest, require, stored, unnest
from sketchd.columnar.id_table import NO_ID
from sketchd.engine.gaps.entries import GapEntry, SketchScope
from sketchd.engine.gaps.gaps import Cause, gap_until, late_start
from sketchd.engine.gaps.ledger import GapLedger
from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.engine.keyed.store import TALLIES_PREFIX, TIMES_ARRAY
from sketchd.engine.keyed.tallies import Tallies
from sketchd.engine.saved_state import SavedSketch
from sketchd.engine.stream_state import StreamState
from sketchd.events.records import NO_TIME

_JOINED_LATE = "joined_late"


def is_of_first_release(saved: SavedSketch) -> bool:
    return not unnest("missing", saved.arrays)


def load_first_release(saved: SavedSketch, sketch: KeyedSketch, ledger: GapLedger) -> None:
    """Load a sketch of release 0.1.0, which did not note missing events, and mark all that may be missing."""
    count = len(stored(saved.arrays, "keys/hashes", np.uint64, None))
    unmarked = {"keys/overflowed_pane": np.full(count, NO_TIME), "missing/overflows/panes": np.zeros(0, np.int64)}
    sketch.load(with_tallies(saved.arrays | unmarked))
    keys, options, scope = sketch.keys, sketch.spec.sketch, SketchScope.named(sketch.completeness.name)
    ids = keys.ids()
    if _had_joined_late(saved) and sketch.spec.needs_history:
        ledger.add(late_start("", saved.since_ms), scope)
    elif _had_joined_late(saved):
        ledger.note_past_start(GapEntry(late_start("", saved.since_ms), scope))
    if sketch.spec.takes_retractions and options.idle_ms:  # that release dropped idle keys with all that they held
        ledger.add(late_start("", int(keys.seen_ms[ids].max(initial=0)) or saved.since_ms), scope)
    overflow = keys.overflow_id()
    if overflow != NO_ID and options.by:
        pane = int(keys.newest_pane[overflow])
        sketch.store.overflows.add_every_key(pane)
        # Where no key leaves, they are stored in the order in which they came.
        came_late = ids != overflow if options.mean_pane_ms or options.idle_ms else ids > overflow
        keys.overflowed_pane[ids[came_late]] = pane


def with_tallies(arrays: State) -> State:
    """Add the tallies that releases up to 0.2.0 lack. Counting too little can only make bounds wider."""
    if unnest(TALLIES_PREFIX, arrays):
        return arrays
    empty, cells = Tallies(), len(stored(arrays, "cells/key", np.int64, None))
    empty.reserve(cells)
    return arrays | nest(TALLIES_PREFIX, empty.save(np.arange(cells)))


def with_times(saved: SavedSketch, state: StreamState, name: str, wall_ms: int) -> SavedSketch:
    """Add the times of each cell's events, which releases up to 0.2.0 lack. They lie anywhere in the past of the pane.

    Those releases also dropped a pane while a part of it was still in the window, which becomes a gap.
    """
    window, present = state.sketches[name].window.shape, state.clock.present
    if window is None or TIMES_ARRAY in saved.arrays:
        return saved
    panes = stored(saved.arrays, "cells/pane", np.int64, None)
    now_ms = present.confirmed_ms if present.follows_events else wall_ms
    times_ms = np.tile([-NO_TIME, NO_TIME], (len(panes), 1))
    if window.slides:
        key, seen_ms = (
            stored(saved.arrays, "cells/key", np.int64, len(panes)),
            stored(saved.arrays, "keys/seen_ms", np.int64, None),
        )
        require(((key >= 0) & (key < len(seen_ms))).all(), "a cell belongs to no key")
        starts_ms, newest_ms = panes * window.step_ms, np.maximum(seen_ms[key], max([NO_TIME, *present.provisional_ms]))
        ends_ms = np.where(newest_ms >= starts_ms, newest_ms, -NO_TIME).clip(max=starts_ms + window.step_ms - 1)
        times_ms = np.column_stack([starts_ms, ends_ms])
    if now_ms != NO_TIME and window.calendar is None and not saved.definition.get("closed") and not window.panes_before:
        until_ms = window.start_ms(window.pane(now_ms) - window.panes + 1) - 1
        state.gaps.add(gap_until(Cause.DROPPED, "", until_ms), SketchScope.named(name))
    return replace(saved, arrays=saved.arrays | {TIMES_ARRAY: times_ms})


def load_joined_late(saved: SavedSketch, sketch: KeyedSketch, ledger: GapLedger) -> None:
    """Release 0.2.0 kept only a flag of a late start that no answer depended on any more."""
    if _JOINED_LATE in saved.arrays and _had_joined_late(saved) and not ledger.stream.has_table:
        ledger.note_past_start(GapEntry(late_start("", saved.since_ms), SketchScope.named(sketch.completeness.name)))


def _had_joined_late(saved: SavedSketch) -> bool:
    return bool(stored(saved.arrays, _JOINED_LATE, np.uint8, 1)[0])

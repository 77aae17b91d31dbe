"""Loads the sketches that earlier releases have stored in another form. All such code of the engine is here."""

import numpy as np

from sketchd.columnar.arrays import State, nest, stored, unnest
from sketchd.columnar.id_table import NO_ID
from sketchd.engine.gaps.entries import GapEntry, SketchScope
from sketchd.engine.gaps.gaps import late_start
from sketchd.engine.gaps.ledger import GapLedger
from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.engine.keyed.store import TALLIES_PREFIX
from sketchd.engine.keyed.tallies import Tallies
from sketchd.engine.saved_state import SavedSketch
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
    if _had_joined_late(saved):
        ledger.add(late_start("", saved.since_ms), scope)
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


def load_joined_late(saved: SavedSketch, sketch: KeyedSketch, ledger: GapLedger) -> None:
    """Release 0.2.0 kept only a flag of a late start that no answer depended on any more."""
    if _JOINED_LATE in saved.arrays and _had_joined_late(saved) and not ledger.stream.has_table:
        ledger.note_past_start(GapEntry(late_start("", saved.since_ms), SketchScope.named(sketch.completeness.name)))


def _had_joined_late(saved: SavedSketch) -> bool:
    return bool(stored(saved.arrays, _JOINED_LATE, np.uint8, 1)[0])

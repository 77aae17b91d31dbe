"""Reads the panes that a recorder holds, and that the file does not have yet."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.engine.gaps.charges import AMOUNTS
from sketchd.engine.keyed.tallies import EVENTS
from sketchd.engine.recording.recorder import Recorder, period_of
from sketchd.history.extremes import extremes_of
from sketchd.history.panes import Period, Summary


class OpenPane(NamedTuple):
    summary: Summary
    cells: Ints
    spared: Ints
    """This is 1 for each cell whose key had all its events although others overflowed."""


def open_panes(recorder: Recorder, panes: Collection[int]) -> Iterator[OpenPane]:
    """Describe some panes, the oldest first. Only the thread that owns the recorder may do this."""
    store = recorder.store
    ids = store.cells.ids()
    ids = ids[np.argsort(store.cells.pane[ids], kind="stable")]
    ascending, overflow = store.cells.pane[ids], store.keys.overflow_id()
    extremes = np.maximum(extremes_of(store), extremes_of(recorder.sketch.store))  # a few minutes may show little
    for pane in sorted(panes):
        cells = ids[slice(*np.searchsorted(ascending, [pane, pane + 1]))]
        keys = store.cells.key[cells]
        overflows = int(bool(recorder.plan.sketch.by) and overflow in keys)
        summary = Summary(
            period=Period(*period_of(pane)),
            events=float(store.tallies.counted[cells, EVENTS].sum()),
            overflows=overflows,
            shared=tuple(store.tallies.charged_to_all.get(pane, np.zeros(AMOUNTS)).tolist()),
            extremes=tuple(extremes.tolist()),
        )
        yield OpenPane(summary, cells, overflows * (store.keys.overflowed_pane[keys] < pane).astype(np.int64))

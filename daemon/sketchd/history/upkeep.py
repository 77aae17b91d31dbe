"""Folds minutes into hours, hours into days and days into roll-ups, and deletes what has aged out. A helper runs it."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Ints, grown
from sketchd.config.compile.plan import Plan
from sketchd.config.model.retention import DAY_MS, HOUR_MS, HOURS_KEPT_MS, MINUTES_KEPT_MS, ROLL_UPS_MS
from sketchd.config.model.settings import Limits
from sketchd.engine.keyed.store import CellStore
from sketchd.engine.recording.recorder import new_store
from sketchd.history.file import DamagedPaneError, HistoryFile, Pane, blaming
from sketchd.history.panes import ALL_PLACES, Chunk, Period, StoredChunk, Summary, batches, encoded, places_of, rows_of

_PARTS_KEPT_MS = {HOUR_MS: MINUTES_KEPT_MS, DAY_MS: HOURS_KEPT_MS}
_FOLDS_IN_A_TURN = 4
_MEMORY_PER_STORED_BYTE = 3

log = logging.getLogger(__name__)


class Series(NamedTuple):
    """Says where the history of one sketch stands."""

    name: str
    plan: Plan
    latest_ms: int
    kept_from_ms: int
    settled_write: int
    """Every snapshot that a start could fall back to has this write. Later ones must stay apart, to be undone."""


class Outcome(NamedTuple):
    is_done: bool
    size_bytes: int
    evicted_panes: int
    damaged_panes: int


class _Fold(NamedTuple):
    period: Period
    finer: list[Pane]
    replaced: list[Pane]


def tend(file: HistoryFile, all_series: Sequence[Series], limits: Limits, wall_ms: int, is_suspect: bool) -> Outcome:
    """Do some of the work that is due. Each step is a transaction, and leaves every answer true."""
    if is_suspect:
        file.check()
    is_done, evicted, damaged = True, 0, 0
    for series in all_series:
        with file.transaction():
            file.remove_before(series.name, series.kept_from_ms)
            for length_ms, kept_ms in _PARTS_KEPT_MS.items():
                for pane in file.with_parts(series.name, length_ms, series.latest_ms - kept_ms, series.settled_write):
                    file.remove_parts(pane)
            file.dissolve_outdated(series.name)
        for fold in _due_folds(file, series, limits.history_bytes)[:_FOLDS_IN_A_TURN]:
            is_done = False
            try:
                _fold(file, series, fold, limits.history_memory_bytes)
            except DamagedPaneError as error:
                log.error("a pane in the history of sketch %s is damaged, and is dropped: %s", series.plan.name, error)
                damaged += 1
                with file.transaction():
                    file.dissolve([error.pane])
                    if not error.pane.has_parts:
                        file.add_hole(series.name, error.pane.start_ms, error.pane.period.end_ms - 1)
    used = [series.name for series in all_series]
    with file.transaction():
        file.remove_unused(used, wall_ms)
        # Folding comes first, because it lets minutes go in the place of whole days. But it must not fall far behind.
        while file.size_bytes > limits.history_bytes * (1 if is_done else 1.1) and (count := file.evict(used)):
            evicted += count
    return Outcome(is_done, file.size_bytes, evicted, damaged)


def _due_folds(file: HistoryFile, series: Series, limit_bytes: int) -> list[_Fold]:
    """List the folds of hours, or else those of days, or else the next roll-up."""
    roots = file.roots(series.name)
    if folds := _folds(roots, series, HOUR_MS) or _folds(roots, series, DAY_MS):
        return folds
    kept_from_ms, spare_bytes = max(series.kept_from_ms, file.kept_from_ms(series.name)), limit_bytes - file.size_bytes

    def would_last(roll_up: _Fold) -> bool:
        """Days that are not settled may have yet to be joined, which they cannot be as parts."""
        is_settled = all(pane.last_write <= series.settled_write for pane in roll_up.finer)
        if not is_settled or roll_up.period.start_ms < kept_from_ms:
            return False
        return file.has_hours_to_spare or 2 * sum(map(file.bytes_of, roll_up.finer)) < spare_bytes

    roll_ups = (fold for length_ms in ROLL_UPS_MS for fold in _folds(roots, series, length_ms) if len(fold.finer) > 1)
    return list(itertools.islice(filter(would_last, roll_ups), 1))


def _folds(roots: Sequence[Pane], series: Series, length_ms: int) -> list[_Fold]:
    """List the periods of one length that have ended, and whose events are in finer roots or in several."""
    by_start = defaultdict(list)
    for pane in roots:
        if pane.length_ms <= length_ms:
            by_start[pane.start_ms - pane.start_ms % length_ms].append(pane)
    folds = []
    for start_ms, panes in by_start.items():
        is_settled = all(pane.last_write <= series.settled_write for pane in panes)
        finer = [pane for pane in panes if pane.length_ms < length_ms]
        replaced = [pane for pane in panes if pane.length_ms == length_ms and (pane.has_parts or is_settled)]
        if start_ms + length_ms <= series.latest_ms and (finer or len(replaced) > 1):
            folds.append(_Fold(Period(start_ms, length_ms), finer, replaced))
    return folds


def _fold(file: HistoryFile, series: Series, fold: _Fold, memory_bytes: int) -> None:
    """Add up some roots in a new one. Where that could take too much memory, it goes through the keys in passes."""
    sources, summary = [*fold.replaced, *fold.finer], Summary(fold.period)
    for pane in sources:
        with blaming(pane):
            summary += Summary.from_bytes(pane.summary, pane.period)
    passes = sum(map(file.bytes_of, sources)) * _MEMORY_PER_STORED_BYTE // memory_bytes + 1
    firsts = [ALL_PLACES.stop * number // passes for number in range(passes + 1)]

    def chunks() -> Iterator[StoredChunk]:
        for places in itertools.starmap(range, itertools.pairwise(firsts)):
            store, spared = _sum(file, series.plan, sources, places, memory_bytes)
            cells = store.cells.ids()
            yield from encoded(series.plan, store, cells, spared[cells], fold.period, places)

    writes = [write for pane in sources for write in (pane.first_write, pane.last_write)]
    with file.transaction():
        new = file.add_pane(series.name, fold.period, writes, summary.to_bytes(), chunks())
        if all(pane.has_parts for pane in fold.replaced):
            file.adopt(new, fold.finer, fold.replaced)
        else:
            file.remove(sources)


def _sum(
    file: HistoryFile, plan: Plan, panes: Sequence[Pane], places: range, memory_bytes: int
) -> tuple[CellStore, Ints]:
    """Add up the keys of some places in a cell each. Also returns `spared` by cell."""

    def chunks() -> Iterator[Chunk]:
        for pane in panes:
            place = places.start
            while place in places:
                with blaming(pane):
                    stored = file.chunk(pane, place)
                    yield Chunk.from_bytes(stored.content, pane.period)
                place = stored.last_place + 1

    store, spared = new_store(plan), np.zeros(0, np.int64)
    for batch in batches(chunks(), memory_bytes):
        rows = rows_of(batch, plan)
        own = places_of(rows.keys["hash"])
        at = np.flatnonzero((own >= places[0]) & (own <= places[-1]))
        keys, _ = store.keys.admit(rows.keys["hash"][at], rows.labels.take(at).take, len(at))
        cells = store.assign(keys, np.zeros_like(keys))
        rows.add_into(store, cells, at)
        if rows.charged.any():
            store.tallies.charge(cells, rows.charged[at])
        spared = grown(spared, store.cells.capacity)
        np.add.at(spared, cells, rows.keys["spared"][at])
    return store, spared

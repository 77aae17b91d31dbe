"""Drops the keys that have had no event for `idle`, and starts a key anew that was idle between two events."""

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.engine.gaps.completeness import Completeness
from sketchd.engine.keyed.groups import Groups
from sketchd.engine.keyed.store import CellStore
from sketchd.engine.time.timing import Timing

_LIVE, _SHELVED = 0, -1  # without a window, all that counts is in pane 0


class IdleKeys:
    """Applies a sketch's `idle`. A key that has events stays if they are in its window, or could be retracted.

    On an event clock, a key can go idle between two events of one batch. While the jump that has emptied it is
    provisional, its earlier events are shelved in a pane of their own.
    """

    def __init__(self, spec: SketchSpec, completeness: Completeness, store: CellStore) -> None:
        self._configured_ms = spec.sketch.idle_ms
        self._completeness = completeness
        self._clock = completeness.window.clock
        self._present = self._clock.present
        self._store = store
        self._may_have_shelved = True  # a snapshot may have brought some

    @property
    def by_events_ms(self) -> int | None:
        """A pause of this length between two of a key's events empties the key."""
        return self._idle_ms if self._present.tells_idleness and not self._keeps_events else None

    def seen_ms(self, groups: Groups) -> Ints:
        """Return when each group's key has last had an event. In a backlog, that was long before it is read."""
        if self._present.follows_events or not (self._present.has_backlog and self._configured_ms):
            return groups.arrival_ms
        return np.minimum(np.maximum(groups.newest_ms, self._clock.read_until_ms), groups.arrival_ms)

    def drop(self) -> None:
        if idle_ms := self._idle_ms:
            self._store.drop_unseen(self._present.confirmed_ms - idle_ms, only_if_empty=self._keeps_events)

    def in_backlog(self, timing: Timing) -> Ints:
        """List the keys that are idle at the time which a backlog has reached with a batch."""
        if not (self._present.has_backlog and (idle_ms := self._idle_ms)):
            return np.zeros(0, np.int64)
        keys, reached_ms = self._store.keys.ids(), self._present.confirmed_ms
        seen_ms = self._store.keys.seen_ms[keys]
        if not self._present.follows_events:
            reached_ms = min(reached_ms, max(timing.newest_ms, int(seen_ms.max(initial=self._clock.read_until_ms))))
        return keys[seen_ms < reached_ms - idle_ms]

    def drop_early(self, keys: Ints, spared: Ints) -> None:
        """Drop keys that are idle in a backlog. A lagging partition may have more of one, so its return is marked."""
        store = self._store
        if self._keeps_events:
            self.drop()
        elif len(keys := np.setdiff1d(keys, np.append(spared, store.keys.overflow_id()))):
            store.overflows.add(store.keys.hashes(keys), store.keys.newest_pane[keys])
            store.drop(keys)

    def touch(self, keys: Ints, arrivals_ms: Ints, idle_ms: int) -> tuple[Mask, Ints]:
        """Note events in order. Marks those that are to be kept, and returns the pane of each."""
        store, present, panes = self._store, self._present, np.full(len(keys), _LIVE)
        restarts = np.flatnonzero(store.keys.touch(keys, arrivals_ms, panes, idle_ms))
        if not len(restarts):
            return np.ones(len(keys), np.bool_), panes
        is_doubted = np.isin(arrivals_ms[restarts], present.provisional_ms)
        is_doubted &= restarts == self._last_of(restarts, keys)[restarts]
        final, doubted = restarts[~is_doubted], restarts[is_doubted]
        store.empty(keys[final])
        if len(doubted):
            store.note_restart(keys[doubted])
            store.empty_pane(keys[doubted], _SHELVED)
            store.move_pane(keys[doubted], _LIVE, _SHELVED)
            self._may_have_shelved = True
        places = np.arange(len(keys))
        return places >= self._last_of(final, keys), np.where(places < self._last_of(doubted, keys), _SHELVED, _LIVE)

    def follow_present(self) -> None:
        """Drop what is shelved once its jump is confirmed, and take it back if the present has not followed that."""
        if not self._may_have_shelved:
            return
        store, now_ms = self._store, self._present.now_ms
        cells = store.cells.ids()
        keys = store.cells.key[cells[store.cells.pane[cells] == _SHELVED]]
        self._may_have_shelved = len(keys) > 0
        seen_ms = store.keys.seen_ms[keys]
        store.empty_pane(keys[seen_ms <= self._present.confirmed_ms], _SHELVED)
        store.move_pane(keys[seen_ms > now_ms], _SHELVED, _LIVE)
        store.keys.seen_ms[keys] = np.minimum(seen_ms, now_ms)

    @property
    def _idle_ms(self) -> int | None:
        """While a backfill runs, no key is idle, because its newest event may be among those not read yet."""
        return None if self._configured_ms is None or self._completeness.is_backfilling else self._configured_ms

    @property
    def _keeps_events(self) -> bool:
        return self._completeness.window.shape is not None or self._completeness.is_signed

    def _last_of(self, places: Ints, keys: Ints) -> Ints:
        """Return for each event the last of these places that has its key, or 0."""
        by_key = np.zeros(len(self._store.keys.changed), np.int64)
        np.maximum.at(by_key, keys[places], places)
        last: Ints = by_key[keys]
        return last

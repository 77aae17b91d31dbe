"""Decides which keys of a counter still show 0.

Prometheus finds no increase in the first sample of a series, so a new key shows 0 until that has been scraped. It then
waits for a snapshot that says so. A process that goes on from a snapshot thus knows that no other key has shown a
value, and can begin those with 0 without making any series go back.
"""

from collections.abc import Callable

import numpy as np

from sketchd.columnar.arrays import Hashes, Ints, Mask, State, require, stored
from sketchd.columnar.id_table import IdTable
from sketchd.engine.counters.withheld import Withheld
from sketchd.events.records import NO_TIME

LONGEST_PAUSE_MS = 180_000
"""After a longer pause in the readings, a key that is new may have gathered so much that a 0 would make it a burst.

It then starts at its value. So a key need not wait longer than this for a snapshot either.
"""

_UNSCRAPED, _UNSAVED, _SAVING, _SHOWN = range(4)


class NewKeys:
    """Follows the keys of a sketch's readings. Arrays are in the order of the last of those."""

    def __init__(self) -> None:
        self.scraped_ms: int | None = None
        """Every scraper has had the readings of this time. Without that, as in a replay, no key shows 0."""
        self.read_ms = NO_TIME
        """The last readings were taken at this time, maybe by an earlier process."""
        self.since_ms: Ints = np.zeros(0, np.int64)
        """Each key has been at its stage since then. Those of the first readings have NO_TIME."""
        self.withheld = Withheld(LONGEST_PAUSE_MS)
        self._hashes: Hashes = np.zeros(0, np.uint64)
        self._stages = np.zeros(0, np.int8)
        self._was_withheld = np.zeros(0, np.bool_)
        self._changes = self._saved_changes = 0

    @property
    def awaits_snapshot(self) -> bool:
        return self._changes > self._saved_changes

    def ask_for_snapshot(self) -> None:
        self._changes += 1

    def follow(self, hashes: Hashes, now_ms: int) -> tuple[Mask, Mask]:
        """Note the keys of new readings. Marks those that show 0, and those that are left out."""
        if not np.array_equal(hashes, self._hashes):
            self._take_keys(hashes, now_ms)
        if self.read_ms == NO_TIME:
            self.ask_for_snapshot()
            self.withheld.add()
        self.read_ms = now_ms
        is_withheld = self.withheld.among(hashes, now_ms, self.ask_for_snapshot) & (self.scraped_ms is not None)
        if self.scraped_ms is not None:
            self.since_ms = np.minimum(self.since_ms, now_ms)  # the wall clock may have been set back
            self.since_ms[self._was_withheld & (self._stages == _UNSCRAPED)] = now_ms  # no scrape has had their 0
            self._was_withheld = is_withheld
            are_scraped = (self._stages == _UNSCRAPED) & (self.since_ms <= self.scraped_ms) & ~is_withheld
            if are_scraped.any():
                self._stages[are_scraped], self.since_ms[are_scraped] = _UNSAVED, now_ms
                self.ask_for_snapshot()
            self._stages[self.since_ms < now_ms - LONGEST_PAUSE_MS] = _SHOWN
        return self._stages != _SHOWN, is_withheld

    def begin_snapshot(self) -> Callable[[], None]:
        """Note that a snapshot is taken now. Returns the function to call once it is stored."""
        self._stages[self._stages == _UNSAVED] = _SAVING
        changes, release = self._changes, self.withheld.begin_snapshot()

        def on_stored() -> None:
            self._stages[self._stages == _SAVING] = _SHOWN
            self._saved_changes = changes
            release()

        return on_stored

    def save(self) -> State:
        return {"scraped": self._hashes[self._stages != _UNSCRAPED], "read_ms": np.array([self.read_ms], np.int64)}

    def load(self, state: State) -> None:
        """Raises StateError."""
        hashes = stored(state, "scraped", np.uint64, None)
        require(hashes.all() and len(np.unique(hashes)) == len(hashes), "a counter's key is stored twice")
        self._hashes, self.since_ms = hashes.copy(), np.full(len(hashes), NO_TIME)
        self._stages = np.full(len(hashes), _SHOWN, np.int8)
        self._was_withheld = np.zeros(len(hashes), np.bool_)
        self.read_ms = int(stored(state, "read_ms", np.int64, 1)[0])

    def _take_keys(self, hashes: Hashes, now_ms: int) -> None:
        is_first = self.read_ms == NO_TIME
        begins_with_zero = self.scraped_ms is not None and not is_first and now_ms - self.read_ms <= LONGEST_PAUSE_MS
        table = IdTable(len(self._hashes))
        table.assign(self._hashes)
        at = table.find(hashes)  # NO_ID points to the last entry
        self._stages = np.append(self._stages, np.int8(_UNSCRAPED if begins_with_zero else _SHOWN))[at]
        self.since_ms = np.append(self.since_ms, NO_TIME if is_first else now_ms)[at]
        self._hashes, self._was_withheld = hashes, np.append(self._was_withheld, False)[at]
        if not begins_with_zero:
            self.ask_for_snapshot()

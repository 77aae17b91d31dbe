"""Keeps series out of a counter's readings until a snapshot has the change that they rest on.

Reading the same events again after a crash need not repeat such a change: the start of the series, their going on after
a refill, a merge into the overflow key, or the end of a key. A series that had shown it could then jump or fall.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sketchd.columnar.arrays import Hashes, Mask


@dataclass(eq=False, slots=True)
class _Change:
    hashes: Hashes | None
    """It concerns these keys, or else all."""
    since_ms: int | None = None
    """The first readings after it were taken at this time."""
    is_awaited: bool = False


class Withheld:
    """Holds the changes that no stored snapshot has."""

    def __init__(self, longest_ms: int) -> None:
        """No series is withheld for longer than this, in case snapshots fail."""
        self._longest_ms = longest_ms
        self._changes: list[_Change] = []

    def add(self, hashes: Hashes | None = None) -> None:
        """Note a change to some keys, or to all."""
        self._changes.append(_Change(hashes))

    def among(self, hashes: Hashes, now_ms: int, ask_for_snapshot: Callable[[], None]) -> Mask:
        """Mark the keys to leave out. A snapshot is asked for only then, since most keys that end do not return."""
        for change in self._changes:
            change.since_ms = min(change.since_ms or now_ms, now_ms)
        self._changes = [one for one in self._changes if now_ms - (one.since_ms or 0) <= self._longest_ms]
        marked = _concerned(hashes, self._changes)
        unawaited = [one for one in self._changes if not one.is_awaited]
        if _concerned(hashes[marked], unawaited).any():
            ask_for_snapshot()
            for change in unawaited:
                change.is_awaited = True
        return marked

    def begin_snapshot(self) -> Callable[[], None]:
        """Note that a snapshot is taken now. Returns the function to call once it is stored."""
        included = set(self._changes)

        def on_stored() -> None:
            self._changes = [one for one in self._changes if one not in included]

        return on_stored


def _concerned(hashes: Hashes, changes: list[_Change]) -> Mask:
    listed = [one.hashes for one in changes if one.hashes is not None]
    if len(listed) < len(changes) or not changes:
        return np.full(len(hashes), bool(changes))
    return np.isin(hashes, np.concatenate(listed))

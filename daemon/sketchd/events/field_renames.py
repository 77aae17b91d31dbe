"""Notices when a large share of a topic's events has a similar name in the place of a field that a sketch needs."""

import difflib
import functools
import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from sketchd.columnar.arrays import Ints, Mask

BLOCK_EVENTS = 500
"""Events are judged in blocks of so many."""
_LARGE_SHARE = 0.1
_EXAMPLES = 20
_LEADING_EVENTS = 100
"""If so many first events all have the field, it is established without a whole block."""
_CLEAN_BLOCKS = 2
_MOST_LOOKS, _BLOCKS_PER_LOOK = 8, 100
_MOST_NAMES = 2000

PathsAt = Callable[[Ints], list[list[str]]]
"""This lists the paths of each event at some positions. It is slow."""


class RenameWatch:
    """Follows one field in one topic.

    Whole events are looked at only when more of them lack the field than usual, and only so often. A name counts as the
    field's new one if it is similar, and no event has been seen with both.
    """

    def __init__(self, path: str) -> None:
        self.new_name: str | None = None
        """A large share of the recent events has this name, and lacks the field."""
        self.is_established = False
        """This is true once the field was in most events, while the others had no similar name."""
        self._path = path
        self._beside: set[str] | None = None
        self._has_had_rival = False
        self._leading: int | None = 0
        self._usually_lacking: float | None = None
        self._clean_blocks = 0
        self._looks = float(_MOST_LOOKS)
        self._events = self._lacking = self._examples = 0
        self._rivals: Counter[str] = Counter()

    @property
    def is_calm(self) -> bool:
        """This is true if no recent event has lacked the field, so that more events with it need only be counted."""
        return self._usually_lacking == self._lacking == 0 and self._beside is not None and not self.new_name

    def add_present(self, events: int) -> None:
        """Count events that all have the field, while the watch is calm."""
        self._count_leading(events, is_unbroken=True)
        self._pass(events)

    def add(self, is_present: Mask, paths_at: PathsAt) -> str | None:
        """Count events in their order, and return the new name if the field had one at any time among them."""
        new_name, start = self.new_name, 0
        is_everywhere = bool(is_present.all())
        self._count_leading(len(is_present) if is_everywhere else int(is_present.argmin()), is_unbroken=is_everywhere)
        if self._beside is None and is_present.any():
            self._note_beside(np.flatnonzero(is_present)[:_EXAMPLES], paths_at)
        while start < len(is_present):
            if is_everywhere and not new_name and self.is_calm:
                self._pass(len(is_present) - start)
                break
            end = start + BLOCK_EVENTS - self._events
            self._add_to_block(is_present[start:end], start, paths_at)
            new_name = self.new_name or new_name
            start = end
        return new_name

    def note_return(self) -> None:
        """Take the new name for gone, because the field is back after a time in which no event had it."""
        self.new_name = None
        self._start_block()

    def _count_leading(self, events: int, *, is_unbroken: bool) -> None:
        if self._leading is not None:
            self.is_established |= self._leading + events >= _LEADING_EVENTS
            self._leading = self._leading + events if is_unbroken else None

    def _pass(self, events: int) -> None:
        self._events = (self._events + events) % BLOCK_EVENTS
        self._looks = min(self._looks + events / BLOCK_EVENTS / _BLOCKS_PER_LOOK, _MOST_LOOKS)

    def _start_block(self) -> None:
        self._events = self._lacking = self._examples = 0
        self._rivals.clear()

    def _add_to_block(self, is_present: Mask, first: int, paths_at: PathsAt) -> None:
        lacking = len(is_present) - int(np.count_nonzero(is_present))
        self._events, self._lacking = self._events + len(is_present), self._lacking + lacking
        if lacking and self._is_unusual and self._looks >= 1 and self._examples < _EXAMPLES:
            at = np.flatnonzero(~is_present)
            at = at[:: max(len(at) // _EXAMPLES, 1)][: _EXAMPLES - self._examples]
            if not self._examples and is_present.any():
                self._note_beside(first + np.flatnonzero(is_present)[:_EXAMPLES], paths_at)
            for paths in paths_at(first + at):
                self._examples += 1
                self._rivals.update(self._rivals_among(paths)[:1])
        if self._renamed >= _LARGE_SHARE * BLOCK_EVENTS:
            [(self.new_name, _)], self._clean_blocks = self._rivals.most_common(1), 0
        if self._events == BLOCK_EVENTS:
            self._judge_block()
            self._start_block()

    @property
    def _renamed(self) -> float:
        """Estimate how many events of this block have a similar name in the place of the field."""
        return self._lacking * self._rivals.total() / max(self._examples, 1)

    @property
    def _is_unusual(self) -> bool:
        usual = self._usually_lacking
        return usual is None or self._lacking > usual + _LARGE_SHARE / 2 * BLOCK_EVENTS

    def _note_beside(self, at: Ints, paths_at: PathsAt) -> None:
        found = {path for paths in paths_at(at) for path in paths if are_similar(self._path, path)}
        if self._beside is None or len(self._beside) < _MOST_NAMES:
            self._beside = found.union(self._beside or ())

    def _rivals_among(self, paths: list[str]) -> list[str]:
        if self._path in paths:  # it is there, and null
            return []
        return [path for path in paths if are_similar(self._path, path) and path not in (self._beside or ())]

    def _judge_block(self) -> None:
        self._looks = min(self._looks + 1 / _BLOCKS_PER_LOOK - bool(self._examples), _MOST_LOOKS)
        renamed = self._renamed
        self._has_had_rival |= renamed > 0
        if renamed >= _LARGE_SHARE * BLOCK_EVENTS:
            self._usually_lacking = self._usually_lacking or 0
        elif self._examples or not self._is_unusual or not self._lacking:
            without_rival = self._lacking - renamed
            usual = without_rival if self._usually_lacking is None else self._usually_lacking
            self._usually_lacking = round((usual + without_rival) / 2, 1) if without_rival else 0
            self.is_established |= 2 * self._lacking < BLOCK_EVENTS and not self._has_had_rival
            self._clean_blocks += 1
            self.new_name = None if self._clean_blocks >= _CLEAN_BLOCKS else self.new_name


@functools.lru_cache(maxsize=4096)
def are_similar(path: str, other: str) -> bool:
    """Return whether a path may be a new name: in another spelling, at another level, or with more or fewer words."""
    if path == other:
        return False
    words, others = _words(path), _words(other)
    if _words(path.rpartition(".")[2]) == _words(other.rpartition(".")[2]):
        return True
    if words and others and (set(words) <= set(others) or set(others) <= set(words)):
        return True
    parent, other_parent = path.rpartition(".")[0], other.rpartition(".")[0]
    if parent == other_parent:  # a long parent would make any two members look alike
        words, others = _words(path[len(parent) :]), _words(other[len(parent) :])
    return difflib.SequenceMatcher(None, "".join(words), "".join(others)).ratio() >= 0.75


def _words(path: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z\d])(?=[A-Z])", "_", path[:200]).lower())

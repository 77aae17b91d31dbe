"""Compares each key's window with the one before it, or with another key's.

Where there is nothing to compare with, a key reads NaN, or lists no items. An empty vector would make all its traffic
look like change.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, State, stored
from sketchd.columnar.id_table import NO_ID
from sketchd.columnar.strings import StringArray, unpack
from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.engine.gaps.completeness import Completeness
from sketchd.engine.gaps.gaps import Reasons
from sketchd.engine.keyed.bracket import Bracket
from sketchd.engine.keyed.sketch import KeyedSketch, Update
from sketchd.engine.keyed.span_cells import SpanCells
from sketchd.engine.time.timing import Timing
from sketchd.engine.time.window import Span, Window
from sketchd.engine.updates.extract import KeyedUpdates, key_fields
from sketchd.events.batch import key_hashes
from sketchd.events.records import NO_TIME
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.comparison import Comparison, Side
from sketchd.sketches.core.sketch_array import Groups
from sketchd.sketches.moments.distance import Distance
from sketchd.sketches.moments.own_noise import OwnNoise, PanedSide

_NEVER = (1 << 63) - 1
_FIRST_KEPT_PANE = "first_kept_pane"


class ComparingSketch(KeyedSketch, ABC):
    def __init__(self, spec: SketchSpec, completeness: Completeness, since_ms: int, *, is_replay: bool) -> None:
        super().__init__(spec, completeness, since_ms)
        self._is_replay = is_replay

    @property
    def method(self) -> Comparison:
        return cast(Comparison, self.spec.method)

    @abstractmethod
    def other_side(self, keys: Ints, span: Span) -> tuple[Ints, SpanCells, Ints]:
        """Return which of these ascending keys have another side, those sides, and each key's group in them."""

    def compare(self, mine: SpanCells, theirs: SpanCells, partners: Ints, *, is_sequel: bool) -> Bracket:
        """Compare each group i of `mine` with the group partners[i] of `theirs`, which may be the window before it."""
        own_noise = self._own_noise(mine, theirs, partners, is_sequel=is_sequel)

        def answer(chosen: Ints, cells_of: Callable[[SpanCells], Groups]) -> Answers:
            answers = self.method.between(
                Side(self.array, *cells_of(mine.take(chosen))), Side(self.array, *cells_of(theirs)), partners[chosen]
            )
            if own_noise is None:
                return answers
            return replace(answers, noise=own_noise.raised(answers.noise_or_nan, chosen[answers.sketch_index]))

        return self.reader.bracket([mine, theirs.picked(partners)], answer)

    def _own_noise(self, mine: SpanCells, theirs: SpanCells, partners: Ints, *, is_sequel: bool) -> OwnNoise | None:
        if not (isinstance(self.method, Distance) and self.method.noise):
            return None
        sides = (Side(self.array, *self.store.single_panes(cells.outer)) for cells in (mine, theirs))
        my_panes, their_panes = (PanedSide(side, self.cells.pane[side.cells]) for side in sides)
        return self.method.own_noise(my_panes, their_panes, partners, is_sequel=is_sequel)

    def _estimate(self, keys: Ints, span: Span) -> Bracket:
        known, theirs, partners = self.other_side(keys, span)
        rest = np.setdiff1d(keys, known)
        is_sequel = self.spec.sketch.panes_before > 0
        compared = self.compare(self._summed_cells(known, span), theirs, partners, is_sequel=is_sequel).renumbered(
            known
        )
        return Bracket.gather([compared, Bracket.of_whole(self.method.unknown(len(rest)).renumbered(rest))])


class AgainstPrevious(ComparingSketch):
    """The window before counts once the stream's events reach back to its start.

    A daemon may have joined the stream at any moment, so they must reach its first hundredth. A replay has all the
    events there are, and its first pane will do.

    Without `closed: true`, releases up to 0.2.0 compared a window that was still filling, and so dropped each pane one
    step sooner. In their state, the window before counts once it has moved past the panes that may be gone.
    """

    def __init__(self, spec: SketchSpec, completeness: Completeness, since_ms: int, *, is_replay: bool) -> None:
        super().__init__(spec, completeness, since_ms, is_replay=is_replay)
        self._panes = cast(Window, self.window.shape)
        self._grace_ms = self._panes.step_ms if is_replay else -(-self._panes.step_ms * self._panes.panes // 100)
        self._skips_to_end = spec.stream.start == "latest" and not is_replay
        self._earliest_ms = _NEVER
        self._first_kept_pane = NO_TIME  # an earlier release may have dropped the panes before this one
        self._has_previous = False

    def place(self, keyed: KeyedUpdates, timing: Timing, room: Mapping[str, int]) -> Update:
        dated = ~timing.ahead & (timing.times_ms != NO_TIME)
        # To a sketch that joined late, an old event is a straggler, and no sign that its time is covered.
        may_be_late = self._skips_to_end or self.completeness.joined_late
        covered_ms = timing.arrivals_ms if may_be_late else timing.times_ms
        self._earliest_ms = int(covered_ms.min(initial=self._earliest_ms, where=dated))
        return super().place(keyed, timing, room)

    def slide(self) -> None:
        super().slide()
        if self._clock.kept_ms != NO_TIME:
            self._first_kept_pane = min(self._first_kept_pane, self.window.oldest_kept + 1)
        oldest = self._panes.oldest_held(self._clock.end_ms)
        reaches_back = self._earliest_ms < self._panes.start_ms(oldest) + self._grace_ms
        if (reaches_back and oldest >= self._first_kept_pane) != self._has_previous:
            self._has_previous = not self._has_previous
            self.store.mark_changed()

    def take_over(self, old: KeyedSketch, *, share: bool) -> None:
        super().take_over(old, share=share)
        assert isinstance(old, AgainstPrevious)
        self._earliest_ms, self._first_kept_pane = old._earliest_ms, old._first_kept_pane

    def save(self) -> State:
        return super().save() | {
            "earliest_ms": np.array([self._earliest_ms], np.int64),
            _FIRST_KEPT_PANE: np.array([self._first_kept_pane], np.int64),
        }

    def load(self, state: State) -> None:
        super().load(state)
        self._earliest_ms = int(stored(state, "earliest_ms", np.int64, 1)[0])
        if _FIRST_KEPT_PANE in state:
            self._first_kept_pane = int(stored(state, _FIRST_KEPT_PANE, np.int64, 1)[0])
        elif not self.spec.sketch.closed and self._earliest_ms != _NEVER:
            # The clock is not set yet. With it, `slide` finds the empty panes before this one that were kept too.
            self._first_kept_pane = int(self.cells.pane[self.cells.ids()].min(initial=_NEVER))

    def other_side(self, keys: Ints, span: Span) -> tuple[Ints, SpanCells, Ints]:
        keys = keys if self._has_previous else keys[:0]
        return keys, self.store.cells_in(keys, self._before(span)), np.arange(len(keys))

    def _follow(self, before: Span | None, span: Span) -> None:
        if before != span:
            self.store.mark_changed()

    def _estimate(self, keys: Ints, span: Span) -> Bracket:
        if span == self.window.span and self._has_previous:
            before = self._before(span)
            self.store.sum_up(keys, before.first_pane, before.last_pane, side=1)
        return super()._estimate(keys, span)

    def _before(self, span: Span) -> Span:
        return self._panes.span_of_panes(span.first_pane - self._panes.panes_before, span.first_pane - 1)

    def _by_key(self, by_cell: Floats) -> Floats:
        before = self._sum_of_panes(by_cell, self.window.oldest_read, self._first_pane_read - 1)
        return np.concatenate([super()._by_key(by_cell), before[None]])


class AgainstKey(ComparingSketch):
    """A key's reference has the labels that `against` names, and the key's own for the rest.

    A reference that a provisional jump of the clock has left behind counts as absent, as it does once it is dropped.
    """

    _jumped_to_ms: int | None = None  # where the provisional jump led at the last slide

    def slide(self) -> None:
        super().slide()
        now_ms = self._clock.present.now_ms
        jumped_to_ms = None if now_ms == self._clock.present.confirmed_ms else now_ms
        if jumped_to_ms != self._jumped_to_ms:
            self._jumped_to_ms = jumped_to_ms
            self.store.mark_changed()

    def other_side(self, keys: Ints, span: Span) -> tuple[Ints, SpanCells, Ints]:
        references = self._references(keys)
        needed, partners = np.unique(references[references != NO_ID], return_inverse=True)
        return keys[references != NO_ID], self.store.cells_in(needed, span), partners

    def _changed_keys(self) -> Ints:
        keys, changed = self.keys.ids(), self.keys.changed
        references = self._references(keys)
        changed[keys[(references == NO_ID) | changed[references]]] = True
        return keys[changed[keys]]

    def _estimate(self, keys: Ints, span: Span) -> Bracket:
        self._summed_cells(np.setdiff1d(self._references(keys), [NO_ID]), span)
        return super()._estimate(keys, span)

    def _shares(self, span: Span) -> Floats:
        own, keys = self.motion.straddling(span), self.keys.ids()
        partners, references = np.arange(own.groups), self._references(keys)
        partners[keys[references != NO_ID]] = references[references != NO_ID]
        return self.reader.shares([own, own.picked(partners)])

    def own_reasons(self) -> Reasons:
        """A key is also incomplete where its reference is."""
        reasons, keys = super().own_reasons(), self.keys.ids()
        if reasons.any():
            references = self._references(keys)
            reasons[keys[references != NO_ID]] |= reasons[references[references != NO_ID]]
        return reasons

    def _with_references(self, by_key: Floats) -> Floats:
        keys = self.keys.ids()
        references, theirs = self._references(keys), np.zeros_like(by_key)
        theirs[keys[references != NO_ID]] = by_key[references[references != NO_ID]]
        return np.stack([by_key, theirs])

    def _references(self, keys: Ints) -> Ints:
        sketch, seed, fields = self.spec.sketch, self.spec.method.seed, key_fields(self.spec)
        fixed = {sketch.by[label]: text for label, text in cast(dict[str, str], sketch.against).items()}
        hashes = [
            np.repeat(StringArray.of([fixed[field]]).hashes(seed), len(keys)) if field in fixed else own.hashes(seed)
            for field, own in zip(fields, unpack(self.keys.labels(keys), len(fields)), strict=True)
        ]
        references = self.keys.find(key_hashes(hashes, len(keys)))
        return np.where(np.isin(references, self._shown_keys()), references, NO_ID)

"""Chooses the keys of a sketch that Prometheus gets. It ranks the published answers, and estimates nothing itself."""

import functools
from collections.abc import Callable

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Mask, sum_by
from sketchd.columnar.id_table import NO_ID
from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.config.model.export import KeyChoice
from sketchd.engine.keyed.keys import Keys
from sketchd.engine.keyed.span_cells import shares_inside
from sketchd.engine.keyed.store import CellStore
from sketchd.engine.keyed.tallies import EVENTS, WEIGHT
from sketchd.engine.time.window import ClockedWindow, Span
from sketchd.engine.view import Estimates
from sketchd.events.records import NO_TIME

GRACE_MS = 120_000
_MARGIN = 0.1
_LEAST_SHARE_OF_EVENTS = 0.75
"""A key that no longer earns its place keeps it for a grace period, so that its series do not flap.

It loses the place at once to an answer that is larger by the margin, or if it has under this share of `min_events`.
"""
_NOT_EXPORTED = NO_TIME - 1


class ExportedKeys:
    """Remembers which keys are exported, and when each last earned its place."""

    def __init__(self, spec: SketchSpec, window: ClockedWindow, store: CellStore) -> None:
        self.cap: int | None = None
        """If the held keys would pass `limits.series`, Prometheus gets only so many of them."""
        self._spec = spec
        self._window = window
        self._store = store
        self._hashes = np.zeros(0, np.uint64)
        self._earned_ms = np.zeros(0, np.int64)
        self._ranking: _Ranking | None = None
        self._marked: Estimates | None = None

    def mark(self, estimates: Estimates, present: Estimates | None) -> tuple[Estimates, Estimates | None]:
        """Mark the keys that `export` and the cap leave. While the stream is behind, `present` has its bounds."""
        export = self._spec.sketch.export
        choice = export if isinstance(export, KeyChoice) else None
        if self.cap:
            choice = (choice or KeyChoice()).model_copy(update={"top": self.cap})
        if choice is None:
            return estimates, present
        if present is None:
            return self._choose(choice, estimates), None
        is_exported = self._choose_while_behind(choice, present, estimates)
        return estimates.with_exported(is_exported), present.with_exported(is_exported)

    def take_over(self, old: "ExportedKeys") -> None:
        self._hashes, self._earned_ms = old._hashes, old._earned_ms

    def _choose(self, choice: KeyChoice, estimates: Estimates) -> Estimates:
        """Return the estimates with the largest keys marked. It is the same object for as long as nothing changes."""
        keys, now_ms = self._store.keys, self._window.clock.present.wall_ms
        if self._ranking is None or self._ranking.estimates is not estimates or self._ranking.choice != choice:
            events = functools.partial(self._events_in, self._window.span)
            self._ranking, self._marked = _Ranking(choice, estimates, keys, events), None
        ranking, earned_ms = self._ranking, self._earned_by_key(keys, estimates)
        was_exported = earned_ms != _NOT_EXPORTED
        earned_ms[ranking.largest(ranking.sizes, ranking.has_enough_events, was_exported)] = now_ms
        has_grace = was_exported & (np.abs(now_ms - earned_ms) < GRACE_MS) & ranking.has_nearly_enough_events
        sizes = _with_margin(ranking.sizes, has_grace)
        chosen = ranking.largest(sizes, ranking.has_enough_events | has_grace, was_exported)
        self._hashes, self._earned_ms = keys.hashes(chosen), earned_ms[chosen]
        is_exported = _mask_of(chosen, estimates)
        if self._marked is None or np.any(self._marked.is_exported != is_exported):
            self._marked = estimates.with_exported(is_exported)
        return self._marked

    def _choose_while_behind(self, choice: KeyChoice, present: Estimates, known: Estimates) -> Mask:
        """Mark the keys by key id. One loses its place only to a key whose present lower bound is clearly higher.

        So the series stay the same, and yet an alert on `_lower` fires for a key that floods the stream.
        """
        keys, now = self._store.keys, self._window.span_at(self._window.clock.unhindered_ms)
        span = self._window.span._replace(end_ms=now.end_ms, last_pane=now.last_pane)
        events = functools.partial(self._events_in, span)
        ranking, earned_ms = _Ranking(choice, known, keys, events, present), self._earned_by_key(keys, known)
        was_exported = earned_ms != _NOT_EXPORTED
        shown = present.held or present
        certain = shown.largest_by_key(shown.answers.lower)
        chosen = ranking.largest(
            _with_margin(certain, was_exported), ranking.has_enough_events | was_exported, was_exported
        )
        self._hashes, self._earned_ms = keys.hashes(chosen), np.where(was_exported, earned_ms, NO_TIME)[chosen]
        return _mask_of(chosen, known)

    def _events_in(self, span: Span) -> Floats:
        """Count by key id the events of a span, less those that were retracted. A straddling cell counts by time."""
        spec, store, cells = self._spec, self._store, self._store.cells.ids()
        counted, weight = store.tallies.counted, spec.sketch.weight
        is_net = spec.stream.retracts and not (isinstance(weight, str) or spec.is_scaled)
        events = counted[cells, WEIGHT] / float(weight) if is_net else counted[cells, EVENTS]
        inside = events * shares_inside(store.cells, cells, span)
        return np.rint(sum_by(store.cells.key[cells], inside, len(store.keys.changed)))

    def _earned_by_key(self, keys: Keys, estimates: Estimates) -> Ints:
        """Return by key id when each key last earned its place, or NO_TIME if it only got one while behind."""
        ids, earned_ms = keys.find(self._hashes), np.full(len(estimates.key_labels), _NOT_EXPORTED)
        earned_ms[ids[ids != NO_ID]] = self._earned_ms[ids != NO_ID]
        return earned_ms


class _Ranking:
    """Holds what decides each key's place. Arrays are by key id."""

    def __init__(
        self,
        choice: KeyChoice,
        estimates: Estimates,
        keys: Keys,
        events: Callable[[], Floats],
        present: Estimates | None = None,
    ) -> None:
        plan, shown = estimates.plan, estimates.held or estimates
        self.choice, self.estimates, self._keys = choice, estimates, keys
        answers, least = shown.answers, choice.min_events or 0
        sizes = np.abs(answers.estimate) if plan.sketch_type.display.shows_changes else answers.estimate
        self.sizes = shown.largest_by_key(sizes)
        has_answers = _mask_of(answers.sketch_index, estimates)
        if present is not None:
            has_answers[present.answers.sketch_index] = True
        counts = events()[: len(has_answers)] if least else 0
        self.has_enough_events = has_answers & (counts >= least)
        self.has_nearly_enough_events = has_answers & (counts >= _LEAST_SHARE_OF_EVENTS * least)

    def largest(self, sizes: Floats, may_enter: Mask, was_exported: Mask) -> Ints:
        """Return the marked keys with the largest sizes. Ties go by the exported keys, the estimates, and the hashes.

        The overflow key stands for keys that cannot be ranked, so it comes on top of those.
        """
        ids = np.flatnonzero(may_enter)
        is_overflow = ids == self._keys.overflow_id()
        chosen, tied, places = [ids[is_overflow]], ids[~is_overflow], self.choice.top or len(ids)
        for by_key in (sizes, was_exported, self.sizes, None):
            if len(tied) <= places:
                break
            values = self._keys.hashes(tied) if by_key is None else by_key[tied]
            edge = np.partition(values, -places)[-places]
            chosen.append(tied[values > edge])
            tied, places = tied[values == edge], places - len(chosen[-1])
        return np.concatenate([*chosen, tied])


def _with_margin(sizes: Floats, favoured: Mask) -> Floats:
    return np.where(favoured, sizes * (1 + _MARGIN * np.sign(sizes)), sizes)


def _mask_of(chosen: Ints, estimates: Estimates) -> Mask:
    marked = np.zeros(len(estimates.key_labels), np.bool_)
    marked[chosen] = True
    return marked

"""Compares each estimate with its exact answer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sketchd.cli.cutting_shard import CuttingShard
from sketchd.columnar.arrays import Floats, Hashes, Ints, Mask, sum_by
from sketchd.columnar.id_table import NO_ID
from sketchd.columnar.look_up import sums_of
from sketchd.config.compile.plan import Config
from sketchd.engine.engine import Engine
from sketchd.engine.gaps.gaps import BAD_INPUT
from sketchd.engine.keyed.distance import ComparingSketch
from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.engine.time.window import Span
from sketchd.engine.updates.sample_rates import new_array
from sketchd.engine.view import Estimates, SketchView
from sketchd.events.records import Records
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.comparison import differences, picked
from sketchd.sketches.core.updates import entry_hashes
from sketchd.sketches.distinct.turnover import Turnover
from sketchd.sketches.frequency.distinct_top import by_item
from sketchd.sketches.frequency.ranking import Ranking
from sketchd.sketches.sampling.lp_samplers import Sample

_ROUNDING = 1e-12
_UNLIMITED = 1 << 50


class TooLargeError(Exception):
    """The exact answers need more memory than the limit allows. It names the sketch that takes the most."""


def without_memory_limit(config: Config) -> Config:
    """Lift `limits.memory`, which an audit needs for the exact answers."""
    return _with_limits(config, memory_bytes=_UNLIMITED)


def _with_limits(config: Config, **limits: int) -> Config:
    changed = config.settings.limits.model_copy(update=limits)
    return replace(config, settings=config.settings.model_copy(update={"limits": changed}))


class ExactEngine(Engine):
    """Computes the exact answers. No cell turns dense or straddles, and no key overflows or goes idle."""

    def __init__(self, config: Config, wall_ms: int, spans: Mapping[str, Span]) -> None:
        """`spans` says where each sliding window will stand after the last event."""
        unlimited = {"max_keys": _UNLIMITED, "idle_ms": None}
        plans = tuple(replace(plan, sketch=plan.sketch.model_copy(update=unlimited)) for plan in config.plans)
        whole = replace(_with_limits(config, memory_bytes=_UNLIMITED, series=_UNLIMITED), plans=plans)
        shard = CuttingShard(whole.settings, spans)
        super().__init__(whole, wall_ms, lambda *rejects: None, replay=True, shard=shard)
        self._limit_bytes = config.settings.limits.memory_bytes
        for sketch in self.sketches.values():
            sketch.store.array = new_array(sketch.plan, always_exact=True)

    def ingest(self, records: Records, wall_ms: int, *, into: str | None = None) -> None:
        super().ingest(records, wall_ms, into=into)
        sizes = {name: sketch.cost_bytes for name, sketch in self.sketches.items()}
        if self.shard.cost_bytes > self._limit_bytes:
            raise TooLargeError(max(sizes, key=sizes.__getitem__))


@dataclass(frozen=True)
class Audit:
    """Holds the audit of one sketch. The arrays go with its answers."""

    view: SketchView
    exact: Floats
    scale: Floats
    """The sketch's `error` is relative to this."""
    exact_bytes: int
    missed_items: int
    """For `top`, this counts the items that belong in the list and are not reported."""
    missed_keys: int
    """This counts the keys whose true answer is not 0, and that the sketch does not show."""

    @property
    def answers(self) -> Answers:
        return self.view.estimates.answers

    @property
    def claimed_exact(self) -> Mask:
        claimed: Mask = ~(self.answers.lower < self.answers.upper)
        return claimed

    @property
    def covered(self) -> Mask:
        slack = _ROUNDING * np.abs(self.exact)
        inside = (self.answers.lower - slack <= self.exact) & (self.exact <= self.answers.upper + slack)
        covered: Mask = inside | (np.isnan(self.exact) & np.isnan(self.answers.estimate))
        return covered

    @property
    def errors(self) -> Floats:
        """The errors are signed and relative. They are infinite on a scale of 0, and for bounds without an estimate."""
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = (self.answers.estimate - self.exact) / np.abs(self.scale)
        errors[np.isnan(self.answers.estimate) & ~self.claimed_exact] = np.inf
        return np.where(np.abs(errors) > _ROUNDING, errors, 0)


def audit_sketch(sketch: KeyedSketch, exact_sketch: KeyedSketch) -> Audit:
    """Compare two sketches that have been refreshed. The overflow key is no real key, and is left out.

    Both lack the events that do not fit the config, so the bounds make no allowance for those.
    """
    view, exact_view, exact_keys = sketch.view(BAD_INPUT), exact_sketch.view(BAD_INPUT), exact_sketch.keys.ids()
    if sketch.plan.sketch.by:
        is_overflow = np.arange(len(sketch.keys.changed)) == sketch.keys.overflow_id()
        view = replace(view, estimates=replace(view.estimates, answers=view.estimates.answers.without(is_overflow)))
    own_ids = np.full(len(exact_sketch.keys.changed), NO_ID)  # by the exact sketch's key ids
    own_ids[exact_keys] = sketch.keys.find(exact_sketch.keys.hashes(exact_keys))
    method, answers, truths = view.plan.method, view.estimates.answers, exact_view.estimates.answers
    is_unshown = (own_ids[truths.sketch_index] == NO_ID) & (np.abs(truths.estimate) > 0)
    missed_keys = len(np.unique(truths.sketch_index[is_unshown]))
    truths = truths.without(own_ids == NO_ID).renumbered(own_ids)
    if method.label == "item" and isinstance(exact_sketch, ComparingSketch):
        exact, scale = _changes_of_items(answers, exact_sketch, own_ids)
    elif method.label == "item":
        exact, scale = _weights_of_items(answers, exact_sketch, own_ids)
    else:
        exact = scale = sums_of(_names(answers), names=_names(truths), values=truths.estimate)
    if method.reads == "events":
        scale = exact[np.searchsorted(answers.sketch_index, answers.sketch_index)]
    if isinstance(method, Turnover):
        scale = sum_by(answers.sketch_index, exact, 0)[answers.sketch_index]
    missed_items = _missed(view.estimates, exact, truths) if isinstance(method, Ranking) else 0
    return Audit(view, exact, scale, exact_view.memory_bytes, missed_items, missed_keys)


def _weights_of_items(answers: Answers, exact_sketch: KeyedSketch, own_ids: Ints) -> tuple[Floats, Floats]:
    """Return the true weight of each answer's item, and what its error is relative to.

    A sketch may name other items than the exact answer does, so their weights come from the vectors.
    """
    method, keys = exact_sketch.plan.method, np.flatnonzero(own_ids != NO_ID)
    entries = exact_sketch.array.exact_sums(*exact_sketch.window_cells(keys)).nonzero()
    entries = replace(entries, updates=by_item(method, entries.updates))
    sketch_index, items, weights = own_ids[keys[entries.sketch_index]], entries.updates.items, entries.updates.weights
    if isinstance(method, Sample):
        items = method.shown(entries.updates.texts(), items).hashes(method.seed)
    wanted = entry_hashes(answers.sketch_index, answers.label.hashes(method.seed))
    exact = sums_of(wanted, names=entry_hashes(sketch_index, items), values=weights)
    gross = sum_by(sketch_index, np.abs(weights), max(own_ids.max(initial=0), answers.sketch_index.max(initial=0)) + 1)
    return exact, exact if isinstance(method, Sample) else gross[answers.sketch_index]


def _changes_of_items(answers: Answers, exact_sketch: ComparingSketch, own_ids: Ints) -> tuple[Floats, Floats]:
    """Return the true change of each answer's item, and what its error is relative to: the larger total."""
    keys, theirs, partners = exact_sketch.other_side(np.flatnonzero(own_ids != NO_ID), exact_sketch.window.span)
    sides = (
        exact_sketch.array.exact_sums(*exact_sketch.window_cells(keys)),
        picked(exact_sketch.array.exact_sums(*theirs.outer).nonzero(), partners),
    )
    normalize = exact_sketch.plan.sketch.normalize
    changes, _ = differences(*sides, normalize=normalize)
    names = entry_hashes(own_ids[keys[changes.sketch_index]], changes.updates.items)
    wanted = entry_hashes(answers.sketch_index, answers.label.hashes(exact_sketch.method.seed))
    gross = np.zeros(max(own_ids.max(initial=0), answers.sketch_index.max(initial=0)) + 1)
    gross[own_ids[keys]] = np.maximum(*(sum_by(s.sketch_index, np.abs(s.updates.weights), len(keys)) for s in sides))
    scale = np.ones(len(answers)) if normalize else gross[answers.sketch_index]
    return sums_of(wanted, names=names, values=changes.updates.weights), scale


def _missed(estimates: Estimates, exact: Floats, true_top: Answers) -> int:
    """Count the missed items. Items that tie for the last place stand in for each other."""
    answers = estimates.answers
    last = np.full(max(true_top.sketch_index.max(initial=0), answers.sketch_index.max(initial=0)) + 1, np.inf)
    np.minimum.at(last, true_top.sketch_index, np.abs(true_top.estimate))
    return len(true_top) - int(np.count_nonzero(np.abs(exact) >= last[answers.sketch_index]))


def _names(answers: Answers) -> Hashes:
    return entry_hashes(answers.sketch_index, answers.label.hashes(0))

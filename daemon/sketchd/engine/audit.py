"""Compares each estimate with its exact answer."""

from dataclasses import dataclass, replace

import numpy as np

from sketchd.columnar.arrays import Floats, Hashes, Ints, Mask, sum_by
from sketchd.columnar.hashing import combine
from sketchd.columnar.id_table import IdTable
from sketchd.config.plan import Config
from sketchd.engine.engine import Engine
from sketchd.engine.keyed import KeyedSketch
from sketchd.engine.view import Estimates, SketchView
from sketchd.events.records import Records
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.sketch_array import SketchArray
from sketchd.sketches.frequency.heavy_hitters import Top
from sketchd.sketches.sampling.lp_samplers import Sample

_ROUNDING = 1e-12


class TooLargeError(Exception):
    """The exact answers need more memory than the limit allows. It names the sketch that takes the most."""


def without_memory_limit(config: Config) -> Config:
    """Lift the limit for both engines of an audit. They differ in size, so it would give them different keys."""
    limits = config.settings.limits.model_copy(update={"memory_bytes": 1 << 62})
    return replace(config, settings=config.settings.model_copy(update={"limits": limits}))


class ExactEngine(Engine):
    """Keeps every vector whole. Given the same batches, it numbers keys as any other engine does."""

    def __init__(self, config: Config, wall_ms: int) -> None:
        super().__init__(without_memory_limit(config), wall_ms, lambda *rejects: None, replay=True)
        self._limit_bytes = config.settings.limits.memory_bytes
        for sketch in self.sketches.values():
            sketch.array = SketchArray(sketch.plan.method, always_exact=True)

    def ingest(self, records: Records, wall_ms: int, *, into: str | None = None) -> None:
        super().ingest(records, wall_ms, into=into)
        sizes = {name: sketch.cost_bytes for name, sketch in self.sketches.items()}
        if sum(sizes.values()) > self._limit_bytes:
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
    """For `top`, this counts the unreported items that are heavier than a reported one, or had a free place."""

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


def audit_sketch(view: SketchView, exact_view: SketchView, exact_sketch: KeyedSketch) -> Audit:
    method, answers, truths = view.plan.method, view.estimates.answers, exact_view.estimates.answers
    if method.label == "item":
        return _audit_items(view, exact_view, exact_sketch)
    exact = _look_up(_names(truths), truths.estimate, _names(answers))
    scale = exact[np.searchsorted(answers.sketch_index, answers.sketch_index)] if method.reads == "events" else exact
    return Audit(view, exact, scale, exact_view.memory_bytes, 0)


def _audit_items(view: SketchView, exact_view: SketchView, exact_sketch: KeyedSketch) -> Audit:
    """A sketch may name other items than the exact answer does, so their weights come from the vectors."""
    method, answers, keys = view.plan.method, view.estimates.answers, exact_sketch.keys.ids()
    entries = exact_sketch.array.exact_sums(*exact_sketch.window_cells(keys)).nonzero()
    sketch_index, items, weights = keys[entries.sketch_index], entries.updates.items, entries.updates.weights
    if isinstance(method, Sample):
        items = method.shown(entries.updates.texts(), items).hashes(method.seed)
    exact = _look_up(
        _pairs(sketch_index, items), weights, _pairs(answers.sketch_index, answers.label.hashes(method.seed))
    )
    gross = sum_by(sketch_index, np.abs(weights), len(exact_sketch.keys.changed))
    scale = exact if isinstance(method, Sample) else gross[answers.sketch_index]
    missed = _missed(view.estimates, exact, exact_view.estimates.answers) if isinstance(method, Top) else 0
    return Audit(view, exact, scale, exact_view.memory_bytes, missed)


def _missed(estimates: Estimates, exact: Floats, true_top: Answers) -> int:
    """Count the missed items. Items that tie for the last place stand in for each other."""
    answers = estimates.answers
    last = np.full(max(true_top.sketch_index.max(initial=0), answers.sketch_index.max(initial=0)) + 1, np.inf)
    np.minimum.at(last, true_top.sketch_index, np.abs(true_top.estimate))
    return len(true_top) - int(np.count_nonzero(np.abs(exact) >= last[answers.sketch_index]))


def _names(answers: Answers) -> Hashes:
    return _pairs(answers.sketch_index, answers.label.hashes(0))


def _pairs(sketch_index: Ints, labels: Hashes) -> Hashes:
    return combine(sketch_index.view(np.uint64), labels)


def _look_up(names: Hashes, values: Floats, wanted: Hashes) -> Floats:
    """Return the value of each wanted name, or 0."""
    table = IdTable()
    ids, _ = table.assign(names)
    by_id = np.zeros(table.capacity + 1)  # the last is where NO_ID points
    by_id[ids] = values
    return by_id[table.find(wanted)]

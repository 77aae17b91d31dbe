"""Keeps a sketch's estimates from one refresh to the next, and widens them for the events that it lacks."""

from collections.abc import Callable

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.plan import Plan
from sketchd.engine.gaps.bounds import Counted, widened
from sketchd.engine.gaps.completeness import Lack
from sketchd.engine.keyed.keys import Keys
from sketchd.engine.view import Estimates
from sketchd.sketches.core.answers import Answers


class EstimateCache:
    def __init__(self) -> None:
        self._answers = Answers.none()  # as the method gave them
        self._labels = StringArray.blank(0)
        self._published: tuple[object, Estimates] | None = None  # with all that it depends on beside the answers

    def update(self, keys: Keys, fresh: Answers) -> None:
        """Replace the answers of the keys that have changed, and note that none has since."""
        self._answers = Answers.gather([self._answers.without(keys.changed), fresh])
        self._labels = keys.labels(np.arange(keys.ids().max(initial=-1) + 1))
        self._published = None
        keys.changed[:] = False

    def publish(self, plan: Plan, lack: Lack, counted: Callable[[], Counted], keys: Ints) -> Estimates:
        """Return the estimates of these keys. It is the same object for as long as nothing in it changes."""
        reasons = lack.reasons[: len(self._labels)]
        # What only one key lacks changes with its reasons, or else marks the key as changed.
        basis = reasons.tobytes(), lack.shared.tobytes(), lack.is_signed, keys.tobytes()
        if self._published is None or self._published[0] != basis:
            is_hidden = np.ones(len(lack.reasons), np.bool_)
            is_hidden[keys] = False
            answers = self._answers
            answers = answers.without(is_hidden) if is_hidden[answers.sketch_index].any() else answers
            if reasons.any():
                answers = widened(plan, answers, lack, counted())
            held = self._held(plan, answers, keys) if plan.is_sample else None
            self._published = basis, Estimates(plan, answers, self._labels, held, reasons)
        return self._published[1]

    def _held(self, plan: Plan, answers: Answers, keys: Ints) -> Estimates:
        draws = np.bincount(answers.sketch_index, minlength=len(self._labels))[keys].astype(np.float64)
        return Estimates(plan, Answers.exact(draws, sketch_index=keys), self._labels)

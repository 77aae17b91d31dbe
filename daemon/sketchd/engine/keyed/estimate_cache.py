"""Keeps a sketch's estimates from one refresh to the next, and widens them for the events that it lacks."""

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.plan import Plan
from sketchd.engine.gaps.bounds import widened
from sketchd.engine.gaps.completeness import Completeness
from sketchd.engine.gaps.gaps import Reason
from sketchd.engine.keyed.keys import Keys
from sketchd.engine.view import Estimates
from sketchd.sketches.core.answers import Answers


class EstimateCache:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._answers = Answers.none()  # as the method gave them
        self._labels = StringArray.blank(0)
        self._published: tuple[object, Estimates] | None = None  # with all that it depends on beside the answers

    def update(self, keys: Keys, fresh: Answers) -> None:
        """Replace the answers of the keys that have changed, and note that none has since."""
        self._answers = Answers.gather([self._answers.without(keys.changed), fresh])
        self._labels = keys.labels(np.arange(keys.ids().max(initial=-1) + 1))
        self._published = None
        keys.changed[:] = False

    def publish(
        self, completeness: Completeness, own_reasons: Bytes, keys: Ints
    ) -> tuple[Estimates, dict[Reason, int]]:
        """Return the estimates of these keys, and how many of the keys are incomplete for each reason.

        The same Estimates are returned for as long as nothing in them changes.
        """
        shared, events = completeness.lacking()
        reasons = own_reasons[: len(self._labels)] | np.uint8(shared.value)
        is_signed = completeness.is_signed if own_reasons.any() else completeness.lacks_retractions
        basis = reasons.tobytes(), keys.tobytes(), events, is_signed
        if self._published is None or self._published[0] != basis:
            is_hidden = np.ones(len(own_reasons), np.bool_)
            is_hidden[keys] = False
            answers = self._answers
            answers = answers.without(is_hidden) if is_hidden[answers.sketch_index].any() else answers
            missing = np.where(own_reasons > 0, np.inf, events)[answers.sketch_index]
            answers = widened(self._plan, self._plan.sketch.type, answers, missing, signed=is_signed)
            self._published = basis, Estimates(self._plan, answers, self._labels, self._held(answers, keys), reasons)
        return self._published[1], {reason: int(np.count_nonzero(reasons[keys] & reason.value)) for reason in Reason}

    def _held(self, answers: Answers, keys: Ints) -> Estimates | None:
        if not self._plan.is_sample:
            return None
        draws = np.bincount(answers.sketch_index, minlength=len(self._labels))[keys].astype(np.float64)
        return Estimates(self._plan, Answers.exact(draws, sketch_index=keys), self._labels)

"""Widens the answers of queries for the events that their keys lack."""

from dataclasses import dataclass, replace

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.config.compile.plan import Plan
from sketchd.engine.gaps.bounds import widened
from sketchd.engine.gaps.gaps import Reason
from sketchd.engine.gaps.sampling import sampling_reasons
from sketchd.engine.keyed.distance import AgainstPrevious
from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.sketches.core.answers import Answers


@dataclass(frozen=True, slots=True)
class Missing:
    """Says why some keys, taken as one, are incomplete, and how many events they may lack."""

    reasons: Reason
    events: float
    is_signed: bool

    @classmethod
    def of(cls, sketch: KeyedSketch, keys: Ints, *, names_each_key: bool) -> "Missing":
        """Work out what these keys lack. Without `names_each_key`, the query may also match keys that overflowed."""
        own = Reason(int(np.bitwise_or.reduce(sketch.own_reasons()[keys])))
        if sketch.plan.stream.is_sampled:  # the sampling is judged for the sum of the keys, and not for each
            own &= ~Reason.SAMPLED if sketch.plan.is_scaled else own
            cells = sketch.window_cells(keys)[0]
            own |= Reason(int(sampling_reasons(sketch.array, cells, np.zeros(len(cells), np.int64), 1)[0]))
        overflow = np.intersect1d(sketch.keys.ids(), [sketch.keys.overflow_id()])
        if np.isin(overflow, keys).any():
            if sketch.plan.sketch.idle_ms is None:  # with `idle`, the overflow key may have been dropped meanwhile
                own &= ~Reason.OVERFLOWED
        elif not names_each_key and len(_cells_read(sketch, overflow)):
            own |= Reason.OVERFLOWED
        lack = sketch.completeness.lack_of(np.array([own.value], np.uint8))
        is_signed = sketch.completeness.is_signed if len(overflow) else lack.is_signed
        return cls(Reason(int(lack.reasons[0])), float(lack.events[0]), is_signed)

    def __or__(self, other: "Missing") -> "Missing":
        """Join two selections of one sketch. A finite number stands for the same lost events in both."""
        return Missing(self.reasons | other.reasons, max(self.events, other.events), self.is_signed or other.is_signed)

    def widen(self, plan: Plan, answers: Answers) -> Answers:
        return widened(plan, answers, np.full(len(answers), self.events), signed=self.is_signed)


def _cells_read(sketch: KeyedSketch, keys: Ints) -> Ints:
    """Return the cells of these keys' windows, and of the windows before if the sketch compares with those."""
    cells = sketch.window_cells(keys)[0]
    return np.append(cells, sketch.other_side(keys)[1].cells) if isinstance(sketch, AgainstPrevious) else cells


def widened_overlap(answers: Answers, mine: Missing, theirs: Missing) -> Answers:
    """Widen the parts of an overlap. An item that one side has missed may be counted as only the other side's."""
    most = (mine | theirs).events
    if not most:
        return answers
    falls_and_rises = {
        "both": (0, most),
        "either": (0, most),
        "only_key": (theirs.events, mine.events),
        "only_other": (mine.events, theirs.events),
    }
    lower, upper = np.zeros(len(answers)), np.ones(len(answers))  # all that is known of Jaccard's index
    for at, part in enumerate(answers.label.to_strings()):
        if part in falls_and_rises:
            fall, rise = (most, most) if (mine | theirs).is_signed else falls_and_rises[part]
            lower[at], upper[at] = max(answers.lower[at] - fall, 0), answers.upper[at] + rise
    return replace(answers, variance=np.full(len(answers), np.nan), lower=lower, upper=upper)

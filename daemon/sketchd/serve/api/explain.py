"""Says what differs between the events of two sides."""

from dataclasses import dataclass, replace

import numpy as np

from sketchd.config.compile.plan import Plan
from sketchd.engine.keyed.block_samples import BLOCKS, block_sample
from sketchd.engine.keyed.distance import AgainstPrevious
from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.history.question import Moment, Question
from sketchd.history.sums import RangeSums
from sketchd.serve.api import ranges
from sketchd.serve.api.key_selection import KeySelection, Readable, select_keys
from sketchd.serve.api.listing import Json
from sketchd.serve.api.missing import Missing
from sketchd.serve.api.parameters import Labels, Parameters, check_two_keys
from sketchd.serve.api.queries import figures, reply
from sketchd.serve.errors import HttpError
from sketchd.serve.status import StatusHolder
from sketchd.sketches.sampling.differences import FEWEST_BLOCKS, MOST_VALUES, BlockSample, what_differs

DEFAULT_DIFFERENCES = 20
_OF_OTHER = {"from_ms": "other_from_ms", "to_ms": "other_to_ms"}
NOTHING_TO_COMPARE = "A side has no events, or sketchd has not seen the whole window before, so nothing was compared."
UNMEASURED_BURSTS = (
    f"A side has events in fewer than {FEWEST_BLOCKS} panes, so bursts could not be measured, and may be listed."
)


@dataclass(frozen=True, slots=True)
class ExplainQuery:
    key: Labels
    other: Labels | None
    """If this is None, the other side is the window before."""
    limit: int

    @classmethod
    def of(cls, plan: Plan, parameters: Parameters) -> "ExplainQuery":
        """Without `other.LABEL`, the sketch's `against` names the other side."""
        key, other, against = parameters.labels("key", plan), parameters.labels("other", plan), plan.sketch.against
        limit = _limit(parameters)
        if against == "previous" and not other:
            return cls(key, None, limit)
        if isinstance(against, dict) and not other:
            other = {**key, **{label: [value] for label, value in against.items()}}
        if not plan.sketch.by:
            raise HttpError("name a range of time to compare with the one before it, as in from=now-1h.")
        check_two_keys(plan, key, other)
        return cls(key, other, limit)


def explain(sketch: Readable, query: ExplainQuery) -> Json:
    """Compare two sides in a sketch's window. This runs on the ingest thread, and changes nothing."""
    assert isinstance(sketch, KeyedSketch)
    mine = select_keys(sketch, query.key)
    if query.other is None:
        assert isinstance(sketch, AgainstPrevious)
        sides, their_cells, missing = [mine], sketch.other_side(mine.ids, sketch.window.span)[1], mine.missing
    else:
        theirs = select_keys(sketch, query.other)
        sides, their_cells, missing = [mine, theirs], theirs.cells, mine.missing | theirs.missing
    samples = [block_sample(sketch.plan, sketch.store, cells) for cells in (mine.cells, their_cells)]
    return _reply(sketch.plan, sides, samples, missing, query.limit)


def explain_ranges(status_holder: StatusHolder, plan: Plan, parameters: Parameters) -> Json:
    """Compare a range with another, with other keys in it, or else with the range of equal length before it."""
    key, other, limit = parameters.labels("key", plan), parameters.labels("other", plan), _limit(parameters)
    mine = ranges.ask_range(status_holder, plan, ranges.question_of(parameters, [key]))
    from_ms, to_ms = mine.edges_ms.tolist()
    if any(name in parameters.query for name in ranges.OTHER_RANGE):
        question = ranges.question_of(parameters, [other or key], ranges.OTHER_RANGE)
    elif other:
        question = _question(from_ms, to_ms, other)
    else:
        question = _question(2 * from_ms - to_ms, from_ms, key)
    theirs = ranges.ask_range(status_holder, plan, question)
    sides = [select_keys(mine, key), select_keys(theirs, other or key)]
    samples = [_sample_of_range(status_holder, mine, key), _sample_of_range(status_holder, theirs, other or key)]
    said = ranges.about(theirs, _reply(plan, sides, samples, sides[0].missing.beside(sides[1].missing), limit))
    return ranges.about(mine, {_OF_OTHER.get(name, name): value for name, value in said.items()})


def _question(from_ms: int, to_ms: int, labels: Labels) -> Question:
    return Question(start=Moment.at(from_ms), end=Moment.at(to_ms), selections=[labels])


def _sample_of_range(status_holder: StatusHolder, whole: RangeSums, labels: Labels) -> BlockSample:
    """Read a range again in steps, because its sum does not show how the shares have varied."""
    from_ms, to_ms = whole.edges_ms.tolist()
    question = replace(_question(from_ms, to_ms, labels), step_ms=-((from_ms - to_ms) // BLOCKS))
    return block_sample(whole.plan, *ranges.ask_range(status_holder, whole.plan, question).in_parts())


def _limit(parameters: Parameters) -> int:
    return parameters.count("limit", DEFAULT_DIFFERENCES, MOST_VALUES)


def _reply(plan: Plan, sides: list[KeySelection], samples: list[BlockSample], missing: Missing, limit: int) -> Json:
    found = what_differs(samples[0], samples[1], plan.method.confidence)
    rows = figures(plan.of_differences, found.changes.take(np.arange(min(len(found.values), limit))), missing)
    listed = zip(found.values, found.shares.tolist(), found.other_shares.tolist(), rows, strict=False)
    said = reply(
        sides,
        differences=[{"values": values, "share": a, "other_share": b, **row} for values, a, b, row in listed],
        total_differences=len(found.values),
        tested_values=found.tested,
        sampled_events=len(samples[0].weights),
        other_sampled_events=len(samples[1].weights),
    )
    if min(sample.weights.sum() for sample in samples) <= 0:
        said["warnings"].append(NOTHING_TO_COMPARE)
    elif found.values and not found.allows_for_bursts:
        said["warnings"].append(UNMEASURED_BURSTS)
    return said

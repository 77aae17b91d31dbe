"""Answers the queries that need the sketches themselves. They run on the ingest thread, and change nothing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from sketchd.columnar.arrays import Words
from sketchd.columnar.strings import StringArray
from sketchd.config.compile.plan import Plan
from sketchd.engine.gaps.gaps import Reason
from sketchd.engine.keyed.distance import AgainstPrevious, ComparingSketch
from sketchd.engine.keyed.sketch import KeyedSketch
from sketchd.serve.api.key_selection import KeySelection, select_keys
from sketchd.serve.api.listing import Json
from sketchd.serve.api.missing import Missing, widened_overlap
from sketchd.serve.api.parameters import Labels
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.comparison import Side
from sketchd.sketches.core.row_method import RowStore
from sketchd.sketches.core.sketch_array import SketchArray
from sketchd.sketches.core.sparse import Entries
from sketchd.sketches.distinct.kmv import MinimumValues
from sketchd.sketches.distinct.set_operations import exact_overlap, overlap_of_rows
from sketchd.sketches.frequency.distinct_top import by_item
from sketchd.sketches.frequency.point_query import PointMethod
from sketchd.sketches.sample_rate.sampled_array import SampledArray


def merged(sketch: KeyedSketch, key: Labels) -> Json:
    selection = select_keys(sketch, key)
    if isinstance(sketch, AgainstPrevious):
        answers = _against_previous(sketch, selection)
    else:
        answers = sketch.array.answers(*selection.group)
    return reply([selection], series=_series(sketch.plan, answers, selection.missing))


def _against_previous(sketch: AgainstPrevious, selection: KeySelection) -> Answers:
    """Compare the sum of the keys' windows with the sum of their windows before."""
    known, before, _ = sketch.other_side(selection.ids)
    if len(known) < selection.keys:
        return sketch.method.unknown(1)
    theirs = Side(sketch.array, before.cells, np.zeros(len(before.cells), np.int64), 1)
    return sketch.method.between(Side(sketch.array, *selection.group), theirs, np.zeros(1, np.int64))


def frequency(sketch: KeyedSketch, key: Labels, items: list[str]) -> Json:
    selection, method = select_keys(sketch, key), cast(PointMethod, sketch.plan.method)
    names, sketch_index = StringArray.of(items), np.zeros(len(items), np.int64)
    hashes = names.hashes(method.seed)
    if is_dense(sketch.array, selection):
        answers = method.weigh(rows_of(sketch.array, selection), sketch_index, hashes, names)
    else:
        held = by_item(method, entries_of(sketch.array, selection).updates)
        weights = held.weights
        answers = Answers.exact(np.array([weights[held.items == item].sum() for item in hashes]), label=names)
    if isinstance(sketch.array, SampledArray) and sketch.array.design.scales:
        answers = sketch.array.widened_items(replace(answers, sketch_index=sketch_index), selection.group)
    return reply([selection], series=_series(sketch.plan, answers, selection.missing))


def distance(sketch: KeyedSketch, key: Labels, other: Labels) -> Json:
    sides, answers = _between_keys(sketch, key, other)
    [row] = figures(sketch.plan, answers, sides[0].missing | sides[1].missing)
    return reply(sides, distance=row)


def changes(sketch: KeyedSketch, key: Labels, other: Labels) -> Json:
    sides, answers = _between_keys(sketch, key, other)
    return reply(sides, series=_series(sketch.plan, answers, sides[0].missing | sides[1].missing))


def _between_keys(sketch: KeyedSketch, key: Labels, other: Labels) -> tuple[list[KeySelection], Answers]:
    sides = [select_keys(sketch, key), select_keys(sketch, other)]
    mine, theirs = (Side(sketch.array, *side.group) for side in sides)
    return sides, cast(ComparingSketch, sketch).method.between(mine, theirs, np.zeros(1, np.int64))


def overlap(sketch: KeyedSketch, key: Labels, other: Labels) -> Json:
    sides, array = [select_keys(sketch, key), select_keys(sketch, other)], sketch.array
    if any(is_dense(array, side) for side in sides):
        answers = overlap_of_rows(cast(MinimumValues, array.method), *(rows_of(array, side)[0] for side in sides))
    else:
        answers = exact_overlap(*(entries_of(array, side).updates.items for side in sides))
    mine, theirs = (side.missing for side in sides)
    rows = _rows(widened_overlap(answers, mine, theirs), (mine | theirs).reasons)
    return reply(sides, **dict(zip(answers.label.to_strings(), rows, strict=True)))


def is_dense(array: SketchArray, selection: KeySelection) -> bool:
    return bool(array.dense_groups(*selection.group)[0])


def rows_of(array: SketchArray, selection: KeySelection) -> Words:
    return cast(RowStore, array.dense_sums(*selection.group)).rows


def entries_of(array: SketchArray, selection: KeySelection) -> Entries:
    return array.exact_sums(*selection.group).nonzero()


def figures(plan: Plan, answers: Answers, missing: Missing) -> list[Json]:
    """Return the figures of each answer, with bounds that allow for the missing events."""
    return _rows(missing.widen(plan, answers), missing.reasons)


def _rows(answers: Answers, reasons: Reason) -> list[Json]:
    names, mark = ("estimate", "variance", "lower", "upper"), {"incomplete": reasons.labels} if reasons else {}
    columns = np.column_stack([answers.estimate, answers.variance, answers.lower, answers.upper])
    rows = [dict(zip(names, row, strict=True)) | mark for row in columns.tolist()]
    if answers.noise is None:
        return rows
    return [row | {"noise": noise} for row, noise in zip(rows, answers.noise.tolist(), strict=True)]


def _series(plan: Plan, answers: Answers, missing: Missing) -> list[Json]:
    label, no_variance = plan.method.label, {} if plan.method.has_variance else {"variance": None}
    return [
        {"labels": {label: text} if label else {}, **row, **no_variance}
        for text, row in zip(answers.label.to_strings(), figures(plan, answers, missing), strict=True)
    ]


def reply(sides: Sequence[KeySelection], **answer: object) -> Json:
    counts = dict(zip(("keys", "other_keys"), (side.keys for side in sides), strict=False))
    return {**counts, **answer, "warnings": list(dict.fromkeys(text for side in sides for text in side.warnings))}

"""Weighs named items in sums of cells, whether those are sparse or dense."""

from dataclasses import replace
from typing import cast

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.columnar.look_up import sums_of
from sketchd.columnar.strings import StringArray
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.core.row_method import RowStore
from sketchd.sketches.core.sketch_array import Groups, SketchArray, split_groups
from sketchd.sketches.core.updates import entry_hashes
from sketchd.sketches.frequency.distinct_top import by_item
from sketchd.sketches.frequency.point_query import PointMethod
from sketchd.sketches.sample_rate.sampled_array import SampledArray


def weigh_items(array: SketchArray, groups: Groups, sketch_index: Ints, names: StringArray) -> Answers:
    """Estimate the weight of names[i] in the group sketch_index[i]. Those numbers must ascend."""
    method, asked = cast(PointMethod, array.method), np.unique(sketch_index)
    is_asked = np.isin(groups[1], asked, kind="table")
    cells, group = groups[0][is_asked], np.searchsorted(asked, groups[1][is_asked])
    index, items = np.searchsorted(asked, sketch_index), names.hashes(method.seed)
    dense = array.dense_groups(cells, group, len(asked))
    cost_bytes = array.exact_bytes(cells, group, len(asked)) + dense * method.dense_bytes
    parts = []
    for chosen, part, is_dense in split_groups(cells, group, dense, cost_bytes):
        at = np.flatnonzero(np.isin(index, chosen, kind="table"))
        slots = np.searchsorted(chosen, index[at])
        if is_dense:
            answers = method.weigh(cast(RowStore, array.dense_sums(*part)).rows, slots, items[at], names.take(at))
        else:
            entries = array.exact_sums(*part).nonzero()
            held = by_item(method, entries.updates)
            held_names = entry_hashes(entries.sketch_index, held.items)
            weights = sums_of(entry_hashes(slots, items[at]), names=held_names, values=held.weights)
            answers = Answers.exact(weights, sketch_index=slots, label=names.take(at))
        parts.append(answers.renumbered(chosen))
    answers = Answers.gather(parts)
    if isinstance(array, SampledArray) and array.design.scales and len(answers):
        answers = array.widened_items(answers, (cells, group, len(asked)))
    return replace(answers.renumbered(asked), undersized=sketch_index[:0])

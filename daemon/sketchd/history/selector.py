"""Finds the keys that a question selects."""

from collections.abc import Mapping, Sequence

import numpy as np

from sketchd.columnar.arrays import Hashes, Mask
from sketchd.columnar.id_table import IdTable
from sketchd.columnar.strings import StringArray, unpack
from sketchd.config.compile.plan import Plan
from sketchd.engine.updates.extract import key_fields
from sketchd.events.batch import key_hashes
from sketchd.history.question import Question

Columns = Mapping[str, StringArray]
"""This has the values of some keys, by field."""


class Selector:
    def __init__(self, question: Question, plan: Plan) -> None:
        self._question = question
        self._field_of, self._seed = plan.sketch.by, plan.method.seed
        self._fields = key_fields(plan)
        self._wanted = [self._hashed(labels) for labels in question.selections]
        self.grouped = sorted({self._field_of[label] for label in question.group_by})
        """These are the fields of `group_by`."""

    @property
    def is_everything(self) -> Mask:
        """This marks the selections whose one group has all keys."""
        return np.array([not (wanted or self.grouped or self._question.tests) for wanted in self._wanted])

    @property
    def is_one_key(self) -> Mask:
        """This marks the selections in which no group can have more than one key."""
        others = [field for field in self._fields if field not in self.grouped]
        return np.array([all(len(wanted.get(field, ())) == 1 for field in others) for wanted in self._wanted])

    def named_keys(self, most: int) -> Hashes | None:
        """Return the only keys that can matter, if the selections name each, and they are not too many."""
        counts = [np.prod([len(wanted.get(field, ())) for field in self._fields]) for wanted in self._wanted]
        if not (self._fields and all(counts)) or sum(counts) > most:
            return None
        grids = [np.meshgrid(*(wanted[field] for field in self._fields)) for wanted in self._wanted]
        return np.concatenate([key_hashes([column.ravel() for column in grid], 0) for grid in grids])

    def columns(self, labels: StringArray) -> Columns:
        return dict(zip(self._fields, unpack(labels, len(self._fields)), strict=True))

    def matches(self, columns: Columns, count: int) -> Mask:
        """Mark, in a row for each selection, the keys that have its values."""
        matches = np.ones((len(self._wanted), count), np.bool_)
        for row, wanted in zip(matches, self._wanted, strict=True):
            for field, values in wanted.items():
                row &= np.isin(columns[field].hashes(self._seed), values)
        return matches

    def passes(self, columns: Columns, count: int) -> Mask:
        """Mark the keys that pass the question's tests. Each value is tested once."""
        passes = np.ones(count, np.bool_)
        for label, test in self._question.tests.items():
            column = columns[self._field_of[label]]
            values, firsts = IdTable().assign(column.hashes(self._seed))
            passes &= np.array([test(value) for value in column.take(firsts).to_strings()], np.bool_)[values]
        return passes

    def _hashed(self, labels: Mapping[str, Sequence[str]]) -> dict[str, Hashes]:
        """Return the hashes of the wanted values by field. Two labels may have one field."""
        wanted: dict[str, Hashes] = {}
        for label, values in labels.items():
            field, hashes = self._field_of[label], np.unique(StringArray.of(values).hashes(self._seed))
            wanted[field] = np.intersect1d(wanted.get(field, hashes), hashes)
        return wanted

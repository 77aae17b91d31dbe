"""Collects the series and the warnings of one request, within limits on their size and on the time taken."""

import functools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Ints, Mask
from sketchd.columnar.strings import StringArray, unpack
from sketchd.config.compile.plan import Plan
from sketchd.engine.updates.extract import key_fields
from sketchd.history.ranges import MAX_SECONDS
from sketchd.serve.api.listing import selects
from sketchd.serve.api.ranges import MAX_ANSWERS
from sketchd.serve.errors import HttpError
from sketchd.serve.families import Family, Scalars, label_parts
from sketchd.serve.promql.syntax import NAME, Selector

MAX_SAMPLES = 250_000
_VALUES_REMEMBERED = 10_000
_ADVICE = 'Ask for fewer series, for a longer "step", or for a shorter range.'

LabelSet = tuple[tuple[str, str], ...]
Sample = tuple[int, float]
"""This is a time in milliseconds and a value."""


class Table(NamedTuple):
    """Has the series of one metric. Each column has a row for each."""

    name: str
    labels: dict[str, StringArray]
    key_index: Ints
    values: Floats


def tables_of(family: Family) -> Iterator[Table]:
    """Yield the series that /metrics has of a family. Those of a histogram are in the classic form."""
    plan = family.plan
    if isinstance(family, Scalars):
        columns = [*_key_columns(plan, family.key_labels.take(family.key_index)), family.own_labels]
        yield Table(family.name, dict(zip(plan.metric_labels, columns, strict=False)), family.key_index, family.values)
        return
    readings, edges = family.in_order(slice(0, len(family.readings))), StringArray.of(family.method.edge_labels)
    counts = family.classic_counts(readings)
    for suffix in family.suffixes:
        values = {"_bucket": counts, "_sum": readings.sums[:, None], "_count": counts[:, -1:]}[suffix]
        keys, buckets = np.indices(values.shape).reshape(2, -1)
        labels = dict(zip(plan.metric_labels, _key_columns(plan, readings.labels.take(keys)), strict=True))
        bucket = {"le": edges.take(buckets)} if suffix == "_bucket" else {}
        yield Table(plan.metric + suffix, labels | bucket, keys, values.ravel())


def _key_columns(plan: Plan, packed: StringArray) -> list[StringArray]:
    parts = unpack(packed, len(key_fields(plan)))
    return [parts[part] for part in label_parts(plan)]


class Result:
    def __init__(self) -> None:
        self.series: dict[LabelSet, list[Sample]] = {}
        self.warnings: list[str] = []
        self.infos: list[str] = []
        """These say what the answer covers, where that is no cause for doubt."""
        self._samples = 0
        self._due_s = time.monotonic() + MAX_SECONDS

    def check_time(self) -> None:
        if time.monotonic() > self._due_s:
            raise HttpError(f"this query takes more than {MAX_SECONDS:g} seconds. {_ADVICE}")

    def test_of(self, selector: Selector, label: str) -> Callable[[str], bool]:
        """Return the test that a selector has for the values of a label. It raises HttpError once the time is up."""
        matchers = selector.on(label)

        @functools.lru_cache(_VALUES_REMEMBERED)
        def test(value: str) -> bool:
            self.check_time()
            return all(matcher.matches(value) for matcher in matchers)

        return test

    def add(
        self, table: Table, selector: Selector, times_of: Callable[[int], Sequence[int]], *, named: bool = True
    ) -> None:
        """Add the series of a table that a selector matches. `times_of` gives the times that a key's values are for."""
        at = np.flatnonzero(self._matching(table, selector))
        self._check_size(len(self.series), self._samples + len(at))
        names, first = sorted(table.labels), ((NAME, table.name),) if named else ()
        columns = [table.labels[name].take(at).to_strings() for name in names]
        for key, value, *texts in zip(table.key_index[at].tolist(), table.values[at].tolist(), *columns, strict=True):
            if times_ms := times_of(key):
                self.add_samples((*first, *zip(names, texts, strict=True)), ((one, value) for one in times_ms))

    def add_samples(self, labels: LabelSet, samples: Iterable[Sample]) -> None:
        own = self.series.setdefault(labels, [])
        self._samples -= len(own)
        own += samples
        self._samples += len(own)
        self._check_size(len(self.series), self._samples)

    def _matching(self, table: Table, selector: Selector) -> Mask:
        listed = {label: values for label in table.labels if (values := selector.values_of(label)) is not None}
        mask = selects(listed, list(table.labels), list(table.labels.values()), len(table.values))
        for label, column in table.labels.items():
            if selector.on(label):
                at = np.flatnonzero(mask)
                mask[at] = list(map(self.test_of(selector, label), column.take(at).to_strings()))
        return mask

    def _check_size(self, series: int, samples: int) -> None:
        if series > MAX_ANSWERS or samples > MAX_SAMPLES:
            raise HttpError(f"this query has over {MAX_ANSWERS:,} series or {MAX_SAMPLES:,} samples. {_ADVICE}")

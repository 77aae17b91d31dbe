"""Selects the series of one sketch that a page shows, the largest keys first."""

from dataclasses import dataclass

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.engine.view import Estimates, Series, SketchView
from sketchd.serve.page.charts import Chart, draw
from sketchd.serve.recent_values import RecordedPoint, key_sizes, past_values, present_values


@dataclass(frozen=True, slots=True)
class SeriesRow:
    series: Series
    chart: Chart | None


@dataclass(frozen=True, slots=True)
class Listing:
    sketch: SketchView
    rows: list[SeriesRow]
    found: int
    """This many series were found, on all pages together."""
    page: int
    pages: int


@dataclass(frozen=True, slots=True)
class ChartData:
    points: tuple[RecordedPoint, ...]
    now_ms: int

    @property
    def times_ms(self) -> Ints:
        return np.array([*(point.taken_ms for point in self.points), self.now_ms])

    def listing(self, sketch: SketchView, per_page: int, page: int = 1, search: str = "") -> Listing:
        estimates = sketch.estimates
        at = np.flatnonzero(_found(estimates, search))
        pages = max(-(-len(at) // per_page), 1)
        page = min(page, pages)
        shown = at[np.argsort(-key_sizes(estimates)[at], kind="stable")][(page - 1) * per_page : page * per_page]
        values = np.concatenate([past_values(self.points, estimates, shown), present_values(estimates, shown)[None]])
        times_ms, all_series = self.times_ms, estimates.take(shown).series()
        beside = values if sketch.plan.sketch_type.display.has_common_scale else None
        rows = [SeriesRow(series, draw(times_ms, values[:, index], beside)) for index, series in enumerate(all_series)]
        return Listing(sketch, rows, len(at), page, pages)


def _found(estimates: Estimates, search: str) -> Mask:
    """Mark the answers that have each word of the search in one of their labels, in upper or lower case."""
    mask = np.ones(len(estimates.answers), np.bool_)
    words = search.encode().lower().split()
    columns = estimates.label_columns() if words else []
    for word in words:
        mask &= np.any([_contains(column, word) for column in columns], axis=0)
    return mask


def _contains(texts: StringArray, word: bytes) -> Mask:
    texts = texts.compact()
    data = np.frombuffer(texts.data.tobytes().lower(), np.uint8)
    places = np.flatnonzero(data[: max(len(data) - len(word) + 1, 0)] == word[0])
    for shift, byte in enumerate(word):
        places = places[data[places + shift] == byte]
    holder = np.searchsorted(texts.ends, places, side="right")
    return np.isin(np.arange(len(texts)), holder[places + len(word) <= texts.ends[holder]])

"""Selects the series of one sketch that a page shows, the exported and the largest keys first."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Floats, Ints
from sketchd.engine.view import Estimates, Series, SketchView
from sketchd.serve.page.charts import Axis, Chart, draw, with_readout
from sketchd.serve.page.search import find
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
    axis: Axis | None = None
    """If this is set, the charts have ticks and a readout."""


class Chosen(NamedTuple):
    at: Ints
    found: int
    page: int
    pages: int


def choose(estimates: Estimates, per_page: int, page: int, search: str) -> Chosen:
    """Choose the answers on one page of those that a search finds."""
    at, whole_words = find(estimates, search)
    pages = max(-(-len(at) // per_page), 1)
    page = min(page, pages)
    order = np.lexsort((-key_sizes(estimates)[at], ~estimates.exported_answers[at], -whole_words))
    return Chosen(at[order][(page - 1) * per_page : page * per_page], len(at), page, pages)


def largest_differences(differences: Estimates, most: int) -> list[Series]:
    """List so many differences. The keys with the largest come first, and each key's keep their order."""
    order = np.argsort(-key_sizes(differences), kind="stable")
    return list(differences.take(order[:most]).series())


@dataclass(frozen=True, slots=True)
class ChartData:
    points: tuple[RecordedPoint, ...]
    now_ms: int

    @property
    def times_ms(self) -> Ints:
        return np.array([*(point.taken_ms for point in self.points), self.now_ms])

    def card(self, sketch: SketchView, rows: int) -> Listing:
        chosen = choose(sketch.estimates, rows, page=1, search="")
        drawn = [SeriesRow(series, chart) for series, chart, _ in self._drawn(sketch, chosen.at)]
        return Listing(sketch, drawn, chosen.found, chosen.page, chosen.pages)

    def listing(self, sketch: SketchView, chosen: Chosen, delay_ms: int) -> Listing:
        """List series with charts that can be read out. Their times are those of the events, which have a delay."""
        drawn = self._drawn(sketch, chosen.at)
        rows = [SeriesRow(series, with_readout(chart, values)) for series, chart, values in drawn]
        axis = Axis.up_to_last(self.times_ms - delay_ms)
        return Listing(sketch, rows, chosen.found, chosen.page, chosen.pages, axis)

    def _drawn(self, sketch: SketchView, at: Ints) -> Iterator[tuple[Series, Chart | None, Floats]]:
        estimates, times_ms = sketch.estimates, self.times_ms
        values = np.concatenate([past_values(self.points, estimates, at), present_values(estimates, at)[None]])
        beside = values if sketch.plan.sketch_type.display.has_common_scale else None
        for index, series in enumerate(estimates.take(at).series()):
            yield series, draw(times_ms, values[:, index], beside), values[:, index]

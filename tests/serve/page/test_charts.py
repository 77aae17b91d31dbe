import numpy as np
import pytest

from sketchd.serve.page.charts import draw
from sketchd.serve.page.numbers import incomplete_bounds, short

TIMES_MS = np.arange(5) * 10_000


def test_the_line_runs_inside_its_band_and_both_break_where_nothing_is_known():
    chart = draw(TIMES_MS, np.array([[1, 0, 2], [2, 1, 3], [np.nan] * 3, [3, 2, np.inf], [2, 0, 4]]))
    assert (chart.low, chart.high) == (0, 4)
    assert chart.line == "M0 144 250 100h0M750 56 1000 100h0"
    assert chart.band == "M0 100 250 56 250 144 0 188ZM750 0 1000 12 1000 188 750 100Z"


def test_a_constant_is_a_level_line_and_no_data_is_no_chart():
    assert set(draw(TIMES_MS, np.full((5, 3), 7.0)).line.removesuffix("h0").split()[1::2]) == {"100"}
    assert draw(TIMES_MS, np.full((5, 3), np.nan)) is None


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0"), (0.012345, "0.01235"), (-999.96, "−1,000"), (123_456.7, "123,457"), (2.5e9, "2.5 G"), (np.nan, "–")],
)
def test_figures_are_short(value, text):
    assert short(value) == text


def test_an_open_bound_fills_the_chart_even_beside_a_constant():
    assert (
        draw(TIMES_MS[:2], np.array([[7, 7, np.inf], [7, -np.inf, np.inf]])).band == "M500 0 1000 0 1000 200 500 100Z"
    )


@pytest.mark.parametrize(
    ("lower", "upper", "text"),
    [
        (175, np.inf, "at least 175"),
        (0.3, np.inf, "at least 0.3"),
        (12_345.9, np.inf, "at least 12,345"),
        (1_999_999, np.inf, "at least 1.999 M"),
        (-np.inf, -2.00019, "at most −2"),
        (175.29, 180.01, "175.2 to 180.1"),
        (-np.inf, np.inf, "unknown"),
    ],
)
def test_the_bounds_of_an_incomplete_answer_are_rounded_outwards(lower, upper, text):
    assert incomplete_bounds(lower, upper) == text

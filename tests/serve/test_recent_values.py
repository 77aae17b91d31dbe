import dataclasses

import numpy as np

from sketchd.serve import recent_values
from sketchd.serve.recent_values import EVERY_MS, MAX_POINTS, MAX_SERIES_PER_SKETCH, past_values
from tests.support.served import Served

TOTAL = {"name": "t", "type": "total", "by": ["k"], "weight": "w", "max_keys": 100_000}


def past(served):
    """By key, its estimate in each frame."""
    [sketch] = served.status_holder.status.view.sketches
    estimates = sketch.estimates
    values = past_values(served.status_holder.recent_values.points, estimates, np.arange(len(estimates.answers)))
    return {series.labels["k"]: values[:, index, 0].tolist() for index, series in enumerate(estimates.series())}


def test_a_key_does_not_inherit_the_past_of_the_one_whose_place_it_took():
    served = Served(TOTAL | {"idle": "1s"}, events=[{"k": "old", "w": 1}, {"k": "lasting", "w": 2}])
    served.ingest([{"k": "lasting", "w": 2}], after_ms=EVERY_MS)
    served.ingest([{"k": "new", "w": 5}, {"k": "lasting", "w": 2}], after_ms=EVERY_MS)
    np.testing.assert_equal(past(served), {"lasting": [2, 4, 6], "new": [np.nan, np.nan, 5]})


def test_only_so_many_frames_of_only_the_largest_keys_are_kept():
    served = Served(TOTAL, events=[{"k": n, "w": n + 1} for n in range(5000)])
    for _ in range(2 * MAX_POINTS + 10):
        served.ingest([{"k": 4999, "w": 1}], after_ms=EVERY_MS // 2)
    points = served.status_holder.recent_values.points
    assert len(points) == MAX_POINTS
    assert {len(point.sketches["t"].series) for point in points} == {MAX_SERIES_PER_SKETCH}
    followed = {int(key) for key, values in past(served).items() if not np.isnan(values).any()}
    assert followed == set(range(5000 - MAX_SERIES_PER_SKETCH, 5000))


def test_many_sketches_share_the_limit(monkeypatch):
    monkeypatch.setattr(recent_values, "MAX_SERIES", 100)
    served = Served(*(TOTAL | {"name": f"t{n}"} for n in range(10)), events=[{"k": n, "w": 1} for n in range(50)])
    assert sum(len(figures.series) for figures in served.status_holder.recent_values.points[0].sketches.values()) == 100


def test_a_redefined_sketch_starts_a_new_past():
    served = Served(TOTAL, events=[{"k": "a", "w": 7}])
    served.engine = Served(TOTAL | {"weight": 1}).engine
    served.ingest([{"k": "a"}], after_ms=EVERY_MS)
    np.testing.assert_equal(past(served), {"a": [np.nan, 1]})


def test_a_clock_set_back_starts_a_new_past():
    served = Served(TOTAL, events=[{"k": "a", "w": 7}])
    served.ingest([], after_ms=-3_600_000)
    assert past(served) == {"a": [7]}


def test_only_the_first_backlog_is_forgotten():
    view, recorded = Served(TOTAL).status_holder.status.view, recent_values.RecentValues()
    for step, caught_up in enumerate([False, False, True, False, True]):
        recorded.record(dataclasses.replace(view, taken_ms=step * EVERY_MS), caught_up=caught_up)
    assert [point.taken_ms // EVERY_MS for point in recorded.points] == [2, 3, 4]

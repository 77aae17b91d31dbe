import dataclasses

import numpy as np

from sketchd.sketches import HyperLogLog
from sketchd.sketches.core.answers import Answers
from sketchd.sketches.sampling.lp_samplers import L0Sample
from tests.support.replays import EVENTS
from tests.support.served import Served


def test_an_unknown_estimate_with_bounds_is_not_shown_as_no_data(monkeypatch):
    def unknown(self, rows, texts):
        return Answers.of(*(np.full(len(rows), figure) for figure in (np.nan, np.nan, 70.0, np.inf)))

    monkeypatch.setattr(HyperLogLog, "estimate", unknown)
    page = Served({"name": "users", "type": "distinct", "item": "user", "error": 0.1}, events=EVENTS).get("/")
    assert "70 to ∞" in page
    assert "no data" not in page
    assert "no data" in Served({"name": "q", "type": "quantile", "value": "n"}).get("/")


def test_a_sample_has_no_target_error_to_miss(monkeypatch):
    def failing(self, rows, texts, estimate=L0Sample.estimate):
        return dataclasses.replace(estimate(self, rows, texts), undersized=np.arange(len(rows)))

    monkeypatch.setattr(L0Sample, "estimate", failing)
    served = Served({"name": "some", "type": "sample", "item": "user"}, events=EVENTS)
    assert "1 of 1 keys have failed draws" in served.get("/")

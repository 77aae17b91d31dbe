"""History under faults, on the Kafka in memory and a real SQLite file."""

from collections import Counter
from unittest import mock

import pytest

from sketchd.engine.gaps.gaps import Reason
from sketchd.engine.recording.bookmark import Bookmark
from sketchd.engine.recording.coverage import Coverage
from sketchd.history.file import HistoryFile
from tests.simulation.history import HistorySimulation
from tests.support.seeds import HAS_ALL_SEEDS, seeds


def _run(folders, chosen, **options):
    return [HistorySimulation(seed, folders.mktemp("history"), **options).run() for seed in chosen]


def test_ranges_of_whole_panes_are_exact_after_crashes_outages_and_edits(tmp_path_factory):
    runs = _run(tmp_path_factory, seeds(6))
    seen, crashes_in = sum((run.seen for run in runs), Counter()), set().union(*(run.crashes_in for run in runs))
    if HAS_ALL_SEEDS:
        assert seen["exact"] > 50
        assert seen["cut"] > 10
        assert crashes_in >= {"INSERT INTO panes", "INSERT INTO chunks", "before a commit", "after a commit"}


def test_bounds_hold_when_records_or_the_file_are_lost(tmp_path_factory):
    seen = sum((run.seen for run in _run(tmp_path_factory, seeds(4), has_losses=True)), Counter())
    assert seen[Reason.LOST] or not HAS_ALL_SEEDS


@pytest.mark.parametrize(
    ("owner", "method", "result", "has_losses"),
    [
        pytest.param(HistoryFile, "_undo_after", lambda *_: None, False, id="writes after the snapshot stay"),
        pytest.param(Bookmark, "written_after", lambda *_: None, True, id="a file that lacks writes is not noticed"),
        pytest.param(Coverage, "has", lambda _, __, times_ms, ___: times_ms < 0, False, id="events are read again"),
    ],
)
def test_the_simulation_finds_a_planted_bug(tmp_path_factory, owner, method, result, has_losses):
    with mock.patch.object(owner, method, result), pytest.raises(AssertionError, match=r"\] Reason"):
        _run(tmp_path_factory, range(20), has_losses=has_losses)

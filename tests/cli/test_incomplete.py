import math
import re

import pytest

from sketchd.cli.tables import estimate_cells
from sketchd.engine.view import Series
from tests.support.replays import by_name, command_runner, config_of

CONFIG = config_of({"name": "n", "type": "total", "by": "k", "max_keys": 1, "window": "10m", "step": "1m"}, time="ts")


@pytest.fixture
def run(tmp_path):
    """Runs a command on files in which the key "late" finds room only for its last 175 events."""
    minutes = [(0, "early", 1), (19, "late", 5), (21, "late", 175)]
    for number, (minute, key, count) in enumerate(minutes):
        (tmp_path / f"{number}.jsonl").write_text(f'{{"ts": {1_700_000_000 + 60 * minute}, "k": "{key}"}}\n' * count)
    files = sorted(tmp_path.glob("*.jsonl"))
    return lambda command, *options: command_runner(tmp_path)(command, CONFIG, *files, *options)


def test_replay_says_at_least_and_why(run):
    output = run("replay")
    assert re.search(r"k=late +175 +at least 175 \(overflowed\)", output)
    assert "1 of 2 keys are incomplete (overflowed)" in output
    assert by_name(run("replay", "--output", "json"))["n"]["incomplete_keys"] == {"overflowed": 1}


def test_an_audit_shows_what_an_incomplete_answer_lacks(run):
    output = run("audit")
    assert re.search(r"k=late +175 +at least 175 \(overflowed\) +180 +-2.8%", output)
    assert "Incomplete answers count as estimated" in output
    summary = by_name(run("audit", "--output", "json"))["n"]
    assert (summary["estimated"], summary["covered"], summary["incomplete_keys"]) == (1, 1, {"overflowed": 1})


@pytest.mark.parametrize(
    ("estimate", "lower", "upper", "cells"),
    [
        (1_234_567.25, 1_234_567.25, math.inf, ("1,234,567.25", "at least 1,234,567.25 (lost)")),
        (1_234_567, 1_234_567, 1_234_570, ("1,234,567", "1,234,567 to 1,234,570 (lost)")),
        (8146.2, 7789.9, math.inf, ("8,146", "at least 7,789 (lost)")),
        (-2, 0, math.inf, ("-2", "at least 0 (lost)")),
        (-2, -math.inf, -2, ("-2", "at most -2 (lost)")),
        (0, 0, 0, ("0", "0 to 0 (lost)")),
        (math.nan, -math.inf, math.inf, ("unknown", "unknown (lost)")),
    ],
)
def test_an_incomplete_answer_is_never_called_exact(estimate, lower, upper, cells):
    assert estimate_cells(Series({}, estimate, math.nan, lower, upper, ("lost",))) == cells

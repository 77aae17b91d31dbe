"""A snapshot by a child process. It runs in a process of its own, because pytest's is no place to fork."""

import subprocess
import sys

import pytest

SCRIPT = """
import json, os, sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from sketchd.pipeline import snapshotter
from sketchd.clock import Clock
from sketchd.runtime.restore import restore
from sketchd.snapshots.disk import Disk
from sketchd.snapshots.folder import SnapshotFolder
from tests.support.engines import Rig, figures

STREAM = json.loads(sys.argv[2])
SKETCH = "{name: n, type: total, by: [k], max_keys: 1000000}"
snapshotter.SLOW_COPY_S = 0
folder, rig, forks = SnapshotFolder(Disk(Path(sys.argv[1])), 2), Rig(SKETCH, stream=STREAM), []
os.register_at_fork(after_in_parent=lambda: forks.append(1))
taker = snapshotter.Snapshotter(folder, ThreadPoolExecutor(1), Clock())
events = [{"k": n} for n in range(20_000)]

taker.begin(rig.send(events[0]).engine.shard, {})
assert taker.collect(wait=True) == {} and not forks

taker.begin(rig.send(*events[1:]).engine.shard, {})
rig.send(*({"k": n} for n in range(10_000, 30_000)))
assert taker.collect(wait=True) == {}

rig.engine.shard.save = lambda **options: os.kill(os.getpid(), 9)
taker.begin(rig.engine.shard, {})
assert taker.collect(wait=True) is None

engine, _, _ = restore(folder, lambda: Rig(SKETCH, stream=STREAM).engine)
print(len(forks), taker.status.failures, sum(series.estimate for series in figures(engine.refresh(0), "n").values()))
"""


@pytest.mark.parametrize("stream", ["{}", '{"table": {"key": "k"}}'], ids=["events", "table"])
def test_after_a_slow_copy_a_child_saves_the_state_as_it_was_and_its_death_is_a_failed_snapshot(
    stream, tmp_path, pytestconfig
):
    command = [sys.executable, "-c", SCRIPT, tmp_path, stream]
    ended = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True, timeout=300)
    assert ended.stdout.split() == ["2", "1", "20000.0"], ended.stderr
    assert "the process that copies the state ended with status -9" in ended.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"snapshot-{n:012}.sketchd" for n in (1, 2)]

import pytest

from sketchd.runtime.loop import Loop
from sketchd.snapshots.folder import SnapshotError, SnapshotFolder, generations
from tests.simulation.one_process import Simulation
from tests.support.seeds import HAS_ALL_SEEDS, seeds

SEEDS = 200


def test_nothing_is_lost_or_counted_twice():
    crashed_in = set().union(*(Simulation(seed).run().disk.crashes_in for seed in seeds(SEEDS)))
    if HAS_ALL_SEEDS:
        assert crashed_in == {"before write", "in write", "before rename", "before sync", "after sync", "before remove"}


class PrunesFirst(SnapshotFolder):
    def save(self, fill):
        for name in generations(self._disk.names()):
            self._disk.remove(name)
        return super().save(fill)


class SyncsBeforeRenaming(SnapshotFolder):
    def _put(self, name, fill):
        size_bytes = self._disk.write("unfinished.tmp", fill)
        self._disk.sync()
        self._disk.rename("unfinished.tmp", name)
        return size_bytes


class CommitsFirst(Loop):
    def _begin_snapshot(self):
        self.source.commit(self.source.tracker.positions())
        super()._begin_snapshot()


class ReadsBetweenOffsetsAndState(Loop):
    def _begin_snapshot(self):
        positions = self.source.tracker.positions()
        for records in self.source.poll(0):
            self.engine.ingest(records, self._clock.wall_ms())
        self._snapshotter.begin(self.engine.shard, positions)


@pytest.mark.slow
@pytest.mark.parametrize("bug", [PrunesFirst, SyncsBeforeRenaming, CommitsFirst, ReadsBetweenOffsetsAndState])
def test_a_bug_in_the_order_of_the_steps_is_found(bug):
    planted = {"loop_class" if issubclass(bug, Loop) else "folder_class": bug}
    with pytest.raises((AssertionError, SnapshotError)):  # noqa: PT012
        for seed in range(SEEDS):
            Simulation(seed, **planted).run()

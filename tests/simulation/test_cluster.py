"""The simulated cluster is right, and the simulation notices when it is not."""

import itertools
import os
import subprocess
import sys
from collections import Counter

import pytest

from sketchd.cluster.coordination.transactions import Transactions
from sketchd.cluster.shards import snapshot_topic
from sketchd.cluster.shards.generations import Generations
from sketchd.serve.status import StatusHolder
from tests.simulation.cluster import TRANSACTION_FAULTS, WRITERS, ClusterSimulation
from tests.simulation.memory_kafka.clients import TRANSACTION_STEPS
from tests.support.seeds import HAS_ALL_SEEDS, seeds

SEEDS = 60
_commit, _note_stored, _newest_first = Transactions.commit, Generations.note_stored, snapshot_topic.newest_first


def test_nothing_is_lost_counted_twice_or_shown_twice():
    faults = Counter()
    for seed in seeds(SEEDS):
        print("seed", seed)
        faults += ClusterSimulation(seed).run().faults
    in_transactions = itertools.product(TRANSACTION_FAULTS, WRITERS, TRANSACTION_STEPS)
    if HAS_ALL_SEEDS:
        assert faults.keys() == {"crash", "freeze", "leave", "reload", "damage", *in_transactions}


@pytest.mark.slow
def test_a_seed_runs_the_same_in_every_process(pytestconfig):
    script = "from tests.simulation.cluster import *; print(ClusterSimulation(1).run().history)"

    def history(hash_seed):
        options = {"cwd": pytestconfig.rootpath, "env": os.environ | {"PYTHONHASHSEED": hash_seed}}
        return subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, **options).stdout

    assert history("1") == history("2") != b""


def unfenced(writer):
    def commit(self, entries, fence):
        _commit(self, entries, None if f".{writer}." in self._properties["transactional.id"] else fence)

    return commit


def fenced_before_the_records_are_written(self, entries, fence):
    def fence_then_entries():
        if fence is not None:
            self._producer.send_offsets_to_transaction(*fence, 1)
        yield from entries

    _commit(self, fence_then_entries(), None)


def trimming_to_the_newest(self, offset, chunks):
    _note_stored(self, offset, chunks)
    return offset


def only_the_newest(records):
    return _newest_first(records)[:1]


TRUSTING_STATUS = property(lambda self: self._published, StatusHolder.status.fset)
BUGS = {
    "the router is not fenced": (Transactions, "commit", unfenced("router"), "counted twice"),
    "snapshots are not fenced": (Transactions, "commit", unfenced("snapshots"), "offsets were lost"),
    "the fence comes before the records": (Transactions, "commit", fenced_before_the_records_are_written, "twice|lost"),
    "a frozen instance goes on exporting": (StatusHolder, "status", TRUSTING_STATUS, "two instances export one shard"),
    "the older snapshot's messages are deleted": (Generations, "note_stored", trimming_to_the_newest, "were lost"),
    "there is no falling back": (snapshot_topic, "newest_first", only_the_newest, "does not recover"),
}


@pytest.mark.slow
@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_found(bug, monkeypatch):
    *planted, symptom = BUGS[bug]
    monkeypatch.setattr(*planted)
    if bug == "snapshots are not fenced":  # only a frozen writer shows it, and that is rare among all faults
        monkeypatch.setattr("tests.simulation.cluster.WRITERS", ["snapshots"])
        monkeypatch.setattr("tests.simulation.cluster.TRANSACTION_FAULTS", ["freeze"] * len(TRANSACTION_FAULTS))
    with pytest.raises(AssertionError, match=symptom):  # noqa: PT012
        for seed in range(SEEDS):
            ClusterSimulation(seed).run()

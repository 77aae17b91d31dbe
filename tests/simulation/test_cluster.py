"""The simulated cluster is right, and the simulation notices when it is not."""

import itertools
import os
import subprocess
import sys
from collections import Counter

import pytest

from sketchd.cluster.coordination.transactions import Transactions
from sketchd.serve.status import StatusHolder
from tests.simulation.cluster import TRANSACTION_FAULTS, WRITERS, ClusterSimulation
from tests.simulation.memory_kafka.clients import TRANSACTION_STEPS

SEEDS = 100
_commit = Transactions.commit


def test_nothing_is_lost_counted_twice_or_shown_twice():
    faults = Counter()
    for seed in range(SEEDS):
        print("seed", seed)
        faults += ClusterSimulation(seed).run().faults
    in_transactions = itertools.product(TRANSACTION_FAULTS, WRITERS, TRANSACTION_STEPS)
    assert faults.keys() == {"crash", "freeze", "leave", "reload", *in_transactions}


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


TRUSTING_STATUS = property(lambda self: self._published, StatusHolder.status.fset)
BUGS = {
    "the router is not fenced": (Transactions, "commit", unfenced("router"), "counted twice"),
    "snapshots are not fenced": (Transactions, "commit", unfenced("snapshots"), "offsets were lost"),
    "the fence comes before the records": (Transactions, "commit", fenced_before_the_records_are_written, "twice|lost"),
    "a frozen instance goes on exporting": (StatusHolder, "status", TRUSTING_STATUS, "two instances export one shard"),
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_bug_in_the_fencing_is_found(bug, monkeypatch):
    *planted, symptom = BUGS[bug]
    monkeypatch.setattr(*planted)
    with pytest.raises(AssertionError, match=symptom):  # noqa: PT012
        for seed in range(SEEDS):
            ClusterSimulation(seed).run()

"""What an instance shows of the shards that it holds, and says of the others."""

import functools
import json
import time

import pytest

from sketchd.cluster.partitioner import shards_with
from sketchd.cluster.shards.merged_view import MergedView
from sketchd.serve.routes import Request, Routes
from sketchd.serve.status import ClusterStatus, Status, StatusHolder
from tests.support.cluster import Shards
from tests.support.engines import config_of, records_of

SKETCHES = [
    "{name: n, type: total, by: [k], max_keys: 8}",
    "{name: apart, type: distance, by: [k, zone], item: k, against: {zone: a}}",
]


class Served:
    """It owns shards 0 and 1 of 3, and is still restoring 1."""

    def __init__(self, confirmed_for_s=1000, lost=None):
        self.shards = Shards(config_of(*SKETCHES, cluster={"shards": 3}))
        self.shards.send(self.shards.router(), records_of([{"k": k, "zone": z} for k in range(60) for z in "ab"]))
        self.keys = [sorted(self.held(shard)) for shard in self.shards.shards]
        del self.shards.shards[1:]
        view, status_holder = self.shards.view(), StatusHolder()
        empty = MergedView(self.shards.config, 0).without_series(view)
        cluster = ClusterStatus(
            shards=3,
            exported={0: True, 1: False},
            lag_s={},
            withheld=frozenset(),
            shuffled_bytes=0,
            failed_transactions=0,
            confirmed_until_s=time.monotonic() + confirmed_for_s,
            unconfirmed_view=empty,
            shuffle_topic="c.shuffle",
            shards_with=functools.partial(shards_with, 3),
        )
        status_holder.status, status_holder.queries = (
            Status(view, ready=True, caught_up=True, lost=lost or {}, cluster=cluster),
            self,
        )
        self._routes = Routes(status_holder)

    def held(self, shard):
        return [series.labels["k"] for series in shard.refresh(0, caught_up=True)["n"].estimates.series()]

    def ask(self, question):
        return question(self)

    def find(self, name, shard):
        return self.shards.shards[shard].find(name)

    def get(self, path, **query):
        response = self._routes.answer(Request(path, {name.replace("_", "."): [v] for name, v in query.items()}))
        return response.status, b"".join(response.body).decode()

    def api(self, path, **query):
        status, text = self.get(f"/api/v1/sketches/{path}", **query)
        return status, json.loads(text)


@pytest.mark.parametrize("endpoint", ["merged", "estimates"])
def test_the_api_answers_for_its_own_keys_and_names_the_shard_of_the_others(endpoint):
    served = Served()
    mine, restoring, theirs = (served.api(f"n/{endpoint}", key_k=keys[0]) for keys in served.keys)
    assert (mine[0], mine[1]["series"][0]["estimate"]) == (200, 2)
    assert (restoring[0], restoring[1]["shard"]) == (503, 1)
    assert (theirs[0], theirs[1]["shard"]) == (421, 2)


def test_lost_shuffle_records_are_warned_of_whatever_the_stream():
    served = Served(lost={"c.shuffle": 7, "other": 1})
    assert served.api("n/estimates")[1]["warnings"][-1].startswith("7 offsets of c.shuffle were deleted")


def test_keys_of_several_shards_are_never_added_up_and_a_list_says_that_it_is_partial():
    served = Served()
    status, answer = served.api("n/merged")
    assert (status, "several shards" in answer["error"]) == (400, True)
    partial, overflowing = served.api("n/estimates")[1]["warnings"]
    assert "1 of the cluster's 3 shards" in partial
    assert "__overflow__" in overflowing
    assert "Of 3 shards, it shows the keys of these: 0." in served.get("/")[1]


def test_keys_that_are_compared_share_a_shard():
    served = Served()
    pairs = ({"key_k": str(k), "key_zone": "a", "other_k": str(k), "other_zone": "b"} for k in range(60))
    assert {served.api("apart/distance", **pair)[0] for pair in pairs} == {200, 421, 503}


def test_without_a_confirmed_membership_nothing_is_shown():
    served = Served(confirmed_for_s=0)
    text = served.get("/metrics")[1]
    assert "\nsketch_n{" not in text
    assert 'sketchd_shard_exported{shard="0"} 0' in text
    assert "sketchd_caught_up 0" in text
    assert served.api("n/merged", key_k=served.keys[0][0])[0] == 503
    assert "\nsketch_n{" in Served().get("/metrics")[1]

from collections import Counter

import numpy as np
import pytest

from sketchd.serve.api import key_selection
from tests.support.replays import EVENTS
from tests.support.served import Served

USERS = {"name": "users", "type": "distinct", "method": "kmv", "by": ["shop"], "item": "user", "size": 256}
A_AND_B = {"key.shop": "a", "other.shop": "b"}


def exact(value):
    return {"estimate": value, "variance": 0, "lower": value, "upper": value}


def visits(shop, users):
    return [{"shop": shop, "user": user} for user in users]


@pytest.mark.parametrize("method", ["hll", "kmv", "l0"])
def test_merged_keys_give_what_a_sketch_without_keys_does(method):
    keyed = {"name": "keyed", "type": "distinct", "method": method, "by": ["n"], "item": "user", "error": 0.1}
    served = Served(keyed, keyed | {"name": "whole", "by": []}, events=EVENTS)
    reply = served.api("keyed/merged")
    assert (reply["keys"], reply["series"]) == (9, served.api("whole/estimates")["series"])


def test_a_question_sees_only_the_window_and_changes_nothing():
    served = Served(USERS | {"window": "10s"}, events=visits("a", range(5000)))
    served.ingest(visits("a", range(1000)), after_ms=8000)
    before = served.engine.sketches["users"].save()
    assert served.api("users/merged")["series"][0]["lower"] > 4000
    np.testing.assert_equal(served.engine.sketches["users"].save(), before)
    served.ingest([], after_ms=4000)
    assert served.api("users/merged")["series"][0]["upper"] < 1500


def test_keys_that_overflowed_are_owned_up_to():
    sketch = {"name": "t", "type": "total", "by": ["shop", "n"], "max_keys": 4}
    served = Served(sketch, events=EVENTS)
    assert "__overflow__" in served.api("t/merged", {"key.shop": "a"})["warnings"][0]
    assert "__overflow__" in served.api("t/merged", {"key.n": "8"}, status=404)
    assert "__overflow__" in served.api("t/estimates", {"key.shop": "a"})["warnings"][0]
    assert "may lack some. See max_keys." in served.get("/")
    everything = served.api("t/merged")
    assert (everything["series"][0]["estimate"], everything["warnings"]) == (len(EVENTS), [])


def test_a_question_may_read_only_so_much(monkeypatch):
    served = Served(USERS, events=EVENTS)
    monkeypatch.setattr(key_selection, "MAX_READ_BYTES", 3000)
    assert "Choose fewer with key.shop=VALUE" in served.api("users/merged", status=400)
    assert served.api("users/merged", {"key.shop": "a"})["keys"] == 1


@pytest.mark.parametrize("deletions", [False, True])
@pytest.mark.parametrize("kind", [{"type": "top", "k": 1}, {"type": "frequency", "watch": ["u0"]}])
def test_any_item_is_weighed_as_a_watched_one_is(kind, deletions):
    common = {"by": ["shop"], "item": "user", "width": 256, "deletions": deletions}
    items = ["u1", "u4998", "never seen"]
    watching = {"name": "watching", "type": "frequency", "watch": items}
    served = Served({"name": "f", **kind, **common}, watching | common, events=[*EVENTS, *visits("small", ["u1"] * 3)])
    for shop in ("a", "small"):
        asked = served.api("f/frequency", {"key.shop": shop, "item": items})["series"]
        watched = served.api("watching/estimates", {"key.shop": shop})["series"]
        for one, expected in zip(asked, watched, strict=True):
            assert one["labels"] == {"item": expected["labels"]["item"]}
            assert one | {"labels": None} == pytest.approx(expected | {"labels": None})
    assert asked[0] == {"labels": {"item": "u1"}, **exact(3)}
    [everywhere] = served.api("f/frequency", {"item": "u1"})["series"]
    assert everywhere["estimate"] == pytest.approx(Counter(e["user"] for e in EVENTS)["u1"] + 3, rel=0.1)
    assert '"item" is missing' in served.api("f/frequency", status=400)


def test_the_overlap_of_small_keys_is_exact():
    served = Served(USERS, events=visits("a", range(30)) + visits("b", range(20, 40)))
    reply = served.api("users/overlap", A_AND_B)
    expected = {"both": 10, "either": 40, "only_key": 20, "only_other": 10, "jaccard": 0.25}
    assert {part: reply[part] for part in expected} == {part: exact(value) for part, value in expected.items()}
    assert "key.shop=A&other.shop=B" in served.api("users/overlap", {"key.shop": "a"}, status=400)


def test_the_overlap_of_a_large_key_with_a_small_one_is_estimated():
    reply = Served(USERS, events=visits("a", range(3000)) + visits("b", range(40))).api("users/overlap", A_AND_B)
    assert (reply["only_other"]["estimate"], reply["only_other"]["lower"]) == (0, 0)
    assert reply["either"]["estimate"] == pytest.approx(3000, rel=0.25)
    assert reply["both"]["upper"] > reply["both"]["lower"]


@pytest.mark.parametrize("options", [{}, {"normalize": True}, {"p": 1}])
def test_the_distance_between_any_two_keys_is_that_to_a_configured_one(options):
    sketch = {"name": "d", "type": "distance", "by": ["shop"], "item": "user", "error": 0.2, **options}
    events = [*EVENTS, *visits("small", "xxy"), *visits("tiny", "y")]
    served = Served(sketch | {"against": {"shop": "tiny"}}, sketch | {"name": "to_b", "against": {"shop": "b"}})
    served.ingest(events)
    [configured] = served.api("to_b/estimates", {"key.shop": "a"})["series"]
    assert configured.pop("labels") == {"shop": "a"}
    assert served.api("d/distance", A_AND_B)["distance"] == pytest.approx(configured)
    truth = np.hypot(2 / 3, 2 / 3) if options.get("normalize") else 2
    small = served.api("d/distance", {"key.shop": "tiny", "other.shop": "small"})["distance"]
    assert small == pytest.approx(exact(truth))
    assert "no key with" in served.api("d/distance", {"key.shop": "a", "other.shop": "c"}, status=404)

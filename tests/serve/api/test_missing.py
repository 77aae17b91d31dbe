import pytest

from sketchd.engine.gaps.gaps import Cause
from tests.support.served import Served, with_late_key

TOTAL = {"name": "n", "type": "total", "by": ["shop"]}
USERS = {"name": "n", "type": "distinct", "method": "kmv", "by": ["shop"], "item": "user"}
A_AND_B = {"key.shop": "a", "other.shop": "b"}
VISITS = [{"shop": shop, "user": user} for shop, users in (("a", range(30)), ("b", range(20, 40))) for user in users]


def incomplete(estimate, lower, upper, *reasons):
    return {"estimate": estimate, "variance": None, "lower": lower, "upper": upper, "incomplete": list(reasons)}


def exact(value):
    return {"estimate": value, "variance": 0, "lower": value, "upper": value}


def merged(served, query=None):
    [series] = served.api("n/merged", query)["series"]
    del series["labels"]
    return series


def after_losing(records, sketch, **stream):
    served = Served(sketch, events=VISITS, **stream)
    served.miss(Cause.LOST, records)
    return served


def test_lost_events_widen_a_merge_once_and_not_for_each_key():
    served = after_losing(7, TOTAL)
    assert merged(served) == incomplete(50, 50, 57, "lost")
    assert served.api("n")["incomplete_keys"] == {"lost": 2}
    assert merged(after_losing(7, TOTAL, retract_when={"gone": 1})) == incomplete(50, 43, 57, "lost")
    assert merged(after_losing(None, USERS)) == incomplete(40, 40, None, "lost")


def test_an_item_that_was_never_seen_may_be_among_the_lost():
    served = after_losing(7, {"name": "n", "type": "top", "item": "user"})
    [series] = served.api("n/frequency", {"item": "nobody"})["series"]
    assert series == {"labels": {"item": "nobody"}, **incomplete(0, 0, 7, "lost")}


def test_every_subset_and_group_may_have_the_lost_events():
    served = after_losing(7, {"name": "n", "type": "subset_sum", "keep": ["shop"]})
    reply = served.api("n/subsets", {"where": "shop: b", "group_by": "shop"})
    assert reply["all"] == incomplete(50, 50, 57, "lost") | {"sampled_events": 50}
    assert reply["matching"] == incomplete(20, 20, 27, "lost") | {"sampled_events": 20}
    assert reply["groups"] == [{"labels": {"shop": "b"}, **reply["matching"]}]


def test_a_distance_with_lost_events_may_be_anything():
    served = after_losing(7, {"name": "n", "type": "distance", "by": "shop", "item": "user", "against": {"shop": "b"}})
    assert served.api("n/distance", A_AND_B)["distance"] == incomplete(pytest.approx(30**0.5), 0, None, "lost")


def test_lost_events_move_each_part_of_an_overlap_as_far_as_they_can():
    reply = after_losing(12, USERS).api("n/overlap", A_AND_B)
    parts = {"both": (10, 10, 22), "either": (40, 40, 52), "only_key": (20, 8, 32), "only_other": (10, 0, 22)}
    for part, figures in (parts | {"jaccard": (0.25, 0, 1)}).items():
        assert reply[part] == incomplete(*figures, "lost"), part


def test_what_one_side_lacks_can_only_shrink_what_the_other_has_alone():
    reply = with_late_key(USERS).api("n/overlap", {"key.shop": "late", "other.shop": "whole"})
    assert reply["only_key"] == incomplete(172, 172, None, "overflowed")
    assert reply["only_other"] == incomplete(0, 0, 0, "overflowed")
    assert reply["both"] == incomplete(3, 3, None, "overflowed")


@pytest.mark.parametrize(
    ("shops", "expected"),
    [
        ([], exact(183)),
        (["late", "__overflow__"], exact(180)),
        (["whole"], exact(3)),
        (["whole", "whole"], exact(3)),
        (["late"], incomplete(175, 175, None, "overflowed")),
        (["whole", "late"], incomplete(178, 178, None, "overflowed")),
        (["whole", "absent"], incomplete(3, 3, None, "overflowed")),
    ],
)
def test_a_selection_lacks_what_may_be_under_the_overflow_key(shops, expected):
    assert merged(with_late_key(TOTAL), {"key.shop": shops}) == expected


def test_an_open_label_lacks_whole_keys_until_the_overflow_has_left_the_window():
    sketch = TOTAL | {"by": ["shop", "user"], "max_keys": 2, "window": "10m", "step": "1m"}
    served = Served(sketch, events=VISITS)
    assert merged(served, {"key.shop": "a"}) == incomplete(2, 2, None, "overflowed")
    assert merged(served, {"key.shop": "a", "key.user": "0"}) == exact(1)
    served.ingest(VISITS[:2], after_ms=10 * 60_000)
    assert merged(served, {"key.shop": "a"}) == exact(2)


def test_a_merge_of_all_keys_lacks_what_an_idle_overflow_key_took_with_it():
    served = Served(TOTAL | {"max_keys": 1, "idle": "10m"}, events=[{"shop": "early"}])
    served.ingest([{"shop": "late"}], after_ms=8 * 60_000)
    served.ingest([], after_ms=3 * 60_000)
    for _ in range(2):
        served.ingest([{"shop": "late"}], after_ms=5 * 60_000)
    assert merged(served) == incomplete(2, 2, None, "overflowed")

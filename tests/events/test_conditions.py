"""Conditions on the values of events."""

from tests.support.engines import Rig


def test_a_regex_that_would_backtrack_for_ever_ends():
    rig = Rig({"name": "n", "type": "total", "where": {"a": {"regex": "^(a+)+$"}}})
    assert rig.send({"a": "a" * 50_000 + "!"}, {"a": "aaa"}).estimates("n") == {(): 1}

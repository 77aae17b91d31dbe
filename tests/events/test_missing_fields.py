"""The warning about a configured field that the events do not have."""

from tests.support.engines import Rig


def test_a_mistyped_field_is_named_once_with_its_neighbours(caplog):
    rig = Rig("{name: n, type: distinct, item: userid, by: [path, note, zzz]}")
    for _ in range(3):
        rig.send(*[{"userId": 1, "request": {"path": "/"}, "note": None}] * 600)
    assert [message.split(" is not in any of the first 1,200 events. ") for message in caplog.messages] == [
        ['stream events: field "path"', 'Did you mean "request.path"?'],
        ['stream events: field "zzz"', 'They have "userId", "request.path", "note".'],
        ['stream events: field "userid"', 'Did you mean "userId"?'],
    ]


def test_on_a_slow_topic_a_mistyped_time_field_is_named_after_some_refreshes(caplog):
    rig = Rig("{name: n, type: total}", stream={"time": "timestmp"}).send({"timestamp": 1})
    for _ in range(10):
        rig.view()
    assert caplog.messages == ['stream events: field "timestmp" is not in the first event. Did you mean "timestamp"?']

"""The warning about events that are dated far ahead of their stream."""

from tests.support.engines import NOW_MS, Rig

DAY_MS = 86_400_000


def test_events_that_are_dated_ahead_are_named_in_the_log_up_to_ten_times(caplog):
    rig = Rig("{name: n, type: total, window: 5m}", stream={"time": "at", "clock": "event"})
    start_ms = NOW_MS - 2 * DAY_MS
    rig.send(*[{"at": start_ms}] * 3)
    for number in range(12):
        rig.send({"at": start_ms + DAY_MS + number}).send({"at": start_ms})
    assert len(caplog.messages) == 10
    assert caplog.messages[0] == (
        "stream events: events:4 is dated 2027-01-14T08:00:00Z, more than a window after the events around it. "
        "Windows stay where they are, and count it when they get there."
    )

import logging

from sketchd.clock import Clock
from sketchd.kafka.client.errors import FaultLog
from sketchd.log_limit import MOST_SUBJECTS, LogLimit


class SetClock(Clock):
    now_s = 0.0

    def monotonic_s(self):
        return self.now_s


def test_each_subject_is_allowed_once_until_a_reset():
    limit = LogLimit()
    assert [limit.allows(subject) for subject in "abab"] == [True, True, False, False]
    limit.reset()
    assert limit.allows("a")


def test_a_new_period_brings_new_lines():
    clock = SetClock()
    limit = LogLimit(lines=2, period_s=60, clock=clock)
    assert [(limit.allows(), limit.is_used_up()) for _ in range(3)] == [(True, False), (True, True), (False, True)]
    clock.now_s = 59
    assert not limit.allows()
    clock.now_s = 60
    assert not limit.is_used_up()
    assert [limit.allows() for _ in range(3)] == [True, True, False]


def test_endless_subjects_give_a_bounded_number_of_lines_in_each_period():
    clock = SetClock()
    limit = LogLimit(period_s=60, clock=clock)
    assert sum(map(limit.allows, range(MOST_SUBJECTS + 10))) == MOST_SUBJECTS
    clock.now_s = 60
    assert limit.allows("another")


def test_a_fault_of_kafka_is_repeated_every_five_minutes_whatever_durations_it_names(caplog):
    clock = SetClock()
    faults = FaultLog(clock)
    client = faults.for_client()
    for clock.now_s in (0, 299, 300):
        faults.warning("no answer in %dms", clock.now_s)
        client.log(logging.ERROR, "%s in %dms", "refused", clock.now_s)
        client.log(logging.ERROR, "SSL handshake failed")
    FaultLog(clock).warning("no answer in 1ms")
    assert caplog.messages == [
        "no answer in 0ms",
        "refused in 0ms",
        "no answer in 300ms",
        "refused in 300ms",
        "no answer in 1ms",
    ]

"""Works out how long a batch's events took to reach Kafka, and which came after the clock had passed them."""

from dataclasses import replace

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.engine.time.delays import BEYOND_MEDIAN_MS, sampled_delays, sampled_times
from sketchd.engine.time.stream_clock import BEHIND_AFTER_MS, SLOWED_BY, StreamClock
from sketchd.engine.time.timing import Latecomers, Timing
from sketchd.events.records import NO_TIME

_STALL_MS = 5000


def with_delays(clock: StreamClock, timing: Timing, sent_ms: Ints, stamps_ms: Ints, wall_ms: int) -> Timing:
    """Tell the clock of a batch's delays, and add them and the late events to its timing.

    The delay of each event counts from `sent_ms`, where that is not NO_TIME. `stamps_ms` are Kafka's timestamps. The
    present has moved past the batch, and the clock has yet to follow.
    """
    if not (clock.measures and len(sent_ms)):
        return timing
    is_dated = (sent_ms != NO_TIME) & ~timing.ahead
    arrivals_ms = np.full(len(sent_ms), wall_ms)
    if clock.present.follows_events:
        if _has_backlog(clock, wall_ms):  # one partition can then run ahead of the others
            clock.note_unmeasured(wall_ms)
            return timing
        if clock.is_of_router:
            dropped = _dropped_latecomers(clock, timing.times_ms, is_dated, sent_ms, wall_ms)
            return replace(timing, sampled_times=sampled_times(sent_ms[is_dated]), latecomers=dropped)
        clock.history.take_back(clock.present.now_ms)
        delays_ms = clock.history.delays_ms(sent_ms, wall_ms)
    else:  # a record came no sooner than its timestamp, nor than the last that was read
        soonest_ms = np.maximum(stamps_ms, clock.read.until_ms if clock.read else NO_TIME)
        np.minimum(soonest_ms, wall_ms, out=arrivals_ms, where=stamps_ms != NO_TIME)
        delays_ms = arrivals_ms - sent_ms
        if _hides_delays(clock, sent_ms, stamps_ms, delays_ms):
            clock.note_unmeasured(wall_ms)
            return timing
    at = slice(None) if is_dated.all() else is_dated
    rows = sampled_delays(arrivals_ms[at], delays_ms[at])
    clock.note_delays(rows)
    latecomers = _latecomers(clock, timing.times_ms, is_dated, arrivals_ms, delays_ms, wall_ms)
    return replace(timing, delays=rows, latecomers=latecomers)


def note_disorder(clock: StreamClock, times_ms: Ints, events: Ints, wall_ms: int) -> None:
    """Measure the delay of an event clock whose present has yet to move past so many events at these times."""
    if _has_backlog(clock, wall_ms):
        clock.note_unmeasured(wall_ms)
    elif clock.measures and len(times_ms):
        delays_ms = clock.history.delays_ms(times_ms, wall_ms)
        clock.add_delays(sampled_delays(np.full(len(times_ms), wall_ms), delays_ms, events))


def latecomers_among(clock: StreamClock, times_ms: Ints, wall_ms: int) -> Latecomers | None:
    """Find those of some events that an event clock has passed. Its present has yet to move past them."""
    if not clock.measures or times_ms.min(initial=clock.confirmed_ms) >= clock.confirmed_ms:
        return None
    arrivals_ms, delays_ms = np.full(len(times_ms), wall_ms), clock.history.delays_ms(times_ms, wall_ms)
    return _latecomers(clock, times_ms, np.ones(len(times_ms), np.bool_), arrivals_ms, delays_ms, wall_ms)


def _has_backlog(clock: StreamClock, wall_ms: int) -> bool:
    """Return whether records have been waiting. After a stall, they are read before any refresh has found that."""
    unread_ms = wall_ms - clock.read.transactions_ms - clock.read.until_ms if clock.read else 0
    return clock.present.has_backlog or unread_ms > _STALL_MS


def _hides_delays(clock: StreamClock, sent_ms: Ints, stamps_ms: Ints, delays_ms: Ints) -> bool:
    """Return whether a batch would only seem prompt: it is of a backlog, and its timestamps repeat its times."""
    is_backlog = clock.read is not None and not clock.read.is_caught_up
    return is_backlog and clock.delays.has_measured and not delays_ms.any() and bool((sent_ms == stamps_ms).all())


def _dropped_latecomers(
    clock: StreamClock, times_ms: Ints, is_dated: Mask, sent_ms: Ints, wall_ms: int
) -> Latecomers | None:
    """Find the events that are too old for a router to send. On an event clock, the shards find the others."""
    clock.delays.note_arrival(wall_ms)
    is_dropped = is_dated & (times_ms < clock.kept_by_shards_ms)
    if not is_dropped.any():
        return None
    arrivals_ms, delays_ms = np.full(len(sent_ms), wall_ms), clock.present.confirmed_ms - sent_ms
    late = _latecomers(clock, times_ms, is_dropped, arrivals_ms, delays_ms, wall_ms)
    return late and late._replace(kept_by_shards_ms=clock.kept_by_shards_ms)


def _latecomers(
    clock: StreamClock, times_ms: Ints, is_dated: Mask, arrivals_ms: Ints, delays_ms: Ints, wall_ms: int
) -> Latecomers | None:
    delay_ms = clock.holdback.delay_ms
    passed_ms = NO_TIME if clock.present.follows_events else arrivals_ms - delay_ms
    clock_ms = np.broadcast_to(np.maximum(passed_ms, clock.confirmed_ms), len(arrivals_ms))
    marked = is_dated & (delays_ms > clock.trifle_ms) & (times_ms + clock.trifle_ms < clock_ms)
    if not marked.any():
        return None
    recurring = clock.flushes.recurring_shares(int(arrivals_ms[marked].max()), delays_ms)
    marked &= ~clock.delays.is_history(arrivals_ms, delays_ms) | (recurring > 0)
    # A router's own measure has yet to reach the shards.
    longest_ms = max(delay_ms, min(clock.delays.delay_ms, delay_ms + BEYOND_MEDIAN_MS))
    is_waited_for = (delays_ms <= longest_ms) & (clock.written_delay_ms is None)
    unread_ms = np.minimum(wall_ms - arrivals_ms, BEHIND_AFTER_MS)
    slowed_by_ms = clock.confirmed_ms + longest_ms // SLOWED_BY + 1
    return Latecomers(marked, clock_ms, delays_ms, unread_ms, recurring, is_waited_for, slowed_by_ms)

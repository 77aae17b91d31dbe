"""Holds the times of a batch's events, as the clock of their stream has judged them."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sketchd.columnar.arrays import Floats, Ints, Mask

HELD_DELAYS = 2
"""After a flush that recurs, an event stands for those of the next flush for so many times its own delay."""

_NEVER = 1 << 61


class Latecomers(NamedTuple):
    """Describes the events that came after the clock had passed them. The arrays have an entry for each event."""

    marked: Mask
    clock_ms: Ints
    """The clock stood here when the event reached Kafka, or would have if nothing had been unread."""
    delays_ms: Ints
    unread_ms: Ints
    """It has then waited so long to be read, as behind an open transaction."""
    recurring: Floats
    """This share of the events with such a long delay is from flushes that recur."""
    is_waited_for: Mask
    """This marks the events whose delay the clock allows for by now, though it has not slowed down far enough yet."""
    slowed_by_ms: int
    """It will have done so when it has reached this time."""
    kept_by_shards_ms: int | None = None
    """On an event clock, a router leaves it to the shards to charge the events that a window keeps at this time."""


@dataclass(frozen=True)
class Timing:
    """Holds the times of each event of a batch."""

    times_ms: Ints
    arrivals_ms: Ints
    """This is the stream's present when the event arrived. Deciding by this makes batch boundaries irrelevant."""
    ahead: Mask
    """This marks the events that are dated too far into the future to be believed."""
    latest_ms: Ints | None = None
    """Where each entry stands for several events, they are dated from `times_ms` to this."""
    delays: Ints | None = None
    """These rows for a `DelayMeter` say how long the events took to reach Kafka."""
    sampled_times: Ints | None = None
    """A router has these rows instead on an event clock, since only a shard can compare them with other routers'."""
    latecomers: Latecomers | None = None
    shared: dict[Hashable, Any] = field(default_factory=dict)
    """One sketch leaves here what it has worked out from these times, for the others."""

    @functools.cached_property
    def oldest_ms(self) -> int:
        return int(self.times_ms.min(initial=_NEVER))

    @functools.cached_property
    def newest_ms(self) -> int:
        return int(self.times_ms.max(initial=-_NEVER))

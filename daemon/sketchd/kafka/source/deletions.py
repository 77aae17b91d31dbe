"""Works out whether a topic that was deleted had been read to its end."""

import math
from dataclasses import dataclass, field

from sketchd.clock import Clock
from sketchd.kafka.client.watermarks import Partition
from sketchd.kafka.source.catch_up import is_recent
from sketchd.kafka.source.offsets import OffsetTracker


@dataclass(slots=True)
class _LastSeen:
    ends: dict[Partition, int] = field(default_factory=dict)
    seen_s: float = -math.inf
    was_watched: bool | None = None
    """Once the topic has gone, this says whether `ends` were its last, as far as anyone can tell."""


class DeletionWatch:
    """Remembers where each topic ended when it was last seen whole."""

    def __init__(self, tracker: OffsetTracker, clock: Clock) -> None:
        self._tracker = tracker
        self._clock = clock
        self._topics: dict[str, _LastSeen] = {}

    def note_ends(self, ends: dict[Partition, int], seen_s: float) -> None:
        """Note the ends of all partitions that are read of some topics."""
        seen = {topic: _LastSeen(seen_s=seen_s) for topic in {partition.topic for partition in ends}}
        for partition, end in ends.items():
            seen[partition.topic].ends[partition] = end
        self._topics |= seen

    def note_gone(self, topic: str, *, dropped_records: bool) -> None:
        last = self._topics.get(topic)
        if last is not None and last.was_watched is None:
            last.was_watched = is_recent(last.seen_s, self._clock) and not dropped_records

    def start_over(self, topic: str) -> None:
        """Go on in a topic that was made again, and report what the old one may have had unread."""
        last = self._topics.pop(topic, _LastSeen())
        unread = sum(self._tracker.lag(partition, end) for partition, end in last.ends.items())
        self._tracker.start_over(topic)
        if unread or not last.was_watched:
            self._tracker.note_unfinished(min(last.ends, default=Partition(topic, 0)), unread)

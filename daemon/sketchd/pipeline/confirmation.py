"""Holds a refresh back for a moment, until Kafka has confirmed that the streams are read up to the present.

A stream's clock would otherwise lag by the interval of the metadata polls, and its windows would lack events that
have been counted already.
"""

from collections.abc import Mapping
from dataclasses import replace

from sketchd.clock import Clock
from sketchd.engine.time.read_progress import ReadProgress
from sketchd.kafka.client.metadata import LONGEST_INTERVAL_S
from sketchd.kafka.source.read_tracker import read_progress
from sketchd.pipeline.intake import Intake, Source

_LONGEST_WAIT_S = 0.25
_POLL_S = 0.01
_VALID_S = 0.5  # a process that was held up for longer than this knows nothing of the present


class Confirmation:
    """Asks for the topics' ends when a refresh is due, and says when the refresh may go ahead."""

    def __init__(self, trifles_ms: Mapping[str, int], intake: Intake, clock: Clock) -> None:
        """It waits only for the streams in `trifles_ms`, which has the delay that each one's windows may ignore."""
        self._trifles_ms = trifles_ms
        self._intake = intake
        self._clock = clock
        self._asked_s: float | None = None

    @property
    def poll_timeout_s(self) -> float:
        """The thread should wait at least this long for records, although the refresh is due."""
        return 0 if self._asked_s is None else _POLL_S

    def lets_refresh(self, source: Source) -> bool:
        """Return whether the refresh that is due may begin. Call it after each step until it does, and then `take`."""
        now_s = self._clock.monotonic_s()
        reached = [polls for name, polls in source.reached().items() if name in self._trifles_ms]
        if self._asked_s is not None:
            is_confirmed = all(polls.high_s >= self._asked_s for polls in reached)
            return is_confirmed or now_s >= self._asked_s + _LONGEST_WAIT_S
        if source.fullness >= 1:  # a stream that is far behind will not catch up in a moment
            reached = [polls for polls in reached if polls.is_caught_up(self._clock)]
        fresh_s = max(self._intake.last_records_s, now_s - LONGEST_INTERVAL_S)
        if all(polls.high_s >= fresh_s for polls in reached):
            return True
        self._asked_s = now_s
        source.ask_for_ends()
        return False

    def take(self, source: Source, wall_ms: int) -> dict[str, ReadProgress]:
        """Return the progress for a refresh at `wall_ms`. A confirmed stream counts as read a trifle further."""
        asked_s, self._asked_s = self._asked_s, None
        reached = self._intake.reached(source)
        read = read_progress(reached, self._clock)
        if asked_s is not None:
            valid_from_s = max(asked_s, self._clock.monotonic_s() - _VALID_S)
            for name, polls in reached.items():
                if polls.high_s >= valid_from_s:
                    until_ms = polls.high_ms + self._trifles_ms[name] if name in self._trifles_ms else wall_ms
                    read[name] = replace(read[name], until_ms=min(until_ms, wall_ms))
        return read

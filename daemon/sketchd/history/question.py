"""Describes a question about a range of time, and the ways in which one is refused."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

MAX_STEPS = 2000


class RangeError(Exception):
    """A question cannot be answered as it is. The message says what to change."""


class UnavailableError(Exception):
    """The history cannot be read now."""


class Moment(NamedTuple):
    ms: int = 0
    is_relative: bool = True
    """If this is true, `ms` counts from now, which is the stream's clock."""

    @classmethod
    def at(cls, time_ms: int) -> "Moment":
        return cls(time_ms, is_relative=False)

    def time_ms(self, now_ms: int) -> int:
        return now_ms + self.ms if self.is_relative else self.ms


NOW = Moment()


@dataclass(frozen=True, kw_only=True)
class Question:
    """Asks for the sums of some keys, from `start` up to just before `end`."""

    start: Moment
    end: Moment = NOW
    step_ms: int | None = None
    """Each step of this length from the start on gets sums of its own."""
    spans_ms: Sequence[tuple[int, int]] = ()
    """These starts and ends take the place of even steps. Both ascend, but spans may overlap or leave time out."""
    selections: Sequence[Mapping[str, Sequence[str]]] = ({},)
    """Each selects the keys that have, for each label named, one of its values."""
    tests: Mapping[str, Callable[[str], bool]] = field(default_factory=dict)
    """A key is in no selection unless its value of each of these labels passes the test."""
    group_by: Sequence[str] = ()
    """The keys of a selection are added up in one group for each value of these labels."""

    def edges_ms(self, now_ms: int) -> list[int]:
        """Return the start of each step, and the end of the last. No range goes on beyond now. Raises RangeError."""
        start_ms, end_ms = max(self.start.time_ms(now_ms), 0), self.end.time_ms(now_ms)
        if start_ms >= now_ms:
            raise RangeError(f'"from" must be before the stream\'s clock, which is at {format_time(now_ms - 1)}.')
        if start_ms >= end_ms:
            raise RangeError('"from" must be before "to".')
        end_ms = min(end_ms, now_ms)
        if self.spans_ms:
            return [*(first_ms for first_ms, _ in self.spans_ms if first_ms < end_ms), end_ms]
        starts_ms = range(start_ms, end_ms, self.step_ms or end_ms)
        if len(starts_ms) > MAX_STEPS:
            raise RangeError(f'that is {len(starts_ms):,} steps, and the limit is {MAX_STEPS:,}. Use a longer "step".')
        return [*starts_ms, end_ms]


def format_time(time_ms: int) -> str:
    time = datetime.datetime.fromtimestamp(0, datetime.UTC) + datetime.timedelta(milliseconds=time_ms)
    return time.isoformat(timespec="milliseconds" if time_ms % 1000 else "seconds").replace("+00:00", "Z")

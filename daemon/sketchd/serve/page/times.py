"""Reads the ranges of time in the page's address, and writes times for it. All of them are in UTC."""

import datetime
import re
from typing import NamedTuple

from sketchd.config.compile.plan import Plan
from sketchd.config.model.retention import DAY_MS, HOUR_MS, HOURS_KEPT_MS, MINUTE_MS, MINUTES_KEPT_MS
from sketchd.config.model.values import format_duration
from sketchd.engine.view import SketchView
from sketchd.history.question import Moment, Question, RangeError, format_time
from sketchd.serve.api import ranges
from sketchd.serve.api.parameters import Parameters
from sketchd.serve.errors import HttpError

RANGE, SPAN = ranges.RANGE_PARAMETERS, ("span_from", "span_to")
"""The range is the time that the page shows. The span is the time of which it says what differs."""
ROUND_DURATIONS_MS = (
    *(seconds * 1000 for seconds in (5, 10, 15, 30)),
    *(minutes * MINUTE_MS for minutes in (1, 2, 5, 10, 15, 30)),
    *(hours * HOUR_MS for hours in (1, 2, 3, 6, 12)),
    *(days * DAY_MS for days in (1, 2, 7, 14, 28, 91, 364, 3640, 36400)),
)
_PRESETS_MS = (HOUR_MS, 3 * HOUR_MS, 12 * HOUR_MS, DAY_MS, 7 * DAY_MS, 30 * DAY_MS)
_WITHOUT_ZONE = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d(:\d\d(\.\d+)?)?")


class TimeRange(NamedTuple):
    from_ms: int
    to_ms: int

    def as_query(self, names: tuple[str, str] = RANGE) -> dict[str, list[str]]:
        return {name: [format_time(time_ms)] for name, time_ms in zip(names, self, strict=True)}

    def by_key(self, plan: Plan) -> Question:
        """Return the question for the answer of each of a sketch's keys in this range."""
        return Question(start=Moment.at(self.from_ms), end=Moment.at(self.to_ms), group_by=list(plan.sketch.by))

    def __str__(self) -> str:
        start, end = map(in_utc, self)
        time = "%H:%M:%S" if start.second or end.second else "%H:%M"
        end_day = "" if start.date() == end.date() else f"{end:%Y-%m-%d} "
        return f"{start:%Y-%m-%d} {start:{time}} to {end_day}{end:{time}} UTC"


def reads_history(parameters: Parameters) -> bool:
    return any(name in parameters.query for name in (*RANGE, *SPAN))


def asked_range(parameters: Parameters, names: tuple[str, str], sketch: SketchView, taken_ms: int) -> TimeRange | None:
    """Return the range that two parameters name, as fixed times that have passed. Raises HttpError.

    Its answer can then no longer grow. Times that count from now fall on whole panes, which give the tightest bounds.
    """
    texts = {name: parameters.one(name) for name in names}
    if not any(texts.values()):
        return None
    zoned = {name: [f"{text}Z" if _WITHOUT_ZONE.fullmatch(text) else text] for name, text in texts.items()}
    question, now_ms = ranges.question_of(Parameters(zoned), [], names), now_of(sketch, taken_ms)
    from_ms, to_ms = (moment.time_ms(floor(now_ms, MINUTE_MS)) for moment in (question.start, question.end))
    if question.start.is_relative:
        unit_ms = pane_ms(from_ms, now_ms)
        from_ms = floor(from_ms, unit_ms)
        if -question.start.ms == sketch.plan.sketch.retain_ms:  # the oldest pane is ageing out, and so is incomplete
            from_ms += max(unit_ms, 2 * MINUTE_MS)
    if to_ms > now_ms:
        to_ms = floor(now_ms, 1000)
    try:
        return TimeRange(*Question(start=Moment.at(from_ms), end=Moment.at(to_ms)).edges_ms(now_ms))
    except RangeError as error:
        raise HttpError(str(error)) from None


def now_of(sketch: SketchView, taken_ms: int) -> int:
    """Return the end of a sketch's history. A stream that is behind has more to come than its clock says."""
    return taken_ms if sketch.clock_ms is None or sketch.present is not None else sketch.clock_ms + 1


def pane_ms(time_ms: int, now_ms: int) -> int:
    """Return the length of the shortest panes that a history still has of a time."""
    age_ms = now_ms - time_ms
    return MINUTE_MS if age_ms < MINUTES_KEPT_MS else HOUR_MS if age_ms < HOURS_KEPT_MS else DAY_MS


def presets(retain_ms: int) -> list[str]:
    """List the lengths that a history can answer for."""
    return [format_duration(ms) for ms in _PRESETS_MS if ms <= retain_ms] or [format_duration(retain_ms)]


def for_input(time_ms: int) -> str:
    return f"{in_utc(time_ms):%Y-%m-%dT%H:%M}"


def in_utc(time_ms: int) -> datetime.datetime:
    return datetime.datetime.fromtimestamp(time_ms // 1000, datetime.UTC)


def floor(time_ms: int, unit_ms: int) -> int:
    return time_ms - time_ms % unit_ms

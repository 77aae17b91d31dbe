"""Finds the field that says when an event happened, and a window that suits the rate of the events."""

import contextlib
import datetime
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import strptime

import numpy as np

from sketchd.cli.starter.field_profile import FieldProfile, Kind, values_by_event
from sketchd.cli.starter.names import any_word, operand
from sketchd.cli.starter.plain_text import ZONE_FIELD
from sketchd.events.values.timestamps import TimeParser

_WINDOWS_MS = {"5m": 300_000, "1h": 3_600_000, "1d": 86_400_000, "30d": 30 * 86_400_000}
_EVENTS_PER_WINDOW = 100
_MOST_AHEAD_MS = 60_000
_IN_ORDER = 0.8  # a time that has nothing to do with the events' order has a share of about 0.5
_OTHER_MOMENT = re.compile("birth|dob|expir|valid|due|signup|joined|registered|scheduled|deadline")
_OF_TRANSPORT = re.compile("etl|ingest|insert|load|process|receiv|observ|index|header")
_USUAL_NAME = any_word("timestamp ts time event")
_SYSLOG_TIME = re.compile(r"[A-Z][a-z]{2} +\d+ \d\d:")
_PARTS = ("year", "month", "day", "hour", "minute")
_CLOCKS = ("", " %H:%M:%S", " %H:%M", " %H:%M:%S.%f", " %I:%M:%S %p", " %I:%M %p")


@dataclass(frozen=True, slots=True)
class EventTime:
    field: FieldProfile
    time_format: str | None = None
    doubt: str | None = None
    """If this is set, the time is only suggested, for this reason."""

    @property
    def lacks_zone(self) -> bool:
        """This is true if the stream's `timezone` decides what the times mean."""
        in_utc, elsewhere = (self.field.times_by(TimeParser(self.time_format, zone)) for zone in ("UTC", "Asia/Tokyo"))
        return bool((in_utc != elsewhere).any())


def find_time(fields: Sequence[FieldProfile]) -> EventTime | None:
    own = [field for field in fields if not field.is_in_array]
    dates = [_with_time_of_day(field, own) for field in own if field.kind in (Kind.TIME, Kind.UNCLEAR_DATE)]
    dates = dates or _from_parts(own)
    best = max((date for date in dates if not date.is_constant), key=_rank, default=None)
    if best is None:
        return None
    formats = _formats_that_fit(best) if best.kind == Kind.UNCLEAR_DATE else []
    time = EventTime(best, formats[0] if formats else None)
    if best.kind == Kind.UNCLEAR_DATE and len(formats) != 1:
        return EventTime(best, time.time_format or "%d/%m/%Y %H:%M:%S", "check whether the day or the month is first")
    if zone := next((field.texts[0] for field in own if field.path == ZONE_FIELD), None):
        return replace(time, doubt=f"this needs the `timezone` that {zone} stands for")
    if _SYSLOG_TIME.match(best.texts[0]):
        return replace(time, doubt="syslog writes local time, so this needs a `timezone`")
    if best.share < 1:
        return replace(time, doubt="events without it would be rejected")
    if np.quantile(best.times_ms, 0.99) > 1000 * datetime.datetime.now(datetime.UTC).timestamp() + _MOST_AHEAD_MS:
        return replace(time, doubt="it is ahead of the clock, so it may need a `timezone`")
    if _OTHER_MOMENT.search(best.words):
        return replace(time, doubt="this may not be when the event happened")
    return time


def window_for(time: EventTime | None) -> str:
    """Return the shortest usual window that holds enough events, and is no finer than the times are."""
    if time is None or time.doubt:
        return next(iter(_WINDOWS_MS))
    times_ms = np.sort(time.field.times_by(TimeParser(time.time_format)))
    middle = times_ms[len(times_ms) // 10 : len(times_ms) - len(times_ms) // 10]
    steps_ms = np.diff(np.unique(middle))
    needed_ms = max(_EVENTS_PER_WINDOW * steps_ms.sum() / len(middle), steps_ms.min() if len(steps_ms) else 0)
    return next((name for name, span_ms in _WINDOWS_MS.items() if span_ms >= needed_ms), "30d")


def _rank(field: FieldProfile) -> tuple[float, ...]:
    is_in_order = len(field.texts) < 2 or (np.diff(field.times_ms) >= 0).mean() > _IN_ORDER
    return (
        field.share,
        not _OTHER_MOMENT.search(field.words),
        field.kind == Kind.TIME,
        not field.path.startswith("$"),
        not _OF_TRANSPORT.search(field.words),
        is_in_order,
        field.distinct > len(field.texts) / 100,  # a time of day is better than its date alone
        not re.search("start|begin|pickup", field.words),  # an event is written when it has ended
        -field.depth,
        bool(_USUAL_NAME.search(field.words)),
    )


def _with_time_of_day(date: FieldProfile, fields: Sequence[FieldProfile]) -> FieldProfile:
    """Join a date with the nearest field that has the time of day, as the columns of many tables are."""
    clocks = [field for field in fields if field.kind == Kind.TIME_OF_DAY and field.share >= date.share]
    if not clocks or ":" in date.texts[0] or np.isfinite(date.numbers).any():
        return date
    clock = min(clocks, key=lambda field: abs(fields.index(field) - fields.index(date) - 0.5))
    joined = date.derived("date_and_time", f'concat({{}}, " ", {operand(clock.path)})')
    return replace(joined, texts=[f"{day} {time}" for day, time in values_by_event([date, clock], date.events)])


def _from_parts(fields: Sequence[FieldProfile]) -> list[FieldProfile]:
    """Join the columns year, month and day, and hour and minute as far as there are such."""
    numbers = {field.words: field for field in fields if field.kind == Kind.NUMBER and field.share == 1}
    parts = [numbers[name] for name in itertools.takewhile(numbers.__contains__, _PARTS)]
    if len(parts) < 3:
        return []
    marks = [*"-- :"[: len(parts) - 1], ":00" if len(parts) == 4 else ""]
    operands = ", ".join(f'{operand(part.path)}, "{mark}"' for part, mark in zip(parts, marks, strict=True))
    rows = values_by_event(parts, parts[0].events)
    texts = ["".join(f"{value}{mark}" for value, mark in zip(row, marks, strict=True)) for row in rows]
    joined = replace(parts[0], path="date", expression=f"concat({operands})".replace(', "")', ")"), texts=texts)
    return [joined] if (joined.times_ms > 0).all() else []


def _formats_that_fit(field: FieldProfile) -> list[str]:
    """List the formats that read all of a field's dates. With dots between the numbers, the day is always first."""
    mark = next(character for character in field.texts[0] if character in "/.-")
    orders = [("%d", "%m")] if mark == "." else [("%d", "%m"), ("%m", "%d")]
    fitting = []
    for pattern in (
        mark.join([*order, year]) + clock for order in orders for year in ("%Y", "%y") for clock in _CLOCKS
    ):
        with contextlib.suppress(ValueError):
            for text in field.counts:
                strptime(text, pattern)
            fitting.append(pattern)
    return fitting

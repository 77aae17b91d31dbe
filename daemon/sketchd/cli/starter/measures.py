"""Finds the numbers that measure something: a duration, amounts that add up, and readings that do not."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sketchd.cli.starter.field_profile import ENOUGH, FieldProfile, Kind, combinations, values_by_event
from sketchd.cli.starter.names import any_word, brief_name, last_word, metric_stem, operand, short_name
from sketchd.config.model.paths import PARENT

_NO_MEASURE = last_word(
    r"\w*id ids key code status \w*port p zip postcode version year month day weekday hour minute week quarter type "
    r"no num number index seq sequence offset lat latitude lon lng longitude x y z timestamp zone"
)
_SETTING = any_word("max min limit timeout ttl interval threshold quota sampling sample")
_DURATIONS = [
    any_word(r"\w*duration dur \w*latency latencies elapsed runtime took rtt"),
    any_word("(response|request|resp|total|processing|run|wall|execution)_?time time_taken"),
    any_word(r"\w*time delay lag"),
    any_word("ms millis milliseconds microseconds seconds secs"),
]
_PART_OF_DURATION = any_word(
    "upstream origin proxy backend target db cpu gc connect queue queued wait first lock dns tls"
)
_START_AND_END = [
    ("start", "end"),
    ("start", "finish"),
    ("start", "stop"),
    ("start", "complet"),
    ("begin", "end"),
    ("pickup", "dropoff"),
]
_PER_SECOND = {
    any_word("ms msec millis milliseconds"): 10**3,
    last_word("us usec micros microseconds"): 10**6,
    any_word("ns nanos nanoseconds"): 10**9,
}
_MONEY = any_word(r"\w*amount amt revenue cost fare spend cents subtotal sales stake payout usd eur")
_TOTAL = re.compile(r"^total$|(order|cart|invoice|grand|line|purchase)_(total|value)$")
_UNIT = last_word("units? uom")
_RESOURCE = last_word("used free")
_PRICE = any_word("price px")
_EXECUTED = any_word("last fill filled exec executed traded")
_QUANTITY = last_word("quantity qty size shares volume")
_VOLUMES = [
    any_word("tokens"),
    re.compile(r"(bytes?|octets)(_|$)|^size$|(^|_)[rt]x$"),
    re.compile(r"^(quantity|qty|packets)$|(file|object|payload|response|body|content|message)_(size|length)"),
    any_word("kwh wh distance credits units rows records ^count$"),
]
_NO_AMOUNT = any_word(
    "missed missing lost dropped retransmitted avg average mean per rate ratio pct percent free used available "
    "remaining balance capacity memory mem heap rss disk cache cached window batch page screen font tax tip discount "
    "reading register list estimated expected"
)
_RUNNING_NAME = re.compile(r"(bytes|octets|packets|seconds|tokens)_total$|cumulative|counter|uptime|odometer|lifetime")
_READING = any_word(
    "temp temperature humidity pressure voltage current power watts speed cpu usage load utilization battery rssi "
    "score rating price value reading percent pct used free"
)
_AUDIO_RATES = (8000, 11025, 16000, 22050, 44100, 48000, 96000)
_MOST_GROUPINGS = 8


@dataclass(frozen=True, slots=True)
class Measures:
    duration: FieldProfile | None
    amounts: list[FieldProfile]
    """These add up. There are two if they are the two directions of one thing, as bytes in and bytes out are."""
    is_money: bool
    unit: FieldProfile | None
    """This says what the amounts or readings are in, as a currency does."""
    readings: list[FieldProfile]
    """These are the other numbers that are likely to measure something, the likeliest first."""


def find_measures(fields: Sequence[FieldProfile]) -> Measures:
    numbers = [field for field in fields if _may_measure(field) and not is_running(field, fields)]
    numbers.sort(key=lambda field: (field.share < 0.5, field.depth))
    durations = [field for names in _DURATIONS for field in numbers if names.search(field.words)]
    durations += [field for field in numbers if field.kind == Kind.DURATION]
    durations = [field for field in durations if field.share >= 0.02 and not _describes_a_thing(field, fields)]
    duration = min(durations, key=lambda field: _is_partial(field, durations), default=None)
    others = [field for field in numbers if field.kind == Kind.NUMBER and field not in durations]
    addable = [field for field in others if _adds_up(field)]
    currencies = [field for field in fields if re.search("currency(_code)?$|(^|_)ccy$", field.words)]
    is_of_resources = not currencies and any(_RESOURCE.search(field.words) for field in numbers)
    money = None if is_of_resources else _money(addable, has_currency=bool(currencies))
    amounts = [money] if money else _volumes(addable)
    units = currencies if money else [one for one in fields if _UNIT.search(one.words) and one.kind == Kind.NAME]
    readings = [field for field in others if field.share >= 0.1 and field not in amounts and _may_be_reading(field)]
    return Measures(
        duration=_in_seconds(duration) if duration else _from_start_to_end(fields),
        amounts=amounts,
        is_money=money is not None,
        unit=next((field for field in units if not (field.is_in_array or field.is_private)), None),
        readings=sorted(readings, key=lambda field: not is_named_as_reading(field)),
    )


def is_named_as_reading(field: FieldProfile) -> bool:
    return bool(_READING.search(field.words))


def _may_be_reading(field: FieldProfile) -> bool:
    """Tell whether a number may be a reading. Whole numbers must gather around their middle, as ids do not."""
    if is_named_as_reading(field) or (field.numbers % 1 > 0).any():
        return True
    lowest, low, high, highest = np.nanpercentile(field.numbers, (1, 25, 75, 99))
    return field.distinct > ENOUGH and 0 < high - low < 0.4 * (highest - lowest)


def find_sample_rate(fields: Sequence[FieldProfile]) -> FieldProfile | None:
    """Find the field that says how many events each one stands for, or derive it from the share that is kept."""
    for field in fields:
        is_named = re.search(r"(^|_)sampl(e|ing)_?(rate|interval)$", field.words) and not field.is_in_array
        if not is_named or field.kind != Kind.NUMBER or np.isin(field.numbers, _AUDIO_RATES).all():
            continue
        rate = field if field.share == 1 else field.derived("rate", "coalesce({}, 1)")
        if np.nanmax(field.numbers) > 1:
            return rate
        if 0 < np.nanmin(field.numbers) < 1:
            return rate.derived("rate", "1 / {}")
    return None


def is_running(field: FieldProfile, fields: Sequence[FieldProfile]) -> bool:
    """Tell whether a number only grows, as a row's number does, or a counter of each host or of each of its parts."""
    if field.kind != Kind.NUMBER:
        return False
    if _RUNNING_NAME.search(field.words):
        return True
    names = [
        other for other in fields if other.kind in (Kind.NAME, Kind.ADDRESS) or other.words.endswith(("id", "index"))
    ]
    names = [other for other in names if other.repeats and other.distinct > 1 and other is not field][:_MOST_GROUPINGS]
    return any(_grows_within(field, group) for group in ([], *([name] for name in names), names[:2], names))


def _grows_within(field: FieldProfile, group: Sequence[FieldProfile]) -> bool:
    last: dict[tuple[str | None, ...], float] = {}
    rises = falls = 0
    for key, number in zip(values_by_event(group, field.events), field.numbers.tolist(), strict=True):
        before, last[key] = last.get(key, number), number
        rises, falls = rises + (number > before), falls + (number < before)
    is_duration = any(names.search(field.words) for names in _DURATIONS)  # then a wrong guess sums nothing
    restarts = 0 if is_duration else rises / 20
    return rises >= 10 and falls <= restarts


def _may_measure(field: FieldProfile) -> bool:
    if field.kind not in (Kind.NUMBER, Kind.DURATION) or field.is_in_array or field.path.startswith(PARENT):
        return False
    is_code = _NO_MEASURE.search(field.words) or any(re.match(r"0\d+$", text) for text in field.counts)
    return not (is_code or _SETTING.search(field.words) or field.is_constant or field.is_private)


def _adds_up(field: FieldProfile) -> bool:
    return not _NO_AMOUNT.search(field.words) and (field.numbers > 0).mean() >= 0.1 and field.share >= 0.01


def _money(fields: Sequence[FieldProfile], *, has_currency: bool) -> FieldProfile | None:
    fields = sorted(fields, key=lambda field: not _EXECUTED.search(field.words))  # before what was only asked for
    totals = [field for field in fields if _MONEY.search(field.words) or _TOTAL.search(short_name(field.path))]
    totals = [field for field in totals if not any(names.search(field.words) for names in _VOLUMES)]
    prices = [field for field in fields if _PRICE.search(field.words)]
    totals += [field for field in prices if "total" in field.words]
    if totals:
        return min(totals, key=lambda field: (not re.search("(^|_)total", field.words), field.words.count("_")))
    quantity = next((field for field in fields if _QUANTITY.search(field.words)), None)
    if prices and quantity:
        product = prices[0].derived("amount", f"{{}} * {operand(quantity.path)}")
        is_signed = (quantity.numbers < 0).any()
        return replace(
            product, share=min(product.share, quantity.share), texts=(quantity if is_signed else product).texts
        )
    values = [field for field in fields if short_name(field.path) == "value"]
    return next(iter(prices + values), None) if has_currency else None  # a price alone may be a quote


def _volumes(fields: Sequence[FieldProfile]) -> list[FieldProfile]:
    fields = [field for field in fields if field.share * (field.numbers > 0).mean() >= 0.2]
    for names in _VOLUMES:
        if found := [field for field in fields if names.search(short_name(field.path))]:
            whole = [field for field in found if re.search("total|^(bytes|tokens)$", short_name(field.path))]
            by_sum = {np.nansum(field.numbers): field for field in reversed(found)}  # without copies
            return whole[:1] or [by_sum[total] for total in sorted(by_sum, reverse=True)[:2]]
    return []


def _describes_a_thing(duration: FieldProfile, fields: Sequence[FieldProfile]) -> bool:
    """Tell whether a duration is the same in all events of some id, as a video's is."""
    ids = (field for field in fields if field.words.endswith("_id") and 4 * field.distinct <= len(field.texts))
    return duration.distinct > ENOUGH and any(combinations([one, duration]) == one.distinct for one in ids)


def _is_partial(duration: FieldProfile, durations: Sequence[FieldProfile]) -> tuple[bool, ...]:
    """Rank a duration lower if many events have none, or if it is that of one step."""
    is_often_absent = bool(duration.share < 0.25 or (duration.numbers == 0).mean() > 0.25)
    is_step = bool(_PART_OF_DURATION.search(duration.words))
    return is_often_absent, is_step, any(_is_within(duration, other) for other in durations)


def _is_within(part: FieldProfile, whole: FieldProfile) -> bool:
    """Tell whether one duration is never longer than another, and is named after it or often much of it."""
    _, ours, theirs = np.intersect1d(part.events, whole.events, return_indices=True)
    parts, wholes = part.numbers[ours], whole.numbers[theirs]
    name, other_name = brief_name(part.path), brief_name(whole.path)
    if (parts > wholes).any() or not (parts < wholes).any() or other_name.endswith(name):
        return False
    return name.endswith(other_name) or bool((2 * parts > wholes).mean() > 0.1)


def _from_start_to_end(fields: Sequence[FieldProfile]) -> FieldProfile | None:
    """Derive a duration from two times whose names differ only as a start's and an end's do."""
    times = {field.words: field for field in fields if field.kind == Kind.TIME and field.share == 1}
    times = {words: field for words, field in times.items() if not re.search("period|window|interval", words)}
    for (first, last), (words, start) in itertools.product(_START_AND_END, times.items()):
        end = times.get(words.replace(first, last))
        if end is None or end is start or start.is_in_array or (end.times_ms > start.times_ms).mean() < 0.9:
            continue
        per_second = 1000 * start.numbers[0] / start.times_ms[0] if np.isfinite(start.numbers[0]) else 1
        difference = f"{{}} - {operand(start.path)}"
        unit = 10 ** round(np.log10(per_second))
        return end.derived("duration_seconds", difference if unit == 1 else f"({difference}) / {unit}")
    return None


def _in_seconds(field: FieldProfile) -> FieldProfile:
    """Convert a duration to Prometheus's unit, if its own is known."""
    if field.kind == Kind.DURATION:
        return field.derived(f"{metric_stem(field.path)}_seconds", "seconds({})")
    for unit, per_second in _PER_SECOND.items():
        if unit.search(field.words):
            stem = metric_stem(unit.sub("_", metric_stem(field.path)))
            return field.derived(
                f"{'duration' if stem in ('value', 'field', 'time') else stem}_seconds", f"{{}} / {per_second}"
            )
    return field

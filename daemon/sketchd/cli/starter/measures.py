"""Finds the numbers that measure something: a duration, amounts that add up, and readings that do not."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sketchd.cli.starter.field_profile import ENOUGH, FieldProfile, Kind, combinations, values_by_event
from sketchd.cli.starter.names import OF_ROUTING, any_word, brief_name, last_word, metric_stem, short_name, snake_case
from sketchd.config.model.paths import PARENT

_NO_MEASURE = last_word(
    r"\w*id ids key code status \w*port p zip postcode version year month day weekday hour minute week quarter type "
    r"no num number index seq sequence offset x y z timestamp zone "
    r"long heading bearing track direction azimuth"
)
_POSITION = any_word("lat latitude lon lng longitude")
_SETTING = any_word("max min limit timeout ttl interval threshold quota sampling sample")
_DURATIONS = [
    any_word(r"\w*duration dur \w*latency latencies elapsed runtime took rtt"),
    any_word("(response|request|resp|total|processing|run|wall|execution)_?time time_taken"),
    any_word(r"\w*time delay lag"),
    any_word("ms millis milliseconds microseconds seconds secs"),
]
_PART_OF_DURATION = any_word(
    "upstream origin proxy backend target db cpu gc connect queue queued scheduling wait first lock dns tls after hold "
    r"tcp\w*"
)
_START_AND_END = [
    ("start", "end"),
    ("start", "finish"),
    ("start", "stop"),
    ("start", "complet"),
    ("begin", "end"),
    ("pickup", "dropoff"),
]
_PLANNED = re.compile("period|window|interval|nominal|schedul|planned")
_PER_SECOND = {
    any_word("ms msec millis milliseconds"): 10**3,
    last_word("us usec micros microseconds"): 10**6,
    any_word("ns nanos nanoseconds"): 10**9,
}
_CURRENCIES = (
    "usd eur gbp jpy cny chf cad aud nzd hkd sgd inr krw brl mxn sek nok dkk pln czk huf zar aed ils idr thb ngn "
    "dollars? euros?"
)
_CURRENCY_FIELD = re.compile("currency(_code)?$|(^|_)ccy$")
_MONEY = any_word(rf"\w*amount amt revenue cost fare spend cents subtotal sales stake payout {_CURRENCIES}")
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
    any_word("kwh wh distance credits units rows records ^count$ ^volume$"),
]
_NO_AMOUNT = any_word(
    "missed missing lost dropped retransmitted avg average mean per rate ratio pct percent free used available "
    "remaining balance capacity memory mem heap rss disk cache cached window batch page screen font tax tip discount "
    "reading register list estimated expected"
)
_RUNNING_NAME = re.compile(r"(bytes|octets|packets|seconds|tokens)_total$|cumulative|counter|uptime|odometer|lifetime")
_READING = any_word(
    "temp temperature humidity pressure voltage current power watts (air|ground|wind)?speed cpu usage load "
    "utilization memory mem rss battery rssi score rating price value reading percent pct used free"
)
_OF_DEVICE_ITSELF = any_word("battery rssi")
_LOAD = any_word("cpu"), any_word("memory mem ram rss")
_CAPACITY = any_word("total size capacity count cores requests? requested allocated")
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
    load: list[FieldProfile]
    """These are the readings of CPU and memory, if the events have both."""


def find_measures(fields: Sequence[FieldProfile]) -> Measures:
    numbers = [field for field in fields if _may_measure(field) and not is_running(field, fields)]
    numbers.sort(key=lambda field: (field.share < 0.5, field.depth))
    durations = [field for names in _DURATIONS for field in numbers if names.search(field.words)]
    durations += [field for field in numbers if field.kind == Kind.DURATION]
    durations = [field for field in durations if field.share >= 0.02 and not _describes_a_thing(field, fields)]
    duration = min(durations, key=lambda field: _is_partial(field, durations), default=None)
    others = [field for field in numbers if field.kind == Kind.NUMBER and field not in durations]
    addable = [field for field in others if _adds_up(field)]
    currencies = [field for field in fields if _CURRENCY_FIELD.search(field.words)]
    is_of_resources = not currencies and any(_RESOURCE.search(field.words) for field in numbers)
    money = None if is_of_resources else _money(addable, has_currency=bool(currencies))
    amounts = [money] if money else _volumes(addable)
    if not (amounts or duration or is_of_resources):  # a cost may be the main amount, though most events have none
        money = _money([field for field in others if _adds_up(field, least_positive=0.005)], has_currency=False)
        amounts = [money] if money else []
    units = [one for one in fields if _UNIT.search(one.words) and one.kind == Kind.NAME]
    units = _currencies_of(money, currencies) if money else units
    readings = [field for field in others if field.share >= 0.1 and field not in amounts and _may_be_reading(field)]
    return Measures(
        duration=_in_seconds(duration) if duration else _from_start_to_end(fields),
        amounts=amounts,
        is_money=money is not None,
        unit=next((field for field in units if not (field.is_in_array or field.is_private)), None),
        readings=sorted(readings, key=_rank_of_reading),
        load=_load(readings),
    )


def _currencies_of(money: FieldProfile, currencies: Sequence[FieldProfile]) -> list[FieldProfile]:
    """List the fields that may have an amount's currency, the nearest by name first. None has, if its name tells."""
    words = snake_case(money.as_operand)
    codes = {text.lower() for field in currencies for text in field.counts}
    if any_word(_CURRENCIES).search(words) or not codes.isdisjoint(words.split("_")):
        return []
    return sorted(currencies, key=lambda field: len(set(field.words.split("_")) ^ set(words.split("_"))))


def _load(readings: Sequence[FieldProfile]) -> list[FieldProfile]:
    ranked = sorted(readings, key=lambda field: bool(_CAPACITY.search(field.words)))
    found = [[field for field in ranked if names.search(field.words)] for names in _LOAD]
    return [fields[0] for fields in found] if all(found) else []


def is_named_as_reading(field: FieldProfile) -> bool:
    return bool(_READING.search(field.words))


def _rank_of_reading(field: FieldProfile) -> tuple[bool, ...]:
    return not is_named_as_reading(field), bool(_OF_DEVICE_ITSELF.search(field.words))


def _may_be_reading(field: FieldProfile) -> bool:
    """Tell whether a number may be a reading. Whole numbers must gather around their middle, as ids do not."""
    if is_named_as_reading(field) or field.has_fractions:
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
    is_position = _POSITION.search(field.words) and not _DURATIONS[-1].search(field.words)  # lat_ms is a latency
    is_code = is_code or is_position or OF_ROUTING.search(field.words) or _is_clock(field)
    return not (is_code or _SETTING.search(field.words) or field.is_constant or field.is_private)


def _is_clock(field: FieldProfile) -> bool:
    """Tell whether numbers are times of day, as 1745 is. Of so many durations, some would end in 60 to 99."""
    numbers = field.numbers[np.isfinite(field.numbers)]
    hours, minutes = np.unique(numbers // 100), np.unique(numbers % 100)
    return not field.has_fractions and len(hours) > 2 and len(minutes) > ENOUGH and bool(minutes[-1] < 60)


def _adds_up(field: FieldProfile, least_positive: float = 0.1) -> bool:
    is_common = (field.numbers > 0).mean() >= least_positive and field.share >= 0.01
    return is_common and not _NO_AMOUNT.search(field.words)


def _money(fields: Sequence[FieldProfile], *, has_currency: bool) -> FieldProfile | None:
    fields = sorted(fields, key=lambda field: not _EXECUTED.search(field.words))  # before what was only asked for
    totals = [field for field in fields if _MONEY.search(field.words) or _TOTAL.search(short_name(field.path))]
    totals = [field for field in totals if not any(names.search(field.words) for names in _VOLUMES)]
    prices = [field for field in fields if _PRICE.search(field.words)]
    quantity = next((field for field in fields if _QUANTITY.search(field.words)), None)
    totals = [field for field in totals if not (quantity and field in prices)]  # price_usd is then that of one piece
    totals += [field for field in prices if "total" in field.words]
    if totals:
        return min(totals, key=lambda field: (not re.search("(^|_)total", field.words), field.words.count("_")))
    if prices and quantity:
        product = prices[0].derived("amount", f"{{}} * {quantity.as_operand}")
        is_signed = (quantity.numbers < 0).any()
        return replace(
            product, share=min(product.share, quantity.share), texts=(quantity if is_signed else product).texts
        )
    values = [field for field in fields if short_name(field.path) == "value"]
    return next(iter(prices + values), None) if has_currency else None  # a price alone may be a quote


def _volumes(fields: Sequence[FieldProfile]) -> list[FieldProfile]:
    fields = [field for field in fields if field.share * (field.numbers > 0).mean() >= 0.2]
    fields = [
        field for field in fields if "volume" not in field.words or (field.numbers > 100).any()
    ]  # else a loudness
    for names in _VOLUMES:
        if found := [field for field in fields if names.search(short_name(field.path))]:
            found = [field for field in found if "header" not in field.words] or found  # a header repeats the size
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
    times = {field.words: field for field in fields if field.kind == Kind.TIME and field.share >= 0.25}
    times = {words: field for words, field in times.items() if not _PLANNED.search(words)}
    for (first, last), (words, start) in itertools.product(_START_AND_END, times.items()):
        end = times.get(words.replace(first, last))
        if end is None or end is start or start.is_in_array or not np.isin(end.events, start.events).all():
            continue
        lengths_ms = end.times_ms - start.times_ms[np.isin(start.events, end.events)]
        is_schedule = len(np.unique(lengths_ms)) <= 2 and len(lengths_ms) >= ENOUGH
        if is_schedule or (lengths_ms > 0).mean() < 0.9:
            continue
        per_second = 1000 * start.numbers[0] / start.times_ms[0] if np.isfinite(start.numbers[0]) else 1
        difference = f"{{}} - {start.as_operand}"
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

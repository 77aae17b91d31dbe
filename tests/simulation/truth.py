"""Compares a published answer with the true one, which counts all events that were or will be made."""

import math
from collections import defaultdict
from typing import NamedTuple

from sketchd.engine.view import SketchView
from tests.simulation.spans import Span, is_exact

WINDOW = "window: 8s, step: 1s, by: [k]"
SKETCHES = (
    f"{{name: n, type: total, {WINDOW}}}",
    f"{{name: closed, type: total, closed: true, {WINDOW}}}",
    f"{{name: signed, type: total, weight: w, {WINDOW}}}",
    f"{{name: users, type: distinct, item: u, {WINDOW}}}",
    f"{{name: pages, type: top, item: page, k: 2, {WINDOW}}}",
    f"{{name: weights, type: quantile, value: w, percentiles: [20, 50], {WINDOW}}}",
    "{name: ever, type: total, by: [k]}",
)
_TRIFLE_MS = 8000 // 300  # a delay under a 300th of the window is none


class Refresh(NamedTuple):
    """Holds what one shard showed of one sketch."""

    sketch: SketchView
    taken_ms: int
    present_ms: int
    """The window would end here if all records were read."""
    is_warned: bool
    """This is true once the records have shown how late the shippers are."""
    keys: frozenset
    """The shard has shown these keys at some time."""


def check(refresh, events):
    """Check the answers for the sketch's clock, and the bounds for the present. Yields the marks of each series."""
    sketch = refresh.sketch
    if sketch.present:
        yield from _check_estimates(refresh, sketch.present, refresh.present_ms, events)
    if sketch.clock_ms is not None:
        yield from _check_estimates(refresh, sketch.estimates, sketch.clock_ms, events)


def _check_estimates(refresh, estimates, clock_ms, events):
    sketch = refresh.sketch
    options, shown = sketch.plan.sketch, set()
    span, by_key = Span.of(options, clock_ms), defaultdict(list)
    first_ms, last_ms = (span.start_ms - span.step_ms, span.end_ms + span.step_ms) if span else (0, math.inf)
    for event in events:
        if first_ms <= event.fields["ts"] <= last_ms:
            by_key[event.fields["k"]].append(event)
    for series in estimates.series():
        key, *label = series.labels.values()
        shown.add(key)
        certain, doubtful = _split(refresh, by_key[key], span, clock_ms)
        what = f"{sketch.plan.name} at {refresh.taken_ms % 10**6} for {clock_ms % 10**6}: {series}"
        if certain or options.type != "quantile":  # there is no percentile of nothing
            least, most = _true_range(options, certain, doubtful, *label)
            assert series.lower <= most, f"{what} excludes {most}"
            assert series.upper >= least, f"{what} excludes {least}"
            straddles = span and span.straddled_panes(event.fields["ts"] for event in by_key[key])
            assert series.incomplete or doubtful or straddles or is_exact(series, least), f"{what} is not exact"
        yield series.incomplete
    if not (sketch.present or sketch.gaps or sketch.lacks_unreadable or any(sketch.incomplete.values())):
        for key in refresh.keys - shown:
            certain, _ = _split(refresh, by_key[key], span, clock_ms)
            assert all(e.sent_ms > clock_ms for e in certain), f"{sketch.plan.name} lacks {key}, without a sign"


def _split(refresh, events, span, clock_ms):
    """Return the events that an answer must allow for, and of those of which it need not know."""
    certain, doubtful, plan = [], [], refresh.sketch.plan
    for event in events:
        # A record dates an unreadable event in an open pane if nothing tells its delay. So it is with a straggler, and
        # on an event clock with a lone shipper.
        may_misdate = plan.sketch.closed and (plan.stream.clock == "event" or event.kind == "straggler")
        time_ms = event.fields["ts"]
        if span.has(time_ms) if span else event.sent_ms <= refresh.taken_ms:
            is_foreseen = span and refresh.is_warned and event.kind != "straggler" and time_ms < clock_ms - _TRIFLE_MS
            is_known = is_foreseen or event.sent_ms < clock_ms - _TRIFLE_MS
            is_misdated = may_misdate and event.is_garbled and event.sent_ms > span.end_ms
            (certain if is_known and not is_misdated else doubtful).append(event)
    return certain, doubtful


def _true_range(options, certain, doubtful, label=None):
    """Return the least and the greatest answer that the certain events give with some of the doubtful ones."""
    doubtful = sorted(doubtful, key=lambda event: event.fields["w"])
    cuts = range(len(doubtful) + 1) if "w" in (options.weight, options.value) else [0]
    choices = [part for at in cuts for part in (doubtful[:at], doubtful[at:])]
    answers = [_answer(options, [event.fields for event in certain + chosen], label) for chosen in choices]
    return min(answers), max(answers)


def _answer(options, events, label):
    if options.type == "distinct":
        return len({event["u"] for event in events})
    if options.type == "top":
        return sum(event["page"] == label for event in events)
    if options.type == "quantile":
        return sorted(event["w"] for event in events)[math.ceil(int(label) * len(events) / 100) - 1]
    return sum(event["w"] for event in events) if options.weight == "w" else len(events)

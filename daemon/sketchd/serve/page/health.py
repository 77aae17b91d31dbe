"""Works out the event rate and the notices that the status page shows about the daemon and its sketches."""

from collections.abc import Iterator

import numpy as np

from sketchd.columnar.arrays import Floats
from sketchd.engine.updates.skip_hints import skip_notes
from sketchd.engine.view import SketchView
from sketchd.serve.api.listing import OVERFLOWING, has_overflow
from sketchd.serve.api.warnings import STALLED, losses_without_gap, lost_offsets, sketch_warnings
from sketchd.serve.page.numbers import sentence
from sketchd.serve.recent_values import RecordedPoint
from sketchd.serve.status import Status

_RATE_POINTS = 4
_MOST_PROBLEMS = 5


def event_rates(points: tuple[RecordedPoint, ...]) -> Floats:
    """Return the events per second at each point, averaged over the few before it. The first is NaN."""
    events, times_ms = np.array([(point.events, point.taken_ms) for point in points], np.float64).reshape(-1, 2).T
    before = np.maximum(np.arange(len(points)) - _RATE_POINTS, 0)
    spans_s = (times_ms - times_ms[before]) / 1000
    rates: Floats = np.maximum(events - events[before], 0) / np.where(spans_s > 0, spans_s, np.nan)
    return rates


def known_lag(status: Status) -> int | None:
    """Return the unread offsets, or None if their number says nothing.

    They are counted up to the ends that Kafka last named. If none is unread and sketchd has not caught up even so,
    those ends are not the present ones.
    """
    lag = sum(status.lag.values())
    return lag if status.lag and (lag or status.caught_up) else None


def is_waiting_for_kafka(status: Status) -> bool:
    """Tell whether sketchd is not up to date, but has nothing to read. A cluster may wait for its other instances."""
    return status.ready and not status.caught_up and known_lag(status) is None and status.cluster is None


def daemon_notices(status: Status) -> Iterator[str]:
    if status.is_stalled:
        yield STALLED
    else:
        yield from _reading_notices(status)
    if cluster := status.cluster:
        held = ", ".join(str(shard) for shard, is_exported in cluster.exported.items() if is_exported) or "none"
        yield f"This is one instance of a cluster. Of {cluster.shards} shards, it shows the keys of these: {held}."
        for name in sorted(cluster.withheld):
            yield f"{name} is withheld, because an instance whose config lacks it reads its topics."
    for topic, lost in losses_without_gap(status, status.view.sketches).items():
        yield lost_offsets(topic, lost)
    if failures := status.snapshots.failures:
        yield f"Snapshots that could not be written: {failures:,}. The log says why."
    if status.reload_failed:
        yield "The last reload failed, so the config before it goes on. The log says why."


def _reading_notices(status: Status) -> Iterator[str]:
    problems = list(dict.fromkeys(status.kafka_problems))
    for problem in problems[:_MOST_PROBLEMS]:
        yield f"{sentence(problem)}."
    if len(problems) > _MOST_PROBLEMS:
        yield f"The log has {len(problems) - _MOST_PROBLEMS:,} more such problems."
    if is_waiting_for_kafka(status):
        guess = "" if problems else " Kafka is slow to answer or has only just come back, or a transaction is stuck."
        yield f"sketchd has nothing to read, but recent events may be missing from these answers.{guess}"
    elif status.ready and not status.caught_up:
        yield "sketchd has not caught up with Kafka, so these answers are not up to the present."


def sketch_notices(status: Status, sketch: SketchView) -> Iterator[str]:
    yield from sketch_warnings(status, sketch)
    if has_overflow(sketch.estimates):
        limits = [limit for limit, count in sketch.overflowed.items() if count]
        yield " ".join([OVERFLOWING, *(f"See {limit}." for limit in limits), sketch.overflow_cause]).strip()
    yield from shortfalls(sketch)
    yield from skip_notes(status.view, sketch)


def shortfalls(sketch: SketchView) -> Iterator[str]:
    if undersized := len(sketch.estimates.answers.undersized):
        fault = "have failed draws" if sketch.plan.is_sample else "miss the target error"
        yield f"{undersized:,} of {sketch.keys:,} keys {fault}{_remedy(sketch)}"


def _remedy(sketch: SketchView) -> str:
    """Say which `error` would make a `top` sure of the items in all of its lists."""
    error = sketch.estimates.answers.error_for_all()
    risk = ", and may list the wrong items"
    if error is None:
        return ""
    if error == 0:
        return f"{risk}: no error is sure to tell their weights apart"
    value = np.format_float_positional(error, 1, fractional=False)  # YAML may read 1e-05 as text
    written = (sketch.plan.with_defaults or sketch.plan).sketch
    size = "width" if written.width else "size" if written.size else None
    instead = f" in place of the {size}" if size else ""
    return f'{risk}: "error: {value}" would do{instead}'

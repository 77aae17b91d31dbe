"""Warns API clients and the status page of events that a sketch never saw. Its intervals do not allow for them."""

from collections.abc import Iterator

from sketchd.engine.view import SketchView, View
from sketchd.engine.window import Window
from sketchd.serve.status import Status

JOINED_LATE = "This sketch missed its stream's earlier events, so it is wrong wherever one of them is retracted."


def late_warnings(view: View, sketch: SketchView) -> Iterator[str]:
    """Warn if a sketch joined its stream late and may see retractions of events that it missed.

    Without retractions, such a sketch is right about the events since its start.
    """
    plan = sketch.plan
    takes_retractions = plan.method.follows_deletions and (plan.stream.retracts or plan.sketch.deletions)
    if sketch.joined_late and takes_retractions and not _has_outlived_start(view, sketch):
        yield JOINED_LATE


def lost_warnings(status: Status, sketch: SketchView) -> Iterator[str]:
    """Warn of offsets that were deleted unread from a sketch's topics.

    A cluster's shuffle topic counts for every sketch, because it carries the events of every stream.
    """
    shuffle_topic = status.cluster.shuffle_topic if status.cluster else None
    for topic, offsets in status.lost.items():
        if offsets and (topic == shuffle_topic or sketch.plan.stream.reads(topic)):
            yield lost_offsets(topic, offsets)


def lost_offsets(topic: str, offsets: int) -> str:
    return f"{offsets:,} offsets of {topic} were deleted from Kafka before they were read."


def _has_outlived_start(view: View, sketch: SketchView) -> bool:
    """Tell whether every pane that lacks an event has expired. A missed event may have been dated ahead."""
    stream, window = sketch.plan.stream, Window.of(sketch.plan)
    clock_ms = next((shown.clock_ms for shown in view.streams if shown.name == stream.name), None)
    if window is None or clock_ms is None:
        return False
    return window.oldest_held(clock_ms) > window.pane(sketch.since_ms + stream.max_ahead_ms)

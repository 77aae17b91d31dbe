"""Tells API clients and the status page which events a sketch lacks, until when, and what can be done about it."""

from collections.abc import Iterable, Iterator

import numpy as np

from sketchd.config.compile.plan import Plan
from sketchd.config.compile.sampling_notes import unknown_rate_remedy
from sketchd.config.problems import quoted
from sketchd.engine.gaps.gaps import BAD_INPUT, Cause, Reason, ShownGap, sum_if_known
from sketchd.engine.keyed.keys import OVERFLOW
from sketchd.engine.view import SketchView
from sketchd.serve.status import Status

STALLED = (
    "sketchd has stopped refreshing its estimates, so all figures here are old. It may be compiling for a new config, "
    "or waiting for its disk. If this lasts, see the log, and restart it."
)
_LASTING = "This does not pass by itself."
_MISSING = {
    Cause.LATE_START: "This sketch lacks the records of {topic} from before its start.",
    Cause.TRIMMED: "The oldest records of {topic} were gone from Kafka when it was first read.",
    Cause.LOST: "Records of {topic} were deleted or cut from Kafka's log before they were read, or were skipped.",
    Cause.DROPPED: "Some events of {topic} were dropped as too old, before an upgrade or before its delay was known.",
    Cause.NOT_RETRACTED: "A change in {topic} did not say what to retract.",
    Cause.BELOW_ZERO: "More was retracted than had been counted, so some events are missing or came twice.",
    Cause.TABLE_FULL: "Some rows of {topic} found no room in the table.",
    Cause.UNKNOWN_ROW: "A delete in {topic} did not tell which row is gone.",
    Cause.UNKNOWN_VALUES: "Some rows are left out, because their values of this sketch's fields have not been read.",
    Cause.UNORDERED: "Changes to one row of {topic} were in several partitions, and their order is not known.",
    Cause.UNMENTIONED_ROWS: "The last snapshot in {topic} lacks some rows, which may have been deleted unseen.",
    Cause.EXPIRED_DELETES: "Compaction may have removed deletes from {topic} while sketchd was over a day behind.",
    Cause.REJECTED_CHANGE: "Some changes in {topic} were unreadable, so some rows may be missing or outdated.",
    Cause.UNREADABLE_TIMES: "Some rows are left out, because their time is unreadable.",
    Cause.DOUBTFUL_ZONE: "Some times in {topic} were read as UTC, but may be local times.",
    Cause.SHARED_KEY: "Different rows of {topic} had one key, and have replaced each other.",
    Cause.RENAMED_TABLE: "{topic} has the same ids under an old and a new name of a database or server.",
    Cause.REMADE_TOPIC: "{topic} was deleted and made again, and some rows are still those of the old topic.",
    Cause.MISJUDGED_VERSIONS: "A change in {topic} was applied or ignored before its row's earlier versions were read.",
    Cause.SECOND_SNAPSHOT: "A snapshot or bootstrap in {topic} has sent rows again, which now count twice.",
    Cause.REPEATED_CHANGE: "Some changes in {topic} came again, and count twice.",
    Cause.LOOKED_UP_DOCUMENT: "An update in {topic} had a later document than its own, so the wrong one was counted.",
    Cause.MISSING_OLD_VALUE: "An old row in {topic} lacked a large value, so the wrong row was retracted.",
    Cause.CHANGED_LOOKUP: "A look-up of {topic} has changed, so retractions may differ from what was counted.",
    Cause.UNSEEN_FIELD: "No event has had the field {field} yet.",
    Cause.VANISHED_FIELD: "The field {field} was in most events, and then in none of a thousand or more.",
}
_PREVENTION = {
    Cause.LOST: "Keep the retention above your longest outage.",
    Cause.NOT_RETRACTED: 'Give the stream a "table", or have the database log whole old rows.',
    Cause.TABLE_FULL: 'Raise "limits.memory".',
    Cause.UNKNOWN_ROW: 'Make the key in "table" that of the records, as in key: $key.',
    Cause.UNORDERED: "Key the records by the row's key. A table that is truncated needs a topic of one partition.",
    Cause.SHARED_KEY: 'Name all columns of the primary key in "table".',
    Cause.DOUBTFUL_ZONE: 'Set "time_format": local_epoch for a column without a zone, or else a unit such as epoch_ms.',
    Cause.VANISHED_FIELD: "If it was renamed, the log suggests the new name. Read both names with coalesce().",
}
_NEEDS_TABLE = 'Give the stream a "table", which follows such changes. A cluster cannot have one.'
_REMEDIES = {
    Cause.REJECTED_CHANGE: (
        "The log names the records. A row is known again when it is written again, if the record's key names it and "
        'there is no "version". Or, once the config fits the records, {refill}.'
    ),
    Cause.UNREADABLE_TIMES: 'Each counts once it is written with a readable time. Check "time_format".',
    Cause.RENAMED_TABLE: "If that was renamed, use key: $key. Otherwise this ends with a change under the old name.",
    Cause.REMADE_TOPIC: (
        'This ends when each is written again or deleted. To drop them, {refill}. To keep them, set "whole_snapshots" '
        'in "table" to false.'
    ),
    Cause.MISJUDGED_VERSIONS: "To read all changes again, {refill}.",
    Cause.CHANGED_LOOKUP: 'To count all events by the new file, {refill}. A stream with "table" does so by itself.',
    Cause.SECOND_SNAPSHOT: _NEEDS_TABLE,
    Cause.REPEATED_CHANGE: _NEEDS_TABLE,
    Cause.LOOKED_UP_DOCUMENT: _NEEDS_TABLE,
    Cause.MISSING_OLD_VALUE: _NEEDS_TABLE,
}


def sketch_warnings(status: Status, sketch: SketchView) -> Iterator[str]:
    """Warn of each thing that makes keys of a sketch incomplete."""
    plan, in_cluster = sketch.plan, status.cluster is not None
    if sketch.present is not None:
        yield _behind_warning(sketch)
    for gap in joined_gaps(sketch):
        yield f"{what_is_missing(gap)} {_outlook(plan, gap, in_cluster=in_cluster)}"
    if keys := sketch.incomplete[Reason.OVERFLOWED]:
        missing = f"Earlier events of {keys:,} of {sketch.keys:,} keys may be under {OVERFLOW}."
        if plan.sketch.has_window:
            yield f"{missing} Those keys are incomplete {_until_passed(plan)}. Make room for more keys."
        else:
            yield f"{missing} {_LASTING} Make room for more keys, then {_refill(plan, in_cluster=in_cluster)}."
    if (keys := sketch.incomplete[Reason.UNMATCHED]) and all(gap.reason != Reason.UNMATCHED for gap in sketch.gaps):
        yield f"A count is below zero in {keys:,} of {sketch.keys:,} keys. That passes if the retracted events arrive."
    if keys := sketch.incomplete[Reason.DELAYED]:
        late = f"Events of {keys:,} of {sketch.keys:,} keys have come later than the stream's delay"
        yield f'{late}, and the bounds allow for more. If that lasts, write a longer "delay".'
    yield from _unreadable_warnings(sketch)
    yield from _sampling_warnings(sketch)


def _behind_warning(sketch: SketchView) -> str:
    behind = f"Stream {quoted(sketch.plan.stream.name)} is behind."
    if sketch.clock_ms is None:
        return f"{behind} This is only what has been read so far."
    time = np.datetime64(sketch.clock_ms // 1000, "s")
    return f"{behind} This is the last known answer, which has the events up to {time}Z."


def _unreadable_warnings(sketch: SketchView) -> Iterator[str]:
    keys = sketch.incomplete[Reason.UNREADABLE]
    end = f" {_until_passed(sketch.plan)}" if sketch.plan.sketch.has_window else ""
    if sketch.lacks_unreadable:
        yield f"Some events were unreadable or misdated, and could belong to any key. The bounds allow for them{end}."
    elif keys and all(gap.reason != Reason.UNREADABLE for gap in sketch.gaps):
        yield f"Some events were unreadable. The bounds of {keys:,} of {sketch.keys:,} keys allow for them{end}."


def _sampling_warnings(sketch: SketchView) -> Iterator[str]:
    """Warn of the keys whose bounds are open because their stream was sampled."""
    if (keys := sketch.incomplete[Reason.SAMPLED]) and sketch.plan.is_scaled:
        yield f"In {keys:,} of {sketch.keys:,} keys, no event tells how much the sampling may have dropped."
    elif keys:
        yield f"This answer cannot be scaled up from a sample, so {keys:,} of {sketch.keys:,} keys have an open bound."
    if sketch.incomplete[Reason.UNKNOWN_RATE]:
        yield unknown_rate_remedy(sketch.plan.stream)


def lost_warnings(status: Status, sketch: SketchView) -> Iterator[str]:
    """Warn of offsets that this process found deleted from a sketch's topics, unless one of its gaps tells of them.

    A cluster's shuffle topic counts for every sketch, because it carries the events of every stream.
    """
    shuffle_topic = status.cluster.shuffle_topic if status.cluster else None
    for topic, offsets in losses_without_gap(status, [sketch]).items():
        if topic == shuffle_topic or sketch.plan.stream.reads(topic):
            yield lost_offsets(topic, offsets)


def losses_without_gap(status: Status, sketches: Iterable[SketchView]) -> dict[str, int]:
    """Return the offsets that this process has lost, by topic, where none of these sketches has a gap for them."""
    told = {gap.topic for sketch in sketches for gap in sketch.gaps if gap.cause == Cause.LOST}
    return {topic: offsets for topic, offsets in status.lost.items() if offsets and not told & {topic, ""}}


def lost_offsets(topic: str, offsets: int) -> str:
    return f"{offsets:,} offsets of {topic} were deleted from Kafka before they were read."


def joined_gaps(sketch: SketchView) -> list[ShownGap]:
    """Return a sketch's gaps, with those joined that differ only in their size and place."""
    sizes: dict[ShownGap, list[int | None]] = {}
    for gap in sketch.gaps:
        sizes.setdefault(gap._replace(records=None, id=""), []).append(gap.records)
    return [gap._replace(records=sum_if_known(records)) for gap, records in sizes.items()]


def what_is_missing(gap: ShownGap) -> str:
    topic = gap.topic or "its stream"
    if gap.cause == Cause.LOST and gap.records:
        return lost_offsets(topic, gap.records)
    return _MISSING[gap.cause].format(topic=topic, field=quoted(gap.field))


def _outlook(plan: Plan, gap: ShownGap, *, in_cluster: bool) -> str:
    """Say when a gap ends, and what ends it sooner or prevents the next."""
    if gap.is_backfilling:
        return "It is reading them now, and is incomplete until it has."
    refill, has_window = _refill(plan, in_cluster=in_cluster), plan.sketch.has_window
    if gap.cause == Cause.UNKNOWN_VALUES:
        return "Each counts once it is written again, as a new snapshot of the database's table does for all."
    if gap.cause == Cause.UNSEEN_FIELD:
        return 'Check its name. If events lack it on purpose, say so with "exists" in "where".'
    if gap.cause == Cause.UNMENTIONED_ROWS:
        return 'In "table", set "whole_snapshots" to true to remove them, or to false if it was of only some rows.'
    if gap.cause in _REMEDIES:
        return _REMEDIES[gap.cause].format(refill=refill)
    end = f"Answers are incomplete {_until_passed(plan)}." if has_window else _LASTING
    sentences = [end, _PREVENTION.get(gap.cause)]
    if gap.cause == Cause.LATE_START and not (has_window and in_cluster):
        sentences.append(f"To read them, {refill}.")
    elif not has_window and gap.reason in BAD_INPUT:
        sentences.append(f"Once the config fits the records, {refill}.")
    elif not has_window:
        sentences.append(f"Once Kafka holds the whole history, {refill}.")
    return " ".join(filter(None, sentences))


def _until_passed(plan: Plan) -> str:
    held = " and the one before it have" if plan.sketch.panes_before else " has"
    return f"until the {plan.window} window{held} moved past that"


def _refill(plan: Plan, *, in_cluster: bool) -> str:
    if in_cluster:
        return 'start another cluster under a new "group.id"'
    first = 'remove "backfill: false" and ' if plan.sketch.backfill is False else ""
    return f'{first}run "sketchd rebuild CONFIG {plan.name}"'

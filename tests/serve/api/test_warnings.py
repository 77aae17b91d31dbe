import json
import math
from dataclasses import replace

import pytest
from markupsafe import escape

from sketchd.engine.gaps.gaps import Cause, Reason, ShownGap
from sketchd.serve.api.warnings import STALLED, sketch_warnings
from sketchd.serve.status import Status
from tests.support.served import Served

TOTAL = {"name": "n", "type": "total", "by": ["k"]}
USERS = {"name": "n", "type": "distinct", "item": "k"}
WINDOW = {"window": "10m", "step": "1m"}
EVENTS = [{"k": "a"}, {"k": "b"}]
RETRACTS = {"retract_when": {"gone": 1}}
LATE = {"start": "latest"}

BEFORE_START = "This sketch lacks the records of t from before its start."
LOST = "1,200 offsets of t were deleted from Kafka before they were read."
FOR_A_WINDOW = "Answers are incomplete until the 10m window has moved past that."
FOR_GOOD = "This does not pass by itself."
REBUILD = 'run "sketchd rebuild CONFIG n".'


def after_gap(cause, sketch, records=None, **stream):
    served = Served(sketch, **stream)
    served.miss(cause, records)
    served.ingest(EVENTS)
    return served


def warnings_of(served):
    """The API and both pages must agree, and say each thing once."""
    [agreed] = {tuple(served.api(f"n/{endpoint}")["warnings"]) for endpoint in ("keys", "estimates", "merged")}
    for page in (served.get("/", query) for query in ({}, {"sketch": "n"})):
        assert [page.count(escape(warning.split(". ")[0])) for warning in agreed] == [1] * len(agreed)
        assert page.count('class="caution"') + page.count('class="notice"') == len(agreed)
    return list(agreed)


@pytest.mark.parametrize(
    ("sketch", "stream", "expected"),
    [
        (TOTAL, RETRACTS, f"{FOR_GOOD} To read them, {REBUILD}"),
        (USERS | {"deletions": True}, {}, f"{FOR_GOOD} To read them, {REBUILD}"),
        (TOTAL | {"backfill": False}, RETRACTS, f'{FOR_GOOD} To read them, remove "backfill: false" and {REBUILD}'),
        (TOTAL | WINDOW, {}, f"{FOR_A_WINDOW} To read them, {REBUILD}"),
        (USERS | {"deletions": False}, RETRACTS, None),
        (TOTAL, {}, None),
    ],
)
def test_a_late_start_is_warned_of_where_it_matters(sketch, stream, expected):
    served = after_gap(Cause.LATE_START, sketch, **LATE, **stream)
    assert warnings_of(served) == ([f"{BEFORE_START} {expected}"] if expected else [])


def test_a_refresh_that_is_long_overdue_is_warned_of_until_it_comes():
    served = Served(TOTAL)
    served.ingest(EVENTS)
    served.status_holder.refresh_due_s = -math.inf
    assert warnings_of(served) == [STALLED]
    assert json.loads(served.get("/prometheus/api/v1/query", {"query": "sketch_n"}))["warnings"] == [STALLED]
    served.status_holder.refresh_due_s = math.inf
    assert warnings_of(served) == []


def test_the_warning_ends_when_the_window_has_passed_the_start():
    served = after_gap(Cause.LATE_START, TOTAL | WINDOW, max_ahead="5m", **LATE, **RETRACTS)
    served.ingest(EVENTS, after_ms=9 * 60_000)
    assert warnings_of(served)[0].startswith(BEFORE_START)
    served.ingest(EVENTS, after_ms=60_000)
    assert warnings_of(served) == []


@pytest.mark.parametrize("lost_by_this_process", [{}, {"t": 1200}])
def test_lost_offsets_are_warned_of_once_whether_or_not_this_process_met_the_gap(lost_by_this_process):
    served = after_gap(Cause.LOST, TOTAL | WINDOW, 600)
    served.miss(Cause.LOST, 600)
    served.status_holder.status = replace(served.status_holder.status, lost=lost_by_this_process)
    assert warnings_of(served) == [f"{LOST} {FOR_A_WINDOW} Keep the retention above your longest outage."]


@pytest.mark.parametrize("topics", [["t"], ["^t$"]])
@pytest.mark.parametrize("endpoint", ["keys", "estimates", "merged"])
def test_lost_offsets_are_warned_of_for_the_streams_that_read_the_topic(endpoint, topics):
    served = Served(TOTAL, events=EVENTS, topics=topics)
    served.status_holder.status = replace(served.status_holder.status, lost={"t": 0, "other": 5})
    assert served.api(f"n/{endpoint}")["warnings"] == []
    served.status_holder.status = replace(served.status_holder.status, lost={"t": 1200, "other": 5})
    assert served.api(f"n/{endpoint}")["warnings"] == [LOST]


def test_a_count_below_zero_is_warned_of_before_it_is_a_gap():
    served = Served(TOTAL, events=[*EVENTS, {"k": "c", "gone": 1}], **RETRACTS)
    assert warnings_of(served) == ["A count is below zero in 1 of 3 keys. That passes if the retracted events arrive."]


@pytest.mark.parametrize(
    "cause",
    [cause for cause in Cause if cause not in (Cause.UNKNOWN_VALUES, Cause.UNMENTIONED_ROWS, Cause.UNSEEN_FIELD)],
)
def test_a_gap_may_have_no_topic_and_a_cluster_is_not_told_to_rebuild(cause):
    [sketch] = Served(TOTAL, **RETRACTS).status_holder.status.view.sketches
    sketch = replace(sketch, gaps=(ShownGap(Reason.UNMATCHED, cause, "", None, is_backfilling=False, id=""),))
    [warning] = sketch_warnings(Status(cluster=object()), sketch)
    is_of_table = cause in (Cause.UNREADABLE_TIMES, Cause.RENAMED_TABLE)
    assert "rebuild" not in warning
    assert is_of_table or 'another cluster under a new "group.id"' in warning or "A cluster cannot have one" in warning
    assert "its stream" in warning or cause in (Cause.BELOW_ZERO, Cause.VANISHED_FIELD, Cause.UNREADABLE_TIMES)


def test_a_backfill_needs_no_remedy():
    [sketch] = Served(TOTAL).status_holder.status.view.sketches
    sketch = replace(sketch, gaps=(ShownGap(Reason.FILLING, Cause.LATE_START, "t", None, is_backfilling=True, id=""),))
    [warning] = sketch_warnings(Status(), sketch)
    assert warning == f"{BEFORE_START} It is reading them now, and is incomplete until it has."


@pytest.mark.parametrize(
    ("cause", "advice"), [(Cause.UNKNOWN_VALUES, "written again"), (Cause.UNMENTIONED_ROWS, '"whole_snapshots"')]
)
def test_the_gaps_of_a_table_that_no_rebuild_ends_have_their_own_advice(cause, advice):
    [sketch] = Served(TOTAL, table={"key": "id"}).status_holder.status.view.sketches
    sketch = replace(sketch, gaps=(ShownGap(Reason.UNMATCHED, cause, "t", None, is_backfilling=False, id=""),))
    [warning] = sketch_warnings(Status(), sketch)
    assert advice in warning
    assert "rebuild" not in warning

from dataclasses import replace

import pytest
from markupsafe import escape

from sketchd.serve.api.warnings import JOINED_LATE
from tests.support.served import Served

TOTAL = {"name": "n", "type": "total", "by": ["k"]}
USERS = {"name": "n", "type": "distinct", "item": "k"}
EVENTS = [{"k": "a"}, {"k": "b"}]
RETRACTS = {"retract_when": {"gone": 1}}
LATE = {"start": "latest"}


def says_late(served):
    """The API and both pages must agree."""
    in_api = [served.api(f"n/{endpoint}")["warnings"] == [JOINED_LATE] for endpoint in ("keys", "estimates", "merged")]
    on_pages = [escape(JOINED_LATE) in served.get("/", query) for query in ({}, {"sketch": "n"})]
    [agreed] = {*in_api, *on_pages}
    return agreed


@pytest.mark.parametrize(
    ("sketch", "stream", "expected"),
    [
        (TOTAL, LATE | RETRACTS, True),
        (USERS | {"deletions": True}, LATE, True),
        (USERS | {"deletions": False}, LATE | RETRACTS, False),
        (TOTAL, LATE, False),
        (TOTAL, RETRACTS, False),
    ],
)
def test_joining_late_is_warned_of_only_where_retractions_count(sketch, stream, expected):
    assert says_late(Served(sketch, events=EVENTS, **stream)) == expected


def test_the_warning_ends_when_no_missed_event_can_be_in_the_window():
    served = Served(TOTAL | {"window": "10m", "step": "1m"}, events=EVENTS, max_ahead="5m", **LATE, **RETRACTS)
    served.ingest([], after_ms=14 * 60_000)
    assert says_late(served)
    served.ingest([], after_ms=60_000)
    assert not says_late(served)


@pytest.mark.parametrize("topics", [["t"], ["^t$"]])
@pytest.mark.parametrize("endpoint", ["keys", "estimates", "merged"])
def test_lost_offsets_are_warned_of_for_the_streams_that_read_the_topic(endpoint, topics):
    served = Served(TOTAL, events=EVENTS, topics=topics)
    served.status_holder.status = replace(served.status_holder.status, lost={"t": 0, "other": 5})
    assert served.api(f"n/{endpoint}")["warnings"] == []
    served.status_holder.status = replace(served.status_holder.status, lost={"t": 1200, "other": 5})
    assert served.api(f"n/{endpoint}")["warnings"] == [
        "1,200 offsets of t were deleted from Kafka before they were read."
    ]

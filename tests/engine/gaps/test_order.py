"""A gap keeps its place in line with the batches, so a truncate closes only the gaps that stand before it."""

import math

import pytest

from sketchd.engine.engine import Engine
from sketchd.engine.gaps.gaps import Cause, OffsetGap
from tests.support.cluster import Shards
from tests.support.engines import NOW_MS, Rig, config_of, figures, records_of
from tests.support.tables import change

COUNT = "{name: n, type: total}"
CHANGES = [change(op, row, table="") for op, row in (("c", {"id": 1}), ("t", None), ("c", {"id": 2}))]
STREAMS = {"plain": {"format": "debezium"}, "table": {"format": "debezium", "table": {"key": "id"}}}


def lost(partition=0, epoch=0):
    return [OffsetGap(Cause.LOST, "events", partition, 103, epoch, 100)]


def bounds(view):
    series = figures(view, "n")[()]
    return series.estimate, series.upper, series.incomplete


@pytest.fixture(params=STREAMS)
def rig(request):
    return Rig(COUNT, stream=STREAMS[request.param])


@pytest.mark.parametrize("partition", [0, 1])
def test_a_gap_that_is_noted_while_a_truncate_waits_stays_open(rig, partition):
    batches = rig.engine.input.prepare(records_of(CHANGES))
    rig.engine.note_gaps(lost(partition), NOW_MS)
    rig.engine.input.apply(batches, NOW_MS)
    assert bounds(rig.view()) == (1, math.inf, ("lost",))
    assert [gap.records for gap in rig.sketch("n").gaps] == [100]


@pytest.mark.parametrize("epoch", [0, 1])
def test_a_gap_that_came_with_the_same_poll_as_an_earlier_truncate_stays_open(rig, epoch):
    rig.engine.note_gaps(lost(epoch=epoch), NOW_MS)
    rig.engine.ingest(records_of(CHANGES, first_offset=500 * epoch), NOW_MS)
    assert bounds(rig.view()) == (1, math.inf, ("lost",))


def test_a_truncate_after_the_gap_closes_it(rig):
    rig.engine.note_gaps(lost(), NOW_MS)
    rig.engine.ingest(records_of(CHANGES, first_offset=103), NOW_MS)
    assert bounds(rig.view()) == (1, 1, ())


@pytest.mark.parametrize("is_sent_first", [False, True])
def test_a_router_keeps_the_order_too(is_sent_first):
    shards = Shards(config_of(COUNT, stream=STREAMS["plain"], cluster={"shards": 2}))
    router = shards.router()
    batches = router.prepare(records_of(CHANGES))
    router.note_gaps(lost(), NOW_MS)
    if is_sent_first:
        shards.send(router)
    router.apply(batches, NOW_MS)
    shards.send(router)
    assert bounds(shards.view()) == (1, math.inf, ("lost",))
    shards.send(router, records_of(CHANGES, first_offset=103))
    assert bounds(shards.view()) == (1, 1, ())


def test_a_gap_keeps_its_place_across_a_reload(rig):
    rig.engine.note_gaps(lost(), NOW_MS)
    old, rig.engine = rig.engine, Engine(rig.engine.config, NOW_MS, lambda *rejects: None)
    rig.engine.take_over(old)
    rig.engine.ingest(records_of(CHANGES), NOW_MS)
    assert bounds(rig.view()) == (1, math.inf, ("lost",))

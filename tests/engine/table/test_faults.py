"""A table that may not have the true rows says so, and one that has them does not."""

import math

import pytest

from sketchd.engine.completeness.gaps import Cause, OffsetGap
from tests.support.tables import ROWS, UNCHANGED, Keyed, TableRig, change

DAY_MS = 24 * 3600 * 1000
NOTES = "{name: notes, type: distinct, item: note}"


def row(id_, status="open", **more):
    return {"id": id_, "status": status, **more}


def test_a_trimmed_topic_only_lacks_rows_so_the_lower_bound_stays():
    rig = TableRig()
    rig.engine.note_gaps([OffsetGap(Cause.TRIMMED, "events", 0, 9, 0)], rig.now_ms)
    rig.send(row(1), row(2), Keyed("7", None), skip=9).restart()
    assert (rig.bounds(), rig.causes()) == ({"open": (2, math.inf)}, {"trimmed"})


def test_lost_offsets_open_both_bounds_also_of_a_sketch_that_is_added_later():
    rig = TableRig().send(row(1), row(2))
    rig.engine.note_gaps([OffsetGap(Cause.LOST, "events", 0, 9, 0, 7)], rig.now_ms)
    rig.restart(ROWS, "{name: later, type: total}").fill()
    assert (rig.bounds(), rig.bounds("later")) == ({"open": (0, math.inf)}, {(): (0, math.inf)})


def test_a_large_value_that_was_never_read_marks_only_the_sketches_that_need_it_and_only_while_it_is_unknown():
    rig = TableRig(ROWS, NOTES).send(row(1, note="a"), row(2, note=UNCHANGED)).restart()
    assert (rig.exact(), rig.bounds("notes"), rig.table.unknown) == ({"open": 2}, {(): (1, math.inf)}, 1)
    assert rig.send(row(2, "paid", note=UNCHANGED)).causes("notes") == {"unknown_values"}
    assert (rig.send(row(2, note="b")).exact("notes"), rig.table.unknown) == ({(): 2}, 0)


@pytest.mark.parametrize("record_key", ["order-1", "2", {"customer": 1}])
def test_a_tombstone_whose_key_is_not_the_rows(record_key, caplog):
    rig = TableRig().send(Keyed(record_key, row(1)), Keyed(None, row(2)))
    assert rig.exact() == {"open": 2}
    rig.restart().send(Keyed(record_key, None))
    assert (rig.causes(), rig.bounds()) == ({"unknown_row"}, {"open": (0, math.inf)})
    assert "key: $key" in caplog.text


def test_a_key_other_than_the_primary_key_needs_old_rows():
    created = Keyed({"id": 1}, change("c", row(1, code="x")))
    whole, padded = (Keyed({"id": 1}, change("d", before=row(1, code=code))) for code in ("x", ""))
    assert TableRig(key="code", format="debezium").send(created, whole, Keyed({"id": 1}, None)).exact() == {}
    assert TableRig(key="code", format="debezium").send(created, padded).causes() == {"unknown_row"}


def test_the_newer_change_wins_where_a_row_has_moved_to_another_partition():
    rig = TableRig().send(row(1, "paid"), partition=3).send(row(1), ago_ms=5)
    assert rig.exact() == {"paid": 1}
    assert rig.send(Keyed("5", None)).causes() == {"unordered"}  # a delete may have been passed likewise


def test_a_row_that_moves_on_in_order_is_no_fault_but_a_tie_is():
    rig = TableRig().send(row(1), row(2), ago_ms=5).send(row(1, "paid"), Keyed("2", None), partition=3)
    assert rig.exact() == {"paid": 1}
    assert rig.send(row(1), partition=1).causes() == {"unordered"}


@pytest.mark.parametrize(
    ("stop_ms", "hole", "causes"), [(2 * DAY_MS, 1, {"expired_deletes"}), (2 * DAY_MS, 0, set()), (3600, 1, set())]
)
def test_compaction_during_a_long_stop_may_have_removed_tombstones(stop_ms, hole, causes):
    rig = TableRig().send(row(1)).send(row(2), skip=50)
    assert rig.exact() == {"open": 2}
    rig.now_ms += stop_ms
    assert rig.restart().send(row(3), skip=hole).causes() == causes


def test_a_truncate_empties_only_its_own_table():
    rig = TableRig(format="debezium", topics=["^events"])
    rig.send(change("c", row(1)), change("c", row(1), table="refunds")).send(change("c", row(1)), topic="events2")
    assert rig.exact() == {"open": 3}
    assert rig.send(change("t"), change("c", row(2, "paid"))).exact() == {"open": 2, "paid": 1}
    assert rig.rejected() == {}


@pytest.mark.parametrize("is_truncate_first", [False, True])
def test_a_truncate_is_ordered_against_other_partitions_by_time(is_truncate_first):
    rig = TableRig(format="debezium").send(change("c", row(1), ts_us=10))
    others = change("c", row(2), ts_us=20), change("c", row(3, "paid"), ts_us=40)
    for partition in (0, 1) if is_truncate_first else (1, 0):
        rig.send(*others if partition else [change("t", ts_us=30)], partition=partition).restart()
    assert rig.exact() == {"paid": 1}
    assert rig.send(change("c", row(4), ts_us=30), partition=2).causes() == {"unordered"}


@pytest.mark.parametrize(("trimmed_partition", "causes"), [(0, set()), (1, {"trimmed"})])
def test_a_truncate_closes_the_gaps_that_are_known_to_come_before_it(trimmed_partition, causes):
    rig = TableRig(format="debezium")
    rig.engine.note_gaps([OffsetGap(Cause.TRIMMED, "events", trimmed_partition, 9, 0)], rig.now_ms)
    assert rig.send(change("c", row(1)), change("t"), ago_ms=DAY_MS, skip=9).causes() == causes

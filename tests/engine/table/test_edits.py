"""A table under an edited config, and in a damaged snapshot."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest

from sketchd.columnar.arrays import StateError
from sketchd.engine.earlier_state import FromMemory, FromSnapshot
from sketchd.engine.engine import Engine
from sketchd.engine.gaps.gaps import Cause, OffsetGap
from tests.support.engines import config_of
from tests.support.tables import ROWS, Keyed, TableRig

CENTS = "{name: cents, type: total, weight: cents}"


def rig_with_rows(*sketches, **options):
    rig = TableRig(*sketches, **options)
    return rig.send(*({"id": n, "status": ["open", "paid"][n % 2], "cents": n} for n in range(100)))


def test_a_sketch_of_stored_fields_is_filled_from_the_rows_while_they_change(monkeypatch):
    monkeypatch.setattr("sketchd.engine.table.table.ROWS_PER_STEP", 10)
    paid = "{name: paid, type: total, weight: cents, where: {shout: PAID}}"
    rig = rig_with_rows(ROWS, CENTS).restart(ROWS, CENTS, paid, fields={"shout": "upper(status)"})
    for id_ in range(1, 12, 2):
        assert rig.bounds("paid")[()][1] == math.inf
        rig.engine.shard.fill_from_rows(rig.now_ms, [])
        rig.send(Keyed(str(id_), None), {"id": id_ + 1, "status": "paid", "cents": 1000}).restart()
    assert rig.fill().exact("paid") == {(): sum(range(13, 100, 2)) + 6000}
    assert not rig.sketch("paid").joined_late


def test_a_new_field_whose_history_is_not_read_is_known_once_every_row_has_been_written():
    rig = rig_with_rows().restart(ROWS, "{name: cents, type: total, weight: cents, backfill: false}")
    assert (rig.exact(), rig.causes("cents"), rig.table.unknown) == ({"open": 50, "paid": 50}, {"unknown_values"}, 100)
    assert rig.send(*({"id": n, "cents": 2} for n in range(100))).exact("cents") == {(): 200}


@pytest.mark.parametrize(
    ("sketches", "edit", "unused", "lacking"),
    [
        ([ROWS, CENTS], {"time": "at", "dead_letter": "dead"}, (set(), set()), set()),
        ([ROWS], {}, ({"cents"}, {"events"}), set()),
        ([ROWS, CENTS], {"scales": {"cents": 2}}, ({"cents"}, {"events"}), {"cents"}),
        ([ROWS, CENTS], {"table": {"key": "$key"}}, ({"rows", "cents"}, {"events"}), {"rows", "cents"}),
        ([ROWS, CENTS], {"retract_when": {"gone": True}}, ({"rows", "cents"}, {"events"}), {"rows", "cents"}),
    ],
)
def test_an_edit_keeps_the_rows_and_fields_whose_meaning_stays_and_sets_the_rest_aside(sketches, edit, unused, lacking):
    rig = rig_with_rows(ROWS, CENTS)
    saved = rig.saved()
    outcome = rig.restart(*sketches, **edit).engine.reconcile(FromSnapshot(saved))
    assert (outcome.sketches_set_aside, outcome.tables_set_aside) == unused
    assert {name for name in rig.engine.sketches if rig.causes(name)} == lacking


def test_a_sketch_never_goes_on_without_its_rows():
    rig = rig_with_rows()
    engine = Engine(rig.engine.config, rig.now_ms, print)
    assert engine.restore(replace(rig.saved(), tables={}), rig.read).sources == {}
    assert engine.sketches["rows"].completeness.is_backfilling


def test_the_order_of_the_keys_fields_is_no_edit():
    one, other = (config_of(ROWS, stream={"table": {"key": key}}) for key in (["a", "b"], ["b", "a"]))
    assert one.plans[0].definition == other.plans[0].definition


def rebuilt_with(rig, name):
    outcome = rig.engine.reconcile(FromMemory(rig.engine.shard), name)
    return outcome.sketches_set_aside, outcome.tables_set_aside


def test_a_rebuild_keeps_complete_rows_and_reads_those_with_a_lasting_gap_anew():
    rig = rig_with_rows(ROWS, CENTS)
    assert rebuilt_with(rig, "rows") == ({"rows"}, set())
    rig.engine.note_gaps([OffsetGap(Cause.LOST, "events", 0, 109, 0, 9)], rig.now_ms)
    assert rebuilt_with(rig, "rows") == ({"rows", "cents"}, {"events"})
    rig.engine.rebuild("rows", rig.read, rig.now_ms)
    assert (rig.table.rows, rig.estimates("cents"), rig.causes("cents")) == (0, {(): 0}, {"late_start"})


def test_no_snapshot_has_a_value_that_is_gone():
    rig = TableRig(key="$key").send(*(Keyed(key, {"status": "a" * 20 + "secret"}) for key in "123"))
    rig.send(Keyed("1", None), Keyed("2", {"status": "b"}), Keyed("3", {"status": "c" * 99}))
    assert b"secret" not in rig.saved().tables["events"].arrays["heap"].tobytes()
    assert rig.restart().exact() == {"b": 1, "c" * 99: 1}


def test_damaged_rows_are_refused_or_harmless():
    rig, draw, refused = rig_with_rows(ROWS, CENTS), random.Random(0), 0
    for _ in range(150):
        saved = rig.saved()
        arrays = saved.tables["events"].arrays
        name = draw.choice(["heap", "heap", "heap", "notes"])
        arrays[name].view(np.uint8)[draw.randrange(arrays[name].nbytes)] = draw.choice([0, 1, 0x7F, 0x80, 0xFF])
        if draw.random() < 0.1:
            arrays[name] = arrays[name][: draw.randrange(len(arrays[name]))]
        engine = Engine(rig.engine.config, rig.now_ms, print)
        try:
            engine.restore(saved, rig.read)
        except StateError:
            refused += 1
        else:
            engine.rebuild("cents", rig.read, rig.now_ms)
            assert len(engine.save().tables["events"].arrays["heap"]) <= len(arrays["heap"])
            engine.shard.fill_from_rows(rig.now_ms, [])
    assert 20 < refused < 130


def test_a_history_that_is_read_again_for_a_further_field_leaves_the_other_fields_alone():
    history = Keyed("1", {"id": 1, "cents": 5}), Keyed("1", None), Keyed("1", {"id": 1, "cents": 7, "n": 1})
    other, further = Keyed("2", {"id": 2, "cents": 1000, "n": 1}), "{name: n, type: total, weight: n}"
    rig = TableRig(topics=["events", "more"]).send(*history).send(other, topic="more")
    rig.restart(ROWS, CENTS).backfill(*history)
    rig.restart(ROWS, CENTS, further).backfill(*history).backfill(other, topic="more")
    assert (rig.exact("cents"), rig.exact("n")) == ({(): 1007}, {(): 2})
    assert rig.send({"id": 1, "cents": 100}).exact("cents") == {(): 1100}

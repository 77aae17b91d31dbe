import pytest

from tests.support.tables import ROWS, Keyed, TableRig

CITIES = "{name: cities, type: total, by: [address.city], weight: cents}"


def event(type_, data=None, old=None, table="orders"):
    images = {name: row for name, row in (("data", data), ("old", old)) if row is not None}
    value = {"database": "shop", "table": table, "type": type_, "ts": 1_800_000_000, **images}
    return Keyed({"database": "shop", "table": table, "pk.id": (data or {}).get("id")}, value)


@pytest.mark.parametrize("key", [None, "id", "$key"])
def test_old_has_only_the_columns_that_changed_and_null_is_a_value(key):
    rig, row = TableRig(ROWS, CITIES, key=key, format="maxwell"), {"id": 1, "status": None, "cents": 5, "address": {}}
    rig.send(event("bootstrap-start", {}), event("bootstrap-insert", row), event("bootstrap-complete", {}))
    for edit in ({"status": "open"}, {"address": {"city": "Oslo"}}, {"cents": 7}, {"address": None}, {}):
        old, row = {name: row[name] for name in edit}, row | edit
        rig.send(event("update", row, old or None), event("table-alter"))
        assert rig.exact() == {"open": 1}
        assert rig.exact("cities") == {(row["address"] or {}).get("city", ""): row["cents"]}
    assert (rig.send(event("delete", row)).exact(), rig.exact("cities"), rig.rejected()) == ({}, {}, {})


def test_tables_that_share_a_topic_keep_their_ids_apart_and_a_key_may_change():
    sketch = "{name: rows, type: total, by: {table: $source.table, op: $op}}"
    rig = TableRig(sketch, format="maxwell").send(event("insert", {"id": 1}), event("insert", {"id": 1}, table="users"))
    rig.send(*[event("update", {"id": 2}, {"id": 1})] * 2)
    assert rig.exact() == {("orders", "u"): 1, ("users", "c"): 1}


@pytest.mark.parametrize("value", [{"id": 1}, {"type": "insert"}, {"type": "upsert", "data": {}}, {"op": "c"}])
def test_what_is_no_change_is_rejected(value):
    assert TableRig(key=None, format="maxwell").send(value).rejected() == {"not_a_change": 1}


def test_a_records_key_that_does_not_follow_its_row_is_warned_of_and_noticed():
    rig = TableRig(key="$key", format="maxwell")
    assert "Name the primary key's columns" in rig.engine.config.warnings[0]
    assert rig.send(event("insert", {"id": 1}), event("update", {"id": 2}, {"id": 1})).causes() == {"unknown_row"}

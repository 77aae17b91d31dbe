"""A stream with `table` gives SQL's answers from what Debezium 3.6.1 sent for PostgreSQL 15.

The tables had the default replica identity, and the converter's schemas were turned off.
"""

import base64
import itertools
import json
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from sketchd.columnar.nullable import NullableStrings
from tests.support.engines import NOW_MS, Rig, figures, records_of
from tests.support.topics import in_batches

SAMPLES = Path(__file__).with_name("debezium_samples")
BY_STATUS = {"name": "rows", "type": "total", "by": ["status"]}

in_any_batches = pytest.mark.parametrize("batch_size", [1, 3, 100])


@dataclass
class Recorded:
    """The envelope of some records of a sample."""

    records: list

    def timestamps_ms(self):
        return np.full(len(self.records), NOW_MS)

    def keys(self):
        return NullableStrings.of([record["key"] and json.dumps(record["key"]).encode() for record in self.records])

    def header(self, _name):
        return NullableStrings.missing(len(self.records))

    def is_tombstone(self, index):
        return self.records[index]["value"] is None

    def origin(self, index):
        return f"record {index}"


def sample(name):
    return [json.loads(line) for line in (SAMPLES / f"postgres-{name}.jsonl").read_text().splitlines()]


def view_after(records, batch_size, *sketches, **stream):
    """Records may be given a "topic" and a "partition"."""
    rig, offsets = Rig(*sketches, stream=stream), Counter()
    for batch in in_batches(records, batch_size):
        for place, run in itertools.groupby(batch, lambda one: (one.get("partition", 0), one.get("topic", "events"))):
            envelope = Recorded(list(run))
            values = records_of([record["value"] or b"" for record in envelope.records], offsets[place], *place)
            rig.engine.ingest(replace(values, envelope=envelope), NOW_MS)
            offsets[place] += len(values)
    view = rig.view()
    assert not any(view.streams[0].rejected.values())
    return view


def exact(view, name):
    """A sketch's answers other than 0, all of which must be certain."""
    series = figures(view, name)
    assert all(one.lower == one.estimate == one.upper and not one.incomplete for one in series.values()), series
    return {labels: one.estimate for labels, one in series.items() if one.estimate}


# For each TOASTed column: a sketch that reads it, and its answers for the rows 1 (red), 2 (green) and 3 (blue).
# Row 2's body has become "short", and a second red row is deleted.
COLOURS = ["red", "green", "blue"]
TOASTED = {
    "text": ({"by": ["body"]}, {f"red {'.' * 60}": 1, "short": 1, f"blue {'.' * 60}": 1}),
    "jsonb": ({"by": ["meta"]}, {json.dumps({"pad": "." * 40, "lang": colour}): 1 for colour in COLOURS}),
    "bytea": ({"by": ["raw"]}, {base64.b64encode(f"{colour}{'.' * 40}".encode()).decode(): 1 for colour in COLOURS}),
    "text[]": ({"by": {"tag": "tags[0]"}}, dict.fromkeys(COLOURS, 1)),
    "each of text[]": ({"by": {"tag": "tags[]"}}, dict.fromkeys(COLOURS, 1) | {"all": 3, "." * 40: 3}),
    "test on text[]": ({"by": ["status"], "where": {"tags": "all"}}, {"live": 2, "draft": 1}),
    "int[]": ({"by": {"score": "scores[0]"}}, {"1": 1, "2": 1, "3": 1}),
    "each of int[]": ({"by": ["status"], "weight": "scores[]"}, {"live": 36, "draft": 36}),
}
KEY_CHANGE = 3  # the last records: a delete of row 3, its tombstone, and a create of row 30


def toast_view(records, batch_size, options):
    sketches = BY_STATUS, {"name": "large", "type": "total", **options}
    return view_after(records, batch_size, *sketches, format="debezium", table={"key": "id"})


@in_any_batches
@pytest.mark.parametrize("column", TOASTED)
def test_an_update_keeps_the_toasted_values_that_it_leaves_alone(column, batch_size):
    options, answers = TOASTED[column]
    view = toast_view(sample("toast")[:-KEY_CHANGE], batch_size, options)
    assert exact(view, "rows") == {"live": 2, "draft": 1}
    assert exact(view, "large") == answers


@in_any_batches
@pytest.mark.parametrize("column", TOASTED)
def test_the_bounds_hold_when_a_row_gets_a_new_key_without_its_toasted_values(column, batch_size):
    options, answers = TOASTED[column]
    view = toast_view(sample("toast"), batch_size, options)
    for name, truth in (("rows", {"live": 2, "draft": 1}), ("large", answers)):
        series = figures(view, name)
        assert all(one.lower <= truth.get(labels, 0) <= one.upper for labels, one in series.items()), series
        assert series.keys() >= truth.keys() or all(one.incomplete for one in series.values()), series
        assert all(labels in truth for labels, one in series.items() if one.estimate), "a placeholder was counted"


def table_of(record):
    return record["value"]["source"]["table"]


CENTS = {"name": "cents", "type": "total", "by": ["status"], "weight": "cents"}


@in_any_batches
@pytest.mark.parametrize(("table", "cents"), [("north", {"open": 8}), ("south", {"paid": 5000, "open": 7000})])
def test_a_truncate_empties_a_table(table, cents, batch_size):
    records = [record for record in sample("truncate") if table_of(record) == table]
    assert exact(view_after(records, batch_size, CENTS, format="debezium", table={"key": "id"}), "cents") == cents


@in_any_batches
@pytest.mark.parametrize(
    ("count", "cents"),
    [(6, {"open": 1000, "paid": 2000}), (11, {"paid": 5000}), (None, {"open": 7008, "paid": 5000})],
)
def test_a_truncate_leaves_the_rows_of_another_topic(count, cents, batch_size):
    records = [{**record, "topic": table_of(record)} for record in sample("truncate")[:count]]
    view = view_after(records, batch_size, CENTS, topics=["north", "south"], format="debezium", table={"key": "id"})
    assert exact(view, "cents") == cents


def south_in_two_partitions(truncate_partition):
    """Two snapshot reads, an update of row 2, a truncate, and creates of rows 1 and 3. Row 2 is in partition 0."""
    records = [record for record in sample("truncate") if table_of(record) == "south"]
    return [{**one, "partition": one["key"]["id"] % 2 if one["key"] else truncate_partition} for one in records]


def by_partition(records, order):
    return [record for partition in order for record in records if record["partition"] == partition]


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("truncate_partition", [0, 1])
def test_a_truncate_reaches_other_partitions_and_spares_the_rest_of_its_transaction(truncate_partition, order):
    records = by_partition(south_in_two_partitions(truncate_partition), order)
    view = view_after(records, 100, CENTS, format="debezium", table={"key": "id"})
    assert exact(view, "cents") == {"paid": 5000, "open": 7000}


def repeated(record):
    """A repeat has the same `source`, and the time at which the connector read it again."""
    value = record["value"]
    return {**record, "value": value | {"ts_ms": value["ts_ms"] + 10**3, "ts_us": value["ts_us"] + 10**6}}


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize(("first", "second"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_a_truncate_may_be_repeated_in_another_partition(first, second, order):
    """It has no key, so the producer chooses its partition anew. The repeats begin at the update."""
    records = [*south_in_two_partitions(first), *map(repeated, south_in_two_partitions(second)[2:])]
    view = view_after(by_partition(records, order), 100, CENTS, format="debezium", table={"key": "id"})
    assert exact(view, "cents") == {"paid": 5000, "open": 7000}


@in_any_batches
@pytest.mark.parametrize(
    ("name", "stream"),
    [
        ("unwrap-default", {"table": {"key": "$key"}}),
        ("unwrap-default", {"table": {"key": ["order_id", "line"]}}),
        ("unwrap-rewrite", {"table": {"key": "$key"}, "retract_when": {"__deleted": True}}),
        ("unwrap-rewrite", {"table": {"key": ["order_id", "line"]}, "retract_when": {"__deleted": True}}),
    ],
)
def test_flattened_rows_give_the_table(name, stream, batch_size):
    items = {"name": "items", "type": "total", "by": ["order_id"], "weight": "quantity"}
    gifts = {"name": "gifts", "type": "total", "by": ["status"], "where": {"note": {"prefix": "gift"}}}
    prices = {"name": "prices", "type": "total", "by": ["status"], "weight": "price"}
    view = view_after(sample(name), batch_size, BY_STATUS, items, gifts, prices, scales={"price": 2}, **stream)
    assert exact(view, "prices") == {"open": 5.25, "paid": 16.74}
    assert exact(view, "rows") == {"open": 1, "paid": 2}
    assert exact(view, "items") == {"1": 7, "2": 3}
    assert exact(view, "gifts") == {"paid": 1}


@pytest.mark.parametrize("name", ["unwrap-default", "unwrap-rewrite"])
def test_a_flattened_row_gives_a_numeric_without_a_fixed_scale(name):
    freight = {"name": "freight", "type": "total", "weight": "weight"}
    view = view_after(sample(name), 100, freight, table={"key": "$key"}, retract_when={"__deleted": True})
    assert exact(view, "freight") == {(): 1.625}

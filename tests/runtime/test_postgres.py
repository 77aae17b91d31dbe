"""Sketches of a live table agree with SQL, through real PostgreSQL, Debezium and Kafka."""

import contextlib
import random
import re
import time
import uuid
from collections import Counter

from confluent_kafka import Consumer, TopicPartition

from tests.support.daemon import config_for
from tests.support.debezium import read_changes

PARTITIONS = 4
FIRST_ROWS = 3000
WAIT_S = 180
STATUSES = ["open", "paid", "shipped"]
PERCENTILES = [10, 50, 90, 99]
TABLE = """
CREATE TABLE orders (
    id int PRIMARY KEY,
    customer int NOT NULL,
    status text NOT NULL DEFAULT 'open',
    quantity int NOT NULL DEFAULT 1,
    country text,
    price numeric(10, 2),
    weight numeric,
    note text
);
-- Hashes do not compress, so PostgreSQL stores such a note outside its row (TOAST).
CREATE FUNCTION long_note(kind text, seed int) RETURNS text
RETURN (SELECT kind || string_agg(md5(seed || ' ' || part), '') FROM generate_series(1, 80) AS part);
"""
GIFTS = {"note": {"prefix": "gift"}}
# Each sketch's options, and the query for its answers by the label `key`.
TOTALS = {
    "orders": ({"by": {"key": "status"}}, "SELECT status, count(*) FROM orders GROUP BY 1"),
    "items": (
        {"by": {"key": "country"}, "weight": "quantity"},
        "SELECT coalesce(country, ''), sum(quantity) FROM orders GROUP BY 1",
    ),
    "revenue": ({"by": {"key": "status"}, "weight": "price"}, "SELECT status, sum(price) FROM orders GROUP BY 1"),
    "freight": ({"weight": "weight"}, "SELECT '', sum(weight) FROM orders"),
    "gift_revenue": (
        {"by": {"key": "status"}, "weight": "price", "where": GIFTS},
        "SELECT status, sum(price) FROM orders WHERE note LIKE 'gift%' GROUP BY 1",
    ),
}
DISTINCTS = {
    "customers": ({"item": "customer"}, "SELECT '', count(DISTINCT customer) FROM orders"),
    "buyers": (
        {"by": {"key": "status"}, "item": "customer"},
        "SELECT status, count(DISTINCT customer) FROM orders GROUP BY 1",
    ),
    "notes": ({"item": "note"}, "SELECT '', count(DISTINCT note) FROM orders"),
}
SKETCHES = [
    *({"name": name, "type": "total", **options} for name, (options, _) in TOTALS.items()),
    *({"name": name, "type": "distinct", "error": 0.2, **options} for name, (options, _) in DISTINCTS.items()),
    {"name": "prices", "type": "quantile", "by": ["status"], "value": "price", "percentiles": PERCENTILES},
]


class Workload:
    """Seeded changes to the table."""

    def __init__(self, postgres):
        self._postgres = postgres
        self._draw = random.Random(1)
        self._live = []
        self._deleted = []
        self._ever_long = set()
        self._last_id = 0

    def insert(self, count):
        self._commit([self._insert() for _ in range(count)])

    def change(self, count):
        kinds = self._draw.choices([self._insert, self._update, self._delete, self._change_key], [6, 9, 4, 1], k=count)
        self._commit([statement() for statement in kinds])

    def truncate(self):
        self._postgres.execute("TRUNCATE orders")
        self._deleted += self._live
        self._live = []

    def _commit(self, statements):
        """Runs the statements in transactions of random sizes."""
        ends = self._draw.choices([";\n", "; COMMIT; BEGIN;\n"], [19, 1], k=len(statements))
        self._postgres.execute(f"BEGIN; {''.join(map(str.__add__, statements, ends))} COMMIT;")

    def _values(self):
        draw = self._draw
        short_note = f"'{draw.choice(['gift', 'call'])} {draw.randrange(9999)}'"
        long_note = f"long_note('{draw.choice(['gift', 'call'])}', {draw.randrange(9999)})"
        return {
            "customer": draw.randrange(6000),
            "status": draw.choice(["DEFAULT", *map(repr, STATUSES[1:])]),
            "quantity": draw.choice(["DEFAULT", draw.randrange(20)]),
            "country": draw.choice(["NULL", "'DE'", "'FR'", "'日本'"]),
            "price": "NULL" if draw.random() < 0.1 else f"{draw.lognormvariate(3, 1.5):.2f}",
            "weight": "NULL" if draw.random() < 0.1 else f"{draw.uniform(-5, 50):.{draw.randrange(5)}f}",
            "note": draw.choice(["NULL", short_note, long_note]),
        }

    def _take(self, ids):
        return ids.pop(self._draw.randrange(len(ids)))

    def _free_id(self):
        """Makes an id live. One in four has been used before."""
        if self._deleted and self._draw.random() < 0.25:
            self._live.append(self._take(self._deleted))
        else:
            self._last_id += 1
            self._live.append(self._last_id)
        return self._live[-1]

    def _note_if_long(self, row, values):
        if values.get("note", "").startswith("long_note"):
            self._ever_long.add(row)

    def _insert(self):
        row, values = self._free_id(), self._values()
        self._note_if_long(row, values)
        return f"INSERT INTO orders (id, {', '.join(values)}) VALUES ({row}, {', '.join(map(str, values.values()))})"

    def _update(self):
        row = self._draw.choice(self._live)
        values = dict(self._draw.sample(list(self._values().items()), self._draw.randint(1, 2)))
        self._note_if_long(row, values)
        return f"UPDATE orders SET {', '.join(f'{name} = {value}' for name, value in values.items())} WHERE id = {row}"

    def _delete(self):
        self._deleted.append(self._take(self._live))
        return f"DELETE FROM orders WHERE id = {self._deleted[-1]}"

    def _change_key(self):
        """Never that of a row with a long note: Debezium would send it under the new key without the note."""
        old = self._draw.choice([row for row in self._live if row not in self._ever_long])
        new = self._free_id()
        self._live.remove(old)
        self._deleted.append(old)
        return f"UPDATE orders SET id = {new} WHERE id = {old}"


def wait_applied(daemon, kafka, topic):
    """The first scrape that includes all the topic holds. The group's offsets say when a snapshot has it all."""
    partitions = [TopicPartition(topic, number) for number in range(PARTITIONS)]
    with contextlib.closing(Consumer(kafka.client_config({"group.id": topic}))) as watcher:
        ends = [watcher.get_watermark_offsets(partition, WAIT_S)[1] for partition in partitions]

        def is_stored():
            return [partition.offset for partition in watcher.committed(partitions, WAIT_S)] == ends

        daemon.wait_until(is_stored, "a snapshot of the whole topic", WAIT_S)
    stored_s = time.time()

    def is_current(metrics):
        refreshed_s = metrics.value("sketchd_last_refresh_timestamp_seconds")
        return metrics.value("sketchd_caught_up") and refreshed_s > stored_s

    return daemon.wait_for(is_current, "a refresh", WAIT_S)


def kill_with_offsets_unstored(debezium, workload, make_changes):
    """Kills the connector when it has sent changes that its offsets do not cover, so that it will repeat them.

    It stores its offsets after its first batch and then once a minute, so a slow machine may need another try.
    """
    for _ in range(5):
        workload.change(10)
        debezium.wait_delivered()
        stored = debezium.offsets_path.read_bytes()
        make_changes()
        debezium.wait_delivered()
        debezium.kill()
        if debezium.offsets_path.read_bytes() == stored:
            return
        debezium.start()
    raise debezium.failure("stored its offsets in every try")


def assert_shows_the_hard_cases(changes):
    updates = [change for change in changes if change["op"] == "u"]
    assert sum(change["op"] == "r" for change in changes) == FIRST_ROWS
    assert not any(update["before"] for update in updates)
    assert sum(update["after"]["note"] == "__debezium_unavailable_value" for update in updates) > 500
    sent = Counter((change["op"], change["source"]["lsn"]) for change in changes if change["op"] != "r")
    repeated = Counter(op for (op, _), times in sent.items() if times > 1)
    assert min(repeated[op] for op in "cud") > 500


def assert_agrees_with_sql(metrics, postgres):
    assert metrics.sum("sketchd_rejected_events_total") == 0
    assert not [sample for sample in metrics.samples("sketchd_incomplete_keys") if sample.value]
    assert metrics.value("sketchd_table_rows", stream="orders") == postgres.value("SELECT count(*) FROM orders")
    for name, (_, query) in TOTALS.items():
        exact = {key: float(total) for key, total in postgres.rows(query)}
        for suffix in ("", "_lower", "_upper"):
            assert metrics.by(f"sketch_{name}{suffix}", "key") == exact, name + suffix
    for name, (_, query) in DISTINCTS.items():
        for key, exact in postgres.rows(query):
            found = metrics.estimate(name, key=key)
            assert exact / 2 < found.lower <= exact <= found.upper < exact * 2, (name, key)
    for percentile in PERCENTILES:
        query = f"SELECT status, percentile_disc({percentile / 100}) WITHIN GROUP (ORDER BY price) FROM orders"
        for status, exact in postgres.rows(f"{query} GROUP BY 1"):
            found = metrics.estimate("prices", status=status, percentile=str(percentile))
            assert found.lower <= float(exact) <= found.upper < found.lower * 1.05, (status, percentile)


def test_sketches_of_a_table_agree_with_sql_through_repeats_and_kills(postgres, kafka, start_debezium, start_daemon):
    prefix = f"shop-{uuid.uuid4().hex[:12]}"
    topic = kafka.create_topic(name=f"{prefix}.public.orders", partitions=PARTITIONS)
    stream = {"name": "orders", "topics": [topic], "format": "debezium", "table": {"key": "id"}, "sketches": SKETCHES}

    def config(snapshots_every):
        settings = config_for(kafka, stream, confidence=0.9999, snapshots={"every": snapshots_every})
        return settings | {"kafka": kafka.client_config({"group.id": topic})}

    postgres.execute(TABLE)
    workload = Workload(postgres)
    workload.insert(FIRST_ROWS)
    debezium = start_debezium(prefix)
    daemon = start_daemon(config("300ms"))
    workload.change(3000)
    debezium.wait_delivered()
    assert_agrees_with_sql(wait_applied(daemon, kafka, topic), postgres)

    # A clean stop stores the offsets. Without that, the kill would bring a second snapshot in place of repeats.
    debezium.restart()
    kill_with_offsets_unstored(debezium, workload, lambda: workload.change(3000))
    read_once = wait_applied(daemon, kafka, topic).sum("sketchd_events_total")

    # sketchd is killed between the changes and their repeats, and again with repeats that no snapshot has.
    daemon.kill()
    workload.change(500)
    daemon.configure(config("1h"))
    daemon.start()
    debezium.start()
    daemon.wait_for_events(1000, WAIT_S)
    daemon.kill()
    workload.change(1500)
    daemon.configure(config("300ms"))
    daemon.start()
    debezium.wait_delivered()

    metrics = wait_applied(daemon, kafka, topic)
    assert_agrees_with_sql(metrics, postgres)
    assert len(re.findall(r"restored .*snapshot-\d+", daemon.log)) == 2
    records = [value and value["payload"] for _, value in read_changes(kafka, topic, PARTITIONS)]
    assert 0 < metrics.sum("sketchd_events_total") <= len(records) - read_once
    assert all(metrics.estimate(name).variance > 0 for name in ("customers", "notes")), "they are still exact"
    assert_shows_the_hard_cases([change for change in records if change])

    def truncate_among_changes():
        workload.change(300)
        workload.truncate()
        workload.insert(500)
        workload.change(500)

    # Only from here on does Debezium leave its defaults. A truncate reaches one of the partitions, and is repeated too.
    debezium.configure({"skipped.operations": "none"})
    debezium.restart()
    kill_with_offsets_unstored(debezium, workload, truncate_among_changes)
    assert_agrees_with_sql(wait_applied(daemon, kafka, topic), postgres)
    debezium.start()
    workload.change(100)
    debezium.wait_delivered()
    assert_agrees_with_sql(wait_applied(daemon, kafka, topic), postgres)

    # Without its offsets, the connector takes a second snapshot.
    debezium.stop()
    debezium.offsets_path.unlink()
    debezium.start()
    workload.change(500)
    debezium.wait_delivered()
    assert debezium.log.count("Snapshot completed") == 2
    assert_agrees_with_sql(wait_applied(daemon, kafka, topic), postgres)

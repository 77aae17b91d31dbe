"""A column that Debezium's schema says has no zone is read in the stream's `timezone`."""

import io
import json

import fastavro
import pytest

from sketchd.events.decoder import Decoder
from tests.support.engines import config_of, figures, records_of
from tests.support.formats import Reading, avro_record, bare_avro, proto_class
from tests.support.tables import TableRig

NINE_MS = 1_772_442_000_000  # 2026-03-02T09:00:00Z
HOUR_MS = 3_600_000
SHANGHAI = {"time": "made", "timezone": "Asia/Shanghai"}


def hours_shifted(record, **stream):
    config = config_of("{name: n, type: total, calendar: day}", stream=SHANGHAI | stream)
    [time_ms] = Decoder(config.settings.streams[0], 1).decode(records_of([record])).events.times_ms
    return (time_ms - NINE_MS) / HOUR_MS


def wrapped(type_name, made, format_="debezium"):
    row = {"id": 1, "made": made}
    columns = [{"field": "id", "type": "int32"}, {"field": "made", "type": "int64", "name": type_name}]
    if format_ == "json":
        return {"schema": {"type": "struct", "fields": columns}, "payload": row}
    schema = {"type": "struct", "fields": [{"field": "after", "type": "struct", "fields": columns}]}
    return {"schema": schema, "payload": {"op": "c", "after": row}}


@pytest.mark.parametrize("table", [{}, {"table": {"key": "id"}}])
@pytest.mark.parametrize("format_", ["debezium", "json"])
@pytest.mark.parametrize(
    ("type_name", "made", "hours"),
    [
        ("io.debezium.time.Timestamp", NINE_MS, -8),
        ("io.debezium.time.MicroTimestamp", NINE_MS * 10**3, -8),
        ("io.debezium.time.NanoTimestamp", NINE_MS * 10**6, -8),
        ("io.debezium.time.IsoTimestamp", "2026-03-02T09:00:00Z", -8),
        ("io.debezium.time.Date", 20514, -17),
        ("io.debezium.time.ZonedTimestamp", "2026-03-02T09:00:00Z", 0),
        (None, NINE_MS, 0),
    ],
)
def test_in_connects_wrapper(type_name, made, hours, format_, table):
    assert hours_shifted(wrapped(type_name, made, format_), format=format_, **table) == hours


@pytest.mark.parametrize(("made", "hours"), [(NINE_MS, -8), (NINE_MS * 1000, -8), ("2026-03-02T09:00:00Z", 0)])
def test_local_epoch_says_so_with_or_without_a_schema(made, hours):
    assert hours_shifted({"made": made}, time_format="local_epoch") == hours
    with_schema = wrapped("io.debezium.time.Timestamp", made)
    assert hours_shifted(with_schema, format="debezium", time_format="local_epoch") == hours


@pytest.mark.parametrize("key", ["id", None])
@pytest.mark.parametrize(
    ("op", "shift_hours", "time_format", "bounds"),
    [
        ("c", -5, None, (0, 4)),
        ("c", -5, "local_epoch", (4, 4)),
        ("c", -5, "epoch_us", (4, 4)),
        ("c", 0, None, (4, 4)),
    ],
)
def test_without_a_schema_new_rows_show_a_local_time(op, shift_hours, time_format, bounds, key, caplog):
    stream = {"format": "debezium", "time": "made", "timezone": "-05:00", "time_format": time_format}
    rig = TableRig("{name: rows, type: total, window: 1d}", key=key, **stream)
    made = 1000 * (rig.now_ms + shift_hours * HOUR_MS)
    rig.send(*({"op": op, "after": {"id": n, "made": made}, "source": {"ts_ms": rig.now_ms}} for n in range(4)))
    assert rig.bounds() == {(): bounds}
    assert ("local_epoch" in caplog.text) == (bounds == (0, 4))


@pytest.mark.parametrize("key", ["id", None])
@pytest.mark.parametrize(("shift_hours", "is_right"), [(0, True), (-5, False)])
def test_without_a_schema_windows_are_marked_until_a_new_row_shows_utc(shift_hours, is_right, key):
    def send(op, ids):
        made = 1000 * (rig.now_ms + shift_hours * HOUR_MS)
        rig.send(*({"op": op, "after": {"id": n, "made": made}, "source": {"ts_ms": rig.now_ms}} for n in ids))

    def marks():
        return [figures(rig.view(), name)[()].incomplete for name in ("rows", "all")]

    stream = {"format": "debezium", "time": "made", "timezone": "-05:00"}
    rig = TableRig("{name: rows, type: total, window: 1h}", "{name: all, type: total}", key=key, **stream)
    send("r", range(4))
    assert marks() == [("unreadable",), ()]
    assert rig.bounds()[()][1] >= 4
    send("c", [4])
    assert marks() == [() if is_right else ("unreadable",), ()]
    rig.now_ms += 7 * HOUR_MS
    assert marks() == [(), ()]


@pytest.mark.parametrize(("format_", "hours"), [("debezium", -8), ("json", 0)])
def test_connects_own_timestamp_has_no_zone_only_where_debezium_wrote_it(format_, hours):
    assert hours_shifted(wrapped("org.apache.kafka.connect.data.Timestamp", NINE_MS, format_), format=format_) == hours


@pytest.mark.parametrize(("expression", "hours"), [("coalesce(made, made)", -8), ("made + 0", 0)])
def test_a_time_that_is_computed_is_left_alone(expression, hours):
    record = wrapped("io.debezium.time.Timestamp", NINE_MS)
    assert hours_shifted(record, format="debezium", time="at", fields={"at": expression}) == hours


def test_without_a_schema_only_days_are_known_to_have_no_zone():
    assert hours_shifted({"op": "c", "after": {"made": NINE_MS}}, format="debezium") == 0
    assert hours_shifted({"op": "c", "after": {"made": 20514}}, format="debezium", time_format="epoch_days") == -17


@pytest.mark.parametrize("is_flattened", [False, True])
def test_in_avro(is_flattened, tmp_path):
    made = ["null", {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}]
    schema, value = (
        {"type": "record", "name": "Value", "fields": [{"name": "made", "type": made}]},
        {"made": NINE_MS * 1000},
    )
    if not is_flattened:
        parts = {"before": ["null", schema], "after": ["null", "Value"], "op": "string"}
        schema = {"type": "record", "name": "Envelope", "fields": [{"name": n, "type": t} for n, t in parts.items()]}
        value = {"before": None, "after": value, "op": "c"}
    (path := tmp_path / "value.avsc").write_text(json.dumps(schema))
    options = {"format": "avro"} if is_flattened else {"format": "debezium", "converter": "avro"}
    assert hours_shifted(bare_avro(schema, value), schema=str(path), **options) == -8


@pytest.mark.parametrize(("type_name", "hours"), [("io.debezium.time.Timestamp", -8), ("other", 0)])
def test_in_an_avro_container(type_name, hours, tmp_path):
    schema = avro_record(made={"type": "long", "connect.name": type_name})
    fastavro.writer(container := io.BytesIO(), schema, [{"made": NINE_MS}] * 2)
    (path := tmp_path / "other.avsc").write_text(json.dumps(avro_record(made="long")))
    stream = Reading("made", format="avro", schema=str(path), **SHANGHAI)
    stream.of_file(container.getvalue())
    stream.of(container.getvalue())
    assert stream.times_ms == [NINE_MS + hours * HOUR_MS] * 4


def test_in_protobuf(tmp_path):
    proto = """syntax = "proto3"; import "google/protobuf/timestamp.proto"; message Event {
      message Value { google.protobuf.Timestamp made = 1; } Value before = 1; Value after = 2; string op = 3;
    }"""
    change = proto_class(tmp_path / "change.proto", proto)(op="c", after={"made": {"seconds": NINE_MS // 1000}})
    options = {"format": "debezium", "converter": "protobuf", "schema": str(tmp_path / "change.proto")}
    assert hours_shifted(change.SerializeToString(), **options) == -8

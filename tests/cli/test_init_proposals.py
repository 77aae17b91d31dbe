"""What `init` proposes for events in the shapes of real producers."""

import json
import random
import re
import time

import pytest
import yaml
from confluent_kafka import Producer

from tests.cli.test_init import run, starter_and_result, uses
from tests.support import made_up_events as made_up
from tests.support.made_up_events import COUNT, at, file_of, log_of


@pytest.fixture
def proposed(tmp_path):
    """`proposed(kind)`: the stream that `init` writes, and the sum of each sketch's answers in a replay."""

    def propose(kind):
        (path := tmp_path / "events").write_bytes(file_of(kind))
        return starter_and_result(path, tmp_path)

    return propose


def labels_of(stream):
    by = [sketch.get("by", []) for sketch in stream["sketches"]]
    return {field for one in by for field in (one.values() if isinstance(one, dict) else one)}


def with_fields(**makers):
    return lambda draw: ({name: make(draw, n) for name, make in makers.items()} for n in range(COUNT))


def test_requests_get_rate_errors_duration_and_users(proposed):
    stream, sums = proposed(made_up.requests)
    recent = {"by": ["service"], "window": "5m"}
    assert stream["sketches"][:4] == [
        {"name": "events", "type": "counter", "by": ["service", "status", "method"]},
        {"name": "error_ratio", "type": "ratio", "of": {"status": {"gte": 500}}, **recent},
        {"name": "latency_seconds", "type": "histogram", "value": "latency_seconds", "by": ["service"]},
        {"name": "user_id_distinct", "type": "distinct", "item": "user.id", **recent},
    ]
    assert list(sums)[4:] == ["user_id_top", "path_route_top"]
    assert (stream["time"], stream["fields"]["latency_seconds"], sums["events"]) == ("ts", "latency_ms / 1000", COUNT)


@pytest.mark.parametrize(
    ("field", "good", "bad", "share"),
    [
        ("http.statusCode", 200, 502, 0.1),
        ("status", 200, 404, 0),
        ("result", "Succeeded", "TimedOut", 0.1),
        ("success", True, False, 0.1),
        ("is_error", 0, 1, 0.1),
        ("exit_code", 0, 137, 0.1),
        ("grpc.code", "OK", "Unavailable", 0.1),
        ("severity", "Info", "Error", 0.1),
        ("level", 30, 50, 0.1),
        ("PRIORITY", "6", "3", 0.1),
        ("errorCode", None, "AccessDenied", 0.1),
        ("error", "", "no such host", 0.1),
    ],
)
def test_failures_are_told_however_they_are_written(proposed, field, good, bad, share):
    _, sums = proposed(with_fields(**{field: lambda draw, n: good if n % 10 else bad}))
    assert sums["error_ratio"] == pytest.approx(share)


def test_failures_are_not_split_by_a_label_that_tells_them(proposed):
    kind = with_fields(
        type=lambda draw, n: "LOGIN" if n % 10 else "LOGIN_ERROR", error=lambda draw, n: None if n % 10 else "x"
    )
    assert proposed(kind)[1]["error_ratio"] == pytest.approx(0.1)


@pytest.mark.parametrize("written", [lambda time: time.isoformat(), lambda time: int(time.timestamp()) * 10**9])
def test_a_start_and_an_end_give_a_duration(proposed, written):
    kind = with_fields(startedAt=lambda draw, n: written(at(n)), endedAt=lambda draw, n: written(at(n + 89 + n % 3)))
    assert proposed(kind)[1]["duration_seconds"] == pytest.approx(3 * 90, rel=0.05)  # three percentiles


def test_a_measure_that_is_mostly_zero_gives_way_to_another(proposed):
    rare, usual = lambda draw, n: draw.randrange(99) * (n % 8 == 0), lambda draw, n: draw.randrange(99)
    stream, _ = proposed(with_fields(origin_duration=rare, bytes_read=rare, wait_time=usual, size=usual))
    assert uses(stream, "value", "weight") == {"wait_time", "size"}


def test_a_cumulative_counter_is_not_summed(proposed):
    stream, _ = proposed(made_up.interface_counters)
    assert (uses(stream, "weight"), uses(stream, "value")) == (set(), {"fields.cpu_percent"})


def test_gauges_days_and_row_numbers_are_no_labels_and_a_date_is_joined_with_its_time(proposed):
    stream, _ = proposed(made_up.weather)
    assert (labels_of(stream), uses(stream, "value")) == ({"station"}, {"battery_level", "temperature"})
    assert (stream["fields"][stream["time"]], stream["time_format"]) == ('concat(Date, " ", Time)', "%d/%m/%Y %H:%M:%S")
    assert uses(stream, "window") == {"1d"}


def test_a_date_that_never_changes_is_joined_with_its_time_too(proposed):
    stream, _ = proposed(made_up.web_server_of_one_day)
    assert stream["fields"][stream["time"]] == 'concat(date, " ", time)'


def test_ports_are_not_measured_and_missed_bytes_are_no_weight(proposed):
    stream, _ = proposed(made_up.connections)
    assert (uses(stream, "value"), uses(stream, "weight")) == ({"duration"}, {"orig_bytes", "resp_bytes"})
    assert uses(stream, "item") == {"id.orig_h", "id.resp_h"}


def test_each_entity_is_counted_by_its_readable_field(proposed):
    assert uses(proposed(made_up.repository_events)[0], "item") == {"actor.login", "repo.name"}


def test_real_names_an_events_own_id_and_a_handful_of_servers_are_not_counted(proposed):
    kind = with_fields(
        uuid=lambda draw, n: f"e{n // 3}",
        identity=lambda draw, n: f"server{n % 2}",
        actor=lambda draw, n: {"id": n % 77, "displayName": f"Some Name{n % 77}", "lastName": f"Name{n % 77}"},
    )
    assert uses(proposed(kind)[0], "item") == {"actor.id"}


def test_an_outcome_is_no_label_of_its_own_ratio(proposed):
    kind = with_fields(
        action=lambda draw, n: ("logged-in", "logged-out")[n % 2] if n % 10 else "logon-failed",
        outcome=lambda draw, n: "success" if n % 10 else "failure",
    )
    assert proposed(kind)[1]["error_ratio"] == pytest.approx(0.1)


def test_the_length_of_a_video_is_not_the_duration_of_an_event(proposed):
    kind = with_fields(video_id=lambda draw, n: n * 7 % 50, duration=lambda draw, n: 60 + n * 7 % 50)
    assert uses(proposed(kind)[0], "value") == set()


def test_money_is_not_added_across_currencies(proposed):
    [sketch] = [sketch for sketch in proposed(made_up.payments)[0]["sketches"] if "weight" in sketch]
    assert (sketch["weight"], sketch["by"]) == ("amount", ["status", "currency"])


def test_an_amount_that_can_be_negative_is_no_counter(proposed):
    _, sums = proposed(with_fields(amount=lambda draw, n: 5 if n % 3 else -4))
    assert sums["amount_net"] == 2 * COUNT


@pytest.mark.parametrize(
    ("rates", "events"), [([100], 100 * COUNT), ([10, None], 5.5 * COUNT), ([0.25], 4 * COUNT), ([44_100], COUNT)]
)
def test_a_sampling_rate_becomes_the_streams(proposed, rates, events):
    kind = with_fields(sampling_rate=lambda draw, n: rates[n % len(rates)], bytes=lambda draw, n: 1 + 2 * (n % 4 > 1))
    stream, sums = proposed(kind)
    assert (sums["events"], sums["bytes"], uses(stream, "weight")) == (events, 2 * events, {"bytes"})


@pytest.mark.parametrize(
    ("line", "labels"),
    [
        ("{at:%Y-%m-%d %H:%M:%S},123 - {name} - {level} - {message}", {"logger", "level"}),
        ("{at:%Y-%m-%d %H:%M:%S},123 {name:12} {level:8} {message}", {"logger", "level"}),
        ("{level}:{name}:{message}", {"logger", "level"}),
        ("{at:%Y-%m-%d %H:%M:%S},747 - {level:5} [Peer[myid=1]/0:0:2181:Election@774] - {message}", {"level"}),
        ("{at:%Y-%m-%d %H:%M:%S},747 [myid:1] - {level:5} [main:Peer@12] - {message}", {"level"}),
        ("{at:%Y-%m-%d %H:%M:%S}.747 {level:>5} 77 --- [  main] {name}   : {message}", {"logger", "level"}),
        ("{level:.1}{at:%m%d %H:%M:%S}.000001   77 {name}:12] {message}", {"logger", "level"}),
    ],
)
def test_a_log_with_commas_is_not_csv(proposed, line, labels):
    stream, sums = proposed(log_of(line))
    assert (stream["format"], labels_of(stream), sums["events"]) == ("text", labels, COUNT)
    assert sums["error_ratio"] > 0


def test_a_log_needs_no_level_and_the_addresses_in_it_are_counted(proposed):
    line = "2026/01/20 09:{:02}:00 [192.0.2.{}:4711] has come to the door"
    stream, sums = proposed(lambda draw: (line.format(n % 60, n % 40) for n in range(COUNT)))
    assert (stream["time"], sums["events"], sums["address_distinct"]) == ("time", COUNT, 40)


def test_a_time_in_another_zone_is_not_taken_for_utc():
    config = run("init", "-", input=file_of(log_of("{at:%Y-%m-%d %H:%M:%S} CEST:[7]:{level}: {message}")))
    assert "# time: time  # this needs the `timezone` that CEST stands for" in config


@pytest.mark.parametrize(("zone", "is_asked_for"), [("", True), ("Z", False), ("+02:00", False), (" GMT", False)])
def test_only_a_time_without_a_zone_asks_for_one(zone, is_asked_for):
    events = with_fields(ts=lambda draw, n: f"2026-01-20 09:{n % 60:02}:00{zone}")
    assert ("add a `timezone`" in run("init", "-", input=file_of(events))) == is_asked_for


def test_a_time_that_is_ahead_of_the_clock_is_doubtful():
    events = with_fields(ts=lambda draw, n: int(time.time()) + 3600 + n)
    assert "# time: ts  # it is ahead of the clock" in run("init", "-", input=file_of(events))


def test_syslogs_local_time_is_doubted_and_its_messages_have_fields(proposed):
    start = time.time() - 86400  # syslog has no year

    def lines(draw):
        for n in range(COUNT):
            who = f"user=u{n % 50},password=p{n % 5}, {'ERROR' if n % 4 == 0 else 'INFO'}"
            clock = time.strftime("%b %d %H:%M:%S", time.gmtime(start + n))
            yield f"{clock} box shop[7]: {who} the job took {draw.randrange(900)} ms"

    stream, sums = proposed(lines)
    assert ("time" in stream, set(stream["fields"])) == (False, {"level", "user", "duration_seconds"})
    assert (sums["user_distinct"], sums["error_ratio"]) == (50, pytest.approx(1 / 4, abs=0.01))


@pytest.mark.parametrize(("corner", "number"), [(",", "{}"), ("", '"{}"')])
def test_a_column_without_a_name_and_a_date_in_parts(proposed, corner, number):
    def rows(draw):
        yield f"{corner}year,month,day,hour,bytes"
        yield from (f"{number.format(n + 1)},2026,1,{1 + n // 99},{n % 24},{5 + n % 2}" for n in range(COUNT))

    stream, sums = proposed(rows)
    assert (stream["columns"][:2], stream["time"], sums["bytes"]) == (["column_1", "year"], "date", 5.5 * COUNT)


def test_a_table_that_is_padded_with_spaces(tmp_path):
    rows = "".join(f"{n % 70:>6} 202601{1 + n % 28:02} {5 + n % 2 * 10:>8}\n" for n in range(COUNT))
    (path := tmp_path / "a.txt").write_text(" buyer     date   amount\n" + rows)
    (config := tmp_path / "config.yaml").write_text(run("init", path))
    sketches = json.loads(run("replay", config, path, "--output", "json"))["sketches"]
    assert [one["series"][0]["estimate"] for one in sketches[:3]] == [COUNT, 10 * COUNT, 70]


def test_a_table_with_a_level_stays_csv_and_needs_no_header(proposed):
    stream, sums = proposed(log_of("{at:%Y-%m-%d %H:%M:%S},{level},{name},7"))
    assert (stream["format"], stream["time"], sums["events"]) == ("csv", "column_1", COUNT)


@pytest.mark.parametrize("cell", ["192.0.2.{}", "u{}@example.com", "https://example.com/{}"])
def test_the_first_row_of_a_wide_table_is_not_taken_for_its_header(proposed, cell):
    rows = ["\t".join(["web", cell.format(n % 50), "a,b,c", *["some_text"] * 120]) for n in range(COUNT)]
    stream, sums = proposed(lambda draw: rows)
    assert (stream["columns"][:2], sums["events"]) == (["column_1", "column_2"], COUNT)


@pytest.mark.parametrize(
    "line",
    [
        "1768900000.{n:03} {ms:6} 192.0.2.{client} TCP_MISS/{status} 512 GET http://example.com/ - HIER_NONE/- -",
        "https 2026-01-20T09:00:00.{n:06}Z app/lb/50dc 192.0.2.{client}:4711 10.0.0.1:80 0.000 0.{ms:03} 0.000 "
        '{status} 200 34 512 "GET https://example.com:443/ HTTP/1.1" "curl/8.0" - -',
        '[2026-01-20T09:00:00.{n:03}Z] "GET / HTTP/2" {status} - 0 512 {ms} - "192.0.2.{client}" "curl/8.0" "7b4e"',
    ],
    ids=["Squid", "AWS's load balancer", "Envoy"],
)
def test_the_logs_of_proxies_get_rate_errors_duration_and_clients(proposed, line):
    lines = [line.format(n=n, ms=n * 7 % 900, client=n % 40, status=200 if n % 10 else 502) for n in range(COUNT)]
    stream, sums = proposed(lambda draw: lines)
    assert (stream["time"], sums["events"], sums["client_distinct"]) == ("time", COUNT, 40)
    assert sums["error_ratio"] == pytest.approx(0.1)
    assert [name.rpartition("_")[2] for name in uses(stream, "value")] == ["seconds"]


def test_a_flow_log_needs_no_header(proposed):
    line = "2 123456789010 eni-0a1b 192.0.2.{} 10.0.0.1 4711 443 6 7 {} 1768900000 {} {} OK"
    lines = [line.format(n % 99, 5 + n % 2, 1768900060 + n, "ACCEPT" if n % 10 else "REJECT") for n in range(COUNT)]
    lines.append("2 123456789010 eni-0a1b - - - - - - - 1768900000 1768900900 - NODATA")
    stream, sums = proposed(lambda draw: lines)
    assert (sums["bytes"], uses(stream, "item"), stream["time"]) == (5.5 * COUNT, {"srcaddr"}, "time")


def test_a_table_with_spaces_between_its_cells(proposed):
    def flows(draw):
        yield "srcaddr dstport bytes action"
        yield from (f"192.0.2.{n % 99} 443 {5 + n % 2} ACCEPT" if n % 50 != 49 else "- - - -" for n in range(COUNT))

    stream, sums = proposed(flows)
    assert (stream["separator"], sums["events"], sums["srcaddr_distinct"]) == (" ", COUNT, 99)


def test_a_duration_is_known_by_its_unit_and_an_outcome_need_not_be_in_every_event(proposed):
    kind = with_fields(
        connect=lambda draw, n: f"{n % 3}ms",
        service=lambda draw, n: f"{draw.randrange(999)}ms",
        conclusion=lambda draw, n: None if n % 3 else "success" if n % 12 else "failure",
    )
    stream, sums = proposed(kind)
    assert (uses(stream, "value"), sums["error_ratio"]) == ({"service_seconds"}, 0.25)


def test_sentences_with_commas_are_refused():
    assert "--pattern" in run("init", "-", input=file_of(log_of("it has {message} with the next")), status=1)


def test_binary_records_are_not_csv(kafka):
    values = [b"\x0a\x05user%d\x10%c\x1a\x03a,b" % (n % 10, 32 + n) for n in range(90)]
    kafka.produce(topic := kafka.create_topic(), values)
    assert "--schema" in run("init", "--topic", topic, "--brokers", kafka.bootstrap, status=2)
    for data in (b"".join(values), random.Random(1).randbytes(9999)):
        assert "binary" in run("init", "-", input=data, status=2)


@pytest.mark.parametrize(
    "kind", [made_up.canal, made_up.canal_of_two_tables, made_up.dms, made_up.cockroachdb, made_up.golden_gate]
)
def test_changes_are_followed_as_a_table(proposed, kind):
    assert proposed(kind)[1] == {"rows": 30, "amount": sum(5 + n % 7 for n in range(30))}


def test_cockroachdbs_deletes_are_found_by_their_records_keys(kafka, tmp_path):
    topic, producer = kafka.create_topic(), Producer(kafka.client_config())
    for change in made_up.cockroachdb(None):
        key = change.pop("key", None)
        producer.produce(topic, json.dumps(change), key and json.dumps(key))
    assert producer.flush(60) == 0
    (config := tmp_path / "config.yaml").write_text(run("init", "--topic", topic, "--brokers", kafka.bootstrap))
    rows = json.loads(run("replay", config, "--output", "json"))["sketches"][0]["series"]
    assert {one["labels"]["status"]: (one["lower"], one["upper"]) for one in rows} == {
        "open": (10, 10),
        "paid": (20, 20),
    }


def test_changes_without_a_known_key_say_how_to_count_rows():
    config = run("init", "-", input=file_of(made_up.dms).replace(b'"id"', b'"no"'))
    assert "# table: {key: COLUMN}" in config
    assert yaml.safe_load(config)["streams"][0].keys().isdisjoint({"table", "retract_when"})


def test_what_is_doubtful_is_a_comment_that_works_once_it_is_uncommented(tmp_path):
    kind = with_fields(
        date=lambda draw, n: f"{at(n):%m/03/%Y %H:%M}",
        user=lambda draw, n: f"u{n % 90}",
        colour=lambda draw, n: f"c{n % 70}",
        ms=lambda draw, n: draw.randrange(99),
        wobble=lambda draw, n: draw.random(),
        coupon_id=lambda draw, n: draw.randrange(99),
    )
    config = run("init", "-", input=file_of(kind))
    (path := tmp_path / "config.yaml").write_text(re.sub(r"# (- \{|time)", r"\1", config))
    sure, every = (yaml.safe_load(text)["streams"][0] for text in (config, path.read_text()))
    assert ("time" in sure, every["time"]) == (False, "date")
    assert uses(every, "item", "value") - uses(sure, "item", "value") == {"colour", "wobble", "coupon_id"}
    assert "is valid" in run("check", path)

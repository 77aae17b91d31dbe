"""How `init` chooses among fields that could play the same part. Each test has one doubt in it."""

import pytest

from tests.cli.test_init import run, starter_and_result, uses
from tests.cli.test_init_proposals import labels_of, with_fields
from tests.support.made_up_events import COUNT, file_of, skewed


@pytest.fixture
def proposed(tmp_path):
    """`proposed(name=values)`: the stream and the sums. The values are a list to cycle through, or a function."""

    def propose(**fields):
        makers = {name: cycle(one) if isinstance(one, list) else one for name, one in fields.items()}
        (path := tmp_path / "events").write_bytes(file_of(with_fields(**makers)))
        return starter_and_result(path, tmp_path)

    return propose


def cycle(values):
    return lambda draw, n: values[n % len(values)]


def some(template, count):
    return lambda draw, n: template.format(skewed(draw, count))


def sketch_of(stream, name):
    return next(sketch for sketch in stream["sketches"] if sketch["name"] == name)


@pytest.mark.parametrize(
    ("field", "template", "is_label"),
    [
        ("hostname", "shop-7d9f8c6b5-x2kq{}", False),
        ("hostname", "3fa85f64c2b{}", False),
        ("hostname", "ip-10-0-3-{}.ec2.internal", False),
        ("hostname", "mail{}", True),
        ("first_name", "Name{}", False),
        ("shipping_address_city", "Town{}", False),
        ("tid", "t{}", False),
        ("command_line", "cat /etc/file{}", False),
        ("dag_id", "report{}", True),
        ("warehouse_id", "north{}", True),
        ("routeKey", "GET /v{}/pets/{{id}}", True),
        ("path", "/pets{}", False),
    ],
)
def test_a_label_has_values_that_last(proposed, field, template, is_label):
    stream, _ = proposed(level=[30] * 6 + [50], **{field: [template.format(n) for n in (2, 4, 5)]})
    assert labels_of(stream) == ({"level", field} if is_label else {"level"})


@pytest.mark.parametrize(
    ("field", "values", "share"),
    [
        ("state", ["queued", "running", "success", "success", "failed"], 1 / 3),
        ("event", ["processed", "delivered", "open", "delivered", "bounce"], 1 / 3),
        ("type", ["charge.succeeded", "charge.failed", "payout.succeeded", "charge.refunded"], 1 / 2),
        ("event", ["Page Viewed", "Order Completed", "Upload Failed"], None),
        ("status", ["accepted", "delivered", "delivered", "failed", "expired"], 1 / 2),
        ("status", ["new", "done", "expired"], None),
        ("state", ["COMPLETED", "CANCELLED", "FAILED", "OUT_OF_MEMORY"], 2 / 3),
        ("errName", [None] * 9 + ["MaxTimeMSExpired"], 1 / 10),
        ("direction", ["up", "down"], None),
        ("state", ["success", "up_for_retry", "failed"], 1 / 2),
        ("s", ["I", "I", "W", "E"], 1 / 4),
        ("level", ["error", "error", "warning"], None),
        ("response_code", ["00", "00", "00", "51"], 1 / 4),
        ("processing_code", [0, 0, 0, 20], None),
    ],
)
def test_failures_are_a_share_of_what_has_ended(proposed, field, values, share):
    assert proposed(**{field: values})[1].get("error_ratio") == pytest.approx(share)


def test_a_way_to_fail_that_the_sample_lacks_counts_too(proposed):
    stream, _ = proposed(status=["succeeded", "succeeded", "failed"])
    assert sketch_of(stream, "error_ratio")["of"] == {"status": {"ne": ["succeeded"]}}


@pytest.mark.parametrize(
    "fields",
    [
        {"http_status": [200], "errorCount": [0, 0, 0, 2]},
        {"http_status": [200, 200, 200, None], "state": ["up", "up", "up", "down"]},
        {"http_status": [200] * 15 + [500] * 4 + [0], "state": ["success"] * 15 + ["fail"] * 5},
    ],
)
def test_a_status_that_misses_failures_gives_way(proposed, fields):
    assert proposed(**fields)[1]["error_ratio"] == pytest.approx(1 / 4)


@pytest.mark.parametrize(
    ("part", "whole", "times"),
    [("integrationLatency", "responseLatency", 1.1), ("plugin_latency", "latency", 9), ("cpu_time", "wall_time", 0.5)],
)
def test_the_whole_duration_is_taken_and_not_that_of_a_step(proposed, part, whole, times):
    steps = [1 + n * 37 % 101 for n in range(101)]
    stream, _ = proposed(**{part: steps, whole: [times * step for step in steps]})
    assert uses(stream, "value") == {whole}


def test_the_severity_of_an_alert_is_no_failure(proposed):
    rules = ["A shell was started in a container", "A file below the etc folder was written", "Too many logins"]
    stream, sums = proposed(rule=rules, priority=["Notice", "Notice", "Warning", "Critical"])
    assert (labels_of(stream), "error_ratio" in sums) == ({"rule", "priority"}, False)


def test_logins_that_spell_out_names_are_counted_and_not_listed(proposed):
    stream, _ = proposed(username=some("anna.berg{}", 200))
    assert [sketch["type"] for sketch in stream["sketches"]] == ["counter", "distinct"]


def test_a_flow_is_known_by_its_address_and_not_by_its_port(proposed):
    stream, _ = proposed(port_src=some("3{}", 900), as_dst=some("6{}", 900), ip_src=some("10.0.0.{}", 200))
    assert (uses(stream, "item"), uses(stream, "value")) == ({"ip_src"}, set())


@pytest.mark.parametrize(("lengths", "durations"), [([3600], set()), ([3, 50, 7, 21, 9, 13, 2], {"duration_seconds"})])
def test_a_start_and_an_end_that_are_always_as_far_apart_are_no_duration(proposed, lengths, durations):
    stream, _ = proposed(
        start_time=lambda draw, n: 1_700_000_000 + n, end_time=lambda draw, n: 1_700_000_000 + n + draw.choice(lengths)
    )
    assert uses(stream, "value") == durations


def test_money_is_kept_apart_by_state_and_then_weighs_no_list(proposed):
    stream, _ = proposed(
        status=["placed", "shipped", "refunded"], list_cost=[9, 7], billed_cost=[5, 3], customer=some("c{}", 200)
    )
    assert (uses(stream, "weight"), sketch_of(stream, "billed_cost")["by"]) == ({"billed_cost"}, ["status"])
    assert "weight" not in sketch_of(stream, "customer_top")


@pytest.mark.parametrize(("field", "name"), [("quantity", "quantity"), ("value", "value_mean")])
def test_numbers_in_different_units_are_kept_apart(proposed, field, name):
    stream, _ = proposed(what=["gas", "water", "heat"], unit=["m3", "m3", "J"], **{field: [4, 9, 2, 7]})
    assert sketch_of(stream, name)["by"] == ["what", "unit"]


def test_what_reports_at_one_rate_is_a_device(proposed):
    stream, sums = proposed(pump_id=list(range(1, 76)), flow=lambda draw, n: int(draw.gauss(500, 40)))
    assert (list(sums), sketch_of(stream, "flow_mean")["by"]) == (
        ["events", "flow_mean", "pump_id_distinct"],
        ["pump_id"],
    )


def test_an_id_that_returns_is_listed_and_one_that_passes_is_not(proposed):
    stream, _ = proposed(user=some("u{}", 200), order_id=lambda draw, n: n // 4, kitchen_id=some("k{}", 90))
    assert uses(stream, "item") == {"user", "kitchen_id"}


def test_people_and_domains_are_known_by_their_values(proposed):
    _, sums = proposed(to=some("+1212555{:04}", 200), q=some("www.site{}.example", 90))
    assert list(sums) == ["events", "to_distinct", "q_top"]


def test_a_persons_whole_name_is_not_listed(proposed):
    stream, _ = proposed(actor=lambda draw, n: {"id": n % 77, "name": f"Some Name{n % 77}"})
    assert uses(stream, "item") == {"actor.id"}


def test_routes_that_never_repeat_are_not_listed(proposed):
    assert list(proposed(url=lambda draw, n: f"https://news.example/story-{n}")[1]) == ["events"]


def test_the_time_of_an_event_is_not_when_it_was_loaded(proposed):
    times = [1_768_000_000 + n for n in range(COUNT)]
    assert proposed(etl_time=times, click_time=times)[0]["time"] == "click_time"


def test_a_history_is_offered_where_it_can_be_kept(tmp_path):
    users = some("u{}", 200)
    config = run("init", "-", input=file_of(with_fields(user=users)))
    assert "`retain: 7d`" in config
    (path := tmp_path / "config.yaml").write_text(config.replace("window: 5m", "window: 5m, retain: 7d"))
    assert "is valid" in run("check", path)
    assert "retain" not in run("init", "-", input=file_of(with_fields(user=users, sample_rate=cycle([10]))))


@pytest.mark.parametrize(
    ("fields", "by"),
    [
        ({"price_usd": [5, 9]}, None),
        ({"amountGBP": [5, 9]}, None),
        ({"amount_try": [5, 9]}, None),
        ({"price_usd": [5, 9], "quantity": [1, 2, 3]}, None),
        ({"amount": [5, 9]}, ["currency"]),
        ({"settled_amount": [5, 9], "settled_currency": ["EUR", "CHF"]}, ["settled_currency"]),
    ],
)
def test_money_is_labelled_only_with_its_own_currency(proposed, fields, by):
    stream, sums = proposed(currency=["JPY", "TRY", "USD"], **fields)
    money = stream["sketches"][1]
    assert (money.get("by"), sums[money["name"]]) == (by, COUNT * (14 if "quantity" in fields else 7))


@pytest.mark.parametrize(
    "load",
    [
        {"cpu": [{"usage": 0.25}, {"usage": 0.75}], "memory": [{"usage": 10}, {"usage": 30}]},
        {"cpu_cores": [2, 4], "cpu_pct": [0.25, 0.75], "mem_total": [64, 32], "mem_rss_bytes": [10, 30]},
        {"CPUPerc": ["0.25%", "0.75%"], "MemPerc": ["10.00%", "30.00%"]},
    ],
)
def test_cpu_and_memory_get_means_beside_a_duration(proposed, load):
    _, sums = proposed(container=["web", "db", "cache"], scrape_ms=[3, 9, 4], **load)
    means = {name[:3]: total / 3 for name, total in sums.items() if name.endswith("_mean")}
    assert means == pytest.approx({"cpu": 0.5, "mem": 20})


def test_a_time_of_day_as_a_number_is_no_duration(proposed):
    stream, _ = proposed(
        out_time=lambda draw, n: 100 * draw.randrange(24) + draw.randrange(60),
        road_time=lambda draw, n: draw.randrange(600),
    )
    assert uses(stream, "value") == {"road_time"}


def test_the_first_number_gets_a_mean_if_nothing_else_is_measured(proposed):
    numbers = {"lat_raw": [1.5, 0.5], "turbidity": [2.5, 1.5], "other": [7.5, 0.5]}
    assert list(proposed(kind=["a", "b", "c"], **numbers)[1]) == ["events", "turbidity_mean"]
    assert proposed(**numbers)[1] == {"events": COUNT, "turbidity_mean": 2, "other_mean": 4}


@pytest.mark.parametrize("values", [[0, 0, 0, 1], [False, False, False, True]])
def test_an_outcome_need_not_be_a_failure(proposed, values):
    assert proposed(clicked=values)[1]["clicked_ratio"] == pytest.approx(1 / 4)


@pytest.mark.parametrize(
    ("field", "values", "name"),
    [("volume", [900, 400], "volume"), ("volume", [90, 40], None), ("Bytes/s", [9.5, 4], "bytes_per_second_mean")],
)
def test_a_traded_volume_adds_up_but_no_loudness_or_rate(proposed, field, values, name):
    assert list(proposed(**{field: values})[1]) == ["events", *filter(None, [name])]


def test_fields_inside_a_message_can_be_multiplied(proposed):
    assert proposed(msg=["sold price=5 qty=1", "sold price=9 qty=3"])[1]["amount"] == 16 * COUNT


def test_a_cost_that_few_events_have_is_summed(proposed):
    assert proposed(repair_cost=[0] * 49 + [100])[1]["repair_cost"] == 2 * COUNT


def test_devices_are_counted_though_each_has_reported_once(proposed):
    assert "sensor_distinct" in proposed(sensor=lambda draw, n: f"s{n}")[1]
    assert list(proposed(serial_number=lambda draw, n: f"s{n}")[1]) == ["events"]


def test_a_type_in_a_columns_name_is_no_part_of_it(proposed):
    assert "user_id_distinct" in proposed(**{"user_id:token": some("{}", 200)})[1]


def test_a_url_of_each_event_leaves_no_unused_field(proposed):
    assert "fields" not in proposed(url=lambda draw, n: f"https://news.example/story-{n}")[0]


@pytest.mark.parametrize(("field", "count"), [("billing_name", 200), ("passenger_details", 200), ("assignee", 6)])
def test_values_that_look_like_peoples_names_are_not_shown(proposed, field, count):
    names = [f"Zoë {chr(65 + n % 26)}{'abcdefgh'[n // 26]}son" for n in range(count)]
    stream, _ = proposed(**{field: lambda draw, n: names[skewed(draw, count) % count]})
    assert not labels_of(stream)
    assert "top" not in [sketch["type"] for sketch in stream["sketches"]]


def test_what_only_the_alerts_are_about_is_counted(proposed):
    stream, sums = proposed(
        event_type=["alert", *["flow"] * 9],
        alert=lambda draw, n: None if n % 10 else {"signature": f"ET SCAN of port {n % 3}"},
    )
    assert sketch_of(stream, "events_by_signature")["by"] == {"signature": "alert.signature"}
    assert sums["events_by_signature"] == COUNT / 10


def test_a_mail_address_inside_a_value_is_not_listed(proposed):
    stream, _ = proposed(user_arn=some("arn:aws:sts::1:assumed-role/Admin/u{}@example.com", 200))
    assert [sketch["type"] for sketch in stream["sketches"]] == ["counter", "distinct"]


def test_what_was_allowed_is_among_the_ended_work(proposed):
    _, sums = proposed(result=["SUCCESS", "ALLOW", "DENY", "FAILURE", "CHALLENGE"])
    assert sums["error_ratio"] == 0.5


def test_a_duration_is_derived_although_only_ended_work_has_an_end(proposed):
    stream, _ = proposed(
        started_at=lambda draw, n: 1_700_000_000 + n,
        completed_at=lambda draw, n: None if n % 2 else 1_700_000_000 + n + draw.randrange(1, 50),
    )
    assert (uses(stream, "value"), stream["time"]) == ({"duration_seconds"}, "started_at")


def test_what_a_device_measures_comes_before_its_battery(proposed):
    readings = dict.fromkeys(("battery", "humidity", "pressure", "temperature"), lambda draw, n: draw.gauss(50, 5))
    assert uses(proposed(device_id=some("d{}", 50), **readings)[0], "value") == {"humidity", "pressure", "temperature"}


def test_a_type_after_a_fields_name_does_not_hide_a_user(proposed):
    stream, _ = proposed(user_id=lambda draw, n: {"S": str(1000 + skewed(draw, 200))})
    assert [sketch["name"] for sketch in stream["sketches"]] == ["events", "user_id_distinct", "user_id_top"]

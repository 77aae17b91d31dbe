"""The clients of the query API against a real daemon: promtool itself, and a replay of what Grafana sends.

The requests are those of Grafana's Prometheus data source, as its source code has them in version 12.
"""

import collections
import json
import random
import re
import subprocess
import time

import yaml

from sketchd.config.load.loader import parse_config
from sketchd.grafana.panels import HISTORY
from sketchd.grafana.sketches import sketches_dashboard
from tests.history.test_ranges import KINDS
from tests.support.daemon import config_for
from tests.support.engines import NOW_MS, config_of
from tests.support.grafana import any_of, filled_in, panels_of, validate
from tests.support.history import HistoryRig
from tests.support.promql import asked, sent, values_of

SERVICES = ["shop", "search", 'a.b "c"']
RETAINED = {"by": ["service"], "window": "10m", "retain": "7d"}
SKETCHES = [
    {"name": "users", "type": "distinct", "item": "user", **RETAINED},
    {"name": "pages", "type": "top", "item": "page", "k": 3, **RETAINED},
    {"name": "requests", "type": "total", **RETAINED},
]


def range_panels(dashboard):
    return {panel["title"].split()[0]: panel for panel in panels_of(dashboard) if panel["datasource"] == HISTORY}


def rows_of(panel, reply):
    """The table that a panel's transformations make of its one query: a row for the labels, a column for a name."""
    headings, rows = panel["transformations"][-1]["options"]["renameByName"], collections.defaultdict(dict)
    for (name, *labels), value in values_of(reply).items():
        rows[tuple(labels)][headings[name]] = value
    return rows


def exactly(count):
    return dict.fromkeys(["Estimate", "At least", "At most"], count)


def test_every_type_gets_a_panel_that_has_its_answers(tmp_path, needs):
    sketches = [f"{{name: {kind}s, type: {kind}, by: [k], {options}, retain: 1d}}" for kind, options in KINDS.items()]
    sketches.append("{name: hidden, type: total, by: [u, k], export: false, retain: 1d}")
    events = [{"ts": NOW_MS - 60_000 * n, "k": "ab"[n % 2], "u": n % 4, "w": n} for n in range(1, 99)]
    rig, dashboard = (
        HistoryRig(tmp_path, *sketches).send(*events).settle(),
        sketches_dashboard(config_of(*sketches), ""),
    )
    panels = range_panels(dashboard)
    assert len(panels) == len(sketches)
    for name, panel in panels.items():
        [target] = panel["targets"]
        query = filled_in(target["expr"], {"$__range": "3600s", "${by_k}": "a"})
        rows = rows_of(panel, asked(rig.holder, "query", query=query, time=NOW_MS / 1000))
        series = rig.get(f"{name}/merged", f"from={NOW_MS - 3_600_000}&to={NOW_MS}&key.k=a")["series"]
        figures = {"Estimate": "estimate", "At least": "lower", "At most": "upper"}
        expected = {tuple(one["labels"].values()): {a: one[b] for a, b in figures.items()} for one in series}
        assert rows == ({(): {"Estimate": len(series)}} if name == "samples" else expected)
    needs("node", "npm")
    validate(dashboard)


def test_only_a_dashboard_with_retained_sketches_needs_the_second_data_source():
    assert "${history}" not in json.dumps(sketches_dashboard(config_of("{name: n, type: total}"), ""))
    variables = sketches_dashboard(config_of(*SKETCHES), "")["templating"]["list"]
    sources = {one["name"]: one["regex"].split("/")[1] for one in variables if one["type"] == "datasource"}
    offered = {
        name: [one for one in ("sketchd history", "Thanos") if re.match(regex, one)] for name, regex in sources.items()
    }
    assert offered == {"datasource": ["Thanos"], "history": ["sketchd history"]}


class Traffic:
    """Three hours of events, of which the last is half an hour old. Each range has so few items that it is exact."""

    def __init__(self):
        draw, self.end_s = random.Random(1), int(time.time()) // 600 * 600 - 1800
        self.events = [
            {
                "ts": 1000 * self.end_s - draw.randrange(1, 3 * 3_600_000),
                "service": draw.choice(SERVICES),
                "user": int(200 * draw.random() ** 3),
                "page": f"/{int(draw.expovariate(0.7))}",
            }
            for _ in range(3000)
        ]

    def of(self, field, start_s, end_s, services=SERVICES):
        inside = (event for event in self.events if 1000 * start_s <= event["ts"] < 1000 * end_s)
        return [event[field] for event in inside if event["service"] in services]


def test_promtool_and_grafanas_requests_get_the_exact_counts(kafka, start_daemon, needs):
    needs("promtool")
    traffic, topic = Traffic(), kafka.create_topic()
    kafka.produce(topic, traffic.events)
    config = config_for(kafka, {"name": "s", "topics": [topic], "time": "ts", "delay": 0, "sketches": SKETCHES})
    daemon = start_daemon(config)
    daemon.wait_for_events(len(traffic.events))
    daemon.wait_caught_up()
    check_promtool(daemon, traffic)
    check_grafana(daemon, traffic, sketches_dashboard(parse_config(yaml.safe_dump(config)), "Ranges"))


def check_promtool(daemon, traffic):
    def run(kind, query, *options):
        def attempt():
            command = ["promtool", "query", "--format=json", kind, *options, f"{daemon.url}/prometheus", query]
            done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
            return "503" not in done.stderr and done

        return daemon.wait_until(attempt, "a turn of the API", every_s=0.5)

    def answer(*arguments):
        done = run(*arguments)
        assert not done.returncode, done.stderr
        return json.loads(done.stdout)

    end_s, start_s = traffic.end_s, traffic.end_s - 7200
    assert answer("instant", "1+1")[1] == "2"
    found = answer("instant", "merge by (service) (sketch_users[2h])", f"--time={end_s}")
    exact = {service: len(set(traffic.of("user", start_s, end_s, [service]))) for service in SERVICES}
    assert {one["metric"]["service"]: int(one["value"][1]) for one in found} == exact
    [until_now] = answer("instant", "merge(sketch_requests[1d])")
    assert int(until_now["value"][1]) == len(traffic.events)

    found = answer("range", '{__name__=~"sketch_users_(lower|upper)",service="shop"}', *_between(start_s, end_s, 15))
    for (time_s, lower), (_, upper) in zip(*(one["values"] for one in found), strict=True):
        assert int(lower) <= len(set(traffic.of("user", time_s - 600, time_s, ["shop"]))) <= int(upper)
        assert lower == upper or time_s % 60
    assert len(found[0]["values"]) == 481
    [hours] = answer("range", 'merge(sketch_users{service!="shop"}[1h])', *_between(start_s, end_s, 600))
    times_s = range(start_s, end_s + 1, 600)
    assert hours["values"] == [[at, str(len(set(traffic.of("user", at - 3600, at, SERVICES[1:]))))] for at in times_s]

    refused = run("instant", "sum(sketch_users)")
    assert (refused.returncode, "sketchd takes only a selector" in refused.stderr) == (1, True)


def _between(start_s, end_s, step_s):
    return f"--start={start_s}", f"--end={end_s}", f"--step={step_s}s"


def check_grafana(daemon, traffic, dashboard):
    def reply(method, path, parameters=()):
        def attempt():
            status, body = sent(daemon.url, method, path, parameters)
            assert status in (200, 503), body
            return status == 200 and body

        return daemon.wait_until(attempt, f"a turn for {path}", every_s=0.5)

    def data(*request):
        return reply(*request)["data"]

    now_s = int(time.time())
    picked = {"start": now_s - 6 * 3600, "end": now_s, "limit": 40000}
    assert data("POST", "query", {"query": "1+1", "time": 4}) == {"resultType": "scalar", "result": [4, "2"]}
    assert "features" not in data("GET", "status/buildinfo")  # or Grafana would look for Mimir's ruler
    assert data("GET", "rules") == {"groups": []}
    assert data("GET", "query_exemplars", {"query": "test", "start": 1000 * now_s, "end": 1000 * now_s}) == []
    names = data("GET", "label/__name__/values", picked)
    assert {"sketch_users", "sketch_users_variance", "sketch_pages_lower"} < set(names)
    assert set(data("GET", "metadata", {"limit": 40000})) == set(names)
    assert data("POST", "labels", picked) == ["__name__", "item", "service"]
    assert data("POST", "labels", picked | {"match[]": '{__name__="sketch_users"}'}) == ["__name__", "service"]
    assert data("GET", "label/service/values", picked | {"match[]": "sketch_users"}) == sorted(SERVICES)
    assert {one["__name__"] for one in data("POST", "series", picked | {"match[]": '{__name__!=""}'})} == set(names)

    aligned = {"start": picked["start"] // 15 * 15, "end": now_s // 15 * 15 + 15, "step": 15, "timeout": "60s"}
    [graph] = data("POST", "query_range", {"query": 'sketch_requests{service="shop"}'} | aligned)["result"]
    assert dict(graph["values"])[traffic.end_s] == str(
        len(traffic.of("ts", traffic.end_s - 600, traffic.end_s, ["shop"]))
    )

    start_s = traffic.end_s - 5400
    for variable, services in ((".*", SERVICES), ("shop", ["shop"]), (any_of(SERVICES[1:]), SERVICES[1:])):
        for end_s in (traffic.end_s - 600, time.time() + 2.345):  # a browser's now may be ahead
            tables = {}
            for name, panel in range_panels(dashboard).items():
                length_s = round(end_s - start_s)
                query = filled_in(panel["targets"][0]["expr"], {"$__range": f"{length_s}s", "${by_service}": variable})
                tables[name] = rows_of(panel, reply("POST", "query", {"query": query, "time": start_s + length_s}))
            pages = collections.Counter(traffic.of("page", start_s, end_s, services))
            assert tables["users"] == {(): exactly(len(set(traffic.of("user", start_s, end_s, services))))}
            assert tables["requests"] == {(): exactly(pages.total())}
            assert tables["pages"] == {(page,): exactly(count) for page, count in pages.most_common(3)}

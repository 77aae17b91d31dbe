"""The demo through its first incident, scraped by a real Prometheus with the shipped rules and dashboards."""

import json
import re
import subprocess
import sys
from pathlib import Path

import yaml
from playwright.sync_api import expect

from sketchd.demo import sender
from sketchd.demo.traffic import Traffic
from sketchd.demo.truth import Requests, exact_answer
from tests.support.browser import chromium
from tests.support.grafana import Viewer
from tests.support.process import LOOPBACK, Process, answers_ok, free_port, http_get
from tests.support.replays import command_runner

ROOT = Path(__file__).parents[2]
RULES = [str(ROOT / "deploy/prometheus" / name) for name in ("alerts.yml", "web-alerts.yml")]
DRIFTED = 'ALERTS{alertname="WebTrafficDrifted", alertstate="firing"}'
DASHBOARDS = {path.stem: json.loads(path.read_text()) for path in (ROOT / "deploy/grafana/dashboards").glob("*.json")}


def estimates(prometheus):
    """By panel and legend."""
    return {title: results[0] for title, _, results in Viewer(DASHBOARDS["web"], prometheus).panels()}


def what_the_alert_names(prometheus):
    alerts = json.loads(http_get(f"{prometheus.url}/api/v1/alerts"))["data"]["alerts"]
    return " ".join(alert["annotations"].get("what_differs", "") for alert in alerts if alert["state"] == "firing")


def check_the_past_outage(browser, demo):
    url = re.search(r"what differed then at (\S+)", demo.log)[1]
    exact = re.search(r"failed_payments .* ([\d,]+) +(ok|out)", demo.log)[1]
    assert int(exact.replace(",", "")) > 300
    with browser.new_page() as page:
        page.goto(url)
        expect(page.locator("#differs td.labels").first).to_have_text("app android provider swiftpay")
        expect(page.locator(".caution, .incomplete")).to_have_count(0)
        counts = [float(point.split()[0]) for point in page.locator(".chart").get_attribute("data-points").split(";")]
        assert len(counts) == 180
        assert sum(counts[:20]) > 0  # the broker has kept the oldest records


def check_the_api_examples(url):
    examples = re.findall(r"^curl .*", (ROOT / "docs/api.md").read_text().replace("\\\n", ""), re.MULTILINE)
    assert len(examples) >= 6
    for example in examples:
        command = example.replace("curl ", "curl --fail --retry 5 --noproxy '*' ").replace("localhost:9747", url)
        assert json.loads(subprocess.run(command, shell=True, check=True, capture_output=True).stdout)


def test_the_incident_moves_the_panels_and_fires_an_alert(tmp_path, start_prometheus, needs):
    needs("chromium")
    address = f"{LOOPBACK}:{free_port()}"
    pace = {"scrape_interval": "2s", "evaluation_interval": "1s"}  # on a busy machine, a scrape may take over a second
    prometheus = start_prometheus(address, config={"global": pace, "rule_files": RULES})
    with Process("demo", [sys.executable, "-m", "sketchd", "demo", "--listen", address], tmp_path / "log") as demo:
        demo.wait_until(lambda: answers_ok(f"http://{address}/-/ready"), "/-/ready", 300)
        with prometheus.when_first("count(sketch_drift >= 0) == 3"):
            quiet = estimates(prometheus)
            assert not prometheus.query('ALERTS{alertname=~"WebTrafficDrifted|WebSlow"} or ALERTS{alertstate="firing"}')
        metrics = http_get(f"http://{address}/metrics")
        for stream in (b"requests", b"payments"):
            assert b'sketchd_misdated_events_total{stream="%b"} 0' % stream in metrics
            assert b'sketchd_stream_delay_seconds{stream="%b"} 0.0' % stream in metrics
        linted = subprocess.run(["promtool", "check", "metrics"], input=metrics, capture_output=True)
        [alert] = prometheus.wait_for(DRIFTED)
        page = http_get(f"http://{address}/").decode()
        demo.wait_until(lambda: "path=/search/export is up by" in what_the_alert_names(prometheus), "named values")
        with prometheus.when_first(f"{DRIFTED} and on () up == 1 and on () sketch_mix_differs > 0"):
            loud = estimates(prometheus)
            for dashboard in DASHBOARDS.values():
                for title, _, results in Viewer(dashboard, prometheus).panels():
                    if title == "Skipped events of requests":  # those that were too old at the start are no fault
                        assert not any(results)
                    else:
                        assert all(results), f"a query of the panel {title} has no data"
            assert Viewer(DASHBOARDS["web"], prometheus).marks() == {}
        demo.wait_until(lambda: "mix_differs " in demo.log, "a table with what differs")
        check_the_api_examples(address)
        with chromium() as browser:
            check_the_past_outage(browser, demo)
        assert demo.stop() == 0
    assert (linted.returncode, linted.stdout, linted.stderr) == (0, b"", b"")
    assert alert.labels["service"] == "search"
    assert loud["skew"]["skew"] > 20 * quiet["skew"]["skew"]
    assert loud["drift: search"]["drift"] > 0.2 > 2 * quiet["drift: search"]["drift"]
    assert loud["moved_paths over time"]["/search/export"] > 0.02
    assert any("/search/export" in values for values in loud["mix_differs over time"])
    assert "above noise of" in page
    assert "/search/export" in page[page.index('id="sketch-moved_paths"') :].split("</article>")[0]
    assert loud["drift: shop"]["drift"] < 0.1
    assert "/search/export" in set(loud["hot_paths over time"]) - set(quiet["hot_paths over time"])
    assert f"Open http://{address}/" in demo.log
    assert not re.findall(r".*(?:WARNING|unknown|\(\w+\)).*", demo.log)  # a reason to be incomplete is in brackets
    marks = re.findall(r" (ok|out) *$", demo.log, re.MULTILINE)
    assert marks.count("ok") > 0.75 * len(marks) > 30


def test_one_client_scans_during_the_incident():
    quiet, loud = (Requests(Traffic(seed=1).requests(10**12, 10, elapsed_s)) for elapsed_s in (0, 25))
    assert exact_answer("scanners", {"item": "scanner-3"}, quiet, quiet) == 0
    busiest = exact_answer("scanners", {"item": "u0"}, loud, quiet)
    assert exact_answer("scanners", {"item": "scanner-3"}, loud, quiet) > 10 * busiest > 0


def test_the_traffic_can_go_to_another_kafka(kafka, tmp_path):
    kafka.create_topic(name=sender.TOPIC)
    demo = [sys.executable, "-m", "sketchd", "demo", "--send-to", kafka.bootstrap, "--duration", "1s"]
    subprocess.run(demo, check=True, timeout=60)
    config = yaml.safe_load((ROOT / "config/web.yaml").read_text()) | {"kafka": kafka.client_config()}
    [stream] = json.loads(command_runner(tmp_path)("replay", config, "--output", "json"))["streams"]
    assert stream["events"] > 1500
    assert stream["rejected"] == {}

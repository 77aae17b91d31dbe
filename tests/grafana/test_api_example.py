"""The dashboard of config/api.yaml, the queries of its page in the manual, and its alert, on a real Prometheus."""

import re
from pathlib import Path

import pytest
import yaml

from sketchd.config.load.loader import load_config
from sketchd.grafana.sketches import sketches_dashboard
from tests.grafana.test_dashboards import listening
from tests.support.grafana import Viewer, validate
from tests.support.served import Served

ROOT = Path(__file__).parents[2]
CONFIG = ROOT / "config/api.yaml"
TENANTS = 30


def requests():
    """Tenant n has n failures among 100 requests of 10 (n + 1) ms. Each of the small ones has one slow failure."""
    usual = {"service": "billing", "route": "/invoices"}
    small = [usual | {"tenant": f"small{n}", "user": 0, "status": 500, "duration_ms": 9000} for n in range(5)]
    return small + [
        usual | {"tenant": n, "user": user, "status": 503 if user < n else 200, "duration_ms": 10 * (n + 1)}
        for n in range(TENANTS)
        for user in range(100)
    ]


def test_the_dashboard_follows_grafanas_schema(needs):
    needs("node", "npm")
    validate(sketches_dashboard(load_config(CONFIG), "API"))


def test_every_panel_and_every_query_of_the_manual_answers(start_prometheus):
    [stream] = yaml.safe_load(CONFIG.read_text())["streams"]
    served = Served(*stream["sketches"], events=requests())
    with listening(served) as [address]:
        prometheus = start_prometheus(address, config={"rule_files": [str(ROOT / "deploy/prometheus/api-alerts.yml")]})
        prometheus.wait_for("sketch_requests_total")
        served.ingest(requests(), after_ms=1000)
        prometheus.wait_for('ALERTS{alertname="ApiErrorBudgetBurning", service="billing"} offset 3s')
        prometheus.hold_still(1)
    viewer = Viewer(sketches_dashboard(load_config(CONFIG), "API"), prometheus)
    shown = {title: results for title, panel, results in viewer.panels() if panel["type"] != "stat"}
    assert [title for title, results in shown.items() if not all(results)] == ["Skipped events of api"]

    share = (sum(range(TENANTS)) + 5) / len(requests())
    [rates], [errors] = shown["requests per second"], shown["errors per second"]
    assert errors["billing / /invoices"] / rates["billing / /invoices"] == pytest.approx(share)
    assert shown["error_ratio over time"] == [{"billing / /invoices": share}]
    assert shown["users: billing"][0] == {"users": 100}
    failing, slow = (
        {dict(k)["tenant"]: v for k, v in shown[t][0].items()} for t in ("failing_tenants", "slow_tenants")
    )
    assert failing == {str(n): n / 100 for n in range(10, TENANTS)}
    assert slow == {str(n): 10 * (n + 1) for n in range(10, TENANTS)}

    queries = re.findall(r"(?m)^\| [^|]+ \| `(.+)` \|$", (ROOT / "docs/jobs/api-monitoring.md").read_text())
    assert len(queries) == 5
    for query in queries:
        assert min(sample.value for sample in prometheus.query(query)) > 0, query

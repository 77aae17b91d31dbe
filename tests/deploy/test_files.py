"""The deployment files against their linters and schemas, and against each other."""

import re
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import yaml
from packaging.version import Version

from sketchd import __version__
from sketchd.config.load.loader import load_config
from sketchd.config.model.settings import Limits
from sketchd.grafana.layout import HISTORY_NAME

DEPLOY = Path(__file__).parents[2] / "deploy"
BASE = DEPLOY / "kubernetes/base"
TOOLS = Path(sys.executable).parent


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def read(path):
    return yaml.safe_load(path.read_text())


def test_hadolint_finds_nothing():
    assert run(TOOLS / "hadolint", "--failure-threshold", "style", DEPLOY / "Dockerfile") == ""


def test_compose_follows_its_schema_and_mounts_what_exists():
    run(TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    compose = read(DEPLOY / "compose.yaml")
    for service in compose["services"].values():
        for source, _, _ in (volume.partition(":") for volume in service.get("volumes", [])):
            assert source in compose["volumes"] or (DEPLOY / source).exists()
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))


def test_prometheus_scrapes_where_the_composed_daemon_listens(monkeypatch):
    for name, value in read(DEPLOY / "compose.yaml")["services"]["sketchd"]["environment"].items():
        monkeypatch.setenv(name, value)
    settings = load_config(DEPLOY.parent / "config/web.yaml").settings
    [job] = read(DEPLOY / "prometheus/prometheus.yml")["scrape_configs"]
    assert job["static_configs"] == [{"targets": [f"sketchd:{settings.server.listen.port}"]}]
    assert (settings.server.listen.host, settings.kafka["bootstrap.servers"]) == ("", "kafka:9092")
    assert settings.server.auth == "none"
    _, history = read(DEPLOY / "grafana/provisioning/datasources/prometheus.yaml")["datasources"]
    assert (history["name"], history["url"]) == (
        HISTORY_NAME,
        f"http://sketchd:{settings.server.listen.port}/prometheus",
    )
    assert '"${history}"' in (DEPLOY / "grafana/dashboards/web.json").read_text()


def test_the_kubernetes_resources_follow_their_schemas_and_fit_the_image():
    for name in ("statefulset.yaml", "service.yaml"):
        kubernetes_validate.validate(read(BASE / name), kubernetes_validate.latest_version(), strict=True)
    pod, dockerfile = read(BASE / "statefulset.yaml")["spec"]["template"], (DEPLOY / "Dockerfile").read_text()
    [container], monitor = pod["spec"]["containers"], read(BASE / "podmonitor.yaml")["spec"]
    [port], mounts = container["ports"], {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    assert load_config(BASE / "sketchd.yaml").settings.server.listen == ("", port["containerPort"])
    assert monitor["podMetricsEndpoints"][0]["port"] == port["name"]
    assert pod["metadata"]["labels"][monitor["jobLabel"]] == "sketchd"
    assert f"USER {pod['spec']['securityContext']['runAsUser']}\n" in dockerfile
    assert f"SKETCHD_CACHE_DIR={mounts['state']}/" in dockerfile
    assert f'"{mounts["config"]}/sketchd.yaml"' in dockerfile


def test_the_memory_limits_are_what_check_says_to_give_the_process():
    def needed_mib(config_path):
        return (load_config(config_path).settings.limits.memory_bytes >> 20) + 512

    by_default = (Limits().memory_bytes >> 20) + 512
    [container] = read(BASE / "statefulset.yaml")["spec"]["template"]["spec"]["containers"]
    assert container["resources"]["limits"]["memory"] == f"{needed_mib(BASE / 'sketchd.yaml')}Mi"
    assert read(DEPLOY / "helm/sketchd/values.yaml")["resources"]["limits"]["memory"] == f"{by_default}Mi"
    assert f"\nMemoryMax={by_default}M\n" in (DEPLOY / "systemd/sketchd.service").read_text()


def test_the_systemd_unit_is_valid_and_hardened(tmp_path, needs):
    needs("systemd-analyze")
    unit = tmp_path / "sketchd.service"
    unit.write_text((DEPLOY / "systemd/sketchd.service").read_text().replace("/opt/sketchd/bin", str(TOOLS)))
    assert unit.name not in run("systemd-analyze", "verify", unit)
    report = run("systemd-analyze", "security", "--offline=true", unit)
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) < 2


def test_the_chart_is_not_behind_the_release_and_its_values_follow_their_schema():
    chart = DEPLOY / "helm/sketchd"
    run(TOOLS / "check-jsonschema", "--schemafile", chart / "values.schema.json", chart / "values.yaml")
    assert Version(read(chart / "Chart.yaml")["appVersion"]) >= Version(__version__)

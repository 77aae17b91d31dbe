"""The chart, as Helm itself renders it. `make check-deploy` runs this, since building Helm takes minutes."""

import json
import re
import subprocess
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from sketchd.cli.run import run
from sketchd.config.load.loader import parse_config
from tests.support.cache import cached_folder, run_quietly

ROOT = Path(__file__).parents[2]
CHART = ROOT / "deploy/helm/sketchd"
HELM = "helm.sh/helm/v4/cmd/helm@v4.3.2"
CLUSTER = yaml.safe_load((CHART.parent / "cluster-values.yaml").read_text())
STREAMS = "streams: [{name: s, topics: [t], sketches: [{name: n, type: total, where: {country: NO}}]}]"
EVERYTHING = {
    "config": f"server: {{listen: ':9747', tls: {{cert_file: /tls/c, key_file: ${{KEY:-/tls/k}}}}}}\n{STREAMS}",
    "replicas": 2,
    "image": {"repository": "example.com/sketchd", "tag": "1", "pullPolicy": "Always"},
    "imagePullSecrets": [{"name": "registry"}],
    "resources": {"limits": {"memory": "4Gi"}},
    "persistence": {"size": "20Gi", "storageClass": "fast"},
    "env": [{"name": "KAFKA_BROKERS", "value": "a:9092"}],
    "envFrom": [{"secretRef": {"name": "passwords"}}],
    "extraVolumes": [{"name": "tls", "secret": {"secretName": "certificate"}}],
    "extraVolumeMounts": [{"name": "tls", "mountPath": "/tls"}],
    "logLevel": "debug",
    "logFormat": "json",
    "serviceAccount": {"name": "reader", "annotations": {"role": "msk"}},
    "podMonitor": {
        "enabled": True,
        "job": "sketches",
        "interval": "30s",
        "labels": {"release": "prometheus"},
        "endpoint": {"tlsConfig": {"serverName": "own-name"}, "relabelings": [{"targetLabel": "team"}]},
    },
    "podSecurityContext": {"runAsUser": 1234},
    "fullnameOverride": "other",
    "podAnnotations": {"note": "hello"},
    "podLabels": {"team": "web"},
    "nodeSelector": {"disk": "ssd"},
    "tolerations": [{"key": "spot", "operator": "Exists"}],
    "affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [{"topologyKey": "host"}]}},
    "topologySpreadConstraints": [{"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "ScheduleAnyway"}],
    "priorityClassName": "high",
}


@pytest.fixture
def helm(needs, tmp_path):
    """`helm(command, values)` runs Helm on the chart. Neither of the commands in use asks a cluster."""
    needs("go")
    build = ["go", "install", "-gcflags=all=-N -l -dwarf=false", HELM]  # without optimising, which is much faster
    tools = cached_folder("helm", HELM.encode(), lambda to: run_quietly("env", f"GOBIN={to}", "CGO_ENABLED=0", *build))

    def helm(command, values, *arguments, status=0):
        (tmp_path / "values.json").write_text(json.dumps(values))
        words = [tools / "helm", *command.split(), CHART, "--values", tmp_path / "values.json", *arguments]
        done = subprocess.run(words, capture_output=True, text=True, cwd=ROOT, env={"HOME": str(tmp_path)}, timeout=120)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stderr if status else done.stdout

    return helm


def rendered(helm, values, *arguments, release="web"):
    """The resources by kind, once they have passed their schemas and have been found to fit together."""
    resources = {one["kind"]: one for one in yaml.safe_load_all(helm(f"template {release}", values, *arguments))}
    for kind in resources.keys() - {"PodMonitor"}:
        kubernetes_validate.validate(resources[kind], kubernetes_validate.latest_version(), strict=True)
    spec = resources["StatefulSet"]["spec"]
    pod, [container] = spec["template"], spec["template"]["spec"]["containers"]
    volumes = [*pod["spec"]["volumes"], *(claim["metadata"] for claim in spec.get("volumeClaimTemplates", []))]
    assert sorted(mount["name"] for mount in container["volumeMounts"]) == sorted(volume["name"] for volume in volumes)
    assert volumes[0]["configMap"]["name"] == resources["ConfigMap"]["metadata"]["name"]
    assert spec["serviceName"] == resources["Service"]["metadata"]["name"]
    assert resources["Service"]["spec"]["selector"] == spec["selector"]["matchLabels"]
    assert spec["selector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
    environment = {variable["name"]: variable["value"] for variable in container["env"]}
    config = parse_config(resources["ConfigMap"]["data"]["sketchd.yaml"], environment=environment)
    assert config.settings.server.listen == ("", container["ports"][0]["containerPort"])
    options = run.make_context("run", container["args"][1:]).params
    assert (str(options["config_path"]), options["watch"]) == ("/etc/sketchd/sketchd.yaml", not config.settings.cluster)
    return resources


@pytest.mark.parametrize("values", [{}, CLUSTER, EVERYTHING], ids=["default", "cluster", "everything"])
def test_helm_finds_no_fault(helm, values):
    assert "0 chart(s) failed" in helm("lint --strict", values)


def test_one_process_has_a_volume_and_a_new_config_does_not_restart_it(helm):
    first, second = rendered(helm, {}), rendered(helm, {"config": STREAMS})
    assert first.keys() == {"ConfigMap", "Service", "ServiceAccount", "StatefulSet"}
    assert first["StatefulSet"] == second["StatefulSet"]
    spec = first["StatefulSet"]["spec"]
    assert (spec["replicas"], len(spec["volumeClaimTemplates"])) == (1, 1)
    assert second["ConfigMap"]["data"]["sketchd.yaml"].startswith(STREAMS)


def test_a_cluster_has_no_volume_and_a_new_config_restarts_it(helm):
    first, second = rendered(helm, CLUSTER), rendered(helm, {"config": f"cluster: {{shards: 12}}\n{STREAMS}"})
    specs = [resources["StatefulSet"]["spec"] for resources in (first, second)]
    assert (specs[0]["replicas"], specs[0].get("volumeClaimTemplates")) == (3, None)
    assert specs[0]["template"]["metadata"] != specs[1]["template"]["metadata"]
    assert first["PodDisruptionBudget"]["spec"]["selector"] == specs[0]["selector"]
    assert rendered(helm, CLUSTER | {"replicas": 0})["StatefulSet"]["spec"]["replicas"] == 0


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.name)
def test_an_example_config_arrives_as_it_is(helm, path):
    assert rendered(helm, {}, "--set-file", f"config={path}")["ConfigMap"]["data"]["sketchd.yaml"] == path.read_text()


def test_every_value_takes_effect(helm):
    def leaves(value):
        inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
        return [value] if inner is None else [leaf for one in inner for leaf in leaves(one)]

    assert EVERYTHING.keys() == yaml.safe_load((CHART / "values.yaml").read_text()).keys()
    resources = rendered(helm, EVERYTHING)
    words = {part for leaf in leaves(resources) for part in (str(leaf), *re.split("[=:]", str(leaf)))}
    assert {str(leaf) for leaf in leaves(EVERYTHING)} <= words
    [container] = resources["StatefulSet"]["spec"]["template"]["spec"]["containers"]
    [endpoint] = resources["PodMonitor"]["spec"]["podMetricsEndpoints"]
    assert (container["readinessProbe"]["httpGet"]["scheme"], endpoint["scheme"]) == ("HTTPS", "https")
    assert [rule["targetLabel"] for rule in endpoint["relabelings"]] == ["job", "instance", "team"]


def test_a_long_release_name_is_cut(helm):
    assert rendered(helm, {}, release="a" * 51)["StatefulSet"]["metadata"]["name"] == "a" * 51


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"replica": 2}, "'replica' not allowed"),
        ({"replicas": "two"}, "/replicas"),
        ({"persistence": {"size": "8"}}, "/persistence/size"),
        ({"config": {"streams": []}}, "want string"),
        ({"config": "sketchd.yaml"}, "config must be the text"),
        ({"config": f"server: {{refresh: 1s}}\n{STREAMS}"}, "Nothing could reach the pod"),
        ({"config": f"server: {{listen: '127.0.0.1:9747'}}\n{STREAMS}"}, "Nothing could reach the pod"),
        ({"config": f"snapshots: {{path: /tmp/state}}\n{STREAMS}"}, "must be on the volume"),
    ],
)
def test_values_that_cannot_work_are_refused(helm, values, message):
    assert message in helm("template web", values, status=1)

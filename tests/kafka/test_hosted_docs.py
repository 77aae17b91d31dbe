"""Each block of docs/hosted-kafka.md passes the checks, and makes a client. Only loopback is ever named to that."""

import re
from pathlib import Path

import pytest

from sketchd.cluster.clients import QUIET, check_cluster
from sketchd.config.load.loader import parse_config
from sketchd.events.formats.checks import check_formats
from sketchd.kafka.client import msk_iam
from sketchd.kafka.client.factory import REAL_KAFKA
from sketchd.kafka.client.properties import check_can_consume, check_properties
from tests.support import aws
from tests.support.certificates import Authority
from tests.support.process import LOOPBACK, free_port

PAGE = (Path(__file__).parents[2] / "docs" / "hosted-kafka.md").read_text()
BLOCKS = [
    pytest.param(block, id=section.partition("\n")[0])
    for section in PAGE.split("\n## ")[1:]
    for block in re.findall(r"```yaml\n(.*?)```", section, re.S)
]


@pytest.fixture(scope="module")
def files(tmp_path_factory, needs):
    needs("openssl")
    authority = Authority(tmp_path_factory.mktemp("certificates"))
    certificate, key = authority.issue("sketchd")
    return {"ssl.ca.location": authority.certificate, "ssl.certificate.location": certificate, "ssl.key.location": key}


def test_every_service_has_a_block():
    services = {"Amazon MSK", "Confluent Cloud", "Azure Event Hubs", "Redpanda", "Aiven", "Strimzi"}
    assert {block.id for block in BLOCKS} == services


@pytest.mark.parametrize("block", BLOCKS)
def test_a_block_is_valid_and_makes_a_client(block, files, monkeypatch, tmp_path):
    aws.use_made_up_credentials(monkeypatch, tmp_path)
    form = "avro" if "schema_registry" in block else "json"
    streams = f"streams: [{{name: s, topics: [t], format: {form}, sketches: [{{name: n, type: total}}]}}]"
    secrets = dict.fromkeys(re.findall(r"\$\{(\w+)", block), "made-up")
    checks = check_properties, check_formats, check_cluster, check_can_consume
    config = parse_config(f"{block}cluster: {{shards: 1}}\n{streams}", *checks, environment=secrets)
    assert not config.warnings
    properties = config.settings.kafka
    if "aws_iam" in properties.values():
        return  # its client would ask AWS for a token; test_msk_iam.py makes one against a stand-in
    if msk_iam.MECHANISM in properties.values():
        monkeypatch.setenv("AWS_REGION", msk_iam.identity_of(properties).region)
    local = {name: path for name, path in files.items() if name in properties}
    REAL_KAFKA.admin(properties | local | QUIET | {"bootstrap.servers": f"{LOOPBACK}:{free_port()}"})

"""Every way of connecting, against one real broker with TLS, SASL and ACLs.

The tests that take `fetch_path` run on both paths, and `make test-fallback` runs the rest on the fallback.
"""

import base64
import http.server
import json
import time
from pathlib import Path

import pytest
from confluent_kafka import admin

from tests.support.broker import Broker, require_java
from tests.support.certificates import Authority
from tests.support.daemon import counting
from tests.support.local_server import LocalServer
from tests.support.process import LOOPBACK, skip_unless_installed

pytestmark = pytest.mark.server

PASSWORD = "correct-horse-battery"
LOGIN = "org.apache.kafka.common.security.{} required {};"


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="module")
def broker(tmp_path_factory, authority):
    skip_unless_installed(require_java)
    keystore = authority.folder / "broker.pem"
    keystore.write_text("".join(Path(part).read_text() for part in authority.issue("broker")))
    users = f'user_reader="{PASSWORD}" user_stranger="{PASSWORD}" user_peeker="{PASSWORD}"'
    properties = {
        "ssl.keystore.type": "PEM", "ssl.keystore.location": keystore,
        "ssl.truststore.type": "PEM", "ssl.truststore.location": authority.certificate,
        "ssl.principal.mapping.rules": "RULE:^CN=(.*)$/$1/",
        "listener.name.mutual.ssl.client.auth": "required",
        "listener.name.sasl.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        "listener.name.sasl.plain.sasl.jaas.config": LOGIN.format("plain.PlainLoginModule", users),
        "listener.name.sasl.scram-sha-256.sasl.jaas.config": LOGIN.format("scram.ScramLoginModule", ""),
        "listener.name.sasl.scram-sha-512.sasl.jaas.config": LOGIN.format("scram.ScramLoginModule", ""),
        "listener.name.sasl.oauthbearer.sasl.jaas.config": LOGIN.format(
            "oauthbearer.OAuthBearerLoginModule", 'unsecuredLoginStringClaim_sub="broker"'
        ),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
    }  # fmt: skip
    listeners = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_SSL"}
    with Broker(tmp_path_factory.mktemp("kafka"), properties=properties, listeners=listeners) as kafka:
        kafka.produce(kafka.create_topic(name="events"), [{}] * 3)
        _admit_users(kafka.admin())
        yield kafka


def _admit_users(client):
    for mechanism in (admin.ScramMechanism.SCRAM_SHA_256, admin.ScramMechanism.SCRAM_SHA_512):
        user = admin.UserScramCredentialUpsertion(
            "reader", admin.ScramCredentialInfo(mechanism, 4096), PASSWORD.encode()
        )
        client.alter_user_scram_credentials([user])["reader"].result(30)
    topic = admin.ResourceType.TOPIC, "events", admin.ResourcePatternType.LITERAL
    grants = {"User:reader": admin.AclOperation.READ, "User:peeker": admin.AclOperation.DESCRIBE}
    acls = [admin.AclBinding(*topic, user, "*", may, admin.AclPermissionType.ALLOW) for user, may in grants.items()]
    for created in client.create_acls(acls).values():
        created.result(30)


class _TokenEndpoint(http.server.BaseHTTPRequestHandler):
    """An identity provider that gives the right client an unsigned token, which the test broker accepts."""

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        known = self.headers["Authorization"] == "Basic " + base64.b64encode(f"sketchd:{PASSWORD}".encode()).decode()
        parts = {"alg": "none"}, {"sub": "reader", "exp": int(time.time()) + 3600}
        token = "".join(
            base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts
        )
        self.send_response(200 if known else 401)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps({"access_token": token} if known else {}).encode())


@pytest.fixture
def token_url():
    with LocalServer(http.server.HTTPServer((LOOPBACK, 0), _TokenEndpoint)) as server:
        yield f"http://{LOOPBACK}:{server.port}/token"


@pytest.fixture
def connect(broker, authority, start_daemon):
    def start(listener, properties):
        protocol = "sasl_ssl" if listener == "SASL" else "ssl"
        base = {"security.protocol": protocol, "ssl.ca.location": authority.certificate}
        kafka = {"bootstrap.servers": broker.addresses[listener], **base, **properties}
        config = {"kafka": kafka, "snapshots": {"every": "200ms"}, "streams": [counting("events")]}
        return start_daemon(config, env={"PASSWORD": PASSWORD})

    return start


def login(mechanism="PLAIN", user="reader", password="${PASSWORD}"):
    return {"sasl.mechanism": mechanism, "sasl.username": user, "sasl.password": password}


def assert_reads(daemon):
    assert daemon.wait_for(lambda metrics: metrics.value("sketchd_caught_up")).value("sketch_n") == 3


def test_tls(connect):
    assert_reads(connect("TLS", {}))


def test_mutual_tls(connect, authority, fetch_path):
    certificate, key = authority.issue("reader")
    assert_reads(connect("MUTUAL", {"ssl.certificate.location": certificate, "ssl.key.location": key}))


@pytest.mark.parametrize("mechanism", ["SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_scram(connect, mechanism):
    assert_reads(connect("SASL", login(mechanism)))


def test_oauth(connect, token_url, fetch_path):
    oidc = {"method": "oidc", "client.id": "sketchd", "client.secret": "${PASSWORD}", "token.endpoint.url": token_url}
    assert_reads(
        connect("SASL", {"sasl.mechanism": "OAUTHBEARER", **{f"sasl.oauthbearer.{k}": v for k, v in oidc.items()}})
    )


def test_plain_needs_no_acl_on_the_group_and_its_password_shows_nowhere(connect, fetch_path):
    daemon = connect("SASL", login() | {"debug": "all"})
    daemon.command += ["--log-level", "debug"]
    assert_reads(daemon.restart())
    daemon.wait_for_log("affects only lag tools")
    shown = [daemon.get(path) for path in ("/metrics", "/", "/api/v1/sketches")]
    daemon.stop()
    stored = [path.read_text("latin-1") for path in (daemon.folder / "state").iterdir()]
    assert "librdkafka" in daemon.log
    assert not any(PASSWORD in text for text in (*shown, *stored, daemon.log))


@pytest.mark.parametrize(
    ("listener", "properties", "line"),
    [
        ("SASL", login(password="wrong-password"), "Kafka refused the credentials"),
        ("SASL", login(user="stranger"), "not authorised to read topic events"),
        ("SASL", login(user="peeker"), "not authorised to read topic events"),
        ("TLS", {"ssl.ca.location": "probe"}, "TLS with Kafka failed"),
    ],
    ids=["password", "no ACL", "no ACL to read", "unknown authority"],
)
def test_a_refusal_gives_one_clear_line(connect, listener, properties, line):
    daemon = connect(listener, properties)
    daemon.wait_for_log(line)
    until_s = time.time() + 3  # several retries
    metrics = daemon.wait_for(lambda metrics: metrics.value("sketchd_last_refresh_timestamp_seconds") > until_s)
    assert metrics.value("sketchd_caught_up") == 0
    complaints = [text for text in daemon.log.splitlines() if " INFO " not in text and "lag tools" not in text]
    assert len(complaints) == 1, complaints
    assert "wrong-password" not in daemon.log

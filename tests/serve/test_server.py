import base64
import contextlib
import http.client
import socket
import ssl

import pytest

from sketchd.config.settings import Auth, Server, Tls
from sketchd.config.values import Address
from sketchd.serve.access import Access, AccessError
from sketchd.serve.routes import Routes
from sketchd.serve.server import MAX_CONNECTIONS, HttpServer, ListenError
from sketchd.serve.status import Status, StatusHolder
from tests.support.certificates import Authority
from tests.support.process import LOOPBACK


@contextlib.contextmanager
def serving(status_holder=None, **options):
    server = HttpServer(Address(LOOPBACK, 0), Routes(status_holder or StatusHolder()), Access.of(Server(**options)))
    try:
        yield server.server_address[1]
    finally:
        server.stop()


def get(port, path, authorization=None, tls=None):
    client = (
        http.client.HTTPSConnection(LOOPBACK, port, context=tls) if tls else http.client.HTTPConnection(LOOPBACK, port)
    )
    with contextlib.closing(client):
        client.request("GET", path, headers={"Authorization": authorization} if authorization else {})
        response = client.getresponse()
        response.read()
        return response


def test_it_is_healthy_at_once_and_ready_when_told():
    status_holder = StatusHolder()
    with serving(status_holder) as port:
        assert [get(port, path).status for path in ("/-/healthy", "/-/ready", "/metrics", "/x")] == [200, 503, 200, 404]
        status_holder.status = Status(ready=True)
        assert get(port, "/-/ready").status == 200
        with pytest.raises(ListenError, match="Address already in use"):
            HttpServer(Address(LOOPBACK, port), Routes(status_holder), Access())


def test_a_scrape_that_breaks_off_cannot_pass_for_a_whole_one(monkeypatch):
    def breaking(status, names):
        yield b"first 1\n"
        raise MemoryError

    monkeypatch.setattr("sketchd.serve.routes.MetricsPage", breaking)
    with serving() as port, pytest.raises(http.client.IncompleteRead):
        get(port, "/metrics")


def test_a_client_of_http_1_0_is_told_the_length_of_a_scrape():
    with serving() as port, socket.create_connection((LOOPBACK, port), 30) as client:
        client.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
        head, body = client.makefile("rb").read().split(b"\r\n\r\n")
    assert body.startswith(b"# HELP")
    assert b"Content-Length: %d" % len(body) in head.split(b"\r\n")


def test_all_but_the_health_routes_need_credentials(tmp_path):
    (tmp_path / "token").write_text("t0ken\n")
    (tmp_path / "password").write_text("pä:ss\r\n")
    auth = Auth(bearer_token_file=tmp_path / "token", username="prom", password_file=tmp_path / "password")
    basic = "Basic " + base64.b64encode("prom:pä:ss".encode()).decode()
    with serving(auth=auth) as port:
        assert [get(port, "/metrics", given).status for given in ("Bearer t0ken", "bearer t0ken", basic)] == [200] * 3
        for given in (None, "Bearer", "Bearer t0ke", "Basic t0ken", "Bearer é", basic[:-4]):
            assert [get(port, path, given).status for path in ("/metrics", "/", "/api/v1/sketches")] == [401] * 3
        assert get(port, "/").getheader("WWW-Authenticate") == 'Basic realm="sketchd"'
        assert get(port, "/-/healthy").status == 200


def test_files_that_cannot_be_used_are_named(tmp_path):
    (tmp_path / "empty").write_text("\n")
    with pytest.raises(AccessError, match="empty must hold one line"):
        Access.of(Server(auth=Auth(bearer_token_file=tmp_path / "empty")))
    with pytest.raises(AccessError, match="they must be PEM"):
        Access.of(Server(tls=Tls(cert_file=tmp_path / "empty", key_file=tmp_path / "empty")))


@pytest.mark.parametrize("secure", [False, True], ids=["http", "https"])
def test_idle_and_slow_clients_cannot_shut_out_a_scrape(tmp_path, secure):
    options, trust = {}, None
    if secure:
        authority = Authority(tmp_path)
        certificate, key = authority.issue("sketchd")
        options, trust = (
            {"tls": Tls(cert_file=certificate, key_file=key)},
            ssl.create_default_context(cafile=authority.certificate),
        )
    with serving(**options) as port, contextlib.ExitStack() as stack:
        idlers = [
            stack.enter_context(socket.create_connection((LOOPBACK, port), 30)) for _ in range(2 * MAX_CONNECTIONS)
        ]
        if not secure:
            idlers[-1].sendall(b"GET /metrics HTTP/1.1\r\nHost: ")
        assert get(port, "/metrics", tls=trust).status == 200
        assert idlers[0].recv(1) == b""

import base64
import contextlib
import errno
import gzip
import http.client
import re
import socket
import ssl

import pytest

from sketchd.config.model.settings import Auth, Server, Tls
from sketchd.config.model.values import Address, parse_address
from sketchd.serve.access import Access, AccessError, Caller
from sketchd.serve.connections import MAX_CONNECTIONS
from sketchd.serve.routes import Routes
from sketchd.serve.server import MAX_FORM_BYTES, HttpServer, ListenError
from sketchd.serve.status import Status, StatusHolder
from tests.support.certificates import Authority
from tests.support.process import LOOPBACK

RULES, FORM = "/prometheus/api/v1/rules", "Content-Type: application/x-www-form-urlencoded"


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
    def breaking(*request):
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


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_secret_may_be_saved_as_windows_saves_text(tmp_path, encoding):
    (tmp_path / "token").write_text("t0ken\r\n", encoding)
    access = Access.of(Server(auth=Auth(bearer_token_file=tmp_path / "token")))
    assert access.refusal("/metrics", Caller(LOOPBACK, authorization="Bearer t0ken")) is None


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


def answered(client, path="/metrics", method="GET", **headers):
    client.request(method, path, headers={name.replace("_", "-"): value for name, value in headers.items()})
    response = client.getresponse()
    return response, response.read()


@pytest.mark.parametrize(
    ("accepted", "is_packed"),
    [("gzip", True), ("br, GZIP; q=0.5", True), ("*", True), ("identity", False), ("*, gzip;q=0.0", False)],
)
def test_a_scrape_is_gzipped_for_those_who_ask(accepted, is_packed, monkeypatch):
    pieces = (b"".join(b'n{key="%d"} 1\n' % n for n in range(20_000)), b"", b"last 1\n")
    monkeypatch.setattr("sketchd.serve.routes.MetricsPage", lambda *request: pieces)
    with serving() as port, contextlib.closing(http.client.HTTPConnection(LOOPBACK, port, 30)) as client:
        response, body = answered(client, Accept_Encoding=accepted)
    assert (response.getheader("Content-Encoding") == "gzip") == is_packed
    assert (gzip.decompress(body) if is_packed else body) == b"".join(pieces)


def test_one_connection_serves_many_requests_and_each_needs_credentials(tmp_path):
    (tmp_path / "token").write_text("t0ken")
    auth = Auth(bearer_token_file=tmp_path / "token")
    with serving(auth=auth) as port, contextlib.closing(http.client.HTTPConnection(LOOPBACK, port, 30)) as client:
        client.connect()
        first = client.sock
        for path, method, status in [("/metrics", "GET", 200), ("/metrics", "HEAD", 200), ("/x", "GET", 404)] * 2:
            response, _ = answered(client, path, method, Authorization="Bearer t0ken", Accept_Encoding="gzip")
            assert (response.status, client.sock) == (status, first)
        assert answered(client)[0].status == 401


def posted(port, path, headers, body=b""):
    """All that the server sends for a POST, after which the client sends nothing more."""
    with socket.create_connection((LOOPBACK, port), 30) as client:
        client.sendall(f"POST {path} HTTP/1.1\r\n{headers}\r\n\r\n".encode() + body)
        client.shutdown(socket.SHUT_WR)
        return client.makefile("rb").read()


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [
        (RULES, f"{FORM}\r\nContent-Length: 3", 200),
        (RULES, f"{FORM}\r\nContent-Length: 3\r\nHost: rebound.example", 403),
        (RULES, f"{FORM}\r\nContent-Length: 4", 400),
        (RULES, f"{FORM}\r\nContent-Length: {MAX_FORM_BYTES + 1}", 413),
        (RULES, f"{FORM}\r\nContent-Length: -3", 411),
        (RULES, f"{FORM}\r\nContent-Length: 3\r\nContent-Length: 0", 411),
        (RULES, f"{FORM}\r\nTransfer-Encoding: chunked", 411),
        (RULES, "Content-Type: application/json\r\nContent-Length: 3", 415),
        ("/metrics", f"{FORM}\r\nContent-Length: 3", 405),
    ],
)
def test_only_the_query_api_takes_a_form_and_only_a_small_one(path, headers, status):
    with serving() as port:
        sent = posted(port, path, headers, b"a=b")
    assert (sent.startswith(b"HTTP/1.1 %d" % status), sent.count(b"HTTP/1.1 ")) == (True, 1)


def test_the_query_api_needs_the_credentials_and_keeps_the_connection(tmp_path):
    (tmp_path / "token").write_text("secret")
    headers, second = f"{FORM}\r\nContent-Length: 3", f"a=bGET {RULES} HTTP/1.1\r\n\r\n".encode()
    with serving(auth=Auth(bearer_token_file=tmp_path / "token")) as port:
        assert posted(port, RULES, headers, b"a=b").startswith(b"HTTP/1.1 401")
        sent = posted(port, RULES, f"{headers}\r\nAuthorization: Bearer secret", second)
    assert re.findall(rb"HTTP/1.1 (\d+)", sent) == [b"200", b"401"]


def test_a_requests_body_is_not_taken_for_the_next_request():
    inner = b"GET /x HTTP/1.1\r\n\r\n"
    with serving() as port, socket.create_connection((LOOPBACK, port), 30) as client:
        client.sendall(b"GET /-/healthy HTTP/1.1\r\nContent-Length: %d\r\n\r\n%b" % (len(inner), inner))
        assert client.makefile("rb").read().count(b"HTTP/1.1 ") == 1


@pytest.mark.parametrize("cause", ["idle", "half a request", "reload", "stop"])
def test_a_kept_connection_ends(cause, monkeypatch):
    server = HttpServer(Address(LOOPBACK, 0), Routes(StatusHolder()), Access())
    with contextlib.closing(http.client.HTTPConnection(*server.server_address, 5)) as client:
        answered(client)
        if cause == "half a request":
            client.sock.sendall(b"GET /met")
        if limit := {"idle": "IDLE_TIMEOUT_S", "half a request": "REQUEST_TIMEOUT_S"}.get(cause):
            monkeypatch.setattr(f"sketchd.serve.connections.{limit}", 0)
        else:
            server.use(Access()) if cause == "reload" else server.stop()
        assert client.sock.recv(1) == b""
    server.stop()


def test_kept_connections_give_way_to_new_ones():
    with serving() as port, contextlib.ExitStack() as stack:
        clients = [http.client.HTTPConnection(LOOPBACK, port, 30) for _ in range(MAX_CONNECTIONS + 10)]
        for client in clients:
            assert answered(stack.enter_context(contextlib.closing(client)), "/-/healthy")[0].status == 200
        assert clients[0].sock.recv(1) == b""


def reached(listen):
    """The loopback addresses at which a server answers that listens on this."""
    server, hosts = HttpServer(parse_address(listen), Routes(StatusHolder()), Access()), []
    for host in (LOOPBACK, "::1"):
        client = http.client.HTTPConnection(host, server.server_address[1], 30)
        with contextlib.suppress(OSError), contextlib.closing(client):
            hosts += [host] * (answered(client, "/-/healthy")[0].status == 200)
    server.stop()
    return hosts


def test_an_empty_host_means_ipv4_and_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")
    assert [reached(listen) for listen in (":0", "0.0.0.0:0", "[::1]:0")] == [[LOOPBACK, "::1"], [LOOPBACK], ["::1"]]


@pytest.mark.parametrize(("method", "code"), [("__init__", errno.EAFNOSUPPORT), ("bind", errno.EADDRNOTAVAIL)])
def test_an_empty_host_works_without_ipv6(method, code, monkeypatch):
    real = getattr(socket.socket, method)

    def refusing(self, *arguments, **options):
        real(self, *arguments, **options)
        if self.family == socket.AF_INET6:
            self.close()
            raise OSError(code, "no IPv6")

    monkeypatch.setattr(socket.socket, method, refusing)
    assert reached(":0") == [LOOPBACK]

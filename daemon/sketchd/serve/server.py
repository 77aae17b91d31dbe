"""Accepts HTTP connections, checks their credentials, and sends the responses of `Routes`."""

import errno
import io
import logging
import re
import socket
import socketserver
import sys
import threading
import zlib
from collections.abc import Iterable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, cast
from urllib.parse import parse_qs

from sketchd.config.model.values import Address
from sketchd.serve.access import Access, Caller
from sketchd.serve.connections import REQUEST_TIMEOUT_S, Connections, Stage
from sketchd.serve.errors import HttpError
from sketchd.serve.negotiation import weighted_entries
from sketchd.serve.promql import endpoints as promql
from sketchd.serve.routes import Request, Response, Routes

MAX_FORM_BYTES = 64 << 10  # as much as a request line may have
_FORM = "application/x-www-form-urlencoded"
_BACKLOG = 1024
_SCRAPER_HEADER = "X-Prometheus-Scrape-Timeout-Seconds"
_SECURITY_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}

log = logging.getLogger(__name__)


class ListenError(Exception):
    """The address cannot be listened on."""


class HttpServer(socketserver.ThreadingTCPServer):
    """Serves each connection on a thread of its own, and keeps it open for further requests."""

    daemon_threads = True

    def __init__(self, address: Address, routes: Routes, access: Access) -> None:
        self.routes = routes
        self.access = access
        self.connections = Connections()
        self.is_stopped = False
        try:
            self.socket = _listen(address)
        except OSError as error:
            reason = str(error.strerror or error).partition(" (while")[0]
            raise ListenError(f"cannot listen on {address}: {reason}. Choose another address.") from None
        socketserver.BaseServer.__init__(self, self.socket.getsockname(), _Handler)
        shown = Address(address.host or "localhost", self.socket.getsockname()[1])
        self.url = f"{'https' if access.tls else 'http'}://{shown}"
        threading.Thread(target=self.serve_forever, args=(0.2,), name="http", daemon=True).start()

    def use(self, access: Access) -> None:
        """Go on with other credentials or another certificate. No connection is kept that began with the old ones."""
        self.access = access
        self.connections.close_idle()

    def stop(self) -> None:
        self.is_stopped = True
        self.shutdown()
        self.server_close()
        self.connections.close_idle()

    def get_request(self) -> tuple[socket.socket, Any]:
        connection, peer = super().get_request()
        if tls := self.access.tls:  # the handshake is left to the connection's own thread
            connection = tls.wrap_socket(connection, server_side=True, do_handshake_on_connect=False)
        self.connections.add(connection)
        return connection, peer

    def service_actions(self) -> None:
        self.connections.close_overdue()

    def shutdown_request(self, request: Any) -> None:
        self.connections.forget(request)
        super().shutdown_request(request)

    def handle_error(self, request: object, client_address: object) -> None:
        if not isinstance(sys.exception(), OSError):  # a client that leaves, or speaks no TLS, is not worth a log line
            log.exception("a request failed")


def _listen(address: Address) -> socket.socket:
    """Listen on an address. An empty host means IPv6 and IPv4, or IPv4 alone on a machine that has no IPv6."""
    if not address.host and socket.has_dualstack_ipv6():
        try:
            return socket.create_server(address, family=socket.AF_INET6, backlog=_BACKLOG, dualstack_ipv6=True)
        except OSError as error:
            if error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
                raise
    is_ipv6 = ":" in address.host
    family, is_dual = socket.AF_INET6 if is_ipv6 else socket.AF_INET, is_ipv6 and socket.has_dualstack_ipv6()
    return socket.create_server(address, family=family, backlog=_BACKLOG, dualstack_ipv6=is_dual)


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer
    timeout = REQUEST_TIMEOUT_S
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        first_access, self.close_connection = self.server.access, True
        self.handle_one_request()
        while not self.close_connection and self._has_next_request(first_access):
            self.handle_one_request()

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        # A body that is not read would be taken for the next request.
        has_body = "Transfer-Encoding" in self.headers or set(self.headers.get_all("Content-Length", [])) - {"0"}
        self.close_connection |= bool(has_body)
        if self._is_admitted(path):
            self._answer(path, query)

    do_HEAD = do_GET

    def do_POST(self) -> None:
        """Take a form, which Prometheus's clients send in the place of a long query string."""
        path, _, query = self.path.partition("?")
        if not self._is_admitted(path):
            return
        if not path.startswith(promql.PREFIX):
            self.close_connection = True
            self._send(Response.text(HTTPStatus.METHOD_NOT_ALLOWED, "Use GET."), {"Allow": "GET, HEAD"})
            return
        try:
            form = self._form()
        except HttpError as error:
            self.close_connection = True
            self._send(Response.json(error.status, promql.refusal(error)), {})
        else:
            self._answer(path, f"{form}&{query}")

    def _is_admitted(self, path: str) -> bool:
        """Return whether the client may ask for a path. If not, it has been told so."""
        caller = Caller(self.client_address[0], self.headers.get("Host"), self.headers.get("Authorization", ""))
        refusal = self.server.access.refusal(path, caller)
        self.close_connection |= refusal is not None or self.request_version < "HTTP/1.1"
        if refusal:
            self._send(Response.text(refusal.status, refusal.reason), dict(refusal.headers))
        return refusal is None

    def _form(self) -> str:
        """Read the request's body. Raises HttpError."""
        length = self._header("Content-Length") or "0"
        if "Transfer-Encoding" in self.headers or not re.fullmatch("[0-9]{1,18}", length):
            raise HttpError("a form needs one Content-Length.", HTTPStatus.LENGTH_REQUIRED)
        if int(length) > MAX_FORM_BYTES:
            raise HttpError(f"a form may have at most {MAX_FORM_BYTES:,} bytes.", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        if int(length) and self.headers.get_content_type() != _FORM:
            raise HttpError(f"the body must be of the type {_FORM}.", HTTPStatus.UNSUPPORTED_MEDIA_TYPE)
        body = self.rfile.read(int(length))
        if len(body) < int(length):
            raise HttpError("the form ends before its Content-Length.")
        return body.decode(errors="replace")

    def _answer(self, path: str, query: str) -> None:
        self.server.connections.enter(self.connection, Stage.ANSWERING)
        is_scraper = _SCRAPER_HEADER in self.headers
        scraper = f"{self.client_address[0]} {self._header('User-Agent')}" if is_scraper else None
        request = Request(path, parse_qs(query, keep_blank_values=True), self._header("Accept"), scraper)
        self._send(self.server.routes.answer(request), {})

    def _header(self, name: str) -> str:
        return ",".join(self.headers.get_all(name, []))

    def _has_next_request(self, first_access: Access) -> bool:
        server = self.server
        server.connections.enter(self.connection, Stage.IDLE)
        if server.is_stopped or server.access is not first_access:
            return False
        self.connection.settimeout(None)  # the server closes it when it is overdue
        has_next = bool(cast(io.BufferedReader, self.rfile).peek(1))
        self.connection.settimeout(self.timeout)
        server.connections.enter(self.connection, Stage.READING)
        return has_next

    def _send(self, response: Response, headers: dict[str, str]) -> None:
        body = response.body
        headers |= response.headers
        headers |= {"Content-Type": response.content_type} | ({"Connection": "close"} if self.close_connection else {})
        if isinstance(body, list) or self.request_version < "HTTP/1.1":
            headers["Content-Length"] = str(sum(map(len, body)))
        else:
            if _accepts_gzip(self._header("Accept-Encoding")):
                headers["Content-Encoding"], body = "gzip", _gzipped(body)
            headers["Vary"], headers["Transfer-Encoding"], body = "Accept, Accept-Encoding", "chunked", _chunks(body)
        self.send_response(response.status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.writelines(body)

    def end_headers(self) -> None:
        """Add the security headers to every response, also to those with which the base class refuses a request."""
        for name, value in _SECURITY_HEADERS.items():
            self.send_header(name, value)
        super().end_headers()

    def version_string(self) -> str:
        return "sketchd"

    def log_message(self, format: str, *args: object) -> None:
        """Log nothing, so that scrapes do not fill the log."""


def _accepts_gzip(header: str) -> bool:
    weights = {words[0]: weight for words, weight in weighted_entries(header)}
    return weights.get("gzip", weights.get("*", 0)) > 0


def _gzipped(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Compress at the fastest level, since a scrape has a deadline. zlib does that without the GIL."""
    compressor = zlib.compressobj(zlib.Z_BEST_SPEED, wbits=16 + zlib.MAX_WBITS)
    yield from map(compressor.compress, pieces)
    yield compressor.flush()


def _chunks(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Frame the pieces for chunked transfer encoding.

    The last, empty chunk lets a client tell a complete page from one that was cut off at the end of a line.
    """
    for piece in filter(None, pieces):
        yield b"%x\r\n%b\r\n" % (len(piece), piece)
    yield b"0\r\n\r\n"

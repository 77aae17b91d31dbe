"""Accepts HTTP connections, checks their credentials, and sends the responses of `Routes`."""

import contextlib
import logging
import socket
import socketserver
import sys
import threading
from collections.abc import Iterable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qs

from sketchd.config.values import Address
from sketchd.serve.access import Access
from sketchd.serve.routes import Request, Response, Routes

MAX_CONNECTIONS = 128
_TIMEOUT_S = 10

log = logging.getLogger(__name__)


class ListenError(Exception):
    """The address cannot be listened on."""


class HttpServer(socketserver.ThreadingTCPServer):
    """Serves each connection on a thread of its own, with one request per connection.

    At the limit, a new connection pushes out the oldest that has not sent its request, or failing that the oldest.
    Turning the new one away instead would let slow clients shut out every scrape.
    """

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 1024

    def __init__(self, address: Address, routes: Routes, access: Access) -> None:
        self.routes = routes
        self.access = access
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self._has_asked: dict[socket.socket, bool] = {}  # by connection, oldest first
        self._lock = threading.Lock()
        try:
            super().__init__(address, _Handler)
        except OSError as error:
            raise ListenError(f"cannot listen on {address}: {error.strerror}. Choose another address.") from None
        self.url = f"{'https' if access.tls else 'http'}://{Address(address.host, self.server_address[1])}"
        threading.Thread(target=self.serve_forever, args=(0.2,), name="http", daemon=True).start()

    def stop(self) -> None:
        self.shutdown()
        self.server_close()

    def get_request(self) -> tuple[socket.socket, Any]:
        connection, peer = super().get_request()
        if tls := self.access.tls:  # the handshake is left to the connection's own thread
            connection = tls.wrap_socket(connection, server_side=True, do_handshake_on_connect=False)
        with self._lock:
            if len(self._has_asked) >= MAX_CONNECTIONS:
                oldest = min(self._has_asked, key=self._has_asked.__getitem__)
                del self._has_asked[oldest]
                with contextlib.suppress(OSError):
                    socket.socket.shutdown(oldest, socket.SHUT_RDWR)  # below TLS, which its thread may be inside
            self._has_asked[connection] = False
        return connection, peer

    def note_request(self, connection: socket.socket) -> None:
        with self._lock:
            if connection in self._has_asked:
                self._has_asked[connection] = True

    def shutdown_request(self, request: Any) -> None:
        with self._lock:
            self._has_asked.pop(request, None)
        super().shutdown_request(request)

    def handle_error(self, request: object, client_address: object) -> None:
        if not isinstance(sys.exception(), OSError):  # a client that leaves, or speaks no TLS, is no news
            log.exception("a request failed")


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer
    timeout = _TIMEOUT_S
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        access = self.server.access
        if access.allows(path, self.headers.get("Authorization", "")):
            self.server.note_request(self.connection)
            self._send(self.server.routes.answer(Request(path, parse_qs(query, keep_blank_values=True))), {})
        else:
            response = Response.text(HTTPStatus.UNAUTHORIZED, "This page needs credentials.")
            self._send(response, {"WWW-Authenticate": access.challenge})

    do_HEAD = do_GET

    def _send(self, response: Response, headers: dict[str, str]) -> None:
        body = response.body
        headers |= {"Content-Type": response.content_type, "Connection": "close"}
        if isinstance(body, list) or self.request_version < "HTTP/1.1":
            headers["Content-Length"] = str(sum(map(len, body)))
        else:
            headers["Transfer-Encoding"], body = "chunked", _chunks(body)
        self.send_response(response.status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.writelines(body)

    def version_string(self) -> str:
        return "sketchd"

    def log_message(self, format: str, *args: object) -> None:
        """Log nothing, so that scrapes do not fill the log."""


def _chunks(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Frame the pieces for chunked transfer encoding.

    The last, empty chunk lets a client tell a complete page from one that was cut off at the end of a line.
    """
    for piece in filter(None, pieces):
        yield b"%x\r\n%b\r\n" % (len(piece), piece)
    yield b"0\r\n\r\n"

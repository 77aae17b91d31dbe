"""Maps the path of each request to its response."""

import contextlib
import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from importlib import resources
from pathlib import PurePath

import msgspec

from sketchd.serve.api import endpoints, ranges
from sketchd.serve.api.parameters import Parameters
from sketchd.serve.errors import HttpError
from sketchd.serve.metrics import Format, MetricsPage
from sketchd.serve.page.times import reads_history
from sketchd.serve.promql import endpoints as promql
from sketchd.serve.query_queue import WAIT_S
from sketchd.serve.rate_limit import RequestLimiter, TimeBudget
from sketchd.serve.status import Status, StatusHolder

_API = "/api/v1"
_STATIC_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Request:
    path: str
    query: Mapping[str, list[str]]
    accept: str = ""
    scraper: str | None = None
    """This tells apart the clients that scrape regularly, as Prometheus does."""


@dataclass(frozen=True, slots=True)
class Response:
    status: HTTPStatus
    content_type: str
    body: Iterable[bytes]
    """The body can be iterated twice. Anything but a list is sent while it is being made."""
    headers: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def text(cls, status: HTTPStatus, text: str, kind: str = "text/plain") -> "Response":
        return cls(status, f"{kind}; charset=utf-8", [f"{text}\n".encode()])

    @classmethod
    def json(cls, status: HTTPStatus, value: object) -> "Response":
        """Make a JSON response. A number that is not finite becomes null."""
        return cls(status, "application/json", [msgspec.json.format(msgspec.json.encode(value)), b"\n"])


@contextlib.contextmanager
def _turn(limiter: RequestLimiter) -> Iterator[None]:
    """Wait for a query's turn. Whatever goes wrong in it is raised as an HttpError."""
    try:
        with limiter.turn():
            yield
    except HttpError:
        raise
    except Exception:
        log.exception("a query failed")
        raise HttpError("the query failed. The log says why.", HTTPStatus.INTERNAL_SERVER_ERROR) from None


class Routes:
    def __init__(self, status_holder: StatusHolder) -> None:
        self._status_holder = status_holder
        self._limiter = RequestLimiter(TimeBudget())
        # A long range must not shut out the status page. A dashboard asks for all its panels at once, so they queue.
        self._range_limiter = RequestLimiter(TimeBudget(), place_wait_s=WAIT_S)

    def answer(self, request: Request) -> Response:
        status = self._status_holder.status
        match request.path:
            case "/metrics":
                return self._metrics(request, status)
            case "/-/healthy":
                return Response.text(HTTPStatus.OK, "sketchd is healthy.")
            case "/-/ready" if status.ready:
                return Response.text(HTTPStatus.OK, "sketchd is ready.")
            case "/-/ready":
                return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, "sketchd is starting.")
            case "/":
                return self._page(Parameters(request.query))
            case "/static/page.css" | "/static/page.js" | "/static/charts.js" | "/static/icon.svg":
                text = resources.files("sketchd.serve.page").joinpath(request.path[1:]).read_text("utf-8")
                return Response.text(HTTPStatus.OK, text, _STATIC_TYPES[PurePath(request.path).suffix])
            case path if f"{path}/".startswith(f"{_API}/"):
                return self._api(path[len(_API) + 1 :], Parameters(request.query))
            case path if path.startswith(promql.PREFIX):
                return self._promql(path.removeprefix(promql.PREFIX), Parameters(request.query))
        return Response.text(HTTPStatus.NOT_FOUND, f"There is no such page. Try /, /metrics or {_API}/sketches.")

    def _metrics(self, request: Request, status: Status) -> Response:
        names, format_ = request.query.get("name[]"), Format.accepted(request.accept)
        scraper = request.scraper and (request.scraper, format_, *(names or ()))
        self._status_holder.scrapers.note(scraper, status.view.taken_ms)
        return Response(HTTPStatus.OK, format_, MetricsPage(status, names, format_))

    def _api(self, path: str, parameters: Parameters) -> Response:
        try:
            with _turn(self._range_limiter if ranges.is_range(parameters) else self._limiter):
                return Response.json(HTTPStatus.OK, endpoints.answer(self._status_holder, path, parameters))
        except HttpError as error:
            return Response.json(error.status, {"error": str(error), **error.details})

    def _promql(self, path: str, parameters: Parameters) -> Response:
        try:
            with _turn(self._range_limiter):
                reply = promql.answer(self._status_holder, path, parameters)
                return Response(HTTPStatus.OK, "application/json", [msgspec.json.encode(reply)])
        except HttpError as error:
            return Response.json(error.status, promql.refusal(error))

    def _page(self, parameters: Parameters) -> Response:
        from sketchd.serve.page.render import fixed_address, render  # Jinja2 would slow every start

        if address := fixed_address(self._status_holder.status, parameters):
            return Response(HTTPStatus.SEE_OTHER, "text/plain", [], {"Location": address})
        try:
            with (self._range_limiter if reads_history(parameters) else self._limiter).turn():
                return Response.text(*render(self._status_holder, parameters, time.time_ns() // 1_000_000), "text/html")
        except HttpError as error:
            return replace(Response.text(error.status, str(error)), headers={"Refresh": "3"})  # a browser tries again

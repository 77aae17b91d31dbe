"""Reads the requests under /prometheus/api/v1/, and writes the replies as Prometheus does.

Parameters that are not known here are ignored, as they are there, because clients send many.
"""

import datetime
import math
import re
from collections.abc import Sequence
from http import HTTPStatus
from typing import Any

from sketchd import __version__
from sketchd.config.problems import quoted
from sketchd.serve.api.listing import Json
from sketchd.serve.api.parameters import Parameters
from sketchd.serve.errors import HttpError
from sketchd.serve.promql.evaluation import evaluate
from sketchd.serve.promql.pickers import Picker, metadata
from sketchd.serve.promql.result import Result, Sample
from sketchd.serve.promql.syntax import Number, Selector, parse, parse_seconds
from sketchd.serve.status import StatusHolder

PREFIX = "/prometheus/api/v1/"
MAX_POINTS = 11_000  # as in Prometheus, which Grafana keeps to
_LATEST_S = 253_000_000_000  # the year 9987
_CONSTANT = {
    "status/buildinfo": {"application": "sketchd", "version": __version__},
    "rules": {"groups": []},
    "alerts": {"alerts": []},
    "query_exemplars": [],
}
_ERROR_TYPES = {
    HTTPStatus.NOT_FOUND: "not_found",
    HTTPStatus.SERVICE_UNAVAILABLE: "unavailable",
    HTTPStatus.INTERNAL_SERVER_ERROR: "internal",
}


def answer(holder: StatusHolder, path: str, parameters: Parameters) -> Json:
    """Answer a request, or raise HttpError. `path` is what follows PREFIX."""
    if path in _CONSTANT:
        return _success(_CONSTANT[path])
    if not holder.status.view.sketches:
        raise HttpError.starting()
    match path.split("/"):
        case ["query"]:
            return _instant_query(holder, parameters)
        case ["query_range"]:
            return _range_query(holder, parameters)
        case ["labels"]:
            return _listed(_picker(holder, parameters).labels(), parameters)
        case ["label", label, "values"]:
            return _listed(_picker(holder, parameters).values(label), parameters)
        case ["series"] if not parameters.many("match[]"):
            raise HttpError('parameter "match[]" is missing. Give a selector, as in match[]=sketch_users.')
        case ["series"]:
            return _listed(_picker(holder, parameters).series(), parameters)
        case ["metadata"]:
            wanted = parameters.one("metric")
            families = [family for family in metadata(holder.status).items() if wanted in ("", family[0])]
            return _success(dict(families[: _limit(parameters)]))
    paths = "query, query_range, labels, label/NAME/values, series and metadata"
    raise HttpError(f"there is no such path. Of Prometheus's API, sketchd has {paths}.", HTTPStatus.NOT_FOUND)


def refusal(error: HttpError) -> Json:
    return {"status": "error", "errorType": _ERROR_TYPES.get(error.status, "bad_data"), "error": str(error)}


def _instant_query(holder: StatusHolder, parameters: Parameters) -> Json:
    expression = parse(parameters.one("query"))
    result = evaluate(holder, expression, [_time_ms(parameters, "time", holder.status.view.taken_ms)])
    series = [{"metric": dict(labels), "value": _pair(own[0])} for labels, own in sorted(result.series.items())]
    if isinstance(expression, Number):
        return _success({"resultType": "scalar", "result": series[0]["value"]})
    return _evaluated("vector", series, result, parameters)


def _range_query(holder: StatusHolder, parameters: Parameters) -> Json:
    expression, step = parse(parameters.one("query")), parameters.one("step")
    start_ms, end_ms = _time_ms(parameters, "start"), _time_ms(parameters, "end")
    try:
        times_ms = range(start_ms, end_ms + 1, parse_seconds(step))
    except ValueError as error:
        raise HttpError(f'"step" cannot be {quoted(step)}: {error}.') from None
    if not times_ms:
        raise HttpError('"end" must not be before "start".')
    if len(times_ms) - 1 > MAX_POINTS:
        raise HttpError(f'that is {len(times_ms):,} points, and the limit is {MAX_POINTS:,}. Use a longer "step".')
    result = evaluate(holder, expression, times_ms)
    ordered = sorted(result.series.items())
    series = [{"metric": dict(labels), "values": list(map(_pair, sorted(own)))} for labels, own in ordered]
    return _evaluated("matrix", series, result, parameters)


def _picker(holder: StatusHolder, parameters: Parameters) -> Picker:
    selectors = [one for one in map(parse, parameters.many("match[]")) if isinstance(one, Selector)]
    if len(selectors) < len(parameters.many("match[]")):
        raise HttpError('"match[]" must be a selector, as in sketch_users{service="shop"}.')
    start_ms, end_ms = _time_ms(parameters, "start", 0), _time_ms(parameters, "end", 1000 * _LATEST_S)
    return Picker(holder, selectors, (start_ms, end_ms) if start_ms < end_ms else None)


def _time_ms(parameters: Parameters, name: str, default: int | None = None) -> int:
    """Read seconds since 1970, or RFC 3339. Clients write times far beyond the calendar for "any time"."""
    text = parameters.one(name)
    if not text and default is not None:
        return default
    try:
        if re.fullmatch(r"-?[0-9]{1,20}(\.[0-9]*)?(e[+-]?[0-9]{1,2})?", text):
            return round(1000 * min(max(float(text), 0), _LATEST_S))
        if (time := datetime.datetime.fromisoformat(text.replace(" ", "+"))).tzinfo:  # an unescaped + became a space
            return round(1000 * min(max(time.timestamp(), 0), _LATEST_S))
    except (ValueError, OverflowError):
        pass
    forms = "seconds since 1970, or a time with its zone, such as 2026-03-01T14:05:00Z"
    raise HttpError(f"{quoted(name)} cannot be {quoted(text)}: expected {forms}.")


def _limit(parameters: Parameters) -> int | None:
    """Return how many entries the client wants at most. As in Prometheus, 0 and less stand for all."""
    text = parameters.one("limit") or "0"
    if not re.fullmatch(r"-?[0-9]{1,18}", text):
        raise HttpError(f'"limit" cannot be {quoted(text)}: expected a whole number.')
    return max(int(text), 0) or None


def _listed(entries: Sequence[Any], parameters: Parameters) -> Json:
    kept = entries[: _limit(parameters)]
    return _success(kept, ['There are more results than "limit".'] if len(kept) < len(entries) else [])


def _evaluated(kind: str, series: list[Json], result: Result, parameters: Parameters) -> Json:
    listed = _listed(series, parameters)
    warnings = [*result.warnings, *listed.get("warnings", [])]
    return _success({"resultType": kind, "result": listed["data"]}, warnings, result.infos)


def _success(data: object, warnings: Sequence[str] = (), infos: Sequence[str] = ()) -> Json:
    notes = {"warnings": warnings, "infos": infos}
    return {"status": "success", "data": data} | {kind: [*dict.fromkeys(own)] for kind, own in notes.items() if own}


def _pair(sample: Sample) -> tuple[float, str]:
    time_ms, value = sample
    if math.isfinite(value):
        return time_ms / 1000, repr(value).removesuffix(".0")
    return time_ms / 1000, "NaN" if math.isnan(value) else "+Inf" if value > 0 else "-Inf"

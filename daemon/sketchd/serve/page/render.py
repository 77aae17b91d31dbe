"""Renders the page at /, which shows all sketches, or with ?sketch=NAME one of them."""

import functools
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any
from urllib.parse import urlencode

import jinja2
import numpy as np

from sketchd import __version__
from sketchd.config.compile.sampling_notes import sampling_note
from sketchd.config.model.values import format_duration, format_size
from sketchd.engine.view import SketchView
from sketchd.serve.api import endpoints, subsets
from sketchd.serve.api.parameters import Parameters
from sketchd.serve.api.unmet_tests import UNMET
from sketchd.serve.errors import HttpError
from sketchd.serve.page import charts, differs, health, history, numbers, times
from sketchd.serve.page.rows import ChartData, choose, largest_differences
from sketchd.serve.page.times import RANGE, SPAN
from sketchd.serve.status import Status, StatusHolder

CARD_ROWS = 6
PAGE_ROWS = 40
_MAX_SEARCH_CHARACTERS = 200
_SUBSET_FORM = ("where", "group_by", "limit", *RANGE)
_OF_SPAN = (*SPAN, "sample", "against")

Query = Mapping[str, list[str]]
Context = dict[str, Any]


def fixed_address(status: Status, parameters: Parameters) -> str | None:
    """Return the address with absolute times for one that has others, so that a shared link keeps its meaning."""
    if not (status.view.sketches and times.reads_history(parameters)):
        return None
    query = dict(parameters.query)
    try:
        sketch = endpoints.find_sketch(status, parameters.one("sketch"))
        for names in (RANGE, SPAN):
            if asked := times.asked_range(parameters, names, sketch, status.view.taken_ms):
                query |= asked.as_query(names)
    except HttpError:  # the page says what is wrong
        return None
    return None if query == parameters.query else _link(query)


def render(status_holder: StatusHolder, parameters: Parameters, now_ms: int) -> tuple[HTTPStatus, str]:
    """Render a page. With `only`, the script gets the header's state or what differs, without the cost of the rest."""
    status = status_holder.status
    points = tuple(point for point in status_holder.recent_values.points if point.taken_ms < status.view.taken_ms)
    past = ChartData(points, status.view.taken_ms)
    shared = {
        "status": status,
        "now_ms": now_ms,
        "span_ms": charts.span_ms(past.times_ms),
        "query": {name: values for name, values in parameters.query.items() if name != "only"},
    }
    try:
        only = parameters.choice("only", ("state", "differs"))
        name = parameters.one("sketch") if status.view.sketches else ""
        if only == "state":
            template, context = "base.html", {"error": ""}
        elif name and only == "differs":
            template, context = "differs.html", _differs(status_holder, endpoints.find_sketch(status, name), parameters)
        elif name:
            sketch = endpoints.find_sketch(status, name)
            template, context = "sketch.html", _one(status_holder, sketch, past, parameters)
        else:
            template, context = "overview.html", _all(status_holder, status, past)
    except HttpError as error:
        return error.status, _templates().get_template("base.html").render(shared, error=str(error))
    return HTTPStatus.OK, _templates().get_template(template).render(shared | context)


def _all(status_holder: StatusHolder, status: Status, past: ChartData) -> Context:
    rates = health.event_rates(past.points)
    return {
        "listings": [past.card(sketch, CARD_ROWS) for sketch in status.view.sketches],
        "rate": rates[-1].round(1) if len(rates) else None,
        "rate_chart": charts.draw(past.times_ms[:-1], np.column_stack([rates, np.zeros(len(rates)), rates])),
        "rejected": [(s.name, reason, n) for s in status.view.streams for reason, n in s.rejected.items() if n],
        "rejects": reversed(tuple(status_holder.rejects)),
    }


def _one(status_holder: StatusHolder, sketch: SketchView, past: ChartData, parameters: Parameters) -> Context:
    search, page = parameters.one("q")[:_MAX_SEARCH_CHARACTERS], parameters.count("page", 1, 10**9 - 1)
    view, is_range = status_holder.status.view, any(parameters.one(name) for name in RANGE)
    context = {"sketch": sketch, "search": search, "is_range": is_range, "time_range": None, "refusal": ""}
    try:
        if asked := times.asked_range(parameters, RANGE, sketch, view.taken_ms):
            context["time_range"] = asked
            found = history.read(status_holder, sketch, asked, page, search)
            context |= {"time_range": found.time_range, "listing": found.listing, "warnings": found.warnings}
        else:
            delay_ms = sum(stream.delay_ms for stream in view.streams if stream.name == sketch.plan.stream.name)
            context["listing"] = past.listing(sketch, choose(sketch.estimates, PAGE_ROWS, page, search), delay_ms)
    except HttpError as error:
        return context | {"refusal": str(error)}
    return _differs(status_holder, sketch, parameters) | _subsets(status_holder, sketch, parameters) | context


def _differs(status_holder: StatusHolder, sketch: SketchView, parameters: Parameters) -> Context:
    view = status_holder.status.view
    samples = differs.samples_for(view, sketch.plan)
    context = {"sketch": sketch, "samples": samples, "span": None, "comparison": None, "span_refusal": ""}
    try:
        if span := times.asked_range(parameters, SPAN, sketch, view.taken_ms):
            context["span"], shown = span, times.asked_range(parameters, RANGE, sketch, view.taken_ms)
            context["comparison"] = differs.compare(status_holder, sketch.plan, span, shown, parameters)
    except HttpError as error:
        context["span_refusal"] = str(error)
    return context


def _subsets(status_holder: StatusHolder, sketch: SketchView, parameters: Parameters) -> Context:
    if "subsets" not in sketch.plan.sketch_type.queries or "where" not in parameters.query:
        return {"mistakes": []}
    filled = {name: [value for value in values if value] for name, values in parameters.query.items()}
    form = {name: values for name, values in filled.items() if values and name.startswith(("key.", *_SUBSET_FORM))}
    path = f"sketches/{sketch.plan.name}/subsets"
    try:
        sums = endpoints.answer(status_holder, path, Parameters(form))
    except HttpError as error:
        return {"mistakes": [str(error)]}
    return {
        "sums": sums,
        "sums_url": _api_url(path, form),
        "mistakes": [warning for warning in sums["warnings"] if warning.startswith(UNMET)],
        "more_groups": min(5 * len(sums["groups"]), sums["sampled_groups"], subsets.MAX_GROUPS),
    }


def _link(query: Query, **changes: object) -> str:
    text = urlencode({**query, **changes}, doseq=True, safe=":")
    return f"?{text}" if text else ""


def _api_url(path: str, query: Query) -> str:
    return f"api/v1/{path}{_link(query)}"


def _without(query: Query, *names: str) -> Query:
    return {name: values for name, values in query.items() if name not in names}


def _without_span(query: Query) -> Query:
    return _without(query, *_OF_SPAN, *(name for name in query if name.startswith("span.")))


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        auto_reload=False,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "short": numbers.short,
        "in_full": numbers.in_full,
        "percent": numbers.percent,
        "points": numbers.points,
        "age": numbers.age,
        "cut_in_middle": numbers.cut_in_middle,
        "sentence": numbers.sentence,
        "size": format_size,
        "duration": format_duration,
        "for_input": times.for_input,
        "without": _without,
        "without_span": _without_span,
    }
    templates.globals |= {
        "version": __version__,
        "view_box": f"0 0 {charts.WIDTH} {charts.HEIGHT}",
        "known_lag": health.known_lag,
        "is_waiting_for_kafka": health.is_waiting_for_kafka,
        "daemon_notices": health.daemon_notices,
        "sketch_notices": health.sketch_notices,
        "incomplete_bounds": numbers.incomplete_bounds,
        "points_between": numbers.points_between,
        "sampling_note": sampling_note,
        "timeless_help": history.timeless_help,
        "presets": times.presets,
        "largest_differences": largest_differences,
        "bar_scale": charts.bar_scale,
        "link": _link,
        "api_url": _api_url,
    }
    return templates

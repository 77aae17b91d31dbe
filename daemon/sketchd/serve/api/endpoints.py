"""Lists the endpoints under /api/v1/ with their parameters, and dispatches requests to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from http import HTTPStatus

from sketchd.config.compile.plan import Plan
from sketchd.config.problems import either, quoted, suggest
from sketchd.engine.time.window import Window
from sketchd.engine.updates.skip_hints import skip_notes
from sketchd.engine.view import Estimates, SketchView
from sketchd.history.sums import RangeSums
from sketchd.serve.api import queries, ranges, shards
from sketchd.serve.api.explain import ExplainQuery, explain, explain_ranges
from sketchd.serve.api.key_selection import Readable
from sketchd.serve.api.listing import OVERFLOWING, Json, describe, list_estimates, list_keys
from sketchd.serve.api.parameters import Labels, Parameters, check_two_keys
from sketchd.serve.api.subsets import SubsetQuery, subset_sums
from sketchd.serve.api.warnings import STALLED, lost_warnings, sketch_warnings
from sketchd.serve.errors import HttpError
from sketchd.serve.query_queue import Sketches
from sketchd.serve.status import Status, StatusHolder
from sketchd.sketches.distinct.kmv import MinimumValues

BEHIND = "sketchd has not caught up with Kafka, so recent events are missing."

Query = Callable[[Readable], Json]


@dataclass(frozen=True, slots=True)
class Endpoint:
    """Describes an endpoint, which either reads the published view (`read`) or queries the ingest thread (`ask`)."""

    parameters: tuple[str, ...]
    read: Callable[[Estimates, Parameters], Json] | None = None
    ask: Callable[[Plan, Parameters], Query] | None = None
    applies: Callable[[Plan], bool] = lambda plan: True
    """This tells whether a sketch has the options that the query needs. Its type must also declare the query."""
    needs: str = ""
    """This completes "needs a sketch of" in the error for a sketch that the endpoint does not answer for."""
    range_parameters: tuple[str, ...] = ()
    """It takes these as well if it is asked for a range of time."""
    read_ranges: Callable[[StatusHolder, Plan, Parameters], Json] | None = None
    """An endpoint that needs more than one reading of the history answers for ranges by this function."""


def _merged(plan: Plan, parameters: Parameters) -> Query:
    return partial(queries.merged, key=parameters.labels("key", plan))


def _frequency(plan: Plan, parameters: Parameters) -> Query:
    items = parameters.many("item")
    if not items:
        raise HttpError('parameter "item" is missing. Give it once for each item to weigh.')
    return partial(queries.frequency, key=parameters.labels("key", plan), items=items)


def _two_keys(query: Callable[[Readable, Labels, Labels], Json], plan: Plan, parameters: Parameters) -> Query:
    key, other = parameters.labels("key", plan), parameters.labels("other", plan)
    check_two_keys(plan, key, other)
    return lambda sketch: query(sketch, key, other)


def _subsets(plan: Plan, parameters: Parameters) -> Query:
    return partial(subset_sums, query=SubsetQuery.of(plan, parameters))


def _explain(plan: Plan, parameters: Parameters) -> Query:
    return partial(explain, query=ExplainQuery.of(plan, parameters))


def _has_keys(plan: Plan) -> bool:
    return bool(plan.sketch.by)


ENDPOINTS = {
    "keys": Endpoint(("key.LABEL", "exported", "limit", "after"), read=list_keys),
    "estimates": Endpoint(("key.LABEL", "exported", "sort", "limit", "after"), read=list_estimates),
    "merged": Endpoint(
        ("key.LABEL",),
        ask=_merged,
        range_parameters=("step", "group_by"),
        applies=lambda plan: plan.lists_differences or not isinstance(plan.sketch.against, dict),
        needs='a type other than "distance", and without a key in "against"',
    ),
    "frequency": Endpoint(
        ("key.LABEL", "item"),
        ask=_frequency,
        needs='the type "top" or "frequency", without "against"',
    ),
    "distance": Endpoint(
        ("key.LABEL", "other.LABEL"),
        ask=partial(_two_keys, queries.distance),
        applies=_has_keys,
        needs='the type "distance" with a "by"',
    ),
    "changes": Endpoint(
        ("key.LABEL", "other.LABEL"),
        ask=partial(_two_keys, queries.changes),
        applies=_has_keys,
        needs='the type "top" with "against" and a "by"',
    ),
    "overlap": Endpoint(
        ("key.LABEL", "other.LABEL"),
        ask=partial(_two_keys, queries.overlap),
        applies=lambda plan: isinstance(plan.method, MinimumValues) and _has_keys(plan),
        needs='a "by", and the type "turnover" or the type "distinct" with the method "kmv"',
    ),
    "subsets": Endpoint(
        ("key.LABEL", "where", "group_by", "limit"),
        ask=_subsets,
        needs='the type "subset_sum"',
    ),
    "explain": Endpoint(
        ("key.LABEL", "other.LABEL", "limit"),
        ask=_explain,
        range_parameters=ranges.OTHER_RANGE,
        read_ranges=explain_ranges,
        applies=lambda plan: bool(
            plan.sketch.keep and (_has_keys(plan) or plan.sketch.against or plan.sketch.retain_ms)
        ),
        needs='the type "subset_sum" with "keep", and with "by", "against" or "retain"',
    ),
}


def answer(status_holder: StatusHolder, path: str, parameters: Parameters) -> Json:
    """Answer an API request, or raise HttpError. `path` is what follows /api/v1/."""
    status = status_holder.status
    if not status.view.sketches:
        raise HttpError.starting()
    match path.removesuffix("/").split("/"):
        case [""] | ["sketches"]:
            parameters.allow(())
            return {"sketches": [_with_endpoints(sketch) for sketch in status.view.sketches]}
        case ["sketches", name]:
            parameters.allow(())
            return _with_endpoints(find_sketch(status, name))
        case ["sketches", name, endpoint]:
            sketch = find_sketch(status, name)
            if ranges.is_range(parameters):
                return {"sketch": name, **_call_for_range(status_holder, sketch.plan, endpoint, parameters)}
            reply = _call(status_holder, status, sketch, endpoint, parameters)
            with_cause = f"{OVERFLOWING} {sketch.overflow_cause}".strip()
            warnings = [with_cause if one == OVERFLOWING else one for one in reply.pop("warnings", [])]
            return {"sketch": name, **reply, "warnings": warnings + view_warnings(status, sketch)}
    raise HttpError("there is no such path. Start at /api/v1/sketches.", HTTPStatus.NOT_FOUND)


def view_warnings(status: Status, sketch: SketchView) -> list[str]:
    """Return the warnings that go with every answer for a sketch's present."""
    warnings = [*sketch_warnings(status, sketch), *lost_warnings(status, sketch), *skip_notes(status.view, sketch)]
    if status.is_stalled:
        return [STALLED, *warnings]
    if not status.caught_up and sketch.present is None:
        return [BEHIND, *warnings]
    return warnings


def find_sketch(status: Status, name: str) -> SketchView:
    sketches = {sketch.plan.name: sketch for sketch in status.view.sketches}
    if name not in sketches:
        raise HttpError(f"there is no sketch {quoted(name)}. {suggest(name, sketches)}", HTTPStatus.NOT_FOUND)
    return sketches[name]


def endpoints_of(plan: Plan) -> list[str]:
    """List the endpoints that answer for a sketch. Those that only read the view answer for all."""
    declared = (name for name, endpoint in ENDPOINTS.items() if endpoint.read or name in plan.sketch_type.queries)
    return [name for name in declared if ENDPOINTS[name].applies(plan)]


def _with_endpoints(sketch: SketchView) -> Json:
    return describe(sketch) | {"endpoints": endpoints_of(sketch.plan)}


def _endpoint(plan: Plan, name: str) -> Endpoint:
    endpoint = ENDPOINTS.get(name)
    if endpoint is None:
        raise HttpError(
            f"there is no endpoint {quoted(name)}. {suggest(name, endpoints_of(plan))}", HTTPStatus.NOT_FOUND
        )
    if name not in endpoints_of(plan):
        offers = f"Sketch {quoted(plan.name)} answers {either(endpoints_of(plan))}."
        raise HttpError(f"{quoted(name)} needs a sketch of {endpoint.needs}. {offers}")
    return endpoint


def _call_for_range(status_holder: StatusHolder, plan: Plan, name: str, parameters: Parameters) -> Json:
    endpoint = _endpoint(plan, name)
    allowed = (*endpoint.parameters, *endpoint.range_parameters, *ranges.RANGE_PARAMETERS)
    parameters.allow([one for one in allowed if one != "exported"])
    if endpoint.read_ranges:
        return endpoint.read_ranges(status_holder, plan, parameters)
    sides = [parameters.labels(side, plan) for side in ("key", "other") if f"{side}.LABEL" in endpoint.parameters]
    question = ranges.question_of(parameters, sides)
    query: Callable[[RangeSums], Json]
    if read := endpoint.read:
        question = replace(question, group_by=list(plan.sketch.by))
        query = lambda sums: read(ranges.estimates_of(sums), parameters)  # noqa: E731
    elif endpoint.range_parameters:
        question, query = ranges.divided(question, plan, parameters), ranges.merged
    else:
        assert endpoint.ask
        query = endpoint.ask(plan, parameters)
    sums = ranges.ask_range(status_holder, plan, question)
    return ranges.about(sums, query(sums))


def _call(status_holder: StatusHolder, status: Status, sketch: SketchView, name: str, parameters: Parameters) -> Json:
    plan, endpoint = sketch.plan, _endpoint(sketch.plan, name)
    if given := [one for one in endpoint.range_parameters if one in parameters.query]:
        raise HttpError(f"{quoted(given[0])} divides a range of time. Add one, as in from=now-1h.")
    parameters.allow(endpoint.parameters)
    if endpoint.read:
        warnings = shards.listing_warnings(status.cluster, plan, parameters) if status.cluster else []
        reply = endpoint.read(sketch.estimates, parameters)
        return {
            "taken_ms": status.view.taken_ms,
            **_times(plan, sketch.clock_ms),
            **reply,
            "warnings": warnings + reply.get("warnings", []),
        }
    assert endpoint.ask
    query = endpoint.ask(plan, parameters)
    shard = shards.only_shard(status.cluster, plan, parameters) if status.cluster else None
    return status_holder.queries.ask(partial(_run_query, query, plan, shard))


def _times(plan: Plan, clock_ms: int | None) -> Json:
    """Say which time a live answer covers, as a range does. Without a window, it has no start."""
    if clock_ms is None:
        return {"clock_ms": None, "from_ms": None, "to_ms": None}
    span = window.span(clock_ms) if (window := Window.of(plan)) else None
    from_ms, last_ms = (span.start_ms, min(span.end_ms, clock_ms)) if span else (None, clock_ms)
    return {"clock_ms": clock_ms, "from_ms": from_ms, "to_ms": last_ms + 1}


def _run_query(query: Query, plan: Plan, shard: int | None, engine: Sketches) -> Json:
    sketch = engine.find(plan.name, shard)
    if sketch is None or sketch.plan.sketch != plan.sketch or sketch.plan.method != plan.method:
        raise HttpError(
            "the config was reloaded meanwhile, or a shard moved. Try again.", HTTPStatus.SERVICE_UNAVAILABLE
        )
    return {**_times(plan, sketch.clock_ms), **query(sketch)}

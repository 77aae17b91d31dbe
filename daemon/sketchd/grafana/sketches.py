"""Builds the dashboard of a config's sketches."""

import re
from collections.abc import Sequence

from sketchd.config.compile.plan import Config, Plan
from sketchd.config.compile.range_metrics import plan_of_ranges, range_metrics
from sketchd.config.compile.sampling_notes import sampling_note
from sketchd.config.model.export import KeyChoice
from sketchd.config.sketch_types.base import Bands
from sketchd.engine.updates.skip_hints import possible_skips, remedy
from sketchd.grafana import health, layout, panels
from sketchd.grafana.counters import counter_panels
from sketchd.grafana.layout import JOB, PanelLine
from sketchd.grafana.panels import Json
from sketchd.grafana.queries import SketchQueries, incomplete_by_reason, label_variable, merged_in_range

_TABLE_ROWS = 100
_TIME_UNITS = {"ms": "ms", "millis": "ms", "seconds": "s", "us": "µs", "micros": "µs", "ns": "ns"}


def sketches_dashboard(config: Config, title: str) -> Json:
    sections: dict[str, Sequence[PanelLine]] = {"": [health.summary(JOB)]}
    ranges = [_range_panel(plan, _key_labels(config.plans)) for plan in config.plans if plan.sketch.retain_ms]
    for stream in config.settings.streams:
        plans = config.plans_of(stream)
        sections[f"Stream {stream.name}"] = (
            [[_incomplete(plans)], *_lines(plans, config), [_skips(stream.name, plans)]] if plans else []
        )
    variables = _variables(config.plans)
    if ranges:
        sections["The whole time range"] = layout.side_by_side(ranges, 3)
        variables.insert(0, layout.history_source())
    description = "Estimates from sketchd, each inside its interval. Made by `sketchd dashboard`."
    return layout.dashboard(title, description, variables, sections)


def _variables(plans: Sequence[Plan]) -> list[Json]:
    names = "|".join(plan.name for plan in plans)
    variables = [layout.one_of("job", "Job", f'label_values(sketchd_sketch_info{{sketch=~"{names}"}}, job)')]
    plans = [plan for plan in plans if plan.sketch.export]
    for label in _key_labels(plans):
        metrics = "|".join(_one_series_a_key(plan) for plan in plans if label in plan.sketch.by)
        values = f'label_values({{__name__=~"{metrics}", {JOB}}}, {label})'
        variables.append(layout.any_of(label_variable(label), label, values))
    if repeating := [SketchQueries(plan) for plan in plans if _repeats(plan)]:
        variables.append(layout.fixed_choices("keys", "Largest keys", ("4", "8", "16", "32")))
        variables += [layout.each_of(q.key_variable, q.largest_keys("${keys}"), q.key_label) for q in repeating]
    return variables


def _key_labels(plans: Sequence[Plan]) -> list[str]:
    """List the labels that get a variable. Its values come from Prometheus."""
    return list(dict.fromkeys(label for plan in plans if plan.sketch.export for label in plan.sketch.by))


def _range_panel(plan: Plan, variables: Sequence[str]) -> Json:
    """Build the table of a retained sketch's answers for the time picker's range."""
    shown, names = plan_of_ranges(plan), range_metrics(plan)
    metrics = [names[suffix] for suffix in ("", "_lower", "_upper") if suffix in names]
    query = merged_in_range(metrics, [label for label in plan.sketch.by if label in variables])
    keys = ", with the selected keys merged" if plan.sketch.by else ""
    description = (
        f"Sketch {plan.name} over the whole time range{keys}. If it lacks events, the panel has a warning. "
        f'This needs sketchd as a data source whose name begins with "{layout.HISTORY_NAME}".'
    )
    labels = [label for label in shown.metric_labels if label not in plan.sketch.by]
    return panels.range_table(f"{plan.name} in the time range", description, query, metrics, labels, _unit(plan))


def _one_series_a_key(plan: Plan) -> str:
    """Return a pattern for a metric that each key has. A histogram has its own name only in the native form."""
    return f"{plan.metric}({plan.suffixes[-1]})?" if plan.has_readings else plan.metric


def _incomplete(plans: Sequence[Plan]) -> Json:
    """Build a tile for each of these sketches that says whether it has incomplete keys, and why."""
    matchers = f'{JOB}, sketch=~"{"|".join(plan.name for plan in plans)}"'
    description = "Whether a sketch has keys that lack events, on any instance, and why."
    query = f"({incomplete_by_reason(matchers, 'sketch')}) > bool 0"
    return panels.binary_tiles(
        "Incomplete keys", description, query, "{{sketch}} {{reason}}", if_one="Some", if_zero="None"
    )


def _lines(plans: Sequence[Plan], config: Config) -> list[PanelLine]:
    """Lay out the sketches that take one panel first, then those that take a whole line."""
    shown = [own for plan in plans if plan.sketch.export for own in plan.shown_plans]
    panels_of = [(plan, _panels(plan, config)) for plan in shown]
    lone = [line[0] for plan, line in panels_of if len(line) == 1 and not _repeats(plan)]
    return [*layout.side_by_side(lone, 3), *(line for plan, line in panels_of if len(line) > 1 or _repeats(plan))]


def _skips(stream: str, plans: Sequence[Plan]) -> Json:
    """Build the graph of each sketch's skipped events. Its description has the remedy for every line it could show."""
    sketches: dict[str, list[str]] = {}
    for plan in plans:
        for reason in possible_skips(plan):
            sketches.setdefault(f"`{reason}`: {remedy(plan, reason)}", []).append(plan.name)
    remedies = (f"- {', '.join(names)}, {advice}" for advice, names in sketches.items())
    description = "\n".join(["Events that the estimates leave out, since each process started.", "", *remedies])
    skipped = f'sketchd_skipped_events_total{{{JOB}, sketch=~"{"|".join(plan.name for plan in plans)}"'
    # Events that were only too old while a backlog was read are no fault.
    too_old = f'{skipped}, reason="late"}} unless on (instance) sketchd_misdated_events_total{{{JOB}}} > 0'
    counts = f"{skipped}}} > 0 unless ({too_old})"
    return panels.lines(f"Skipped events of {stream}", description, {"{{sketch}} {{reason}} {{instance}}": counts})


def _panels(plan: Plan, config: Config) -> PanelLine:
    if plan.has_readings:
        return counter_panels(plan, _unit(plan), is_cluster=config.settings.cluster is not None)
    queries, unit, bands = SketchQueries(plan), _unit(plan), _bands(plan)
    if bands is not None and _repeats(plan):
        title = f"{plan.name}: ${{{queries.key_variable}}}"
        panel = panels.bands(title, _description(plan), queries.of_one_key(), *bands, unit)
        return [panels.repeated(_with_noise(panel, queries), queries.key_variable)]
    if bands is not None:
        return [_with_noise(panels.bands(plan.name, _description(plan), queries.selected(), *bands, unit), queries)]
    legend = panels.legend_of(plan.metric_labels) or plan.name
    largest = queries.largest_in_range(panels.MOST_LINES) if plan.metric_labels else queries.selected()
    description = _description(plan) + (
        f" The {panels.MOST_LINES} largest in the time range." if plan.metric_labels else ""
    )
    has_table = not _is_exact(plan) or bool(plan.sketch.most_exported_keys and not plan.is_sample)
    name = plan.metric.removeprefix("sketch_")
    title = f"{name} over time" if has_table else name
    graph = panels.lines(title, description, {legend: largest.estimate}, unit)
    if not has_table:
        return [graph if plan.is_sample else panels.with_marks(graph, largest, legend)]
    now = queries.largest_now(_TABLE_ROWS)
    is_signed = plan.sketch_type.display.shows_changes
    table = panels.ranking(
        name, _description(plan) + _export_note(plan), now, plan.metric_labels, unit, signed=is_signed
    )
    return [table, panels.with_marks(graph, largest, legend)]


def _with_noise(panel: Json, queries: SketchQueries) -> Json:
    return panels.with_noise(panel, queries.noise()) if queries.plan.sketch.noise else panel


def _bands(plan: Plan) -> Bands | None:
    """Return the bands of a sketch's graph, or None if they are unknown beforehand, too many, or of no width.

    The totals of several keys are best compared in one graph, so their bounds go into a table. So do those of the
    keys that `export` ranks, which change over time.
    """
    bands_of = plan.sketch_type.display.bands
    is_total_by_key = plan.sketch_type.display.is_exact and plan.sketch.by and not plan.stream.is_sampled
    if bands_of is None or _is_exact(plan) or is_total_by_key or plan.sketch.most_exported_keys:
        return None
    bands = bands_of(plan.sketch, plan.method)
    return bands if len(bands.names) <= len(panels.COLORS) else None


def _repeats(plan: Plan) -> bool:
    return bool(plan.sketch.by) and not plan.has_readings and _bands(plan) is not None


def _is_exact(plan: Plan) -> bool:
    slides = plan.sketch.window_ms is not None and not plan.has_closed_window
    return plan.is_sample or (plan.sketch_type.display.is_exact and not (plan.stream.is_sampled or slides))


def _description(plan: Plan) -> str:
    if plan.is_sample:
        return f"{plan.help} This is how many are held; the items are on the status page."
    if _is_exact(plan):
        return f"{plan.help} Exact, unless it is incomplete."
    if plan.sketch_type.display.is_exact and not plan.stream.is_sampled:
        return f"{plan.help} The bounds are certain, and allow for the panes at the window's ends."
    bounds = "certain bounds" if plan.has_certain_bounds else f"a {100 * plan.method.confidence:g}% interval"
    if plan.stream.is_sampled:
        return f"{plan.help} {sampling_note(plan)}" + (f" Each has {bounds}." if plan.is_scaled else "")
    return f"{plan.help} Estimated by {plan.method.name}, with {bounds}."


def _export_note(plan: Plan) -> str:
    choice = plan.sketch.export
    if not isinstance(choice, KeyChoice):
        return ""
    keys = f"the {choice.top:,} largest keys" if choice.top else "keys"
    events = f" with at least {choice.min_events:,} events" if choice.min_events else ""
    return f" Only {keys}{events} are exported. The status page has all."


def _unit(plan: Plan) -> str:
    """Guess the unit from the name of the field that is summed or ranked, as in latency_ms or bytesSent."""
    unit = plan.sketch_type.display.unit(plan.sketch)
    if unit.is_share:
        return "percentunit"
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+", unit.field or "")]
    return "bytes" if "bytes" in words else _TIME_UNITS.get("".join(words[-1:]), "short")

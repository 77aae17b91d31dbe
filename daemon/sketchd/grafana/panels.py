"""Builds the kinds of panel that the dashboards use."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

Json = dict[str, Any]

DATASOURCE = {"type": "prometheus", "uid": "${datasource}"}
HISTORY = {"type": "prometheus", "uid": "${history}"}
"""This data source is sketchd's own query API."""
INCOMPLETE = "incomplete"
"""This is the id of the query that finds a panel's incomplete estimates. It has no result while all is well."""
NOISE = "noise"
COLORS = ("#5794F2", "#FF9830", "#73BF69", "#B877D9", "#F2495C", "#2BB8AA", "#E0B400", "#8F9BB3")
MOST_LINES = 10
"""A graph of keys or items draws so many of the largest."""
_HEADINGS = ("Estimate", "At least", "At most", "Lacks events")


class IntervalQueries(NamedTuple):
    """Holds the PromQL for an estimate and its two bounds. All results have the same labels."""

    estimate: str
    lower: str
    upper: str
    incomplete: str
    """This gives the estimate again, but only where it is incomplete."""


def legend_of(labels: Iterable[str], separator: str = " / ") -> str:
    """Return the legend in which Grafana shows a series' values of these labels."""
    return separator.join(f"{{{{{label}}}}}" for label in labels)


def stat(title: str, description: str, expression: str, *, unit: str = "short", warn_from: float | None = None) -> Json:
    steps: list[Json] = [{"color": "text" if warn_from is None else "green", "value": None}]
    steps += [] if warn_from is None else [{"color": "orange", "value": warn_from}]
    defaults = {"unit": unit, "color": {"mode": "thresholds"}, "thresholds": {"mode": "absolute", "steps": steps}}
    options = {
        "reduceOptions": {"calcs": ["lastNotNull"]},
        "orientation": "auto",
        "colorMode": "value",
        "graphMode": "none",
        "justifyMode": "auto",
        "textMode": "value",
        "wideLayout": True,
        "showPercentChange": False,
        "percentChangeColorMode": "standard",
    }
    return _panel("stat", title, description, [_target("A", expression, instant=True)], defaults, options)


def binary_stat(title: str, description: str, expression: str, *, if_one: str, if_zero: str) -> Json:
    """Build a panel that shows one word for the value 1 and another for 0."""
    panel = stat(title, description, expression)
    words = {"1": {"text": if_one, "color": "green"}, "0": {"text": if_zero, "color": "orange"}}
    panel["fieldConfig"]["defaults"]["mappings"] = [{"type": "value", "options": words}]
    return panel


def binary_tiles(title: str, description: str, expression: str, legend: str, *, if_one: str, if_zero: str) -> Json:
    """Build a panel with a named tile for each series, in which 1 is a warning and 0 is not."""
    panel = stat(title, description, expression, warn_from=1)
    words = {"1": {"text": if_one}, "0": {"text": if_zero}}
    panel["fieldConfig"]["defaults"]["mappings"] = [{"type": "value", "options": words}]
    panel["options"]["textMode"] = "value_and_name"
    panel["targets"][0]["legendFormat"] = legend
    return panel


def lines(title: str, description: str, queries: Mapping[str, str], unit: str = "short") -> Json:
    """Build a graph over time. `queries` maps each legend to its PromQL."""
    targets = [_target(_reference(i), expression, legend) for i, (legend, expression) in enumerate(queries.items())]
    custom = {"drawStyle": "line", "lineWidth": 2, "fillOpacity": 0, "showPoints": "never", "axisSoftMin": 0}
    defaults = {"unit": unit, "color": {"mode": "palette-classic-by-name"}, "custom": custom}
    options = {
        "legend": {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []},
        "tooltip": {"mode": "multi", "sort": "desc"},
    }
    return _panel("timeseries", title, description, targets, defaults, options)


def with_marks(panel: Json, interval: IntervalQueries, legend: str) -> Json:
    """Add red dots to a graph where its estimates are incomplete. A bare line would look exact."""
    panel["targets"].append(_target(INCOMPLETE, interval.incomplete, f"{legend} ({INCOMPLETE})"))
    dots = {"custom.drawStyle": "points", "custom.showPoints": "always", "custom.pointSize": 6}
    style = dots | {"color": {"mode": "fixed", "fixedColor": "dark-red"}}
    panel["fieldConfig"]["overrides"].append(_override(INCOMPLETE, style, matcher="byFrameRefID"))
    panel["options"]["legend"]["showLegend"] = True
    panel["description"] += " Red dots mark estimates that lack events."
    return panel


def bands(
    title: str, description: str, interval: IntervalQueries, legend: str, names: Sequence[str], unit: str
) -> Json:
    """Build a graph of estimates inside shaded bands.

    Grafana shades only between series that it is given by name, so `names` must list all that `legend` can turn into.
    An infinite bound cannot be drawn, so it is left out.
    """
    lower, upper = f"({interval.lower}) != -Inf", f"({interval.upper}) != +Inf"
    queries = {legend: interval.estimate, f"{legend} (lower)": lower, f"{legend} (upper)": upper}
    panel = lines(title, description, queries, unit)
    del panel["fieldConfig"]["defaults"]["custom"]["axisSoftMin"]  # from 0, a band of 2% is no wider than its line
    for name, color in zip(names, COLORS, strict=False):
        line: Json = {"color": {"mode": "fixed", "fixedColor": color}}
        edge = line | {"custom.lineWidth": 0, "custom.hideFrom": {"legend": True, "tooltip": False, "viz": False}}
        fill = {"custom.fillBelowTo": f"{name} (lower)", "custom.fillOpacity": 22}
        styles = {name: line, f"{name} (lower)": edge, f"{name} (upper)": edge | fill}
        panel["fieldConfig"]["overrides"] += [_override(series, style) for series, style in styles.items()]
    return with_marks(panel, interval, legend)


def with_noise(panel: Json, query: str) -> Json:
    """Add a dashed line to the graph of a distance, at the value that chance alone stays under."""
    panel["targets"].append(_target(NOISE, query, NOISE))
    dashes = {"custom.lineStyle": {"fill": "dash", "dash": [10, 10]}, "custom.lineWidth": 1}
    style = dashes | {"color": {"mode": "fixed", "fixedColor": COLORS[-1]}}
    panel["fieldConfig"]["overrides"].append(_override(NOISE, style, matcher="byFrameRefID"))
    panel["description"] += " Chance alone stays under the dashed line."
    return panel


def ranking(
    title: str, description: str, interval: IntervalQueries, labels: Sequence[str], unit: str, *, signed: bool = False
) -> Json:
    """Build a table with a bar for each estimate, the largest first. With `signed`, colors take the bars' place."""
    queries = {"A": interval.estimate, "B": interval.lower, "C": interval.upper}
    queries[INCOMPLETE] = f"({interval.incomplete}) > bool -Inf"
    targets = [_target(name, query, instant=True) | {"format": "table"} for name, query in queries.items()]
    columns = {f"Value #{name}": heading for name, heading in zip(queries, _HEADINGS, strict=True)}
    return _table(title, description, targets, labels, columns, unit, signed=signed)


def range_table(
    title: str, description: str, query: str, metrics: Sequence[str], labels: Sequence[str], unit: str
) -> Json:
    """Build a table of one query of the history, whose metrics are the estimate and, if it has any, its bounds."""
    columns = dict(zip(metrics, _HEADINGS, strict=False))
    panel = _table(title, description, [_target("A", query, instant=True)], labels, columns, unit, signed=False)
    panel["transformations"].insert(0, {"id": "labelsToFields", "options": {"valueLabel": "__name__"}})
    return panel | {"datasource": HISTORY}


def _table(
    title: str,
    description: str,
    targets: list[Json],
    labels: Sequence[str],
    columns: Mapping[str, str],
    unit: str,
    *,
    signed: bool,
) -> Json:
    """Build a table with a row for each set of labels. `columns` maps the fields of the results to their headings."""
    options = {"showHeader": True, "frameIndex": 0, "sortBy": [{"displayName": "Estimate", "desc": True}]}
    panel = _panel("table", title, description, targets, {}, options)
    organized = {
        "excludeByName": {"Time": True},
        "indexByName": {name: index for index, name in enumerate(["Time", *labels, *columns])},
        "renameByName": columns,
    }
    panel["transformations"] = [{"id": "merge", "options": {}}, {"id": "organize", "options": organized}]
    bar = {
        "unit": unit,
        "min": 0,
        "color": {"mode": "fixed", "fixedColor": COLORS[0]},
        "custom.cellOptions": {"type": "gauge", "mode": "basic", "valueDisplayMode": "text"},
    }
    if signed:
        steps = [{"color": COLORS[1], "value": None}, {"color": COLORS[0], "value": 0}]
        colors = {"color": {"mode": "thresholds"}, "thresholds": {"mode": "absolute", "steps": steps}}
        bar = {"unit": unit, "custom.cellOptions": {"type": "color-text"}} | colors
    bound = {"unit": unit, "custom.width": 100}  # a unit for all columns would reformat items that look like numbers
    mark = {"mappings": [{"type": "value", "options": {"1": {"text": "Yes"}}}], "custom.width": 110}
    styles = zip(columns.values(), (bar, bound, bound, mark), strict=False)
    panel["fieldConfig"]["overrides"] = [_override(column, style) for column, style in styles]
    return panel


def heatmap(title: str, description: str, query: str, unit: str) -> Json:
    """Build a heatmap of a histogram's buckets over time, whose edges have this unit."""
    colors = {"mode": "scheme", "scheme": "Oranges", "fill": "dark-orange", "steps": 64, "exponent": 0.5}
    options = {
        "calculate": False,
        "cellGap": 1,
        "color": colors | {"scale": "exponential", "reverse": False},
        "exemplars": {"color": "rgba(255,0,255,0.7)"},
        "filterValues": {"le": 1e-9},
        "legend": {"show": True},
        "showValue": "never",
        "tooltip": {"mode": "single"},
        "yAxis": {"unit": unit},
    }
    return _panel("heatmap", title, description, [_target("A", query, "{{le}}") | {"format": "heatmap"}], {}, options)


def repeated(panel: Json, variable: str) -> Json:
    return panel | {"repeat": variable, "repeatDirection": "h", "maxPerRow": 4}


def _panel(kind: str, title: str, description: str, targets: list[Json], defaults: Json, options: Json) -> Json:
    return {
        "type": kind,
        "title": title,
        "description": description,
        "datasource": DATASOURCE,
        "targets": targets,
        "fieldConfig": {"defaults": defaults, "overrides": []},
        "options": options,
    }


def _target(reference: str, expression: str, legend: str = "__auto", *, instant: bool = False) -> Json:
    return {"refId": reference, "expr": expression, "legendFormat": legend, "instant": instant, "range": not instant}


def _reference(index: int) -> str:
    return chr(ord("A") + index)


def _override(series: str, style: Json, matcher: str = "byName") -> Json:
    properties = [{"id": name, "value": value} for name, value in style.items()]
    return {"matcher": {"id": matcher, "options": series}, "properties": properties}

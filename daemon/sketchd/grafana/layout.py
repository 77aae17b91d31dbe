"""Builds the frame of a dashboard: the placement of its panels, its variables and its annotations."""

import hashlib
import re
from collections.abc import Mapping, Sequence

from sketchd.grafana.panels import DATASOURCE, Json

SCHEMA_VERSION = 42
JOB = 'job="${job}"'
HISTORY_NAME = "sketchd history"
"""The name of a data source begins like this if it is sketchd's own query API."""
_COLUMNS = 24
_HEIGHTS = {"row": 1, "stat": 3, "timeseries": 8, "table": 8, "heatmap": 8}
_ALL = {"text": ["All"], "value": ["$__all"]}

PanelLine = Sequence[Json]
"""These panels stand side by side."""


def dashboard(
    title: str, description: str, variables: Sequence[Json], sections: Mapping[str, Sequence[PanelLine]]
) -> Json:
    """Assemble a dashboard, whose uid follows from its title. `sections` are by heading, and "" shows no heading."""
    lines: list[PanelLine] = []
    for heading, section in sections.items():
        lines += [[{"type": "row", "title": heading, "collapsed": False, "panels": []}]] if heading else []
        lines += section
    source = _source("datasource", "Data source", f"/^(?!{HISTORY_NAME})/i")
    others = {"type": "dashboards", "title": "sketchd", "tags": ["sketchd"], "icon": "dashboard", "tooltip": ""}
    return {
        "uid": _uid(title),
        "title": title,
        "description": description,
        "tags": ["sketchd"],
        "schemaVersion": SCHEMA_VERSION,
        "editable": True,
        "graphTooltip": 1,
        "refresh": "10s",
        "time": {"from": "now-15m", "to": "now"},
        "links": [others | {"asDropdown": False, "includeVars": False, "keepTime": True, "targetBlank": False}],
        "annotations": {"list": [_while_behind()]},
        "templating": {"list": [source, *variables]},
        "panels": _placed(lines),
    }


def history_source() -> Json:
    return _source("history", "History", f"/^{HISTORY_NAME}/i")


def _source(name: str, label: str, regex: str) -> Json:
    """Define a variable for the data sources whose names match. Prometheus and sketchd are of one type."""
    return {"type": "datasource", "name": name, "label": label, "query": "prometheus", "regex": regex}


def one_of(name: str, label: str, query: str) -> Json:
    return {
        "type": "query",
        "name": name,
        "label": label,
        "datasource": DATASOURCE,
        "query": query,
        "refresh": 2,  # when the time range changes
        "sort": 7,  # naturally
    }


def any_of(name: str, label: str, query: str) -> Json:
    """Define a variable with several values at once. Its "All" also matches series that lack the label."""
    return one_of(name, label, query) | {"multi": True, "includeAll": True, "allValue": ".*", "current": _ALL}


def each_of(name: str, expression: str, label: str) -> Json:
    """Define a hidden variable for a panel to repeat over.

    It takes the values of `label`, the empty one too, from the result of `expression`, which must have no other label.
    """
    regex = rf'/^\{{(?:{label}=")?(.*?)"?\}} \S+ \d+$/'
    variable = one_of(name, name, f"query_result({expression})")
    return variable | {"regex": regex, "hide": 2, "multi": True, "includeAll": True, "current": _ALL}


def fixed_choices(name: str, label: str, values: Sequence[str]) -> Json:
    options = [{"text": value, "value": value, "selected": value == values[0]} for value in values]
    return {
        "type": "custom",
        "name": name,
        "label": label,
        "query": ",".join(values),
        "options": options,
        "current": options[0],
    }


def side_by_side(panels: Sequence[Json], most: int) -> list[PanelLine]:
    """Arrange panels in as few lines of at most `most` as possible, about equally full."""
    count = -(-len(panels) // most)
    return [panels[i * len(panels) // count : (i + 1) * len(panels) // count] for i in range(count)]


def _placed(lines: Sequence[PanelLine]) -> list[Json]:
    panels: list[Json] = []
    top = 0
    for line in lines:
        height = max(_HEIGHTS[panel["type"]] for panel in line)
        for index, panel in enumerate(line):
            left, right = index * _COLUMNS // len(line), (index + 1) * _COLUMNS // len(line)
            place = {"x": left, "y": top, "w": right - left, "h": height}
            panels.append({"id": len(panels) + 1, "gridPos": place, **panel})
        top += height
    return panels


def _while_behind() -> Json:
    return {
        "name": "Behind",
        "datasource": DATASOURCE,
        "enable": True,
        "iconColor": "orange",
        "expr": f"1 - sketchd_caught_up{{{JOB}}} > 0",
        "titleFormat": "{{instance}} had not caught up with Kafka",
    }


def _uid(title: str) -> str:
    """Derive a uid from a title, within the 40 characters that Grafana allows."""
    words = re.sub(r"[^a-z0-9]+", "-", title.lower())[:31].strip("-")
    return f"{words}-{hashlib.sha256(title.encode()).hexdigest()[:8]}".lstrip("-")

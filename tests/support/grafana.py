"""What can be checked of a dashboard without Grafana: its schema, and its queries with the variables filled in."""

import copy
import functools
import json
import re
import shutil
from pathlib import Path

import jsonschema

from sketchd.grafana.panels import HISTORY, INCOMPLETE
from tests.support.cache import cached_folder, run_quietly

_PROJECT = Path(__file__).with_name("grafana_schema")
_BUILT_IN = {"$__range": "15m", "$__rate_interval": "1m"}
_PROMETHEUS_ANNOTATION = ("expr", "titleFormat")  # the data source's own, which Grafana's schema leaves open


@functools.cache
def _schema(name):
    def build(folder):
        shutil.copytree(_PROJECT, folder, dirs_exist_ok=True)
        run_quietly("npm", "install", "--prefix", folder, "--ignore-scripts", "--no-audit", "--no-fund")
        run_quietly("node", folder / "generate.js")

    inputs = b"".join(path.read_bytes() for path in sorted(_PROJECT.iterdir()))
    return json.loads((cached_folder(_PROJECT.name, inputs, build) / f"{name}.json").read_text())


def _check(value, schema):
    jsonschema.Draft7Validator(schema).validate(value)


def validate(dashboard):
    """Against Grafana's own types, with each panel's options and each of its overrides. Raises ValidationError."""
    dashboard = copy.deepcopy(dashboard)
    for annotation in dashboard["annotations"]["list"]:
        for name in _PROMETHEUS_ANNOTATION:
            del annotation[name]
    for panel in panels_of(dashboard):
        _check(panel["options"], _schema(f"{panel['type']}_options"))
        for override in panel["fieldConfig"]["overrides"]:
            _validate_override(panel["type"], override)
        if custom := panel["fieldConfig"]["defaults"].get("custom"):
            _check(custom, _schema(f"{panel['type']}_custom"))
    _check(dashboard, _schema("Dashboard"))


def _validate_override(kind, override):
    values = {entry["id"]: entry["value"] for entry in override["properties"]}
    custom = {name.removeprefix("custom."): values.pop(name) for name in list(values) if name.startswith("custom.")}
    _check(values, _schema("Dashboard") | {"$ref": "#/definitions/FieldConfig"})
    errors = jsonschema.Draft7Validator(_schema(f"{kind}_custom")).iter_errors(custom)
    for error in errors:
        if error.validator != "required" or error.path:  # an override sets only some options
            raise error


def panels_of(dashboard):
    return [panel for panel in dashboard["panels"] if panel["type"] != "row"]


class Viewer:
    """Opens a dashboard on a Prometheus as Grafana would. `chosen` has values for variables.

    The panels that ask sketchd itself are left out.
    """

    def __init__(self, dashboard, prometheus, **chosen):
        self._dashboard, self._prometheus = dashboard, prometheus
        self._texts = dict(_BUILT_IN)
        self.options = {}
        for variable in dashboard["templating"]["list"]:
            if variable["type"] != "datasource":
                name = variable["name"]
                self.options[name] = self._options(variable)
                self._texts[f"${{{name}}}"] = _text(variable, self.options[name], chosen.get(name))

    def panels(self):
        """For each panel as it is shown: its title, itself, and the samples of each of its queries by their legends.

        The query that marks incomplete estimates is left to `marks`.
        """
        return self._shown(lambda target: target["refId"] != INCOMPLETE)

    def marks(self):
        """By the title of each panel that marks some estimates as incomplete, those marks by their legends."""
        shown = self._shown(lambda target: target["refId"] == INCOMPLETE)
        return {title: results[0] for title, _, results in shown if any(results)}

    def _shown(self, is_wanted):
        for panel in (one for one in panels_of(self._dashboard) if one["datasource"] != HISTORY):
            targets = list(filter(is_wanted, panel["targets"]))
            variable = f"${{{panel.get('repeat')}}}"
            for value in self.options[panel["repeat"]] if "repeat" in panel else [""]:
                results = [self._run(target, {variable: _escaped(value)}) for target in targets]
                yield panel["title"].replace(variable, value), panel, results

    def query(self, expression, scoped=None):
        return self._prometheus.query(filled_in(expression, self._texts | (scoped or {})))

    def _run(self, target, scoped):
        samples = self.query(target["expr"], scoped)
        named = {_legend(target["legendFormat"], sample.labels): sample.value for sample in samples}
        assert len(named) == len(samples), f"the legend does not tell these apart: {samples}"
        return named

    def _options(self, variable):
        if variable["type"] == "custom":
            return variable["query"].split(",")
        if match := re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]):
            return sorted({s.labels[match[2]] for s in self.query(match[1]) if match[2] in s.labels})
        samples = self.query(re.fullmatch(r"query_result\((.*)\)", variable["query"])[1])
        texts = (", ".join(f'{name}="{value}"' for name, value in sample.labels.items()) for sample in samples)
        return sorted(re.search(variable["regex"][1:-1], f"{{{text}}} 1.5 1700000000000")[1] for text in texts)


def filled_in(expression, texts):
    return re.sub(r"\$\{\w+\}|\$__\w+", lambda match: texts[match[0]], expression)


def any_of(values):
    """The text of a variable of which these values are chosen."""
    return f"({'|'.join(map(_escaped, values))})"


def _text(variable, options, chosen):
    if not variable.get("multi"):
        return chosen or options[0]
    if chosen is None and "allValue" in variable:
        return variable["allValue"]
    return any_of(chosen or options)


def _escaped(value):
    """For a regular expression inside a PromQL string."""
    return re.sub(r"[\\$^*{}\[\]+?.()|]", r"\\\g<0>", value).replace("\\", "\\\\").replace('"', '\\"')


def _legend(pattern, labels):
    if pattern == "__auto":
        return tuple(sorted(labels.items()))
    return re.sub(r"\{\{(\w+)\}\}", lambda match: labels.get(match[1], ""), pattern)

"""A client of Prometheus's query API, which asks sketchd as Grafana's data source does."""

import json
import urllib.error
import urllib.request
from urllib.parse import urlencode

from sketchd.serve.routes import Request, Routes

PREFIX = "/prometheus/api/v1/"


def asked(holder, path, status=200, **parameters):
    """The reply of the real routes, without a socket. Each request has a budget of its own, so that none waits."""
    query = {"match[]" if name == "match" else name: [str(value)] for name, value in parameters.items()}
    response = Routes(holder).answer(Request(PREFIX + path, query))
    reply = json.loads(b"".join(response.body))
    assert (response.status, reply["status"]) == (status, "success" if status == 200 else "error"), reply
    return reply


def sent(url, method, path, parameters):
    """The status and the reply of a request to a server. A POST has its parameters in a form."""
    form, url = urlencode(parameters), url + PREFIX + path
    request = urllib.request.Request(url, form.encode()) if method == "POST" else f"{url}?{form}"
    try:
        with urllib.request.urlopen(request, timeout=60) as response:
            return response.status, json.load(response)
    except urllib.error.HTTPError as refusal:
        with refusal:
            return refusal.code, json.load(refusal)


def values_of(reply):
    """An instant query's values by the values of their labels, which are in the order of their names."""
    return {tuple(one["metric"].values()): float(one["value"][1]) for one in reply["data"]["result"]}


def points_of(reply):
    """A range query's values, by the values of their labels and their time in ms."""
    return {
        (*one["metric"].values(), round(1000 * time_s)): float(value)
        for one in reply["data"]["result"]
        for time_s, value in one["values"]
    }

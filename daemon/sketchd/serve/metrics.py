"""The page at /metrics."""

import itertools
from collections.abc import Collection, Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from sketchd.serve.own_metrics import OwnCollector
from sketchd.serve.series import render_sketch
from sketchd.serve.status import Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_PROCESS = ProcessCollector(registry=None)


def render_metrics(status: Status, names: Collection[str] | None = None) -> Iterator[bytes]:
    """All metrics, or those named. The sketches' are rendered as they are read."""
    registry = CollectorRegistry(auto_describe=names is not None)
    registry.register(_PROCESS)
    registry.register(OwnCollector(status))
    own = generate_latest(registry if names is None else registry.restricted_registry(names))
    return itertools.chain([own], *(render_sketch(sketch.estimates, names) for sketch in status.view.sketches))

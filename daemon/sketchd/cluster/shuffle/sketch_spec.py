"""A sketch's spec describes it to other instances, whose config may lack it during a rolling restart."""

import functools
import hashlib
from dataclasses import dataclass, replace
from typing import Any

import msgspec

from sketchd.columnar.arrays import StateError, require
from sketchd.config.compile.catalog import build_method
from sketchd.config.compile.plan import Plan
from sketchd.config.model.conditions import Condition
from sketchd.config.model.format_catalog import DEFAULT_FORMAT, FORMATS
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.stream import Stream
from sketchd.engine.partitioner import partitioning_fields
from sketchd.sketches.moments.distance import Distance

_STREAM_OPTIONS = ("name", "topics", "start", "clock", "max_ahead_ms")
_SAMPLED = "sampled "
"""This precedes the method's name on a sampled stream, so that a release that would drop the rates refuses it."""


class _Spec(msgspec.Struct):
    """Holds enough to keep a sketch's state up to date, though not to read events for it."""

    definition: dict[str, Any]
    sketch: dict[str, Any]
    stream: dict[str, Any]
    confidence: float


@dataclass(frozen=True)
class _SpecPlan(Plan):
    stored_definition: dict[str, Any]

    @functools.cached_property
    def counts_rows(self) -> bool:
        """This is false, because a spec lacks the conditions. The owner that exports the sketch checks its counts."""
        return False

    @functools.cached_property
    def definition(self) -> dict[str, Any]:
        return self.stored_definition


def spec_id_of(plan: Plan) -> str:
    """Return an id that is equal for sketches that take the same updates on the same shards, whatever their names."""
    return hashlib.sha256(msgspec.json.encode([plan.fingerprint, partitioning_fields(plan)])).hexdigest()[:16]


def write_spec(plan: Plan) -> bytes:
    sketch = {
        name: getattr(plan.sketch, name)
        for name in sorted(plan.sketch.model_fields_set - {"where", "help", "backfill"})
    }
    method = _SAMPLED * plan.stream.is_sampled + plan.method.name
    sketch |= {"method": method, "subsets": {name: {} for name in plan.sketch.subsets}}
    stream = {name: getattr(plan.stream, name) for name in _STREAM_OPTIONS}
    return msgspec.json.encode(_Spec(plan.definition, sketch, stream, plan.method.confidence), order="sorted")


@functools.lru_cache(maxsize=1024)
def read_spec(text: bytes) -> Plan:
    """Build the plan that a spec describes. Raises StateError."""
    try:
        spec = msgspec.json.decode(text, type=_Spec)
        spec.sketch["method"] = spec.sketch["method"].removeprefix(_SAMPLED)
        sketch = SketchOptions.model_construct(**_with_tuples(spec.sketch))
        stream = Stream.model_construct(sketches=(sketch,), **_with_tuples(spec.stream), **_reading(spec.definition))
        method = build_method(sketch, deletions=False, seed=spec.definition["seed"], confidence=spec.confidence)
        if isinstance(method, Distance) and method.noise:  # the spec lacks the conditions that chose these
            layout = spec.definition["layout"]
            unit = abs(float(sketch.weight)) if layout["noise"] == "counts" else None
            method = replace(method, unit=unit, retractions=layout.get("retractions", False))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise StateError(f"it has a sketch that this release cannot build ({error})") from None
    require(method.layout == spec.definition.get("layout", {}), f"this release lays out sketch {sketch.name} otherwise")
    require(stream.format in FORMATS, f"this release does not know the format of sketch {sketch.name}")
    return _SpecPlan(sketch, stream, method, spec.definition)


def _reading(definition: dict[str, Any]) -> dict[str, Any]:
    """Return the stream's options that tell whether it retracts or is sampled, and how its events go to panes."""
    return {
        "format": definition.get("format", DEFAULT_FORMAT),
        "time": definition.get("time"),
        "sample_rate": definition.get("sample_rate"),
        "timezone": definition.get("timezone"),
        "retract_when": dict.fromkeys(definition.get("retract_when", ()), Condition.model_construct()),
    }


def _with_tuples(options: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in options.items()}

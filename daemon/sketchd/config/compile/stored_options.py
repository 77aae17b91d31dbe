"""Lets the options that a config leaves out follow the stored state.

A sketch keeps its stored step, method and size until the user writes others. So neither a better default nor an edit of
`confidence` empties it. A start, a reload, an import and each instance of a cluster all ask `follow_stored`.
"""

import contextlib
import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, get_args

import msgspec

from sketchd.config.compile.catalog import MethodError, type_of
from sketchd.config.compile.plan import Config, Plan, method_for
from sketchd.config.compile.sketch_spec import SketchSpec, fingerprint_of
from sketchd.config.model.settings import Settings
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.values import format_duration
from sketchd.config.sketch_types.base import SIZES
from sketchd.sketches.core.method import Method
from sketchd.sketches.quantiles.ddsketch import DDSketch
from sketchd.sketches.quantiles.histogram_grid import relative_error
from sketchd.sketches.random.generators import Randomness

_LATER_ENTRIES = ("pattern", "times")
"""The definitions of releases up to 0.2.0 lack these."""
_FOLLOWED_ENTRIES = ("step_ms", "method", "layout", *_LATER_ENTRIES)
_OLD_CONFIDENCE = 0.95
"""This was the default `confidence` of the releases that stored no `Sizing`."""


class Sizing(msgspec.Struct, frozen=True):
    """Says what a sketch was sized for. Its definition cannot tell an edit of `error` from one of `confidence`."""

    error: float | None
    """This is None if the size was given directly."""
    pattern: str | None = None
    """The sketch was last read by this pattern. Its definition lacks that if a release up to 0.2.0 has made it."""
    times: str | None = None
    """The same holds for how it reads times."""

    @classmethod
    def of(cls, spec: SketchSpec) -> Self:
        return cls(error=spec.target_error, pattern=spec.pattern, times=spec.times)


class StoredOptions(msgspec.Struct, frozen=True, kw_only=True):
    """Has the options of a stored sketch that a config may leave out. A cluster stores the names of these fields."""

    name: str
    question: str
    """This is a fingerprint of the rest of the definition, which says what is counted."""
    step_ms: int | None
    method: str
    layout: dict[str, Any]
    pattern: str | None = None
    times: str | None = None
    sizing: Sizing | None
    """Snapshots of releases up to 0.2.0 lack this."""

    @classmethod
    def of_definition(cls, name: str, definition: Mapping[str, Any], sizing: Sizing | None) -> Self:
        """Describe a stored sketch. An entry of the wrong type is dropped, so that no sketch follows it."""
        step_ms, layout, pattern = definition.get("step_ms"), definition.get("layout"), definition.get("pattern")
        question = {key: entry for key, entry in definition.items() if key not in _FOLLOWED_ENTRIES}
        if "panes_before" in question:
            question["panes_before"] = True  # their number follows from the step
        return cls(
            name=name,
            question=fingerprint_of(question),
            step_ms=step_ms if isinstance(step_ms, int) and step_ms > 0 else None,
            method=str(definition.get("method")),
            layout=layout if isinstance(layout, dict) else {},
            pattern=pattern if isinstance(pattern, str) else None,
            times=times if isinstance(times := definition.get("times"), str) else None,
            sizing=sizing,
        )

    @classmethod
    def of(cls, spec: SketchSpec) -> Self:
        return cls.of_definition(spec.name, spec.definition, Sizing.of(spec))

    def has_definition_of(self, other: "StoredOptions") -> bool:
        return msgspec.structs.replace(other, name=self.name, sizing=self.sizing) == self


def follow_stored(
    config: Config,
    stored: Sequence[StoredOptions],
    *,
    retired: Sequence[StoredOptions] = (),
    rebuilt: Collection[str] = (),
) -> Config:
    """Return the config with each plan adapted to the first of these stored sketches that it can go on from:

    1. The one of its own name.
    2. One whose definition it has as it is.
    3. One that an equal sketch of the config goes on from.
    4. One that no sketch of its name goes on from, which is how a sketch is renamed.
    5. One of its own name among the `retired`.

    So a sketch that is added beside another does not take up the options that are written for the other. Those that
    are `rebuilt`, and those that find nothing, get the defaults. The config may have been adapted before.
    """
    written = {sketch.name: sketch for stream in config.settings.streams for sketch in stream.sketches}
    plans = {plan.name: plan.with_defaults or plan for plan in config.plans}
    asked = {name: StoredOptions.of(plan) for name, plan in plans.items()}

    def first_fit(name: str, candidates: Iterable[StoredOptions]) -> Plan | None:
        alike = (one for one in candidates if one.question == asked[name].question)
        return next(filter(None, (_adapted(plans[name], written[name], config.settings, one) for one in alike)), None)

    by_own_name = {name: plan for name in plans if (plan := first_fit(name, _named(name, stored)))}

    def by_other_name(name: str) -> Plan | None:
        equals = {other for other in by_own_name if asked[other].has_definition_of(asked[name])}
        candidates = [
            *(one for one in stored if one.has_definition_of(asked[name])),
            *(one for one in stored if one.name in equals),
            *(one for one in stored if one.name not in by_own_name),
            *_named(name, retired),
        ]
        return first_fit(name, candidates)

    adapted = (
        plan if name in rebuilt else by_own_name.get(name) or by_other_name(name) or plan
        for name, plan in plans.items()
    )
    return dataclasses.replace(config, plans=tuple(adapted))


def followed_options(plans: Iterable[Plan]) -> str:
    """List the sketches that have stored options in place of the defaults, with those options. It may be empty."""
    listed = {plan.name: ", ".join(_differences(plan, plan.with_defaults)) for plan in plans if plan.with_defaults}
    return "; ".join(f"{name} ({differences})" for name, differences in listed.items() if differences)


def _named(name: str, stored: Iterable[StoredOptions]) -> Iterator[StoredOptions]:
    return (one for one in stored if one.name == name)


def _adapted(plan: Plan, written: SketchOptions, settings: Settings, stored: StoredOptions) -> Plan | None:
    """Return the plan with the stored sketch's definition, or None if the written options ask for another."""
    # A difference is no edit if either side is unknown, as the pattern is after a switch of the format.
    differing = {name: getattr(stored, name) for name in _LATER_ENTRIES if getattr(plan, name) != getattr(stored, name)}
    for name, entry in differing.items():
        wanted, last = getattr(plan, name), entry or getattr(stored.sizing, name, None)
        if wanted and last and wanted != last:
            return None
    if differing:
        plan = dataclasses.replace(plan, with_defaults=plan, stored_entries=differing)
    if stored.has_definition_of(StoredOptions.of(plan)):
        return plan
    kind = next((kind for kind in type_of(written).methods if kind.name == stored.method), None)
    if kind is None or written.method not in (None, kind.name):
        return None
    if written.deletions is False and kind.follows_deletions and not plan.method.follows_deletions:
        return None
    if stored.step_ms and (written.window_ms or 0) % stored.step_ms:
        return None
    sketch = plan.sketch.model_copy(update={"step_ms": written.step_ms or stored.step_ms, "method": kind.name})
    candidates = (_built(plan, sized, settings) for sized in _sizings(plan, sketch, kind, settings, stored))
    return next((one for one in candidates if one and stored.has_definition_of(StoredOptions.of(one))), None)


def _sizings(
    plan: Plan, sketch: SketchOptions, kind: type[Method[Any]], settings: Settings, stored: StoredOptions
) -> Iterator[SketchOptions]:
    """Yield the sketch with more and more of the stored sizes, as far as its written options allow them."""
    parameters = {field.name for field in dataclasses.fields(kind)}
    unwritten = {name for name in parameters & SketchOptions.model_fields.keys() if getattr(sketch, name) in (None, ())}
    sizes = {name: size for name, size in _options_in(stored.layout).items() if name in unwritten}
    by_error = sketch.model_copy(update={name: size for name, size in sizes.items() if name not in kind.sized_by})
    yield by_error
    if sketch.error is None:
        is_sized_directly = any(getattr(sketch, name) for name in kind.sized_by)
        takes_error = "error" in plan.sketch_type.options and not is_sized_directly
        yield sketch.model_copy(update=sizes | {"error": _stored_error(kind, stored) if takes_error else None})
    elif stored.sizing:
        if stored.sizing.error == sketch.error:
            yield sketch.model_copy(update=sizes)
    else:  # the error is taken to be unedited if it explains the stored size
        as_before = _built(plan, by_error, settings.model_copy(update={"confidence": _OLD_CONFIDENCE}))
        if as_before and as_before.method.layout == stored.layout:
            yield sketch.model_copy(update=sizes)


def _options_in(layout: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that give a method this layout."""
    sizes = {name: layout.get(name) for name in (*SIZES, "text_bytes")}
    options: dict[str, Any] = {name: size for name, size in sizes.items() if isinstance(size, int) and size > 0}
    if "text_bytes" in options:
        options["text_bytes"] -= 1  # one more byte is stored, to show that a text was cut
    if layout.get("randomness") in get_args(Randomness):
        options["randomness"] = layout["randomness"]
    with contextlib.suppress(KeyError, ValueError):
        options["buckets"] = tuple(map(float, str(layout["edges"]).split()[:-1]))  # the last is +Inf
    return options


def _stored_error(kind: type[Method[Any]], stored: StoredOptions) -> float | None:
    """Return the error that a stored sketch aims for. Where that is unknown, it is held to the default."""
    if stored.sizing:
        return stored.sizing.error
    if kind is DDSketch and isinstance(step := stored.layout.get("step"), int):
        return round(step / 2**53, 12)
    if isinstance(schema := stored.layout.get("schema"), int):
        return relative_error(schema)
    return kind.default_error


def _built(plan: Plan, sketch: SketchOptions, settings: Settings) -> Plan | None:
    """Return a plan with these options in place of `plan`, or None if its method refuses them."""
    try:
        method = method_for(sketch, plan.stream, settings)
        return dataclasses.replace(plan, sketch=sketch, method=method, with_defaults=plan.with_defaults or plan)
    except MethodError:
        return None


def _differences(plan: Plan, default: Plan) -> Iterator[str]:
    step_ms, default_step_ms = plan.sketch.pane_ms, default.sketch.pane_ms
    if step_ms and default_step_ms and step_ms != default_step_ms:
        yield f"step {format_duration(step_ms)} instead of {format_duration(default_step_ms)}"
    layout, default_layout = plan.method.layout, default.method.layout
    if plan.method.name != default.method.name:
        yield f"method {plan.method.name} instead of {default.method.name}"
    elif layout != default_layout:
        options, defaults = _options_in(layout), _options_in(default_layout)
        yield from (
            f"{name} {value} instead of {defaults[name]}" for name, value in options.items() if value != defaults[name]
        )
        if options == defaults:
            yield f"error {plan.target_error} instead of {default.target_error}"

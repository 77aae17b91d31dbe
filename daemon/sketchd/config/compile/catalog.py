"""Lists the types of sketch, with their options and the methods that answer them."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sketchd import sketches
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.problems import either, quoted, suggest
from sketchd.sketches.core.method import Method
from sketchd.sketches.moments.base import PowerError

SIZES = ("size", "width", "depth")
_CHOOSING = ("p", "deletions", "randomness", "distinct")
"""These options choose the default method. If that method refuses a size, it is an error, and no other is tried."""
COMMON_OPTIONS = (
    "name", "type", "method", "help", "by", "where", "weight", "deletions",
    "window", "step", "calendar", "closed", "max_keys", "idle", "backfill",
)  # fmt: skip


@dataclass(frozen=True)
class SketchType:
    answers: str
    """This is the template of the metric's help text. Options in braces are filled in."""
    methods: tuple[type[Method[Any]], ...]
    """The default method is the first of these that suits the sketch's p, deletions and randomness."""
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    against: "SketchType | None" = None
    """If the option `against` changes the question, this holds the help text and methods of the new question."""

    def asked_by(self, sketch: SketchOptions) -> "SketchType":
        """Return the variant of this type that a sketch asks for."""
        return self.against if self.against and sketch.against else self

    @property
    def options(self) -> tuple[str, ...]:
        sizes = {field.name for method in self.methods for field in dataclasses.fields(method)}
        return (*COMMON_OPTIONS, *self.required, *self.optional, *(size for size in SIZES if size in sizes))


TYPES = {
    "total": SketchType("Total {weight}", (sketches.Total,)),
    "distinct": SketchType(
        "Distinct values of {item}",
        (sketches.HyperLogLog, sketches.MinimumValues, sketches.L0, sketches.ExaLogLog),
        ("item",),
        ("error",),
    ),
    "top": SketchType(
        "The heaviest values of {item}, in {weight}",
        (sketches.CountMinTop, sketches.CountSketchTop, sketches.MisraGries, sketches.DistinctTop),
        ("item",),
        ("k", "error", "distinct", "against", "normalize"),
        against=SketchType(
            "The values of {item} that changed most, in {measure}, from {against}",
            (sketches.CountMinChanges, sketches.CountSketchChanges),
        ),
    ),
    "frequency": SketchType(
        "Named values of {item}, in {weight}", (sketches.CountMin, sketches.CountSketch), ("item", "watch"), ("error",)
    ),
    "moment": SketchType(
        "Frequency moment {p:g} of {item}",
        (
            sketches.Ams,
            sketches.Gaussian,
            sketches.Stable,
            sketches.MaxStable,
            sketches.L2Sampling,
            sketches.AmsSampling,
            sketches.TwoPass,
        ),
        ("item", "p"),
        ("norm", "randomness", "error"),
    ),
    "distance": SketchType(
        "Distance of {item}, in {weight}, from {against}",
        (sketches.AmsDistance, sketches.GaussianDistance, sketches.StableDistance),
        ("item", "against"),
        ("p", "normalize", "noise", "randomness", "error"),
    ),
    "turnover": SketchType(
        "Distinct values of {item} that are new, returning or gone, against {against}",
        (sketches.Turnover,),
        ("item",),
        ("against", "error"),
    ),
    "entropy": SketchType("Entropy in bits of {item}", (sketches.Entropy,), ("item",), ("error",)),
    "quantile": SketchType("Percentiles of {value}", (sketches.DDSketch,), ("value",), ("percentiles", "error")),
    "subset_sum": SketchType(
        "Total {weight} by subset",
        (sketches.Priority, sketches.Reservoir, sketches.Importance),
        (),
        ("keep", "subsets", "error"),
    ),
    "sample": SketchType(
        "Values of {item} in the sample", (sketches.L0Sample, sketches.L2Sample), ("item",), ("text_bytes",)
    ),
}


class MethodError(ValueError):
    def __init__(self, option: str, message: str) -> None:
        super().__init__(message)
        self.option = option


def build_method(sketch: SketchOptions, *, deletions: bool, seed: int, confidence: float) -> Method[Any]:
    """Choose and size the sketch's method. Raises MethodError, with the option at fault and a method that would do."""
    methods = {method.name: method for method in TYPES[sketch.type].asked_by(sketch).methods}
    if sketch.method not in methods and any(sketch.method == method.name for method in TYPES[sketch.type].methods):
        message = f'method {quoted(sketch.method)} cannot be subtracted, so it has no "against".'
        raise MethodError("method", f'{message} Use {either(methods)}, or leave out "method".')
    if sketch.method is not None and sketch.method not in methods:
        message = f"type {quoted(sketch.type)} has no method {quoted(sketch.method)}."
        raise MethodError("method", f"{message} {suggest(sketch.method, methods)}")
    built: dict[str, Method[Any]] = {}
    refusals: dict[str, MethodError] = {}
    for name, method in methods.items():
        try:
            built[name] = _build(method, sketch, deletions, {"seed": seed, "confidence": confidence})
        except MethodError as refusal:
            refusals[name] = refusal

    apt = [name for name in methods if name in built or refusals[name].option not in _CHOOSING]
    nearest = min(refusals, key=lambda name: refusals[name].option in ("p", "distinct"), default="")
    name = sketch.method or next(iter(apt), nearest)
    if name in built:
        return built[name]
    if not built:
        raise refusals[name]
    if sketch.method:
        default = ', or leave out "method"' if apt[0] in built else ""
        raise MethodError("method", f"{refusals[name]} Use {either(built)}{default}.")
    raise MethodError(refusals[name].option, f"{refusals[name]} Method {either(built)} would do.")


def _build(method: type[Method[Any]], sketch: SketchOptions, deletions: bool, shared: dict[str, Any]) -> Method[Any]:
    """Build one method from the sketch's options. Its parameters have the names of the options that set them."""
    if bool(sketch.distinct) != (method.reads == "pairs"):
        fault = "cannot rank items by" if sketch.distinct else "needs"
        raise MethodError("distinct", f'method {quoted(method.name)} {fault} "distinct".')
    if deletions and sketch.distinct:
        advice = 'Set "deletions: false" to count what was ever added, on a stream without "table".'
        raise MethodError("deletions", f'a "top" by "distinct" cannot follow deletions. {advice}')
    if deletions and not method.follows_deletions:
        raise MethodError("deletions", f"method {quoted(method.name)} cannot follow deletions.")
    if method.passes > 1 and (sketch.has_window or sketch.idle_ms):
        option = "window" if sketch.window_ms else "calendar" if sketch.calendar else "idle"
        raise MethodError(
            option, f"method {quoted(method.name)} reads all events twice, so it has no {quoted(option)}."
        )
    if not method.merges and sketch.panes > 1:
        message = f'method {quoted(method.name)} cannot add up panes, so its "step" must be as long as its "window".'
        raise MethodError("window", message)
    parameters = {field.name for field in dataclasses.fields(method)}
    given = {name: getattr(sketch, name) for name in sketch.model_fields_set if getattr(sketch, name) is not None}
    if sketch.p is not None:
        _check_power(method, sketch.p)
    if "randomness" in given and "randomness" not in parameters:
        raise MethodError("randomness", f'method {quoted(method.name)} has no choice of "randomness".')
    for size in SIZES:
        if size in given and size not in parameters:
            instead = either(option for option in ("error", *SIZES) if option in parameters)
            raise MethodError(
                size, f"method {quoted(method.name)} has no {quoted(size)}; its size is set by {instead}."
            )
    given |= shared | {
        "fractions": isinstance(sketch.weight, str) or not sketch.weight.is_integer(),
        "subsets": tuple(sorted(sketch.subsets)),
    }
    try:
        return method(**{name: value for name, value in given.items() if name in parameters})
    except ValueError as error:
        option = next((name for name in ("error", *SIZES) if name in given), "type")
        raise MethodError(option, f"{error}.") from None


def _check_power(method: Callable[..., object], p: float) -> None:
    try:
        method(p=p)
    except PowerError as error:
        raise MethodError("p", f"{error}.") from None
    except ValueError:
        return  # its default size may be too large, where the sketch's own is not

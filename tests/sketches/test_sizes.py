"""A size that has no meaning is refused by name."""

import dataclasses
import math

import pytest

from sketchd import sketches

SIZES = [
    (getattr(sketches, name), field.name)
    for name in sketches.__all__
    if dataclasses.is_dataclass(getattr(sketches, name))
    for field in dataclasses.fields(getattr(sketches, name))
    if field.name in ("size", "width", "depth", "k", "text_bytes")
]


@pytest.mark.parametrize(("method", "name"), SIZES)
def test_a_size_that_is_negative_or_not_finite_is_refused(method, name):
    for size in (-1, -1024, -0.5, math.nan, math.inf):
        with pytest.raises(ValueError, match=name):
            method(**{name: size})


@pytest.mark.parametrize(("method", "name"), SIZES)
def test_a_fraction_is_refused_unless_the_method_rounds_its_size(method, name):
    size = 9 if name == "depth" else 128
    assert method(**{name: float(size)}).layout == method(**{name: size}).layout
    if method.rounds_size:
        assert method(**{name: size - 0.5}).layout == method(**{name: size}).layout
    else:
        with pytest.raises(ValueError, match=name):
            method(**{name: size + 0.5})


def test_zero_leaves_out_an_optional_size_and_is_refused_for_any_other():
    assert sketches.Priority(size=0).layout == sketches.Priority().layout
    for method, name in [(sketches.L0Sample, "size"), (sketches.CountMinTop, "k"), (sketches.CountMin, "depth")]:
        with pytest.raises(ValueError, match=name):
            method(**{name: 0})

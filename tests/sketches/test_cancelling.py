"""Deletions cancel exactly in the methods that multiply weights by variates, on any CPU."""

import hashlib
import os
import subprocess
import sys

import numpy as np
import pytest

from sketchd import sketches
from sketchd.sketches import Sketch

ITEMS = np.arange(100_000)
KEPT = 10


def inserted_and_deleted(method, weights):
    sketch = Sketch(method)
    sketch.update(ITEMS, weights)
    sketch.update(ITEMS[KEPT:][::-1], -weights[KEPT:][::-1])
    return sketch


def dense_survivors(method, weights):
    """The sketch of the kept items alone, made dense by others that leave within the same batch."""
    sketch, ghosts = Sketch(method), -1 - np.arange(method.exact_limit + 1)
    sketch.update(np.r_[ghosts, ghosts, ITEMS[:KEPT]], np.r_[np.repeat([1, -1], len(ghosts)), weights[:KEPT]])
    return sketch


MOMENTS = [
    *(sketches.Stable(p=p, error=0.2, confidence=0.999) for p in (0.1, 0.25, 0.5, 1, 1.5, 2)),
    sketches.Gaussian(error=0.3, confidence=0.999),
    sketches.MaxStable(p=3, width=128, error=0.4, confidence=0.999),
]


@pytest.mark.parametrize("method", MOMENTS, ids=lambda method: f"{method.name}-{method.p}")
def test_ten_survivors_of_100_000_are_measured_as_if_alone(method):
    weights = 1.0 + ITEMS % 7
    sketch = inserted_and_deleted(method, weights)
    e = sketch.estimate()
    assert e.lower <= (weights[:KEPT] ** method.p).sum() <= e.upper
    assert not sketch.undersized
    assert sketch.save() == dense_survivors(method, weights).save()


def test_the_entropy_of_ten_survivors():
    e = inserted_and_deleted(sketches.Entropy(size=1024, confidence=0.999), np.ones(len(ITEMS))).estimate()
    assert e.lower <= np.log2(KEPT) <= e.upper < e.lower + 0.6


@pytest.mark.parametrize(
    "method",
    [
        *(sketches.Stable(p=p, size=32) for p in (0.001, 0.02, 0.25, 1)),
        sketches.MaxStable(width=64, depth=8),
    ],
    ids=lambda method: f"{method.name}-{method.p}",
)
def test_weights_of_any_size_cancel(method):
    random = np.random.default_rng(0)
    weights = random.choice([-1, 1], len(ITEMS)) * 10 ** random.uniform(-18, 30, len(ITEMS))
    assert inserted_and_deleted(method, weights).save() == dense_survivors(method, weights).save()


_PORTABLE = """[
    sketches.Stable(p=0.25, size=32), sketches.Stable(p=1.5, size=32, randomness="kwise"),
    sketches.Gaussian(size=32, randomness="nisan"), sketches.MaxStable(width=64, depth=8), sketches.Entropy(size=32),
]"""
_INSERT = f"""
import pathlib, sys, numpy as np
from sketchd import sketches
for n, method in enumerate({_PORTABLE}):
    sketch = sketches.Sketch(method)
    sketch.update(np.arange(5000), 1.25)
    pathlib.Path(sys.argv[1], str(n)).write_bytes(sketch.save())
"""


@pytest.mark.slow
def test_state_from_another_cpu_cancels_here(tmp_path):
    """The other CPU has no vector or fused instructions beyond its architecture's first, in Numba or in NumPy."""
    optional = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NPY_DISABLE_CPU_FEATURES": " ".join(optional)}
    subprocess.run([sys.executable, "-c", _INSERT, tmp_path], env=os.environ | plain, check=True, timeout=300)
    digest = hashlib.sha256()
    for n, method in enumerate(eval(_PORTABLE)):
        sketch = Sketch.load(method, (tmp_path / str(n)).read_bytes())
        digest.update(sketch._array.save(np.zeros(1, np.int64))["dense/rows"])
        assert sketch.estimate().upper > 0
        sketch.update(np.arange(5000), -1.25)
        assert sketch.estimate() == sketches.Estimate(0, 0, 0, 0)
    assert digest.hexdigest()[:16] == "89123a40299eb211", "the counters are part of the stored format"

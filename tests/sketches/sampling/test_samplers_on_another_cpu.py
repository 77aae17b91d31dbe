import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from sketchd import sketches
from sketchd.sketches import Sketch

METHODS = [sketches.L0(width=64), sketches.L2Sample(width=64, text_bytes=5), sketches.AmsSampling(size=32)]
_INSERT = """
import pickle, sys, numpy as np
from sketchd.sketches import Sketch
sketches = [Sketch(method) for method in pickle.load(sys.stdin.buffer)]
for sketch in sketches:
    sketch.update(np.arange(10_000), 1.1)
pickle.dump([sketch.save() for sketch in sketches], sys.stdout.buffer)
"""


@pytest.mark.slow
def test_another_cpu_writes_the_same_state_and_its_insertions_cancel_here():
    """`L2Sample` has all the parts of `L0Sample` and `L2Sampling`."""
    optional = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NPY_DISABLE_CPU_FEATURES": " ".join(optional)}
    command = [sys.executable, "-c", _INSERT]
    output = subprocess.check_output(command, input=pickle.dumps(METHODS), env=os.environ | plain, timeout=300)
    for method, saved in zip(METHODS, pickle.loads(output), strict=True):
        here = Sketch(method)
        here.update(np.arange(10_000), 1.1)
        assert here.save() == saved
        if method.follows_deletions:
            continued = Sketch.load(method, saved)
            continued.update(np.arange(10_000), -1.1)
            assert not any(e.upper for e in continued.estimates().values())
            assert not continued.undersized

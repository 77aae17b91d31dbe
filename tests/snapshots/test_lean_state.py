import json
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_no_damage_to_the_state_of_the_lean_methods_crashes_their_kernels(pytestconfig):
    command = [sys.executable, "-m", "tests.snapshots.fuzz", "400", "5"]
    ended = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True, timeout=600)
    assert ended.returncode == 0, ended.stderr[-3000:]
    assert min(json.loads(ended.stdout)[outcome] for outcome in ("loaded", "refused")) > 40

import os
import shutil
import subprocess
import sys
from pathlib import Path

import sketchd

PROBE = """
import numpy as np
from sketchd.columnar import format_int
format_int.integer_texts(np.arange(3))
print(sum(format_int._write.stats.cache_hits.values()))
"""


def test_a_kernel_is_cached_until_a_file_that_it_imports_changes(tmp_path):
    shutil.copytree(Path(sketchd.__file__).parent, tmp_path / "sketchd")

    def was_cached(folder="cache"):
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "SKETCHD_CACHE_DIR": str(tmp_path / folder)}
        ended = subprocess.run(
            [sys.executable, "-c", PROBE], env=environment, capture_output=True, text=True, check=True
        )
        return ended.stdout == "1\n", ended.stderr

    assert [was_cached(), was_cached()] == [(False, ""), (True, "")]
    with (tmp_path / "sketchd" / "columnar" / "intrinsics.py").open("a") as imported:
        imported.write("# changed\n")
    assert was_cached() == (False, "")
    assert "set SKETCHD_CACHE_DIR to a writable folder" in was_cached("sketchd/py.typed/cache")[1]

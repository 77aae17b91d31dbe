import logging
import subprocess
import sys
import threading

import numba
import pytest

from sketchd.columnar import kernel_cache
from sketchd.runtime import warmup
from tests.support.engines import Rig, config_of


@pytest.mark.parametrize("compiled", [0, 2])
def test_a_slow_start_speaks_of_compiling_only_if_it_compiles_and_then_once(compiled, monkeypatch, caplog):
    config, is_slow = config_of("{name: n, type: total}"), threading.Event()
    warmup.warm_up(config)

    def slowly(array):
        for _ in range(compiled):
            numba.njit(lambda: 1)()
        is_slow.wait(60)

    monkeypatch.setattr(warmup, "_SLOW_S", 0)
    monkeypatch.setattr(warmup, "_run_dense", slowly)
    caplog.clear()
    with caplog.at_level(logging.INFO, "sketchd"):
        warmup.warm_up(config, is_slow.set)
    assert is_slow.is_set()
    assert caplog.text.count("compiling kernels") == min(compiled, 1)


def test_made_up_events_give_no_warning_and_real_ones_do_at_the_start_and_after_a_reload(caplog):
    for _ in range(2):
        rig = Rig("{name: n, type: total}", stream={"sample_rate": "rate"})
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            warmup.warm_up(rig.engine.config)
        assert caplog.messages == []
        rig.send({"a": 1}).send({"a": 2})
        assert caplog.text.count('"rate" is missing or is no number from 1 up') == 1


def test_only_the_warm_up_itself_is_kept_from_warning(monkeypatch, caplog):
    warn = logging.getLogger("sketchd.engine").warning

    def run_and_warn(config):
        warn("made up")
        other = threading.Thread(target=warn, args=["of another thread"])
        other.start()
        other.join()
        logging.getLogger(kernel_cache.__name__).warning("of the kernels")

    monkeypatch.setattr(warmup, "_run_streams", run_and_warn)
    warmup.warm_up(config_of("{name: n, type: total}"))
    warn("afterwards")
    assert caplog.messages == ["of another thread", "of the kernels", "afterwards"]


LOADED_LATE = """
import sys, numba
from sketchd.runtime.warmup import warm_up
from sketchd.serve.exposition import render_sketch
from tests.support.engines import Rig

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("sketchd")]
    kernels = (k for m in modules for k in vars(m).values() if isinstance(k, numba.core.dispatcher.Dispatcher))
    return {(kernel.__name__, signature) for kernel in kernels for signature in kernel.signatures}

rig = Rig(
    "{name: d, type: distinct, by: [k], item: i, window: 5m, step: 1m}",
    "{name: t, type: top, by: [k], item: i, weight: i, error: 0.05, window: 5m, step: 1m}",
    "{name: q, type: quantile, value: i}",
    "{name: c, type: counter, by: [k]}",
    "{name: h, type: histogram, by: [k], value: i, window: 90s}",
    "{name: typical, type: mean, value: i}",
    stream={"sample_rate": sys.argv[1]} if sys.argv[1] else None,
)
warm_up(rig.engine.config)
before = loaded()
for count in (10, 10, 5000):
    rig.now_ms += 60_000
    for sketch in rig.send(*({"k": i % 3, "i": i, "rate": 2} for i in range(count))).view().sketches:
        assert b"".join(render_sketch(sketch))
print(loaded() - before)
"""


@pytest.mark.parametrize("sample_rate", ["", "rate"])
def test_no_kernel_is_left_for_the_first_batches_and_scrapes(pytestconfig, sample_rate):
    command = [sys.executable, "-c", LOADED_LATE, sample_rate]
    assert subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True, timeout=300) == "set()\n"

import logging
import threading

import numba
import pytest

from sketchd.runtime import warmup
from tests.support.engines import config_of


@pytest.mark.parametrize("compiled", [0, 2])
def test_a_slow_start_speaks_of_compiling_only_if_it_compiles_and_then_once(compiled, monkeypatch, caplog):
    config, is_slow = config_of("{name: n, type: total}"), threading.Event()
    warmup.warm_up(config)

    def slowly(bank):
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

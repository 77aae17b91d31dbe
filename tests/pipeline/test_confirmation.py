"""A refresh may end its windows a little after Kafka's confirmation, but only by what those windows can ignore."""

from types import SimpleNamespace

import pytest

from sketchd.kafka.source.read_tracker import Reached
from sketchd.pipeline.confirmation import Confirmation


@pytest.mark.parametrize(("trifle_ms", "stall_ms", "until_ms"), [(1000, 130, 130), (26, 130, 26), (1000, 900, 0)])
def test_a_stall_after_the_confirmation_counts_as_read_for_a_trifle_at_most(trifle_ms, stall_ms, until_ms):
    clock, reached = SimpleNamespace(monotonic_s=lambda: 0), {"s": Reached()}
    source = SimpleNamespace(reached=lambda: reached, fullness=0, ask_for_ends=lambda: None)
    intake = SimpleNamespace(reached=lambda source: reached, last_records_s=0)
    confirmation = Confirmation({"s": trifle_ms}, intake, clock)
    assert not confirmation.lets_refresh(source)
    reached["s"], clock.monotonic_s = Reached(high_s=0, high_ms=0, stable_s=0), lambda: stall_ms / 1000
    assert confirmation.lets_refresh(source)
    assert confirmation.take(source, stall_ms)["s"].until_ms == until_ms

"""Logs unreadable records, at a limited rate."""

import logging
from collections.abc import Callable

import numpy as np

from sketchd.clock import Clock
from sketchd.columnar.arrays import Bytes
from sketchd.config.model import Stream
from sketchd.events.records import Records, Reject
from sketchd.serve.status import RejectedRecord

LINES_PER_PERIOD = 5
PERIOD_S = 60.0

log = logging.getLogger(__name__)


class RejectLog:
    """Each stream and reason has its own allowance, so that a flood of one kind hides no other.

    A record's content is never logged: it may be personal.
    """

    def __init__(self, clock: Clock, on_logged: Callable[[RejectedRecord], None] = lambda record: None) -> None:
        self._clock = clock
        self._on_logged = on_logged
        self._allowances: dict[tuple[str, Reject], tuple[float, int]] = {}  # until when, and how many lines are left

    def __call__(self, stream: Stream, records: Records, reject_codes: Bytes) -> None:
        now_s = self._clock.monotonic_s()
        for reason in map(Reject, np.unique(reject_codes[reject_codes > 0]).tolist()):
            until_s, left = self._allowances.get((stream.name, reason), (now_s, 0))
            if now_s >= until_s:
                until_s, left = now_s + PERIOD_S, LINES_PER_PERIOD
            for index in np.flatnonzero(reject_codes == reason)[:left]:
                left -= 1
                more = "" if left else f" Others like it are only counted, for up to {PERIOD_S:.0f} s."
                origin = records.envelope.origin(int(index))
                why = f"{reason.explanation} ({reason.name.lower()})"
                log.warning("stream %s: rejected %s: %s.%s", stream.name, origin, why, more)
                self._on_logged(RejectedRecord(self._clock.wall_ms(), stream.name, reason, origin))
            self._allowances[stream.name, reason] = until_s, left

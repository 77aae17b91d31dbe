"""A backfill gives way to a backlog of new records, on the Kafka in memory."""

import json
import random

from sketchd.kafka.fetch.fetchers import BATCH_BYTES
from tests.simulation.process import LoopSimulation
from tests.support.engines import config_of

OLD = "{name: old, type: total}"
NEW = "{name: new, type: total, weight: 2, backfill: true}"
LARGE = json.dumps({"padding": "x" * 20_000}).encode()


class Backlog(LoopSimulation):
    _config = config_of(OLD)

    def _check(self, status):
        pass

    def steps(self, backlog_records):
        """Begin a backfill, and then yield the live bytes and the earlier records that each step of a backlog reads."""
        log = self._kafka.log("events", 0)
        for _ in range(20_000):
            log.append(None, b"{}")
        self._start()
        with self._reaping():
            self._run_for(10)
            self._loop.reload(config_of(OLD, NEW))
            while not self._backfilled_records:
                self._step()
            for _ in range(backlog_records):
                log.append(None, LARGE)
            while (offset := self._offset()) < log.end() or self._backfilled_records < 20_000:
                earlier = self._backfilled_records
                self._step()
                yield (self._offset() - offset) * len(LARGE), self._backfilled_records - earlier

    def _offset(self):
        return self._loop.source.tracker.positions()["events"].offsets[0]


def test_a_backfill_pauses_in_a_backlog_of_large_records(monkeypatch):
    monkeypatch.setattr("sketchd.kafka.fetch.fetchers.BATCH_RECORDS", 2000)  # so that the backfill takes many steps
    steps = list(Backlog(random.Random(0), {"events": 1}).steps(backlog_records=4000))
    while_full = [earlier for live_bytes, earlier in steps if live_bytes >= BATCH_BYTES]
    assert len(while_full) >= 3
    assert not any(while_full)

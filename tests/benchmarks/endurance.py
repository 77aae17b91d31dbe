"""`python -m tests.benchmarks.endurance MINUTES`: the daemon at full speed, with scrapes and snapshots.

It fails unless resident memory is flat. No disk holds so many events, so the daemon's source goes back to the start
of the topic whenever it reaches the end. Events are dated by how many came before them. On the wall clock, a window
would hold more events, and rightly take more memory, whenever the machine ran faster.
"""

import os
import statistics
import sys
import time
from dataclasses import dataclass, replace

import numpy as np
import psutil

from sketchd.cli.main import main
from sketchd.events.files.lines import FileEnvelope
from sketchd.kafka.source.source import KafkaSource
from sketchd.runtime import daemon as daemon_module
from tests.benchmarks import tuning
from tests.benchmarks.contenders import produce
from tests.benchmarks.variations import broker
from tests.benchmarks.workload import Workload
from tests.support.daemon import Daemon, config_for

EVENTS = 8_000_000
EVENTS_PER_MS = 300
FIRST_EVENT_MS = 1_700_000_000_000
MOST_GROWTH = 0.05


@dataclass(frozen=True)
class _Dated(FileEnvelope):
    times_ms: np.ndarray

    def timestamps_ms(self):
        return self.times_ms


class _Circular(KafkaSource):
    _events = 0

    def poll(self, timeout_s):
        if self.metadata and self.metadata.watermarks and self.tracker.has_reached(self.metadata):
            [topic] = self.metadata.complete
            self._unassign_topic(topic)
            self.tracker.start_over(topic)
        return [self._dated(records) for records in super().poll(timeout_s)]

    def _dated(self, records):
        times_ms = FIRST_EVENT_MS + (self._events + np.arange(len(records))) // EVENTS_PER_MS
        self._events += len(records)
        return replace(records, envelope=_Dated("", records.offsets, times_ms))


def _endure(minutes):
    workload = Workload(EVENTS, keys=1000)
    windowed = [sketch | {"window": "20s", "step": "4s"} for sketch in tuning.TEN_SKETCHES[3:]]
    sketches = [{"by": ["service"], **sketch} for sketch in (*tuning.SKETCHD, *windowed)]
    with broker() as kafka:
        stream = {
            "name": "w",
            "topics": [produce(kafka, workload)],
            "clock": "event",
            "sketches": sketches,
        }
        config = config_for(
            kafka, stream, server={"refresh": "2s"}, snapshots={"every": f"{tuning.CHECKPOINT_EVERY_S}s"}
        )
        daemon = Daemon(kafka.folder.parent / "daemon", config, env={"PYTHONPATH": os.pathsep.join(sys.path)})
        daemon.command[2] = "tests.benchmarks.endurance"
        with daemon:
            return [_minute(daemon, minute) for minute in range(1, minutes + 1)]


def _minute(daemon, number):
    samples, until_s = [], time.monotonic() + 60
    while time.monotonic() < until_s:
        time.sleep(tuning.SCRAPE_EVERY_S)
        samples.append(psutil.Process(daemon.pid).memory_info().rss / 2**20)
        metrics = daemon.scrape()
    events, state_mib = metrics.sum("sketchd_events_total"), metrics.sum("sketchd_sketch_memory_bytes") / 2**20
    median = statistics.median(samples)
    print(f"minute {number}: {events:,.0f} events, {state_mib:.0f} MiB of state, {median:.0f} MiB resident", flush=True)
    return median


if __name__ == "__main__" and sys.argv[1] == "run":
    daemon_module.KafkaSource = _Circular
    main()
elif __name__ == "__main__":
    medians = _endure(int(sys.argv[1]))
    third = max(len(medians) // 3, 1)
    growth = statistics.mean(medians[-third:]) / statistics.mean(medians[third : 2 * third]) - 1
    print(f"From the middle third to the last, resident memory changed by {growth:+.1%}.")
    sys.exit(growth > MOST_GROWTH)

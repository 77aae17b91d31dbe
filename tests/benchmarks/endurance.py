"""`python -m tests.benchmarks.endurance MINUTES`: the daemon at full speed, with scrapes and snapshots.

It fails unless resident memory is flat. No disk holds so many events, so the daemon's source goes back to the start
of the topic whenever it reaches the end, and events happen when they are read.
"""

import os
import statistics
import sys
import time
from dataclasses import replace

import psutil

from sketchd.cli.main import main
from sketchd.events.files import FileEnvelope
from sketchd.kafka.source import KafkaSource
from sketchd.runtime import daemon as daemon_module
from tests.benchmarks import tuning
from tests.benchmarks.contenders import produce
from tests.benchmarks.variations import broker
from tests.benchmarks.workload import Workload
from tests.support.daemon import Daemon, config_for

EVENTS = 8_000_000
MOST_GROWTH = 0.05


class _Circular(KafkaSource):
    def poll(self, timeout_s):
        if self.metadata and self.metadata.watermarks and self.tracker.has_reached(self.metadata):
            [topic] = self.metadata.complete
            self._unassign_topic(topic)
            self.tracker.start_over(topic)
        return [replace(records, envelope=FileEnvelope("", records.offsets)) for records in super().poll(timeout_s)]


def _endure(minutes):
    workload = Workload(EVENTS, keys=1000)
    windowed = [sketch | {"window": "20s", "step": "4s"} for sketch in tuning.TEN_SKETCHES[3:]]
    sketches = [{"by": ["service"], **sketch} for sketch in (*tuning.SKETCHD, *windowed)]
    with broker() as kafka:
        stream = {
            "name": "w",
            "topics": [produce(kafka, workload)],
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
        events = daemon.scrape().sum("sketchd_events_total")
    print(f"minute {number}: {events:,.0f} events, median {statistics.median(samples):.0f} MiB resident", flush=True)
    return statistics.median(samples)


if __name__ == "__main__" and sys.argv[1] == "run":
    daemon_module.KafkaSource = _Circular
    main()
elif __name__ == "__main__":
    medians = _endure(int(sys.argv[1]))
    third = max(len(medians) // 3, 1)
    growth = statistics.mean(medians[-third:]) / statistics.mean(medians[third : 2 * third]) - 1
    print(f"From the middle third to the last, resident memory changed by {growth:+.1%}.")
    sys.exit(growth > MOST_GROWTH)

"""The daemon fills a history from real Kafka, and answers for ranges through a kill, an edit and a restore."""

import re
import shutil
import subprocess
import time
from pathlib import Path

from sketchd.config.model.retention import DAY_MS
from tests.support.daemon import config_for

MANUAL = Path(__file__).parents[2] / "docs/history.md"
USERS = {"name": "users", "type": "distinct", "item": "u", "window": "5m", "retain": "35d"}
REQUESTS = {"name": "requests", "type": "counter", "retain": "35d"}


def test_a_week_of_records_counts_once_through_an_outage_and_a_restored_backup(kafka, start_daemon, needs):
    needs("sqlite3")
    topic, today_ms = kafka.create_topic(partitions=2), time.time_ns() // 1_000_000 // DAY_MS * DAY_MS

    def produce(days):
        for partition in (0, 1):
            events = ({"ts": today_ms - day * DAY_MS + n, "u": n} for day in days for n in range(day))
            kafka.produce(topic, events, partition=partition)

    def config(*sketches):
        return config_for(kafka, {"name": "s", "topics": [topic], "time": "ts", "delay": 0, "sketches": list(sketches)})

    def wait_for_days(name, expected):
        def found():
            reply = daemon.api(f"{name}/merged?from={today_ms - 7 * DAY_MS}&to={today_ms}&step=1d")
            return [(one["lower"], one["upper"]) for one in reply["series"]]

        daemon.wait_until(lambda: found() == [(count, count) for count in expected], f"the days of {name}", every_s=0.3)

    produce([7, 6, 5, 4])
    daemon = start_daemon(config(REQUESTS))
    wait_for_days("requests", [14, 12, 10, 8, 0, 0, 0])
    daemon.kill()
    produce([3, 2, 1])
    daemon.configure(config(REQUESTS, USERS))
    daemon.start()
    wait_for_days("requests", [14, 12, 10, 8, 6, 4, 2])
    wait_for_days("users", [7, 6, 5, 4, 3, 2, 1])
    daemon.wait_for(lambda metrics: metrics.value("sketchd_history_bytes"))

    [commands] = re.findall(r"```sh\n(umask .*?)```", MANUAL.read_text(), re.DOTALL)
    state, backup = daemon.folder / "state", daemon.folder / "backup"
    daemon.wait_until(lambda: any(state.glob("snapshot-*.sketchd")), "a snapshot")
    subprocess.run(["sh", "-ec", commands], cwd=daemon.folder, check=True)
    assert {path.stat().st_mode & 0o077 for path in backup.iterdir()} == {0}
    for pattern in ("*", "history.sqlite"):
        daemon.kill()
        shutil.rmtree(state)
        state.mkdir(0o700)
        for path in backup.glob(pattern):
            shutil.copy(path, state)
        daemon.start()
        wait_for_days("requests", [14, 12, 10, 8, 6, 4, 2])
        wait_for_days("users", [7, 6, 5, 4, 3, 2, 1])
    assert "sketch requests goes on with its history" in daemon.log

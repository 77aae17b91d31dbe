"""Writes the fixture of a history format, once: `python -m tests.history.stored N`. Never rewrite an older one."""

import gzip
import json
import sys
import tempfile
from pathlib import Path

from sketchd.config.model.retention import DAY_MS, HOUR_MS, MINUTE_MS
from sketchd.history.file import FILE_NAME
from sketchd.snapshots.snapshot import Snapshot, write_snapshot
from tests.support.engines import NOW_MS
from tests.support.history import HistoryRig

FORMATS = Path(__file__).parent / "formats"
SKETCHES = (
    "{name: bytes, type: total, weight: w, by: [k], max_keys: 2, window: 5m, step: 10s, retain: 30d}",
    "{name: users, type: distinct, method: hll, size: 64, item: u, by: [k], retain: 30d}",
    "{name: pages, type: top, method: misra_gries, item: u, k: 2, retain: 30d}",
    "{name: spread, type: quantile, value: v, weight: f, by: [j], retain: 30d}",
    "{name: average, type: mean, value: w, retain: 30d}",
)
QUERIES = ("from=now-25d", "from=now-25d&step=5d", "from=now-4d&to=now-2d&step=12h", "from=now-2h&step=30m")


def answers(rig):
    names = [plan.name for plan in rig.engine.config.plans]
    replies = [rig.get(f"{name}/merged", query) for name in names for query in QUERIES]
    return json.loads(json.dumps([*replies, rig.get("bytes/estimates", "from=now-25d")]))


def main(number):
    """It has panes of all tiers, sparse, dense and merged keys, fractions, an overflow and unreadable events."""
    with tempfile.TemporaryDirectory() as folder:
        rig = HistoryRig(Path(folder), *SKETCHES)
        for age_ms in (20 * DAY_MS, 3 * DAY_MS, 2 * DAY_MS, 70 * MINUTE_MS, 71 * MINUTE_MS, HOUR_MS // 2, 0):
            events = [
                {"ts": NOW_MS - age_ms + n, "k": "a", "u": n * n % 211, "w": n} for n in range(200 * bool(age_ms))
            ]
            events += [
                {"ts": NOW_MS - age_ms, "k": "a", "w": 0, "j": n % 9, "v": n, "f": 0.5}
                for n in range({3 * DAY_MS: 1500, 2 * DAY_MS: 20}.get(age_ms, 0))
            ]
            others = [{"ts": NOW_MS - age_ms, "k": k, "u": 1, "w": w} for k, w in (("b", 2), ("b", "x"), ("c", 3))]
            rig.send(*events, b"{broken", *others).settle()
        (FORMATS / f"{number}.json").write_text(json.dumps(answers(rig)) + "\n")
        rig.keeper.close()
        with gzip.open(FORMATS / f"{number}.sketchd.gz", "xb") as file:
            write_snapshot(file, Snapshot(NOW_MS, state=rig.engine.save()))
        (FORMATS / f"{number}.sqlite.gz").write_bytes(gzip.compress((Path(folder) / FILE_NAME).read_bytes()))


if __name__ == "__main__":
    main(int(sys.argv[1]))

"""The stored snapshots in formats/, which every release must load.

For N.yaml, `python -m tests.snapshots.stored N` writes N.sketchd.gz, a snapshot of the first half of `events()`,
and N.json, the estimates after both halves. Do that once, when the config is new.
"""

import gzip
import io
import json
import sys
from pathlib import Path

from sketchd.config.load.loader import load_config
from sketchd.engine.engine import Engine
from sketchd.snapshots.snapshot import Snapshot, TopicPosition, read_snapshot, write_snapshot
from tests.support.engines import NOW_MS, records_of

FORMATS = Path(__file__).with_name("formats")
HALF = 10_000
FIRST_MS = 1_600_000_000_000


def events(start, count=HALF):
    def event(n):
        key, item = ("small", n % 3) if n % 1000 < 2 else ("large", n * 7919 % 100_003 if n % 4 else n % 24 // 8)
        return {"ts": FIRST_MS + n, "k": key, "i": item, "w": (1 + n % 9) / 4}

    return records_of(map(event, range(start, start + count)), start)


def new_engine(name):
    return Engine(load_config(FORMATS / f"{name}.yaml"), NOW_MS, lambda *rejects: None)


def stored_snapshot(name):
    return read_snapshot(io.BytesIO(gzip.decompress((FORMATS / f"{name}.sketchd.gz").read_bytes())))


def estimates(engine):
    return {
        sketch.plan.name: {" ".join(series.labels.values()): series.estimate for series in sketch.estimates.series()}
        for sketch in engine.refresh(NOW_MS).sketches
    }


if __name__ == "__main__":
    engine, file = new_engine(sys.argv[1]), io.BytesIO()
    engine.ingest(events(0), NOW_MS)
    write_snapshot(file, Snapshot(NOW_MS, {"events": TopicPosition({0: HALF}, "id", 0)}, engine.save()))
    (FORMATS / f"{sys.argv[1]}.sketchd.gz").write_bytes(gzip.compress(file.getvalue(), mtime=0))
    engine.ingest(events(HALF), NOW_MS)
    (FORMATS / f"{sys.argv[1]}.json").write_text(json.dumps(estimates(engine), indent=1) + "\n")

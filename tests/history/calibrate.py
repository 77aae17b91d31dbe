"""Measures how often the intervals of random ranges hold the truth: across the tiers, and on a day of real events."""

import datetime
import gzip
import json
import logging
import re
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from sketchd.config.model.retention import DAY_MS, HOUR_MS, MINUTE_MS
from tests.sketches.contract.results import DOCS
from tests.sketches.contract.trials import parser_of
from tests.support.engines import NOW_MS
from tests.support.history import HistoryRig
from tests.support.shared import shared_data

CONFIDENCE = 0.95
_EVENTS, _DAYS, _RANGES = 30_000, 20, 12
_TRIALS, _REAL_TRIALS = 100, 20
_EDITS = "wikipedia-edits.jsonl.gz"


def _shares(items):
    counts = np.unique(items, return_counts=True)[1]
    return counts / counts.sum()


# Each sketch's options, and its true answer from the columns of a range's events and the labels of a series.
SYNTHETIC = {
    "total": ("type: total, weight: w", lambda e, _: e["w"].sum()),
    "distinct": ("type: distinct, item: u, error: 0.1", lambda e, _: len(np.unique(e["u"]))),
    "top": ("type: top, item: p, k: 3, error: 0.02", lambda e, labels: (e["p"] == int(labels["item"])).sum()),
    "frequency": ("type: frequency, item: p, watch: 5, error: 0.05", lambda e, _: (e["p"] == 5).sum()),
    "quantile": (
        "type: quantile, value: w, percentiles: 90",
        lambda e, _: np.quantile(e["w"], 0.9, method="inverted_cdf"),
    ),
    "mean": ("type: mean, value: w", lambda e, _: e["w"].mean()),
    "ratio": ("type: ratio, of: {w: {gt: 50}}", lambda e, _: (e["w"] > 50).mean()),
    "moment": ("type: moment, item: p, p: 2, error: 0.3", lambda e, _: ((_shares(e["p"]) * len(e["p"])) ** 2).sum()),
    "subset_sum": ("type: subset_sum, weight: w, size: 64", lambda e, _: e["w"].sum()),
}
REAL = {
    "editors": ("type: distinct, item: user", lambda e, _: len(np.unique(e["user"]))),
    "pages": ("type: top, item: page, k: 5", lambda e, labels: (e["page"] == labels["item"]).sum()),
}


def measure(kinds, columns, ranges_ms, seed):
    """Feeds the events as they happen. Returns for each sketch whether each interval held, and its relative width."""
    times_ms, found = columns["ts"], defaultdict(list)
    events = [dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        sketches = (f"{{name: {name}, {options}, retain: 30d}}" for name, (options, _) in kinds.items())
        rig = HistoryRig(Path(folder), *sketches, seed=seed)
        for at in np.array_split(np.arange(len(events)), 4):
            rig.now_ms = max(int(times_ms[at[-1]]), NOW_MS - 2 * DAY_MS)
            rig.send(*events[at[0] : at[-1] + 1]).settle()
        for start_ms, end_ms in ranges_ms:
            inside = {
                name: column[slice(*np.searchsorted(times_ms, [start_ms, end_ms]))] for name, column in columns.items()
            }
            for name, (_, truth_of) in kinds.items() if len(inside["ts"]) else ():
                for series in rig.get(f"{name}/merged", f"from={start_ms}&to={end_ms}")["series"]:
                    truth, lower, upper = truth_of(inside, series["labels"]), series["lower"], series["upper"]
                    slack = 1e-9 * abs(truth)
                    found[name].append((lower - slack <= truth <= upper + slack, (upper - lower) / (truth or 1)))
        rig.keeper.close()
    return found


def synthetic(seed):
    """Half of the ranges consist of whole days, where only the sketch's own error is left. The others cut any tier."""
    random = np.random.default_rng(seed)
    bursts_ms = random.choice(random.integers(0, _DAYS * DAY_MS, 30), _EVENTS // 4) + random.integers(
        0, HOUR_MS, _EVENTS // 4
    )
    ages_ms = np.append(random.integers(0, _DAYS * DAY_MS, _EVENTS - len(bursts_ms)), bursts_ms)
    columns = {
        "ts": np.sort(NOW_MS - ages_ms),
        "u": random.integers(0, 30_000, _EVENTS),
        "p": random.zipf(1.3, _EVENTS) % 100_000,
        "w": np.ceil(random.lognormal(3.5, 0.8, _EVENTS)),
    }
    ends_ms = np.sort(NOW_MS - MINUTE_MS - (_DAYS * DAY_MS * random.random((_RANGES, 2)) ** 2).astype(np.int64))
    ends_ms[::2] = ends_ms[::2] // DAY_MS * DAY_MS - [DAY_MS, 0]
    return measure(SYNTHETIC, columns, ends_ms.tolist(), seed)


def real(seed):
    with gzip.open(shared_data(_EDITS)) as file:
        edits = sorted(map(json.loads, file), key=lambda edit: edit["time"])
    times_ms = np.array([round(datetime.datetime.fromisoformat(edit["time"]).timestamp() * 1000) for edit in edits])
    times_ms += NOW_MS - times_ms[-1]
    columns = {
        "ts": times_ms,
        **{field: np.array([edit[field] for edit in edits], object) for field in ("user", "page")},
    }
    ends_ms = np.sort(np.random.default_rng(seed).integers(times_ms[0], times_ms[-1], (200 // _REAL_TRIALS, 2)))
    return measure(REAL, columns, ends_ms.tolist(), seed)


def rows_of(trials):
    """Returns each sketch's row of the table, and whether it holds. The ranges of one seed are not independent."""
    rows = {}
    for name in trials[0]:
        coverages = np.array([np.mean([held for held, _ in trial[name]]) for trial in trials])
        widths = [width for trial in trials for _, width in trial[name]]
        spread = coverages.std(ddof=1) / np.sqrt(len(trials))
        figures = f"{len(widths):,} | {100 * coverages.mean():.1f} ± {100 * spread:.1f} | {100 * np.median(widths):.1f}"
        rows[f"| `{name}` | {len(trials)} | {figures} |"] = coverages.mean() + 3 * spread >= CONFIDENCE
    return rows


def main():
    options = parser_of(__spec__.name, __doc__, _TRIALS).parse_args()
    seeds, is_whole = range(1, options.trials + 1), options.trials >= _REAL_TRIALS
    with ProcessPoolExecutor(options.jobs, initializer=logging.disable) as pool:
        rows = rows_of(list(pool.map(synthetic, seeds)))
        try:
            shared_data(_EDITS)
        except pytest.skip.Exception as absent:
            print(absent)
            is_whole = False
        else:
            rows |= rows_of(list(pool.map(real, seeds[:_REAL_TRIALS])))
    head = "| sketch | seeds | intervals | coverage | median width |", "| --- " * 5 + "|"
    print(table := "\n".join([*head, *rows]))
    if is_whole:
        page = DOCS / "accuracy.md"
        page.write_text(re.sub(r"(?s)(<!-- ranges -->\n).*?(<!-- end -->)", rf"\1\n{table}\n\n\2", page.read_text()))
    print("\nThe promise holds on ranges." if all(rows.values()) else "\nThe promise fails on ranges.")
    return 0 if all(rows.values()) else 1


if __name__ == "__main__":
    sys.exit(main())

"""The tables and the plot that show a calibration."""

import csv
import dataclasses
import itertools
import re
from pathlib import Path
from typing import NamedTuple

from matplotlib import rc_context
from matplotlib.figure import Figure

from sketchd.config.model.values import format_size
from tests.sketches.contract.promise import LEAST_COVERAGE, Measurement
from tests.sketches.contract.sampled_cases import ALL_CASES as CASES
from tests.sketches.contract.streams import STREAMS

DOCS = Path(__file__).parents[3] / "docs"
NEAR_SIZE = "near_size"
_COLUMNS = (*STREAMS, NEAR_SIZE)
_PLOTTED = {
    "flat": "o",
    "zipf": "s",
    "dominant": "^",
    "ten_heavy": "D",
    "deleted": "x",
    "heavy_tailed": "v",
    "churn": "+",
    "panes": "P",
    "bursts": "*",
    NEAR_SIZE: ".",
}  # the others are exact


class Cell(NamedTuple):
    case: str
    stream: str
    label: str
    measured: Measurement
    failed: set
    """What does not hold, and is not excused."""

    @property
    def column(self):
        """Return the cell's column in the summary. The streams near a sampler's size share one."""
        return self.stream if self.stream in STREAMS else NEAR_SIZE


def summary(cells):
    """Make a table with a row per case. Where a case has several answers on a stream, it shows the worst."""
    rows = []
    for name, mine in _by_case(cells).items():
        coverages = [
            min((c.measured.coverage for c in mine if c.column == column), default=None) for column in _COLUMNS
        ]
        regular = [c.measured for c in mine if not c.measured.broken()]
        padding = max((m.padding for m in regular if m.relative_width > 0.01), default=None)
        ratios = [m.variance_ratio for m in regular] if CASES[name].method.has_variance else []
        rows.append([
            f"`{name}`",
            format_size(CASES[name].method.dense_bytes),
            *("" if coverage is None else f"{100 * coverage:.1f}" for coverage in coverages),
            "" if padding is None else f"{padding:.1f}",
            f"{min(ratios):.2f}–{max(ratios):.2f}" if ratios else "",
            ", ".join(dict.fromkeys(c.column for c in mine if c.measured.undersized >= 0.5)),
        ])  # fmt: skip
    return _table(["case", "memory", *_COLUMNS, "width", "variance", "undersized on"], rows)


def exceptions(cells):
    """Make a table with a row per cell in which a part of the promise does not hold."""
    rows = [
        [
            f"`{cell.case}`",
            f"{cell.stream}, {cell.label}" if cell.label else cell.stream,
            f"{100 * cell.measured.coverage:.1f}",
            f"{cell.measured.padding:.3g}",
            f"{cell.measured.variance_ratio:.3g}",
            ", ".join(f"**{part}: FAILS**" if part in cell.failed else part for part in sorted(cell.measured.broken())),
        ]
        for cell in cells
        if cell.measured.broken()
    ]
    return _table(["case", "stream", "coverage", "width", "variance", "outside the promise"], rows)


def publish(cells):
    page = DOCS / "accuracy.md"
    text = page.read_text()
    figure = "![Coverage of each case on each stream](coverage.svg)"
    results = f"{figure}\n\n{summary(cells)}\n\n[calibration.csv](calibration.csv) has every figure."
    for name, table in (("summary", results), ("exceptions", exceptions(cells))):
        text = re.sub(rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", lambda m, t=table: f"{m[1]}\n{t}\n\n{m[2]}", text)
    page.write_text(text)
    with (DOCS / "calibration.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["case", "stream", "label", *(field.name for field in dataclasses.fields(Measurement))])
        writer.writerows([*cell[:3], *(f"{x:.4g}" for x in dataclasses.astuple(cell.measured))] for cell in cells)
    plot(cells, DOCS / "coverage.svg")


def plot(cells, path):
    names = list(_by_case(cells))
    figure = Figure(figsize=(8, 1.2 + 0.22 * len(names)), layout="constrained")
    axes = figure.subplots()
    for stream, marker in _PLOTTED.items():
        mine = [cell for cell in cells if cell.column == stream]
        x, y = [100 * cell.measured.coverage for cell in mine], [names.index(cell.case) for cell in mine]
        axes.plot(x, y, marker, markersize=4.5, alpha=0.75, label=stream)
    axes.axvline(95, color="grey", linewidth=1, label="stated")
    axes.axvline(100 * LEAST_COVERAGE, color="firebrick", linewidth=1, linestyle="--", label="promised")
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.set(ylim=(len(names), -1), xlabel="Trials in which the 95% interval held the exact answer, %")
    axes.grid(axis="y", alpha=0.25)
    figure.legend(loc="outside upper center", ncols=6, frameon=False, fontsize=9)
    with rc_context({"svg.hashsalt": "", "svg.fonttype": "none"}):  # the same figures give the same file
        figure.savefig(path, metadata={"Date": None})


def _by_case(cells):
    return {name: list(mine) for name, mine in itertools.groupby(cells, lambda cell: cell.case)}


def _table(headings, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))
